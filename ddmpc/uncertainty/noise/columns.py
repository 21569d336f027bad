"""Σ_Y of (8): how the columns of the signal matrix share noise."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.linalg import cholesky_banded, lapack

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.errors import DataError, SettingError

MAX_ENTRIES = 50_000_000  # in any one array; a few of them are in memory at a time
_JITTER = 1e-12  # of each variance, so that perfectly correlated noise needs no special case


class ColumnNoise(ABC):
    """The covariance of the noise on the outputs of every pair of columns.

    A column of weight w counts as 1/√w times as noisy, as it does in `SignalMatrix.factor`, so
    here g always combines the weighted columns.

    Attributes:
        single: The covariance within one column, on average.
        independent: Whether columns are alike and share nothing, so that Σ_g = ‖g‖²·single.
    """

    single: Array
    independent: bool

    def __init__(self, matrix: SignalMatrix) -> None:
        self.matrix = matrix

    def columns(self) -> Array:
        """Zᵀ, weighted."""
        self._check_size(len(self.matrix) * self.matrix.window.size)
        return self.matrix.columns() * np.sqrt(self.matrix.weights)[:, None]

    def cholesky(self, to_error: Array) -> Array:
        """The lower-triangular R, in banded storage, with ‖Rᵀg‖² = tr(P Σ_g Pᵀ) in (30)."""
        try:
            return cholesky_banded(self._bands(to_error.T @ to_error), lower=True)
        except np.linalg.LinAlgError:
            raise SettingError(
                "The noise model is not quite positive semidefinite over this log: some "
                "combination of the columns has a negative variance. Add a little white noise."
            ) from None

    @abstractmethod
    def _bands(self, weight: Array) -> Array:
        """The lower bands of the T with gᵀTg = tr(weight·Σ_g)."""

    def _check_size(self, entries: int) -> None:
        if entries > MAX_ENTRIES:
            raise DataError(
                f"Allowing for the noise that {len(self.matrix):,} columns share takes arrays of "
                f"{entries:,} values, beyond the limit of {MAX_ENTRIES:,}. Fit on a slice of the "
                "data, or pass NoiseModel(..., overlap=False)."
            )


class StationaryNoise(ColumnNoise):
    """Noise with the autocovariance `lags`. Columns share it when they are close in time."""

    def __init__(self, matrix: SignalMatrix, lags: Array, floor: Array) -> None:
        super().__init__(matrix)
        self._lags = lags[: 1 + np.flatnonzero(lags.any(axis=(1, 2))).max(initial=0)].copy()
        self._lags[0] += np.diag(floor**2 + _JITTER * np.diag(lags[0]))
        length = matrix.window.length
        self._experiment = np.searchsorted(matrix.data.breaks, matrix.starts, side="right")
        reach = (length + len(self._lags) - 2) // matrix.stride
        self._shifts = range(min(reach + 1, int(np.bincount(self._experiment).max())))
        self.single = lagged_covariance(self._lags, length)
        self.independent = len(self._shifts) == 1

    def terms(self, basis: Array) -> Iterator[tuple[Array, Array]]:
        """Σ_g of (9) and (10) for g = basis·v: the symmetric part of Σ_τ (vᵀC_τ v)·S_τ.

        Yields:
            (C_τ, S_τ) for each lag τ at which columns share noise.
        """
        window = self.matrix.window
        self._check_size(
            len(self._shifts) * max(window.n_outputs * window.horizon, basis.shape[1]) ** 2
        )
        for shift in self._shifts:
            form = basis[shift:].T @ (self._linked(shift)[:, None] * basis[: len(basis) - shift])
            yield form, self._between(shift) * (2 if shift else 1)  # the lags τ and −τ

    def _bands(self, weight: Array) -> Array:
        count = len(self.matrix)
        self._check_size(len(self._shifts) * count)
        bands = np.zeros((len(self._shifts), count))
        for shift in self._shifts:
            share = np.sum(weight * self._between(shift))
            bands[shift, : count - shift] = share * self._linked(shift)
        return bands

    def _between(self, shift: int) -> Array:
        return lagged_covariance(self._lags, self.matrix.window.length, shift * self.matrix.stride)

    def _linked(self, shift: int) -> Array:
        """For each column, 1 if the one `shift` further on is from the same experiment."""
        return 1.0 * (self._experiment[shift:] == self._experiment[: len(self.matrix) - shift])


class FullNoise(ColumnNoise):
    """Any Σ_Y."""

    def __init__(self, matrix: SignalMatrix, covariance: Array, floor: Array) -> None:
        super().__init__(matrix)
        window, count = matrix.window, len(matrix)
        rows = window.n_outputs * window.length
        if len(covariance) != count * rows:
            raise SettingError(
                f"The full Σ_Y must be {count * rows}x{count * rows}, for {count} columns of "
                f"{window.length} samples and {window.n_outputs} output(s), but has shape "
                f"{covariance.shape}."
            )
        least = np.tile(floor, window.length * count) ** 2 + _JITTER * np.diag(covariance)
        self._blocks = (covariance + np.diag(least)).reshape(count, rows, count, rows)
        own = np.einsum("iaib->iab", self._blocks)
        self.single = own.mean(axis=0)
        alike = bool(np.all(own == own[0]))
        self.independent = alike and np.count_nonzero(own) == np.count_nonzero(self._blocks)

    def blocks(self, basis: Array) -> Array:
        """Σ_g of (9) and (10) for g = basis·v, as Σ_ab v_a·v_b·blocks[a, b]."""
        return np.einsum("ipjq,ia,jb->abpq", self._blocks, basis, basis, optimize=True)

    def _bands(self, weight: Array) -> Array:
        dense = np.einsum("ipjq,pq->ij", self._blocks, weight)
        return np.array([np.pad(np.diag(dense, -k), (0, k)) for k in range(len(dense))])


def lagged_covariance(lags: Array, length: int, shift: int = 0) -> Array:
    """E[a bᵀ] for windows a and b of `length` samples, of which a starts `shift` samples later."""
    apart = shift + np.subtract.outer(np.arange(length), np.arange(length))
    blocks = lags[np.minimum(np.abs(apart), len(lags) - 1)]
    blocks[np.abs(apart) >= len(lags)] = 0
    blocks[apart < 0] = blocks[apart < 0].swapaxes(1, 2)
    return blocks.swapaxes(1, 2).reshape(length * lags.shape[1], -1)


def divide(bands: Array, rows: Array, transposed: bool = False) -> Array:
    """R⁻¹·rows, or R⁻ᵀ·rows, for the R of `ColumnNoise.cholesky`."""
    return lapack.dtbtrs(bands, rows, uplo="L", trans="T" if transposed else "N")[0]
