"""The lengths of the past window and of the horizon that suit a fitted plant."""

import numpy as np

from ddmpc.arguments import as_count
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.data.excitation import check_excitation
from ddmpc.identification.autoregression import rise_time
from ddmpc.identification.record import observability
from ddmpc.linalg import triangular
from ddmpc.predictors.fit import Fit
from ddmpc.predictors.window_choice import (
    LONG_HORIZON,
    RESPONSE_STEPS,
    RUNAWAY,
    SHORT_HORIZON,
    Length,
    given_length,
)

_LONG_PAST, _PAST_VALUES = 40, 400  # more samples gain little, and make every window unwieldy
_NEGLIGIBLE = 0.05  # of the noise's variance: what a finite past may add to a prediction's
_EXACT = 1e-6  # of an output's deviation: a smaller error is rounding
_ROWS_PER_CHANNEL = 5  # the fewest windows to fit on


def check_log(data: Trajectory, past: Length, horizon: Length) -> None:
    """Raise a `DataError` unless the log holds a few such windows, and each input varies."""
    lengths = given_length(past, "past") or 1, given_length(horizon, "horizon") or 1
    whole = data.with_samples(data.u, data.y, data.breaks, np.zeros(data.y.shape, dtype=bool))
    SignalMatrix(whole, *lengths).require(_ROWS_PER_CHANNEL * (data.n_inputs + data.n_outputs))
    check_excitation(SignalMatrix(data.with_samples(data.u, data.y[:, :0], data.breaks), 2, 2))


def fitted_window(fit: Fit, past: Length, horizon: Length) -> Window:
    """The window with these lengths, each as given or, for "auto", chosen from the fit.

    The horizon is half the rise time, from 10 to 30 samples, and reaches 10 beyond the dead time.
    The past is the shortest that leaves the state as good as known. A log of short experiments
    gets less of both, so that others like it have windows to be tested on.
    """
    data, lengths = fit.data, np.array([len(span) for span in fit.data.spans])
    room = max(int(lengths @ lengths / len(data) * 0.6), 2)
    dead_time = fit.plant.dead_time
    if not (steps := given_length(horizon, "horizon")):
        response = fit.plant.mean_response(RESPONSE_STEPS)
        rise = rise_time(response, 0.9, RUNAWAY) or 0
        wanted = max(min(rise // 2, LONG_HORIZON), dead_time + SHORT_HORIZON)
        steps = min(wanted, max(room // 2, min(room - 2, SHORT_HORIZON), 1))
    if not (lags := given_length(past, "past")):
        most = max(min(_LONG_PAST, _PAST_VALUES // (data.n_inputs + data.n_outputs)), dead_time + 5)
        lags = _enough_past(fit, max(min(most, room - steps), min(dead_time + 2, room)), steps)
    return Window(as_count(lags, "past"), steps, data.n_inputs, data.n_outputs)


def _enough_past(fit: Fit, most: int, horizon: int) -> int:
    """The first length after which neither the first state nor a lasting error adds much.

    Both are estimated from the past innovations, as in `WindowPosterior`.
    """
    plant, length = fit.plant, most + horizon
    seen = observability(plant.model.C, plant.model.transition, length)
    lasting = np.diag(np.sqrt(fit.expectation.doubt(np.arange(most)).mean(axis=0).clip(0)))
    seen = np.dstack([seen @ fit.expectation.first_state, np.tile(lasting, (length, 1, 1))])
    whitened, (p, n) = np.linalg.solve(plant.noise_root, seen), seen.shape[1:]
    to_errors = plant.to_errors(horizon)
    noise = np.sum((to_errors.reshape(horizon * p, -1, p) @ plant.noise_root) ** 2, axis=(1, 2))
    precision, known = np.eye(n), 0
    for past in np.unique(np.geomspace(1, most, 24).round().astype(int)).tolist():
        precision, known = triangular(np.vstack([precision, *whitened[known:past]])), past
        ahead = to_errors @ seen[past : past + horizon].reshape(-1, n)
        added = np.sum(np.linalg.solve(precision.T, ahead.T) ** 2, axis=0)
        if np.mean(added / (noise + _EXACT**2)) <= _NEGLIGIBLE:
            break
    return known
