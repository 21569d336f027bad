"""Subspace predictive control."""

from typing import Any

from numpy.typing import ArrayLike

from ddmpc.controllers.base import PredictiveController
from ddmpc.controllers.baselines.hankel import Hankel
from ddmpc.controllers.options import rival_options
from ddmpc.linalg import pseudo_inverse, single_thread
from ddmpc.predictors.base import Data


class SubspaceMPC(PredictiveController):
    """Subspace predictive control (SPC), of Favoreel, De Moor and Gevers.

    It plans with the least-squares predictor y = Y_f·[U_p; Y_p; U_f]⁺·(u_past, y_past, u), taken
    as exact. There is nothing to tune.

    Args:
        data: One trajectory or several.
        past: Samples in the initial window.
        horizon: Steps planned ahead.
        Q, R, options: As for `StochasticMPC`, but for `confidence`, `scope`, `margin_feedback`
            and `adapt`. The defaults give the published form, with a finite horizon.
        affine: Allow for an operating point, by a row of ones in the data matrix.
    """

    def __init__(
        self,
        data: Data,
        past: int,
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        affine: bool = True,
        **options: Any,
    ) -> None:
        with single_thread():
            hankel = Hankel(data, past, horizon, affine)
            dynamics = hankel.dynamics(pseudo_inverse(hankel.known) @ hankel.query)
        super().__init__(dynamics, rival_options(Q, R, options))
