"""A predictor as a controller sees it."""

from ddmpc.controllers.model.causality import causal
from ddmpc.controllers.model.dynamics import Dynamics, query_matrix, window_state
from ddmpc.controllers.model.noise_floor import with_noise_floor
from ddmpc.linalg import single_thread
from ddmpc.predictors import Predictor


def dynamics_of(predictor: Predictor) -> Dynamics:
    """The dynamics of the predictor as it is now."""
    with single_thread():
        model = causal(predictor.model)
        window, query = model.window, query_matrix(model.window)
        dynamics = Dynamics(
            horizon=window.horizon,
            input_names=predictor.input_names,
            output_names=predictor.output_names,
            tracked=model.gain @ query,
            limited=model.center @ query,
            scales=predictor.scales,
            noise_std=model.noise_std,
            model=model,
            fitted=predictor.model,
            data=predictor.data,
            weights=predictor.sample_weights,
            **window_state(window.past, window.n_inputs, window.n_outputs),
        )
        return with_noise_floor(dynamics)
