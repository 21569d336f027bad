"""Margins that follow the running loop: the estimator's covariance, its errors, and violations."""

from math import exp, inf, isnan, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.filter import FRESH, MEMORY, Estimate, Innovation
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.margins import Tightening
from ddmpc.uncertainty.error_model import LeverageErrorModel

RATE = 0.1  # η. With the offset, a violation adds half the error's deviation and a tenth of q
_OFFSET = 5.0
GRACE = 2 * RATE  # of the offset: the first two violations may be chance, and add no back-off
NEGLIGIBLE = 1e-4  # of the offset: a smaller excess is the solver's tolerance
# The mean square spans 30 samples. With fewer, the ceiling sags between two swings of a drift; with
# more, the back-off outlasts a load step by hundreds of samples.
AVERAGING = 1 / 30
AWAY = 9.0  # times the log's: an error away from the limit, as of a load, raises it no further
# A margin narrows once the mean square is below this share of the log's, and widens once it is as
# far above.
ORDINARY = 0.6
NOISY = (
    1.5  # sensor noise has this much of the errors' mean square, what the loop feeds back included
)
LEAST_OWN = 0.2  # of a mean square: the least that is not put down to the sensor
EXPLAINED = 2.0  # of the ceiling, over five deviations: a larger excess is no prediction error
_LASTING = 0.125  # of the margin for novelty; the rest is for errors that the loads then take up
CREDIT = 30.0  # the law may run this far above the ceiling, which is the count of 34 violations


class Margin(NamedTuple):
    """The state of one limit.

    Attributes:
        back_off, asked: q, and what the law asks for.
        pending: What recent innovations have added to the output, with no time yet for an answer.
        mean_square: Of that plus the innovation: the error that feedback cannot prevent.
        widening: The change of the calibrated margin; negative if it is narrowed.
        level: What the last plan was to keep the next measurement below.
        familiar: The novelty over the samples that the mean square spans.
    """

    back_off: float
    asked: float
    pending: float
    mean_square: float
    widening: float = 0.0
    level: float = inf
    familiar: float = 0.0


class MarginFeedback:
    """Fits the margin of each limit hᵀy ≤ b to the loop.

    **Spread.** The variance behind the calibrated margin gains whatever the estimator's covariance
    has beyond its calm value. It also follows the loop's errors, once they clearly differ from the
    log's: smaller ones mean that those were nonlinearity, which feedback removes. A nonlinear
    model's variance grows with the square of its novelty, the distance from the range of its log,
    until the loop's own errors there can stand in for that.

    **Violations** add a back-off q ≥ 0, by the law of adaptive conformal inference,

        q + c ← (q + c)·exp(η·(violated − α)),

    with c five times the one-step error. Summing the logarithms, the share of violations over any N
    steps is at most α + log(1.2 + q_max/c)/(ηN), as long as q stays below its ceiling.

    Sensor noise makes readings cross more often than the output does. So the innovation in a
    reading is first shrunk to the size of the plant's own share in it. With Gaussian errors the
    result then crosses as often as the true output. The running mean of the innovations is added,
    since a calm filter lags behind a load that is too slow to wake it.

    The ceiling is the anti-windup: q goes no further than the level's normal quantile, plus one,
    times the size of the errors lately seen. Violations with another cause, such as a limit that
    cannot be met, cannot raise it, and those far beyond it are not counted at all.

    Attributes:
        active: Whether errors and violations count, and not the covariance alone.
        to_lag: For each limit, the map from the estimate's drift to that running mean.
        to_pending: Likewise the map from the estimator's correction to `pending`.
        to_spread: Likewise from the estimate's error to κ times its effect on hᵀy.
        settings: For each limit: c; the pole of `pending`; the mean square in the log; R; the
            calibrated margin; and the variance of that effect in calm.
        level: α. If it is `shared`, the limits that are backed off divide it between them.
        ceiling: The multiple of the errors' root mean square.
    """

    def __init__(
        self, tightening: Tightening, dynamics: Dynamics, estimator: Estimator, options: Options
    ) -> None:
        assert dynamics.model is not None and options.confidence is not None
        directions, first, p = tightening.directions, tightening.first, dynamics.n_outputs
        self.active, self.shared = options.margin_feedback, options.scope != "constraint"
        self.level = 1 - options.confidence
        sharing = len(directions) if self.shared else 1
        self.ceiling = 1 + max(float(ndtri(1 - self.level / sharing)), 0)

        each, memories = np.arange(len(directions)), np.maximum(first - 1, 0) / (first + 1)
        free = estimator.free_response(first.max() + 1)
        responses = directions @ free
        pending = (np.cumsum(responses, axis=0) - responses)[first, each] * (1 - memories[:, None])
        ahead = tightening.radius * (directions * np.sqrt(estimator.real_share) @ free)[first, each]
        self.to_pending, self.to_spread = pending, ahead
        variance = (ahead[:, :, None] * ahead[:, None]).reshape(len(each), -1)
        self.to_lag = directions * np.sqrt(estimator.variance) * (1 - MEMORY) / FRESH
        self._signals = block_diag(np.c_[directions, self.to_lag], directions, pending, variance)

        error = np.maximum(dynamics.error_std[0], 1e-3 * dynamics.output_scale)
        errors = dynamics.model.error_model
        steps = np.eye(dynamics.horizon)[first.clip(max=dynamics.horizon - 1)]
        rows = (steps[:, :, None] * directions[:, None]).reshape(len(each), -1)
        usual = np.vecdot(rows @ (errors.fixed + errors.sensor), rows)
        self.settings: list[list[float]] = np.transpose(
            [
                _OFFSET * np.sqrt(directions**2 @ error**2),
                memories,
                np.maximum(usual, 1e-300),
                np.vecdot(directions @ errors.sensor[:p, :p], directions).clip(0),
                tightening.steady_margins,
                variance @ estimator.calm_covariance.ravel(),
            ]
        ).tolist()
        self._per_novelty = [0.0] * len(each)
        if dynamics.curved is not None:
            assert isinstance(errors, LeverageErrorModel)
            beyond = np.vecdot(rows @ errors.per_leverage, rows)
            self._per_novelty = (tightening.radius**2 * beyond).tolist()
        self.start = [Margin(0.0, 0.0, 0.0, usual) for _, _, usual, *_ in self.settings]
        self._directions = directions

    def update(
        self,
        last: list[Margin],
        y: Array,
        seen: Innovation,
        estimate: Estimate,
        next_levels: list[float],
        novelty: float = 0.0,
    ) -> list[Margin]:
        """The margins after the measurement `y`, with the limits on the one after it."""
        levels = [margin.level for margin in last]
        if seen.set_aside:
            y = y.copy()
            y[seen.set_aside] = 0
            levels = np.where(self._directions[:, seen.set_aside].any(1), np.nan, levels).tolist()
        parts = y, estimate.drift, seen.error, seen.correction, estimate.covariance.ravel()
        given = np.concatenate(parts)
        values, count, level = self._signals.dot(given).tolist(), len(last), self.level
        if self.shared and count > 1:
            level /= sum([margin.back_off > 0 for margin in last]) or 1
        after = []
        for i, (q, asked, pending, square, _, _, familiar) in enumerate(last):
            c, memory, usual, sensor, calibrated, calm = self.settings[i]
            value, error, moved, variance = values[i::count]
            if self.active and not isnan(excess := value - levels[i]):
                felt = max(pending + error, -sqrt(max(square, AWAY * usual)))
                square += AVERAGING * (felt * felt - square)
                pending = memory * pending + moved
                own = max(square - NOISY * sensor, 0.0) / (square + 1e-300)
                excess -= (1 - sqrt(own)) * error
                if asked or excess > 0:
                    ceiling, grace = self.ceiling * sqrt(square), GRACE * c
                    violated = NEGLIGIBLE * c < excess < EXPLAINED * ceiling
                    asked = max((asked + c) * exp(RATE * (violated - level)) - c, 0.0)
                    asked = min(asked, grace + ceiling * (CREDIT if square > usual else 1))
                    q = min(max(asked - grace, 0.0), ceiling)
            own, ratio = max(usual - sensor, LEAST_OWN * usual), square / usual
            share = max((ORDINARY * square - sensor) / own, 1.0)
            if ratio < ORDINARY:  # the second term makes it meet 1 there
                share = max(square - sensor, LEAST_OWN * square) / own
                share = min(share + max(3 * ratio / ORDINARY - 2, 0.0), 1.0)
            spread = share * calibrated * calibrated + min(share, 1.0) * max(variance - calm, 0.0)
            if novelty or familiar:
                familiar += self.active * AVERAGING * (novelty - familiar)
                spread += max(novelty - familiar, _LASTING * novelty) ** 2 * self._per_novelty[i]
            after.append(
                Margin(
                    q, asked, pending, square, sqrt(spread) - calibrated, next_levels[i], familiar
                )
            )
        return after
