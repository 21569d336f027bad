"""Theorem 1 for columns that share noise, in a form whose size does not depend on M.

Both classes hold quadratic forms in v = norm·z, the coordinates of g in an orthonormal basis.
"""

from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array
from ddmpc.linalg import psd_root
from ddmpc.uncertainty.error_model import ErrorModel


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
