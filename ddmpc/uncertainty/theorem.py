"""Theorem 1 of the paper: the distribution of the error of a prediction y = Y_f g.

Let E_p, E_f and ε be the Gaussian noise on Y_p, Y_f and y_past (22), and δ = Y_p g − y_past. The
error is the noise E_f g, plus the free response to having started from the wrong past (23). That
past is off by δ + ε − E_p g (24, 25), and Γ maps a past to its free response (20, 26). So (27)

    y − y₀ = Γδ + P·col(E_p, E_f)·g + Γε,    with P = [−Γ I].

For a fixed g, col(E_p, E_f)·g has the covariance Σ_g (10) and ε has Σ_yini (8), and the two are
independent. The error is therefore Gaussian (28), with

    mean        Γδ                             `error_mean`
    covariance  Σ = P Σ_g Pᵀ + Γ Σ_yini Γᵀ     `error_covariance`, (21)

and with probability p the noise-free outputs y₀ lie in the ellipsoid (19)

    (y − y₀ − Γδ)ᵀ Σ⁻¹ (y − y₀ − Γδ) ≤ χ²ₚ(n_y·L').

Both g and δ are linear in the query z, so the functions here take and return maps of z.
`Prediction` evaluates them for one query.
"""

from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.uncertainty.error_model import (
    ErrorModel,
    FullErrorModel,
    LaggedErrorModel,
    LeverageErrorModel,
)
from ddmpc.uncertainty.noise.columns import ColumnNoise, FullNoise, StationaryNoise
from ddmpc.uncertainty.noise.window import WindowNoise
from ddmpc.uncertainty.radius import GaussianRadius


def error_map(gamma: Array) -> Array:
    """P = [−Γ I] of (27), which takes the noise on a window to the error that it causes."""
    return np.hstack([-gamma, np.eye(len(gamma))])


def error_mean(gamma: Array, slack: Array) -> Array:
    """The map from z to the bias Γδ of (28), where δ = slack·z."""
    return gamma @ slack


def error_covariance(
    gamma: Array,
    norm: Array,
    noise: WindowNoise,
    shared: tuple[ColumnNoise, Array] | None = None,
) -> ErrorModel:
    """Σ of (21) as a function of z, with the χ² radius of (19).

    Args:
        gamma: Γ, shaped (n_y·L', n_y·L₀).
        norm: The map from z to the coordinates of g in an orthonormal basis.
        noise: Holds Σ_yini, and the covariance S of the noise within one column.
        shared: If columns share noise: that noise, and the basis. Otherwise Σ_g = ‖g‖²·S.
    """
    to_error = error_map(gamma)
    fixed = _through(gamma, noise.online[noise.past])
    common: dict[str, Any] = {
        "fixed": fixed,
        # Coloured noise on y_past foretells some of the noise to come, so this difference need
        # not be positive semidefinite. Its sum with `fixed` is.
        "sensor": _through(to_error, noise.online) - fixed,
        "norm": norm,
        "radius": GaussianRadius(noise.window),
    }
    match shared:
        case (StationaryNoise() as columns, basis):
            terms = [(form, _through(to_error, shape)) for form, shape in columns.terms(basis)]
            forms, shapes = map(np.array, zip(*terms, strict=True))
            return LaggedErrorModel(**common, forms=forms, shapes=shapes)
        case (FullNoise() as columns, basis):
            return FullErrorModel(**common, blocks=to_error @ columns.blocks(basis) @ to_error.T)
    return LeverageErrorModel(**common, per_leverage=_through(to_error, noise.log))


def _through(matrix: Array, covariance: Array) -> Array:
    """The symmetric part of matrix·covariance·matrixᵀ."""
    product = matrix @ covariance @ matrix.T
    return (product + product.T) / 2
