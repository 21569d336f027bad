"""Persistency of excitation, the input condition of Willems' lemma (the paper's Lemma 1)."""

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.data.signal_matrix import SignalMatrix
from ddmpc.data.trajectory import Trajectory
from ddmpc.errors import ExcitationError
from ddmpc.linalg import triangular

_RANK_TOLERANCE = 1e-7


def excitation(matrix: SignalMatrix, affine: bool = True) -> Array:
    """For each input, the share of its movement that is new at each sample, from 0 to 1.

    This is the standard deviation of the part that the earlier inputs of the window cannot
    predict, over that of the input. White noise gives about 1. Zero means that the input rows of
    the signal matrix lack full rank: the input is not persistently exciting of order L.
    """
    window = matrix.window
    block = matrix.factor[: window.inputs.stop, : window.inputs.stop]
    rounding = 1e-6 * np.linalg.norm(block[1:], axis=1)
    rows = block[1:, 1:] if affine else triangular(block[1:].T).T
    size = np.maximum(np.linalg.norm(rows, axis=1), rounding)
    share = np.abs(np.diag(rows)) / np.where(size > 0, size, 1.0)
    return share.reshape(window.length, window.n_inputs).min(axis=0)


def is_exciting(matrix: SignalMatrix, affine: bool = True) -> NDArray[np.bool_]:
    """For each input, whether it is persistently exciting of order L."""
    return excitation(matrix, affine) >= _RANK_TOLERANCE


def check_excitation(matrix: SignalMatrix, affine: bool = True) -> None:
    """Raise an `ExcitationError` naming each input that is not persistently exciting."""
    data = matrix.data
    faults = [
        f"input {channel} ({data.input_names[channel]!r}) "
        + (
            "is constant"
            if np.ptp(data.u[:, channel]) == 0
            else "moves too seldom or too regularly, or copies another input"
        )
        for channel in np.flatnonzero(~is_exciting(matrix, affine))
    ]
    if faults:
        raise ExcitationError(
            f"The data are not persistently exciting over a window of {matrix.window.length} "
            f"samples: {'; '.join(faults)}. Drive each input with its own random or PRBS signal, "
            "leave that input out, or shorten past and horizon (a lone step needs "
            f"{matrix.window.length} samples on each side; by default both are chosen to fit)."
        )


def busiest_stretch(data: Trajectory, rows: int) -> Trajectory:
    """At most `rows` consecutive rows, where the inputs move most. A long log may start idle."""
    if len(data) <= rows:
        return data
    stretch = busiest_rows(data.u, rows)
    return data[stretch.start : stretch.stop]


def busiest_rows(u: Array, rows: int) -> range:
    """Where that stretch of these inputs lies."""
    rows = min(rows, len(u))
    starts = np.linspace(0, len(u) - rows, 1 + 2 * len(u) // rows).astype(int)
    moves = np.array([np.diff(u[start : start + rows], axis=0).std(0) for start in starts])
    # Every input counts, in its own units, and one that never moves does not decide.
    shares = (moves + 1e-300) / (moves.max(axis=0) + 1e-300)
    start = int(starts[np.argmax(shares.min(axis=1) >= 0.9 * shares.min(axis=1).max())])
    return range(start, start + rows)


def has_two_levels(u: Array) -> np.ndarray:
    """For each column, whether its square is nearly a straight line in it, and shows no curve."""
    s = (u - u.mean(axis=0)) / (u.std(axis=0) + 1e-300)
    return np.std(s**2 - np.mean(s**3, axis=0) * s, axis=0) < 0.05
