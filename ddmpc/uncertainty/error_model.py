"""How the covariance of the prediction error depends on the query z.

Each form is quadratic in v = norm·z, so its size does not depend on the length of the log.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array
from ddmpc.linalg import psd_root
from ddmpc.uncertainty.radius import GaussianRadius


@dataclass(frozen=True, kw_only=True)
class ErrorModel(ABC):
    """The error covariance Σ(z) = fixed + a part that is quadratic in the query z.

    Attributes:
        fixed: The part of Σ that no choice of input changes.
        sensor: What is added to Σ for outputs that are measured instead of noise-free.
        norm: R, such that ‖Rz‖ = ‖g‖: how far the query lies from what the log has seen.
        radius: Turns a confidence into a number of standard deviations.
    """

    fixed: Array
    sensor: Array
    norm: Array
    radius: GaussianRadius

    @abstractmethod
    def covariance(self, query: Array) -> Array:
        """Σ(z)."""

    @abstractmethod
    def weighted_root(self, directions: Array) -> Array:
        """F with ‖Fz‖² = tr(D (Σ(z) − fixed) Dᵀ), for the matrix D whose rows are `directions`.

        One row gives the cone of one limit; a root of the cost's weight gives its expected value.
        """


@dataclass(frozen=True, kw_only=True)
class LeverageErrorModel(ErrorModel):
    """Σ(z) = fixed + ‖Rz‖²·per_leverage. Every margin depends on the input through one scalar."""

    per_leverage: Array

    def covariance(self, query: Array) -> Array:
        g = self.norm @ query
        return self.fixed + (g @ g) * self.per_leverage

    def weighted_root(self, directions: Array) -> Array:
        return np.sqrt(np.sum(directions @ self.per_leverage * directions)) * self.norm


@dataclass(frozen=True, kw_only=True)
class LaggedErrorModel(ErrorModel):
    """Σ(z) = fixed + Σ_τ (vᵀC_τ v)·S_τ, for stationary noise.

    Attributes:
        forms: C_τ, such that vᵀC_τ v is the autocorrelation of g at a lag of τ columns.
        shapes: S_τ, what a unit of that autocorrelation adds to Σ.
    """

    forms: Array
    shapes: Array

    def covariance(self, query: Array) -> Array:
        v = self.norm @ query
        return self.fixed + np.tensordot(self.forms @ v @ v, self.shapes, 1)

    def weighted_root(self, directions: Array) -> Array:
        shares = np.tensordot(self.shapes, directions.T @ directions, 2)
        return _root(np.tensordot(shares, self.forms, 1)) @ self.norm


@dataclass(frozen=True, kw_only=True)
class FullErrorModel(ErrorModel):
    """Σ(z) = fixed + Σ_ab v_a·v_b·blocks[a, b], for noise with no structure."""

    blocks: Array

    def covariance(self, query: Array) -> Array:
        v = self.norm @ query
        per_leverage = np.tensordot(np.outer(v, v), self.blocks, 2)
        return self.fixed + (per_leverage + per_leverage.T) / 2

    def weighted_root(self, directions: Array) -> Array:
        return _root(np.tensordot(self.blocks, directions.T @ directions, 2)) @ self.norm


def _root(form: Array) -> Array:
    return psd_root((form + form.T) / 2)
