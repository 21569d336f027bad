"""The shape of a confidence region."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from ddmpc.arguments import Array, as_finite, as_psd, as_std, frozen
from ddmpc.errors import DataError, SettingError

_ROUNDING = 1e-14


class Ellipsoid:
    """The set {y : (y − center)ᵀ covariance⁻¹ (y − center) ≤ radius²}.

    Points and directions are shaped like `center`, or flattened time first as the covariance is.
    A singular covariance gives a flat ellipsoid, as thick as rounding error.
    """

    def __init__(self, center: ArrayLike, covariance: ArrayLike, radius: float = 1.0) -> None:
        self.center = frozen(np.atleast_1d(as_finite(center, "center")))
        self.covariance = frozen(as_psd(covariance, self.center.size, "covariance"))
        self.radius = float(as_std(radius, 1, "radius")[0])

    def contains(self, y: ArrayLike) -> bool:
        """Whether `y` lies in the ellipsoid."""
        offset = self._flat(y, "y") - self.center.ravel()
        scale, values, vectors = self._axes
        rounding = _ROUNDING * (np.abs(vectors.T) @ (np.abs(self.center.ravel()) / scale))
        half_axes = self.radius * np.sqrt(values + _ROUNDING) + rounding + 1e-100
        with np.errstate(over="ignore"):
            return bool(np.linalg.norm(vectors.T @ (offset / scale) / half_axes) <= 1 + 1e-9)

    def support(self, direction: ArrayLike) -> float:
        """The largest hᵀy over the ellipsoid for the direction h: hᵀcenter + radius·√(hᵀΣh)."""
        h = self._flat(direction, "direction")
        variance = max(float(h @ self.covariance @ h), 0.0)
        return float(h @ self.center.ravel() + self.radius * np.sqrt(variance))

    def bounds(self) -> tuple[Array, Array]:
        """(low, high) of the smallest box around the ellipsoid, each shaped like `center`."""
        reach = self.radius * np.sqrt(np.diag(self.covariance)).reshape(self.center.shape)
        return self.center - reach, self.center + reach

    def project(self, onto: ArrayLike) -> Ellipsoid:
        """The shadow on some flat coordinates, given by index, or the image under a matrix."""
        size, given = self.center.size, np.atleast_1d(onto)
        if (
            given.ndim == 1
            and given.dtype.kind in "iu"
            and np.all((-size <= given) & (given < size))
        ):
            matrix = np.eye(size)[given]
        elif given.ndim == 2 and given.shape[1] == size:
            matrix = as_finite(given, "onto")
        else:
            raise SettingError(
                f"Project onto indices below {size}, or with a matrix of {size} columns; "
                f"got {onto!r}."
            )
        scale, values, vectors = self._axes
        root = (matrix * scale) @ vectors * np.sqrt(values)
        return Ellipsoid(matrix @ self.center.ravel(), root @ root.T, self.radius)

    @property
    def log_volume(self) -> float:
        """Natural logarithm of `volume`, which itself underflows in many dimensions."""
        half = self.center.size / 2
        values = self._axes[1]
        with np.errstate(divide="ignore"):
            axes = np.log(self.radius**2 * np.diag(self.covariance)).sum() + np.log(values).sum()
        return float(half * np.log(np.pi) - gammaln(half + 1) + axes / 2)

    @property
    def volume(self) -> float:
        """Length, area or volume, in the product of the coordinates' units."""
        with np.errstate(over="ignore"):
            return float(np.exp(self.log_volume))

    def __repr__(self) -> str:
        return f"Ellipsoid(center shaped {self.center.shape}, radius={self.radius:.4g})"

    @cached_property
    def _axes(self) -> tuple[Array, Array, Array]:
        """Standard deviations, and the eigensystem of the correlation, which has no units."""
        scale = np.maximum(np.sqrt(np.diag(self.covariance)), 1e-100)
        values, vectors = np.linalg.eigh(self.covariance / np.outer(scale, scale))
        return scale, np.maximum(values, 0), vectors

    def _flat(self, value: ArrayLike, name: str) -> Array:
        array = np.atleast_1d(as_finite(value, name, DataError))
        if array.shape not in (self.center.shape, (self.center.size,)):
            raise DataError(
                f"{name} must have shape {self.center.shape} or ({self.center.size},), "
                f"but has shape {array.shape}."
            )
        return array.ravel()
