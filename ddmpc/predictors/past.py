"""The length of the past window, chosen from the data."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.data.excitation import is_exciting
from ddmpc.identification.noise_level import noise_floor
from ddmpc.linalg import triangular

_CANDIDATES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32)
_ENOUGH_SAMPLES = 20_000
_LARGEST_WINDOW = 1000
_TIE = 0.01  # a longer window must lower the squared error by more than this share


def choose_past(data: Trajectory, horizon: int, kind: str = "hankel") -> int:
    """The shortest window whose cross-validated error over the horizon is as low as any's.

    All candidates are scored on the same held-out windows, with the least-squares predictor.
    """
    data = data[: _ENOUGH_SAMPLES * (1 if kind == "hankel" else horizon + _CANDIDATES[-1])]
    longest = next((p for p in _CANDIDATES[:0:-1] if _supports(data, p, horizon, kind)), None)
    if longest is None:
        return 1
    matrix = SignalMatrix(data, longest, horizon, kind)
    candidates = [past for past in _CANDIDATES if past <= longest]
    errors = sum(
        np.array([_held_out_error(training, held_out, past) for past in candidates])
        for training, held_out in matrix.folds()
    )
    scores = np.log(errors / (len(matrix) * horizon) + noise_floor(matrix) ** 2).mean(axis=1)
    return candidates[int(np.argmax(scores <= scores.min() + _TIE))]


def _supports(data: Trajectory, past: int, horizon: int, kind: str) -> bool:
    """Whether the data are long and exciting enough to try this window."""
    window = Window(past, horizon, data.n_inputs, data.n_outputs)
    if window.size > _LARGEST_WINDOW and past > 4:
        return False
    matrix = SignalMatrix(data, past, horizon, kind)
    return len(matrix) >= 2 * window.query_size and bool(is_exciting(matrix).all())


def _held_out_error(training: SignalMatrix, held_out: SignalMatrix, past: int) -> Array:
    """The squared error of each output, when only the last `past` samples are used."""
    window = training.window
    entries, unused = np.arange(window.size), window.past - past
    used = np.concatenate(
        [
            [0],
            entries[window.inputs][unused * window.n_inputs :],
            entries[window.past_outputs.start :][unused * window.n_outputs :],
        ]
    )
    size = len(used) - window.horizon * window.n_outputs
    factor = triangular(training.factor[used].T)
    scale = np.linalg.norm(factor[1:, :size], axis=0) + 1e-13 * np.abs(factor[0, :size])
    scale[scale == 0] = 1.0
    # The first row only centres the others; leaving it out keeps offsets from blurring the rank.
    slopes = np.linalg.lstsq(factor[1:size, 1:size] / scale[1:], factor[1:size, size:], 1e-12)[0]
    slopes /= scale[1:, None]
    offset = (factor[0, size:] - factor[0, 1:size] @ slopes) / (factor[0, 0] or 1.0)
    test = held_out.factor[used]
    residuals = test[size:] - np.vstack([offset, slopes]).T @ test[:size]
    return np.sum(residuals.reshape(window.horizon, window.n_outputs, -1) ** 2, axis=(0, 2))
