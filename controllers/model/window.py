"""A predictor as a controller sees it."""

from typing import Any

from ddmpc.controllers.model.causality import causal
from ddmpc.controllers.model.curved import Curved
from ddmpc.controllers.model.dynamics import Dynamics, model_state, query_matrix, window_state
from ddmpc.controllers.model.noise_floor import with_noise_floor
from ddmpc.linalg import single_thread
from ddmpc.predictors import NonlinearPredictor, Predictor


def dynamics_of(predictor: Predictor) -> Dynamics:
    """The dynamics of the predictor as it is now."""
    common: dict[str, Any] = {
        "input_names": predictor.input_names,
        "output_names": predictor.output_names,
        "scales": predictor.scales,
        "noise_std": predictor.noise_std,
        "fitted": predictor.model,
        "data": predictor.data,
        "weights": predictor.sample_weights,
    }
    with single_thread():
        if isinstance(predictor, NonlinearPredictor) and (forecaster := predictor.forecaster):
            curved = Curved(forecaster.model, predictor.scales)
            state = model_state(curved.mean, predictor.horizon)
            return Dynamics(
                **common, **state, past=predictor.past, model=forecaster.region, curved=curved
            )
        model = causal(predictor.model)
        window, query = model.window, query_matrix(model.window)
        dynamics = Dynamics(
            **common,
            **window_state(window.past, window.n_inputs, window.n_outputs),
            horizon=window.horizon,
            tracked=model.gain @ query,
            limited=model.center @ query,
            model=model,
        )
        return with_noise_floor(dynamics)
