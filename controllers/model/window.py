"""A predictor as a controller sees it."""

from typing import Any

from ddmpc.controllers.model.curved import Curved
from ddmpc.controllers.model.dynamics import Dynamics, model_state, query_matrix, window_state
from ddmpc.linalg import single_thread
from ddmpc.predictors import NonlinearPredictor, Predictor
from ddmpc.predictors.model import LinearModel


def dynamics_of(predictor: Predictor) -> Dynamics:
    """The dynamics of the predictor as it is now."""
    if not (isinstance(predictor, NonlinearPredictor) and (forecaster := predictor.forecaster)):
        return window_dynamics(predictor)
    with single_thread():
        curved = Curved(forecaster.model, predictor.scales)
        state = model_state(curved.mean, predictor.horizon)
    fields = _description(predictor) | state
    return Dynamics(**fields, past=predictor.past, model=forecaster.region, curved=curved)


def window_dynamics(predictor: Predictor) -> Dynamics:
    """Those of its linear model, for a window of raw readings."""
    window = predictor.model.window
    state = window_state(window.past, window.n_inputs, window.n_outputs)
    fields = _description(predictor) | state | outputs_of(predictor.model)
    return Dynamics(**fields, horizon=window.horizon)


def outputs_of(model: LinearModel) -> dict[str, Any]:
    """The fields of `Dynamics` for this model of a window."""
    query = query_matrix(model.window)
    return {"tracked": model.gain @ query, "limited": model.center @ query, "model": model}


def _description(predictor: Predictor) -> dict[str, Any]:
    return {
        "input_names": predictor.input_names,
        "output_names": predictor.output_names,
        "scales": predictor.scales,
        "noise_std": predictor.noise_std,
        "fitted": predictor.model,
        "data": predictor.data,
        "fit": predictor.plant_fit,
        "is_fit": predictor.is_posterior,
    }
