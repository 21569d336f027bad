"""The lengths of the past window and of the horizon that suit a Hankel or Page matrix."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array, as_count, check_choice
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.data.excitation import busiest_stretch, is_exciting
from ddmpc.data.signal_matrix import check_log_size
from ddmpc.errors import warn
from ddmpc.identification.autoregression import Autoregression, rise_time
from ddmpc.identification.lags import Lags
from ddmpc.linalg import accurate_cholesky, triangular
from ddmpc.screening.fit_warnings import out_of_reach

Length: TypeAlias = int | Literal["auto"]

# A controller's step takes longer as either grows, and a chained model gains little beyond these.
SHORT_HORIZON, LONG_HORIZON, _LONG_PAST = 10, 30, 32
# Windows per regressor. With n of them, estimation multiplies the squared error by n/(n − 1).
_FEWEST, _ENOUGH, _AMPLE = 1.5, 2, 4
_TIE = 0.01  # a longer past must lower the squared error by more than this share
_EXACT = 1e-7  # an error this small, on unit variance, is as good as none
RESPONSE_STEPS = 300  # enough to see a rise time that asks for `_LONG_PAST`
RUNAWAY = 8.0  # growth while the time doubles: an integrator's is 2, a double integrator's 4
_ENOUGH_WINDOWS, _LARGEST_WINDOW = 20_000, 1000  # bounds on the cost of choosing


def choose_window(
    data: Trajectory, past: Length, horizon: Length, kind: str = "hankel"
) -> tuple[int, int]:
    """(past, horizon), each as given or, for "auto", chosen from the data.

    The past is the shortest whose cross-validated error is as low as any's. It is then lengthened
    to span the dead time and an eighth of the rise time: noise in a shorter one pulls predictions
    toward the log's mean, which one horizon hardly shows but a chain of them compounds.

    The horizon is half the rise time, from 10 to 30 samples, and reaches 10 beyond the dead time.
    A log that is short or poorly excited gets less of both.
    """
    check_log_size(data)
    given_past, given_horizon = given_length(past, "past"), given_length(horizon, "horizon")
    if given_past and given_horizon:
        return given_past, given_horizon
    stride = 1 if kind == "hankel" else _LONG_PAST + (given_horizon or LONG_HORIZON)
    data = busiest_stretch(data, _ENOUGH_WINDOWS * stride)
    if len(data) < 2:
        return given_past or 1, given_horizon or 1  # the fit says how many samples it takes
    data = data.standardised()

    def longest(windows: Iterable[tuple[int, int]], per_regressor: float) -> tuple[int, int]:
        """The last of these (past, horizon) that the log supports, or else the first."""
        options = list(windows)
        low, high, trial = 0, len(options), len(options) - 1
        while high - low > 1:
            fits = _supports(data, *options[trial], kind, per_regressor)
            low, high = (trial, high) if fits else (low, trial)
            trial = (low + high) // 2
        return options[low]

    def longer_past(wanted: int, per_regressor: float) -> int:
        return longest(((p, steps) for p in range(lags, max(lags, wanted) + 1)), per_regressor)[0]

    def longer_horizon(wanted: int, per_regressor: float) -> int:
        return longest(((lags, h) for h in range(steps, max(steps, wanted) + 1)), per_regressor)[1]

    dead_times = estimate_dead_time(data)
    lags, short = given_past or 1, [(given_past or h, h) for h in range(1, SHORT_HORIZON + 1)]
    steps = given_horizon or longest(short, _ENOUGH)[1]
    if not given_past:
        reach = longer_past(int(np.nanmax(dead_times, initial=0)) + _LONG_PAST, _ENOUGH)
        lags = _cross_validated_past(data, reach, steps, kind)
    # Each output's first response counts; a later one only if the best window reaches for it.
    first = np.fmin.reduce(dead_times, axis=1, keepdims=True)
    counts = (dead_times == first) | (dead_times < lags + steps)
    dead_time = int(np.max(dead_times, initial=0, where=counts))
    if not given_past:
        lags = longer_past(dead_time + 1, _FEWEST)
        for finding in out_of_reach(data, dead_times, lags):
            warn(finding)
    # A response that is too faint to show from one sample to the next is a slow one.
    faint = np.isnan(first[:, 0]) & data.y.any(axis=0)
    rise = RESPONSE_STEPS if faint.any() else _rise_time(data, lags)
    if not given_past:
        lags = longer_past(dead_time + min((rise - dead_time) // 8, _LONG_PAST), _AMPLE)
    if not given_horizon:
        steps = longer_horizon(dead_time + steps, _ENOUGH)
        steps = longer_horizon(min(rise // 2, LONG_HORIZON), _AMPLE)
    return lags, steps


def given_length(length: Length, name: str) -> int:
    """The checked number, or 0 for "auto"."""
    if isinstance(length, str):
        check_choice(length, ["auto"], f"{name}, unless a number,")
        return 0
    return as_count(length, name)


def _supports(data: Trajectory, past: int, horizon: int, kind: str, per_regressor: float) -> bool:
    """Whether the data are long and exciting enough for this window."""
    window = Window(past, horizon, data.n_inputs, data.n_outputs)
    if window.size > _LARGEST_WINDOW and past > 4:
        return False
    inputs_only = data.with_samples(data.u, data.y[:, :0], data.breaks)
    matrix = SignalMatrix(inputs_only, past, horizon, kind)
    return len(matrix) >= per_regressor * window.query_size and bool(is_exciting(matrix).all())


def _cross_validated_past(data: Trajectory, longest: int, horizon: int, kind: str) -> int:
    """The shortest past whose held-out error, with least squares, is as low as any's.

    With the newest samples first, each shorter past is a leading block of the longest one's
    regression, so one factorisation for each fold scores them all, on the same windows.
    """
    if longest == 1:
        return 1
    matrix = SignalMatrix(data, longest, horizon, kind)
    if not len(matrix):  # every window has a gap
        return _cross_validated_past(data, longest // 2, horizon, kind)
    window, size = matrix.window, matrix.window.query_size
    entries = np.arange(window.size)
    samples = window.past_samples[::-1]
    order = np.concatenate([[0], entries[window.future_inputs], samples.ravel(), entries[size:]])
    squares = np.zeros((longest, window.n_outputs))
    for training, held_out in matrix.folds():
        factor = accurate_cholesky(training.gram[order][:, order])
        if factor is None:
            factor = _regularised(training.root[:, order], len(matrix))
        test = held_out.root[:, order].T
        orthogonal = solve_triangular(factor[:size, :size], test[:size], trans="T")
        errors, start = test[size:], 0
        for past, stop in enumerate(size - samples.shape[1] * np.arange(longest)[::-1]):
            errors -= factor[start:stop, size:].T @ orthogonal[start:stop]
            squares[past] += np.vecdot(errors, errors).reshape(horizon, -1).sum(axis=0)
            start = stop
    scores = np.log(squares / (len(matrix) * horizon) + _EXACT**2).mean(axis=1)
    return 1 + int(np.argmax(scores <= scores.min() + _TIE))


def _rise_time(data: Trajectory, past: int) -> int:
    """Samples until the slowest output has covered 90% of its step response; 0 if it runs away.

    The response is an ARX model's, which feedback in the log does not bias. An unstable plant
    gets no longer window, since the error of its prediction grows exponentially along it.
    """
    if max(map(len, data.spans)) <= past:
        return 0
    response = Autoregression(Lags(data, past), False).step_response(past + RESPONSE_STEPS)
    return rise_time(response, 0.9, RUNAWAY) or 0


def _regularised(rows: Array, count: int) -> Array:
    """The triangular factor of `count` standardised windows, invertible even without noise."""
    ridge = 0.01 * _EXACT * np.sqrt(max(count, 1))
    return triangular(np.vstack([rows, ridge * np.eye(rows.shape[1])]))
