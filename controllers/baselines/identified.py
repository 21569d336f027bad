"""MPC on an identified state-space model."""

from typing import Any

from numpy.typing import ArrayLike

from ddmpc.arguments import as_count
from ddmpc.controllers.base import PredictiveController
from ddmpc.controllers.baselines.hankel import Hankel
from ddmpc.controllers.model.dynamics import Dynamics, model_state
from ddmpc.controllers.options import rival_options
from ddmpc.errors import SettingError
from ddmpc.identification.n4sid import N4SID
from ddmpc.linalg import single_thread
from ddmpc.predictors.base import Data


class IdentifiedMPC(PredictiveController):
    """The indirect route: identify a state-space model by N4SID, then MPC with its Kalman filter.

    Args:
        data: One trajectory or several.
        past: Past samples that the identification looks at.
        horizon: Steps planned ahead.
        Q, R, options: As for `StochasticMPC`, but for `confidence`, `scope`, `margin_feedback`
            and `adapt`. The defaults give the published form, with a finite horizon.
        order: Number of states. By default the one with the best information criterion (BIC).
        affine: Allow for an operating point, by constant terms in the model.

    Attributes:
        order: The number of states, as given or as chosen.
    """

    order: int

    def __init__(
        self,
        data: Data,
        past: int,
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        order: int | None = None,
        affine: bool = True,
        **options: Any,
    ) -> None:
        past, horizon = as_count(past, "past"), as_count(horizon, "horizon")
        with single_thread():
            hankel = Hankel(data, past, max(horizon, past + 1), affine)
            method = N4SID(hankel.matrix, hankel.affine)
            if order is not None and as_count(order, "order") > method.max_order:
                raise SettingError(
                    f"order is {order}, but with past={past} the data show at most "
                    f"{method.max_order} state(s). Lower order, leave it out, or lengthen past."
                )
            model = method.identify(order)
            model = model.in_units(
                hankel.input_center, hankel.input_scale, hankel.output_center, hankel.output_scale
            )
            dynamics = Dynamics(**model_state(model, horizon), **hankel.description())
        vars(self)["order"] = len(model.A)  # to be read, not assigned
        super().__init__(dynamics, rival_options(Q, R, options))
