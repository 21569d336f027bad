"""Eliminate g from a quadratically regularised problem, exactly and once."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space, solve_triangular

from ddmpc.arguments import Array
from ddmpc.controllers.baselines.hankel import Hankel
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.errors import SettingError
from ddmpc.linalg import RANK_TOLERANCE, pseudo_inverse


def as_weight(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> float:
    """A positive weight; zero or infinity only where the problem still makes sense with it."""
    if isinstance(value, Real) and not isinstance(value, bool):
        weight = float(value)
        if 0 < weight < np.inf or (zero and weight == 0) or (infinite and weight == np.inf):
            return weight
    allowed = "a positive number" + " or zero" * zero + " or math.inf" * infinite
    raise SettingError(f"{name} must be {allowed}, not {value!r}.")


def solutions(hankel: Hankel, exact: np.ndarray) -> tuple[Array, Array]:
    """(P, N) such that the γ that meet the `exact` rows are P·w + N·ξ, for any ξ."""
    rows = hankel.known[exact]
    return pseudo_inverse(rows) @ hankel.query[exact], null_space(rows, rcond=RANK_TOLERANCE)


def reduce(hankel: Hankel, exact: np.ndarray, on_gamma: Array, on_w: Array) -> Dynamics:
    """The dynamics when γ meets the `exact` rows and costs ‖on_gamma·γ − on_w·w‖².

    With its latent variables at zero γ is the cheapest there is. Each of them then shifts the
    outputs by one standard deviation in a direction of its own, in the cheapest way. Directions of
    γ that shift no output are never worth their cost, and are left out.
    """
    gamma, free = solutions(hankel, exact)
    residual = on_gamma @ gamma - on_w
    if not free.size:
        return hankel.dynamics(gamma, residual)
    basis, triangle = np.linalg.qr(on_gamma @ free)
    unit_cost = solve_triangular(triangle, free.T, trans="T").T
    gamma -= unit_cost @ (basis.T @ residual)
    residual -= basis @ (basis.T @ residual)

    shifts = hankel.factor[hankel.future_outputs] @ unit_cost
    _, sizes, directions = np.linalg.svd(shifts, full_matrices=False)
    kept = sizes > RANK_TOLERANCE * sizes[0]
    latent = unit_cost @ directions[kept].T / sizes[kept]
    penalty = block_diag(residual, np.diag(1 / sizes[kept]))
    return hankel.dynamics(np.hstack([gamma, latent]), penalty)
