"""One-step regressions on a log, free of its units, on which the diagnosis builds."""

from typing import TypeAlias

import numpy as np
import scipy.linalg
from scipy.special import fdtrc

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.linalg import triangular

Fit: TypeAlias = tuple[Array, int]  # each target's residual variance, and the degrees of freedom

EXACT = 1e-6  # a residual below this share of a signal is rounding error
_MOST_ROWS = 20_000
_STRETCHES = 10
_MOST_REGRESSORS = 240


class Lags:
    """Each sample beside the `order` before it, with every channel standardised.

    A long log is represented by stretches from all along it. No channel may be constant.

    Attributes:
        u: Shaped (row, lag, input); lag 0 is the row's own sample.
        y: Likewise for the outputs.
    """

    def __init__(self, data: Trajectory) -> None:
        channels = data.n_inputs + data.n_outputs
        lengths = np.array([len(span) for span in data.spans])
        typical = lengths @ lengths / len(data)
        most = min(np.sqrt(len(data)) / 1.5, len(data) / (6 * channels), typical / 3)
        self.order = int(np.clip(min(most, _MOST_REGRESSORS / channels), 1, 40))
        matrix = SignalMatrix(data, self.order, 1)
        which = np.arange(len(matrix))
        if len(matrix) > _MOST_ROWS:
            length = _MOST_ROWS // _STRETCHES
            firsts = np.linspace(0, len(matrix) - length, _STRETCHES).astype(int)
            which = (firsts[:, None] + np.arange(length)).ravel()
        rows = (matrix.starts[which] + self.order)[:, None] - np.arange(self.order + 1)
        self.u, self.y = ((x[rows] - x.mean(axis=0)) / x.std(axis=0) for x in (data.u, data.y))

    def __len__(self) -> int:
        return len(self.u)

    def design(self, *parts: Array) -> Array:
        """A column of ones and then `parts`, with one row per sample."""
        return np.column_stack([np.ones(len(self)), *(p.reshape(len(self), -1) for p in parts)])


def regress(design: Array, targets: Array) -> tuple[Array, Array, int]:
    """The least-squares coefficients, the residuals, and their degrees of freedom."""
    size = design.shape[1]
    factor = triangular(np.column_stack([design, targets]))[:size]
    coefficients, _, rank, _ = scipy.linalg.lstsq(
        factor[:, :size], factor[:, size:], 1e-9, lapack_driver="gelsy"
    )
    coefficients = coefficients.reshape(size, *targets.shape[1:])
    return coefficients, targets - design @ coefficients, max(len(design) - int(rank), 1)


def unexplained(design: Array, targets: Array) -> Fit:
    """What a regression leaves, which is never less than rounding error."""
    _, residuals, freedom = regress(design, targets)
    return np.sum(residuals**2, axis=0) / freedom + EXACT**2, freedom


def chance_of_gain(small: Fit, large: Fit) -> Array:
    """The F-test's p-value: how often needless regressors would improve on `small` this much."""
    added = max(small[1] - large[1], 1)
    gain = np.maximum(small[0] / large[0] * small[1] - large[1], 0) / added
    return np.where(small[1] > large[1], fdtrc(added, large[1], gain), 1.0)
