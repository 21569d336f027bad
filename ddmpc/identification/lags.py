"""Least-squares regressions of each sample on those before it, for statistical tests on a log."""

import copy
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.special import fdtrc, ndtri

from ddmpc.arguments import Array, frozen
from ddmpc.data import Trajectory
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.linalg import triangular

Mask: TypeAlias = NDArray[np.bool_]
Residual: TypeAlias = tuple[Array, int]  # each target's variance, and the degrees of freedom

EXACT = 1e-6  # a residual below this share of a signal is rounding error
# Bounds on the cost. A longer log is represented by stretches from all along it.
_MOST_ROWS, _STRETCHES, _MOST_REGRESSORS, _MOST_LAGS = 20_000, 10, 240, 40


class Lags:
    """Each sample beside the `order` before it, with every channel standardised.

    The log must have no missing readings: see `complete_parts`.

    Args:
        order: By default it grows as the root of the log's length, as a consistent ARX fit needs.

    Attributes:
        rows: The row of `data` that each row here belongs to.
        mean, std: Of the inputs and then the outputs. A constant channel has a `std` of 1.
    """

    def __init__(self, data: Trajectory, order: int | None = None) -> None:
        self.data, self.order = data, order or supported_order(data)
        rows = np.concatenate([np.arange(s.start + self.order, s.stop) for s in data.spans])
        if len(rows) > _MOST_ROWS:
            length = _MOST_ROWS // _STRETCHES
            firsts = np.linspace(0, len(rows) - length, _STRETCHES).astype(int)
            rows = rows[(firsts[:, None] + np.arange(length)).ravel()]
        self.mean = np.concatenate([data.u.mean(axis=0), data.y.mean(axis=0)])
        self.std = np.concatenate([np.where(varies(x), x.std(axis=0), 1) for x in (data.u, data.y)])
        self.rows, self._is_whole = rows, True

    def __len__(self) -> int:
        return len(self.rows)

    def at(self, rows: NDArray[np.intp]) -> Self:
        """The same for other rows of the log, each at least `order` rows into its experiment."""
        other = copy.copy(self)
        for name in ("u", "y", "root"):
            vars(other).pop(name, None)
        other.rows, other._is_whole = rows, False
        return other

    @cached_property
    def u(self) -> Array:
        """Shaped (row, lag, input); lag 0 is the row's own sample."""
        return self._lagged(self.data.u, slice(self.data.n_inputs))

    @cached_property
    def y(self) -> Array:
        """Likewise for the outputs."""
        return self._lagged(self.data.y, slice(self.data.n_inputs, None))

    def design(self, *parts: Array) -> Array:
        """A column of ones and then `parts`, with one row per sample."""
        return np.column_stack(
            [
                np.ones(len(self)),
                *(p.reshape(len(self), np.prod(p.shape[1:], dtype=int)) for p in parts),
            ]
        )

    @cached_property
    def root(self) -> Array:
        """A square matrix with the Gram matrix of the rows (1, u_k, y_k, u_k−1, y_k−1, ...).

        A regression among those columns gives the same on these few rows as on all of the log's.
        """
        if self._is_whole:  # It is the costly step of every test, so they share it.
            return self.data.remembered((Lags, self.order), self._factorise)
        return self._factorise()

    def _factorise(self) -> Array:
        width = len(self.std)
        design = np.ones((len(self), 1 + (self.order + 1) * width), order="F")
        for lag in range(self.order + 1):
            samples = np.hstack([x.take(self.rows - lag, 0) for x in (self.data.u, self.data.y)])
            design[:, 1 + lag * width :][:, :width] = (samples - self.mean) / self.std
        return frozen(triangular(design))

    @property
    def columns(self) -> list[NDArray[np.intp]]:
        """The places of the inputs and of the outputs in `root`, each shaped (lag, channel)."""
        inputs, width = self.data.n_inputs, len(self.std)
        return np.hsplit(1 + np.arange((self.order + 1) * width).reshape(-1, width), [inputs])

    @property
    def resolution(self) -> Array:
        """The step to which each channel may have been rounded, in its deviations."""
        return self._rounding[0] / self.std

    @property
    def is_rounded(self) -> Mask:
        """Whether values coincide, bar one at which the plant rests, and so show that step."""
        return self._rounding[1] > 1

    @cached_property
    def _rounding(self) -> Array:
        return np.transpose([_rounding(signal) for signal in (*self.data.u.T, *self.data.y.T)])

    def _lagged(self, signal: Array, channels: slice) -> Array:
        lagged = signal.take(self.rows[:, None] - np.arange(self.order + 1), axis=0)
        lagged -= self.mean[channels]
        lagged /= self.std[channels]
        return lagged


def _rounding(signal: Array) -> tuple[float, int]:
    """The usual gap among the smallest between values, and how many values are repeated.

    On a grid, values are one step apart about as often as they coincide. Where none do, the
    smallest gap is only a bound on the step.
    """
    values, counts = np.unique(signal, return_counts=True)
    gaps, repeated = np.diff(values), int(np.count_nonzero(counts > 1))
    share = min(repeated / len(values), 0.1)
    return float(np.quantile(gaps, share, method="lower")) if len(gaps) else 0.0, repeated


def supported_order(data: Trajectory) -> int:
    """The most lags that leave six rows for each coefficient, and most of each experiment."""
    channels = data.n_inputs + data.n_outputs
    lengths = np.array([len(span) for span in data.spans])
    typical = lengths @ lengths / len(data)
    most = min(np.sqrt(len(data)) / 1.5, len(data) / (6 * channels), typical / 3)
    return int(np.clip(min(most, _MOST_REGRESSORS / channels), 1, _MOST_LAGS))


def order_beyond_dead_time(data: Trajectory) -> int:
    """`supported_order`, or more if an output's first response comes later and the log allows."""
    first_response = np.fmin.reduce(estimate_dead_time(data), axis=1)
    wanted = int(np.nanmax(first_response, initial=0)) + 5
    most = min(len(data) // (4 * (data.n_inputs + data.n_outputs)), max(map(len, data.spans)) // 3)
    return max(supported_order(data), min(wanted, most))


def varies(signals: Array) -> Mask:
    """For each channel, whether it changes by more than rounding error."""
    return np.ptp(signals, axis=0) > 1e-13 * np.abs(signals).max(axis=0)


def robust_std(residuals: Array, quantile: float = 0.9) -> Array:
    """The standard deviation of Gaussian `residuals`, whatever lies beyond this quantile."""
    place = int(quantile * (len(residuals) - 1))
    return np.partition(np.abs(residuals), place, axis=0)[place] / ndtri((1 + quantile) / 2)


def regress(design: Array, targets: Array) -> tuple[Array, Array, int]:
    """The least-squares coefficients, the residuals, and the rank of `design`."""
    size = design.shape[1]
    factor = triangular(np.column_stack([design, targets]))[:size]
    coefficients, _, rank, _ = scipy.linalg.lstsq(
        factor[:, :size], factor[:, size:], 1e-9, lapack_driver="gelsy", check_finite=False
    )
    coefficients = coefficients.reshape(size, *targets.shape[1:])
    return coefficients, targets - design @ coefficients, int(rank)


def unexplained(design: Array, targets: Array, count: int | None = None) -> Residual:
    """What a regression leaves, which is never less than rounding error.

    Args:
        count: The number of samples, if the rows are only a square root of their Gram matrix.
    """
    _, residuals, rank = regress(design, targets)
    freedom = max((count or len(design)) - rank, 1)
    return np.sum(residuals**2, axis=0) / freedom + EXACT**2, freedom


def f_test(small: Residual, large: Residual) -> Array:
    """The p-value: how often needless regressors would improve on `small` this much."""
    added = max(small[1] - large[1], 1)
    gain = np.maximum(small[0] / large[0] * small[1] - large[1], 0) / added
    return np.where(small[1] > large[1], fdtrc(added, large[1], gain), 1.0)
