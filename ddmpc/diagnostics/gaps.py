"""The windows to judge a predictor on, in a log that may lack readings."""

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.predictors import Predictor

_STALE = 3  # times the usual interval between an output's readings


def usable_starts(data: Trajectory, past: int, horizon: int) -> NDArray[np.intp]:
    """The first row of each window that is worth scoring.

    Those are the complete ones, if they are most. Otherwise they are all that have a recent
    reading of each output to start from, and some reading to be judged by.
    """
    starts = SignalMatrix(data.with_channels(range(data.n_inputs), []), past, horizon).starts
    if not data.missing.any():
        return starts
    if 2 * len(complete := SignalMatrix(data, past, horizon).starts) >= len(starts):
        return complete
    intervals = [
        np.median(np.diff(np.flatnonzero([True, *read]))) if read.any() else 0
        for read in ~data.missing.T
    ]
    now = starts + past
    last, count = _last_reading(data)[now - 1], np.cumsum(~data.missing.all(axis=1))
    recent = (last >= 0) & (now[:, None] - last <= _STALE * np.array(intervals))
    return starts[recent.all(axis=1) & (count[now + horizon - 1] > count[now - 1])]


def held(data: Trajectory) -> Array:
    """The outputs with each reading held until the next, so that no row knows of a later one."""
    last = _last_reading(data)
    return np.where(last >= 0, np.take_along_axis(data.y, last, axis=0), data.y)


def filled(predictor: Predictor, data: Trajectory) -> Trajectory:
    """`data` with no gaps: each is filled, in order of time, by the prediction one step ahead.

    The straight lines in `data.y` would give away the reading that ends a gap.
    """
    window, y = predictor.model.window, held(data)
    first_step = predictor.model.gain[: data.n_outputs]
    reach = 10 * np.ptp(y, axis=0)  # An unstable model may run away during an outage.
    low, high = y.min(axis=0) - reach, y.max(axis=0) + reach
    for span in data.spans:
        u = np.pad(data.u[span.start : span.stop], ((0, window.horizon), (0, 0)), mode="edge")
        own, lost = y[span.start : span.stop], data.missing[span.start : span.stop]
        for start in np.flatnonzero(lost[window.past :].any(axis=1)):
            row = start + window.past
            query = np.concatenate([[1], u[start : row + window.horizon], own[start:row]], None)
            own[row] = np.where(lost[row], np.clip(first_step @ query, low, high), own[row])
    return data.with_samples(data.u, y, data.breaks, np.zeros_like(data.missing))


def _last_reading(data: Trajectory) -> NDArray[np.intp]:
    """The row of each output's latest reading up to each row; −1 if its experiment has none yet."""
    rows = np.arange(len(data))[:, None]
    last = np.maximum.accumulate(np.where(data.missing, -1, rows))
    first = np.array([0, *data.breaks])[np.searchsorted(data.breaks, rows, side="right")]
    return np.where(last >= first, last, -1)
