"""Regularised data-enabled predictive control."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, check_choice
from ddmpc.controllers.base import PredictiveController
from ddmpc.controllers.baselines.hankel import Hankel
from ddmpc.controllers.baselines.reduction import as_weight, reduce, solutions
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import rival_options
from ddmpc.errors import DataError
from ddmpc.linalg import projector, pseudo_inverse, single_thread
from ddmpc.predictors.base import Data

_MAX_SPARSE_COLUMNS = 4000  # the 1-norm problem is held in dense matrices of this size squared


class DeePC(PredictiveController):
    """Regularised DeePC, of Coulson, Lygeros and Dörfler.

    It plans over g with [U_p; Y_p; U_f; Y_f]·g = (u_past, y_past + σ, u, y), and adds to the cost

        "l2"            λ_g‖g‖² + λ_y‖σ‖²
        "projection"    λ_g‖(I − Π)g‖² + λ_y‖σ‖², where Π projects on the rows of U_p, Y_p and U_f
        "l1"            λ_g‖g‖₁ + λ_y‖σ‖₁

    The quadratic forms are reduced exactly to the size of the window. The 1-norm needs one variable
    per column of the data, so it is a hundred times slower, and more as the log grows.

    Args:
        data: One trajectory or several.
        past: Samples in the initial window.
        horizon: Steps planned ahead.
        Q, R, options: As for `StochasticMPC`, but for `confidence`, `scope`, `margin_feedback`
            and `adapt`. The defaults give the published form, with a finite horizon.
        lambda_g: The weight on g, for Hankel matrices of the data as they are, unscaled.
        lambda_y: The weight on the slack σ, which is in output units; `math.inf` for no slack.
        regularizer: "l2", "projection" or "l1".
        affine: Allow for an operating point, by the constraint 1ᵀg = 1.
    """

    def __init__(
        self,
        data: Data,
        past: int,
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        lambda_g: float,
        lambda_y: float,
        regularizer: str = "l2",
        affine: bool = True,
        **options: Any,
    ) -> None:
        check_choice(regularizer, ("l2", "projection", "l1"), "regularizer")
        weights = as_weight(lambda_g, "lambda_g"), as_weight(lambda_y, "lambda_y", infinite=True)
        with single_thread():
            hankel = Hankel(data, past, horizon, affine)
            if regularizer == "l1":
                dynamics = _sparse(hankel, *weights)
            else:
                dynamics = _quadratic(hankel, *weights, projected=regularizer == "projection")
        super().__init__(dynamics, rival_options(Q, R, options))


def _slack(hankel: Hankel, weight: float) -> tuple[np.ndarray, Array, Array]:
    """The rows that hold exactly, and (F, G) with weight·σ = F·γ − G·w."""
    exact = np.ones(len(hankel.known), dtype=bool)
    exact[hankel.past_outputs] = weight == np.inf
    scale = weight * np.resize(hankel.output_scale, np.count_nonzero(~exact))[:, None]
    return exact, scale * hankel.known[~exact], scale * hankel.query[~exact]


def _quadratic(hankel: Hankel, lambda_g: float, lambda_y: float, projected: bool) -> Dynamics:
    exact, on_gamma, on_w = _slack(hankel, np.sqrt(lambda_y))
    weighed = np.eye(hankel.factor.shape[1]) - projected * projector(hankel.known)
    on_gamma = np.vstack([on_gamma, np.sqrt(lambda_g / hankel.n_columns) * weighed])
    return reduce(hankel, exact, on_gamma, np.pad(on_w, ((0, len(weighed)), (0, 0))))


def _sparse(hankel: Hankel, lambda_g: float, lambda_y: float) -> Dynamics:
    """The latent variables are what is free of γ, then the entries of g outside a basis.

    Only the basic entries of g then depend on everything, which keeps the problem sparse.
    """
    if hankel.n_columns > _MAX_SPARSE_COLUMNS:
        raise DataError(
            f'regularizer="l1" needs a variable for each of the {hankel.n_columns} windows of the '
            f'data, beyond the limit of {_MAX_SPARSE_COLUMNS}. Use a slice of them, or "l2".'
        )
    exact, on_gamma, on_w = _slack(hankel, lambda_y)
    _, free = solutions(hankel, exact)
    from_g = np.linalg.lstsq(hankel.factor, hankel.columns())[0]  # γ = from_g·g
    rank, others = len(from_g), hankel.n_columns - len(from_g)
    order = scipy.linalg.qr(from_g, mode="r", pivoting=True)[1]
    gamma = np.hstack([pseudo_inverse(hankel.known) @ hankel.query, free])
    basic = np.linalg.solve(from_g[:, order[:rank]], np.hstack([gamma, -from_g[:, order[rank:]]]))
    g = np.vstack([basic, np.eye(others, basic.shape[1], gamma.shape[1])])
    gamma = np.pad(gamma, ((0, 0), (0, others)))
    slack = on_gamma @ gamma - np.pad(on_w, ((0, 0), (0, free.shape[1] + others)))
    dynamics = hankel.dynamics(gamma)
    return replace(dynamics, sparse_penalty=np.vstack([slack, lambda_g * g]), n_separable=others)
