"""γ-DDPC."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.controllers.base import PredictiveController
from ddmpc.controllers.baselines.hankel import Hankel
from ddmpc.controllers.baselines.reduction import as_weight, reduce, solutions
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import rival_options
from ddmpc.linalg import projector, single_thread
from ddmpc.predictors.base import Data


class GammaDDPC(PredictiveController):
    """γ-DDPC, of Breschi, Chiuso and Formentin.

    With L the LQ factor of [U_p; Y_p; U_f; Y_f]/√M for M columns, the past fixes γ₁ and

        u = L₂₁γ₁ + L₂₂γ₂,    y = L₃₁γ₁ + L₃₂γ₂ + L₃₃γ₃.

    It adds β₂‖γ₂‖² + β₃‖γ₃‖² to the cost. With β₂ = 0 and β₃ = ∞ it is `SubspaceMPC`.

    Args:
        data: One trajectory or several.
        past: Samples in the initial window.
        horizon: Steps planned ahead.
        Q, R, options: As for `StochasticMPC`, but for `confidence`, `scope`, `margin_feedback`
            and `adapt`. The defaults give the published form, with a finite horizon.
        beta2: Holds back inputs that are large beside those of the log. Zero is allowed.
        beta3: The price of departing from the least-squares prediction; `math.inf` forbids it.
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
        beta2: float,
        beta3: float,
        affine: bool = True,
        **options: Any,
    ) -> None:
        beta2 = as_weight(beta2, "beta2", zero=True)
        beta3 = as_weight(beta3, "beta3", infinite=True)
        with single_thread():
            dynamics = _dynamics(Hankel(data, past, horizon, affine), beta2, beta3)
        super().__init__(dynamics, rival_options(Q, R, options))


def _dynamics(hankel: Hankel, beta2: float, beta3: float) -> Dynamics:
    # Projectors pick out γ₂ and γ₃ even where noise-free data leave L₁₁ singular.
    explained = projector(hankel.known)
    second = np.sqrt(beta2) * (explained - projector(hankel.known[: hankel.future_inputs.start]))
    exact = np.ones(len(hankel.known), dtype=bool)
    if beta3 == np.inf:
        gamma, _ = solutions(hankel, exact)
        return hankel.dynamics(gamma, second @ gamma)
    third = np.sqrt(beta3) * (np.eye(len(explained)) - explained)
    return reduce(hankel, exact, second + third, np.zeros((len(third), hankel.query.shape[1])))
