"""The constants with which `step.margins` fits each margin to the running loop."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.margins import Tightening
from ddmpc.uncertainty.error_model import LeverageErrorModel

_OFFSET = 5.0  # c, in one-step errors


class LimitErrors(NamedTuple):
    """What the log says of the errors in one limit's hᵀy, at the first step under control.

    Attributes:
        offset: c, the scale of the back-off.
        pole: That with which the effect of an innovation counts as answered.
        usual, sensor: The mean square of the errors in the readings, and the sensor's variance.
        calibrated: The margin.
        calm: The estimator's variance of that margin, with no loads.
        ceiling: The most back-off, in root mean squares: the level's normal quantile, plus one.
        per_novelty: What a nonlinear model's squared novelty adds to the squared margin.
        logged: The highest hᵀy in the log; infinite if the margins do not ask how far it has been.
    """

    offset: float
    pole: float
    usual: float
    sensor: float
    calibrated: float
    calm: float
    ceiling: float
    per_novelty: float
    logged: float


class MarginFeedback:
    """One entry for each limit that has rows.

    Attributes:
        active: Whether errors and violations count, and not the estimator's covariance alone.
        risk: α, which is one less the confidence. If it is `shared`, the limits divide it.
        signals: Turns the readings, the mean innovations in their standard deviations, the
            innovations and the filter's correction into the three signals of `backed_off`.
        to_spread: Turns the estimate's error into κ times its effect on hᵀy.
        involves: Whether each limit involves each output.
    """

    def __init__(
        self, tightening: Tightening, dynamics: Dynamics, estimator: Estimator, options: Options
    ) -> None:
        assert dynamics.model is not None and options.confidence is not None
        directions, first, p = tightening.directions, tightening.first, dynamics.n_outputs
        count, self.involves = len(directions), directions != 0
        self.active, self.risk = options.margin_feedback, 1 - options.confidence
        self.shared = options.scope != "constraint" and count > 1
        ceiling = 1 + max(float(ndtri(1 - self.risk / (count if self.shared else 1))), 0)

        each, poles = np.arange(count), np.maximum(first - 1, 0) / (first + 1)
        free = estimator.free_response(first.max() + 1)
        responses = directions @ free
        pending = (np.cumsum(responses, axis=0) - responses)[first, each] * (1 - poles[:, None])
        real = directions * np.sqrt(estimator.real_share)
        self.to_spread = spread = tightening.radius * (real @ free)[first, each]
        lag = directions * np.sqrt(estimator.variance)
        self.signals = block_diag(np.c_[directions, lag], directions, pending)

        error = np.maximum(dynamics.error_std[0], 1e-3 * dynamics.output_scale)
        errors, per_novelty = dynamics.model.error_model, np.zeros(count)
        steps = np.eye(dynamics.horizon)[first.clip(max=dynamics.horizon - 1)]
        rows = (steps[:, :, None] * directions[:, None]).reshape(count, -1)
        if dynamics.curved is not None:
            assert isinstance(errors, LeverageErrorModel)
            per_novelty = tightening.radius**2 * np.vecdot(rows @ errors.per_leverage, rows)
        logged = np.full(count, np.inf)
        if self.active and dynamics.data is not None and dynamics.curved is None:
            logged = (dynamics.data.y @ directions.T).max(axis=0)
        columns = (
            _OFFSET * np.sqrt(directions**2 @ error**2),
            poles,
            np.maximum(np.vecdot(rows @ (errors.fixed + errors.sensor), rows), 1e-300),
            np.vecdot(directions @ errors.sensor[:p, :p], directions).clip(0),
            tightening.steady_margins,
            np.vecdot(spread @ estimator.calm_covariance, spread),
            np.full(count, ceiling),
            per_novelty,
            logged,
        )
        self.limits = [LimitErrors(*row) for row in np.transpose(columns).tolist()]
