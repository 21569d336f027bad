"""How the covariance of the prediction error depends on the query."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array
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
