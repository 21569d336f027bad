"""Margins: how far inside each output limit hᵀy ≤ b the plan stays, fitted to the running loop."""

from math import exp, inf, sqrt
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.feedback import LimitErrors, MarginFeedback
from ddmpc.controllers.step.estimate import FRESH, MEMORY, Estimate, Innovation
from ddmpc.controllers.step.primitives import precise

RATE = 0.1  # η. With the offset, a violation adds half the error's deviation and a tenth of q
GRACE = 2 * RATE  # of the offset: the first two violations may be chance, and add no back-off
# The mean square spans 30 samples. With fewer, the ceiling sags between two swings of a drift; with
# more, the back-off outlasts a load step by hundreds of samples.
AVERAGING = 1 / 30
AWAY = 9.0  # times the log's: an error away from the limit, as of a load, raises it no further
# A margin narrows once the mean square is below this share of the log's, and widens once it is as
# far above.
ORDINARY = 0.6
NOISY = 1.5  # times its variance: a sensor's share in the errors, with what the loop feeds back
LEAST_OWN = 0.2  # of a mean square: the least that is not put down to the sensor
EXPLAINED = 2.0  # of the ceiling, over five deviations: a larger excess is no prediction error
LASTING = 0.125  # of the margin for novelty; the rest is for errors that the loads then take up
UNEXPLORED = 0.5  # of the way to a limit, beyond where the output has been
CREDIT = 30.0  # the law may run this far above the ceiling, which is the count of 34 violations


class Margin(NamedTuple):
    """The state of one limit, in the units of hᵀy. The plan adds back_off + widening to the margin
    that was calibrated on the log.

    Attributes:
        back_off, asked: q, which answers violations, and what the law asks for beyond its ceiling.
        pending: What recent innovations have added to hᵀy, with no time yet for an answer.
        mean_square: Of that plus the innovation: the error that feedback cannot prevent.
        widening: The change of the calibrated margin; negative if it is narrowed.
        level: The b that the last plan was to keep the next measurement below.
        familiar: A nonlinear model's novelty, averaged over as long as the mean square.
        explored: How far hᵀy has been beyond its highest value in the log.
        caution: How much further inside the plan aims for now, since hᵀy has not been so far.
    """

    back_off: float
    asked: float
    pending: float
    mean_square: float
    widening: float = 0.0
    level: float = inf
    familiar: float = 0.0
    explored: float = 0.0
    caution: float = 0.0


def margins(
    feedback: MarginFeedback,
    last: list[Margin],
    y: Array,
    estimate: Estimate,
    innovation: Innovation,
    next_levels: list[float],
    lowest_levels: list[float],
    novelty: float,
) -> list[Margin]:
    """Each limit's margin after the measurement y.

    Two things change it. Violations raise a back-off (`backed_off`), and the size of the loop's
    errors and of the estimator's covariance widens or narrows the calibrated part (`widened`).
    A limit on an output whose reading was set aside has only the second.

    Args:
        next_levels, lowest_levels: Each limit's b at the next sample, and its least in the plan.
        novelty: How far a nonlinear model is outside its log, in standard deviations; else zero.
    """
    readings, blind = y, [False for _ in last]
    if innovation.incomplete:
        missing = np.array([sensor.missed > 0 for sensor in estimate.sensors])
        readings, blind = (
            np.where(missing, 0.0, y),
            (feedback.involves & missing).any(axis=1).tolist(),
        )
    # A calm filter lags behind a load that is too slow to wake it, by its mean innovation.
    lag = [(1 - MEMORY) / FRESH * drift for drift in estimate.drift]
    signals = feedback.signals.dot(
        np.concatenate((readings, lag, innovation.error, innovation.correction))
    )
    values, errors, moves = signals.reshape(3, -1).tolist()
    spread = precise(feedback.to_spread)
    variances = np.vecdot(spread.dot(estimate.covariance), spread).tolist()
    risk = feedback.risk
    if feedback.shared:  # among the limits that are backed off
        risk /= max(sum([margin.back_off > 0 for margin in last]), 1)
    return [
        widened(
            feedback,
            limit,
            margin
            if unseen or not feedback.active
            else backed_off(limit, margin, value, error, move, risk),
            variance,
            novelty,
            level,
            lowest,
        )
        for limit, margin, unseen, value, error, move, variance, level, lowest in zip(
            feedback.limits,
            last,
            blind,
            values,
            errors,
            moves,
            variances,
            next_levels,
            lowest_levels,
            strict=True,
        )
    ]


def backed_off(
    limit: LimitErrors, last: Margin, value: float, error: float, move: float, risk: float
) -> Margin:
    """The back-off q ≥ 0 after a reading, by the law of adaptive conformal inference,

        q + c ← (q + c)·exp(η·(violated − α)).

    Summing the logarithms, the share of violations over any N steps is at most
    α + log(1.2 + q_max/c)/(ηN), as long as q stays below its ceiling. That ceiling, a multiple of
    the errors lately seen, is the anti-windup: a limit that cannot be met cannot raise it.

    Args:
        value, error: hᵀy as it was read, and the innovation in that.
        move: What the filter's correction adds to hᵀy before the inputs can answer.
        risk: α.
    """
    back_off, asked, pending, square, _, level, familiar, explored, _ = last
    felt = max(pending + error, -sqrt(max(square, AWAY * limit.usual)))
    square += AVERAGING * (felt * felt - square)
    # Noise makes readings cross more often than the output does. So the innovation is shrunk to the
    # size of the plant's own share in it, and with Gaussian errors both then cross equally often.
    own_share = max(square - NOISY * limit.sensor, 0.0) / square if square else 0.0
    excess = value - level - (1 - sqrt(own_share)) * error
    if asked or excess > 0:
        c, ceiling = limit.offset, limit.ceiling * sqrt(square)
        violated = 0 < excess < EXPLAINED * ceiling
        asked = max((asked + c) * exp(RATE * (violated - risk)) - c, 0.0)
        asked = min(asked, GRACE * c + ceiling * (CREDIT if square > limit.usual else 1.0))
        back_off = min(max(asked - GRACE * c, 0.0), ceiling)
    pending, explored = limit.pole * pending + move, max(explored, value - limit.logged)
    return Margin(back_off, asked, pending, square, 0.0, level, familiar, explored)


def widened(
    feedback: MarginFeedback,
    limit: LimitErrors,
    margin: Margin,
    variance: float,
    novelty: float,
    level: float,
    lowest: float,
) -> Margin:
    """The margin with the next `level`, and with its widening √(s·m² + min(s, 1)·Δv) − m.

    m is the calibrated margin, and Δv what the estimator's `variance` of it has beyond its calm
    value. s is the loop's own error variance over the log's, and 1 until they clearly differ:
    smaller errors mean that the log's were nonlinearity, which feedback removes.

    No log tells the gain beyond where hᵀy has been. So the plan goes only half way from there to
    its `lowest` level, which is safe at twice the gain, and further as the output follows.
    """
    back_off, asked, pending, square, _, _, familiar, explored, _ = margin
    _, _, usual, sensor, calibrated, calm, _, per_novelty, logged = limit
    own, ratio = max(usual - sensor, LEAST_OWN * usual), square / usual
    share = max((ORDINARY * square - sensor) / own, 1.0)
    if ratio < ORDINARY:  # the second term makes it meet 1 there
        share = max(square - sensor, LEAST_OWN * square) / own
        share = min(share + max(3 * ratio / ORDINARY - 2, 0.0), 1.0)
    spread = share * calibrated * calibrated + min(share, 1.0) * max(variance - calm, 0.0)
    if per_novelty:  # this part lasts until the loop's own errors out there can stand in for it
        familiar += feedback.active * AVERAGING * (novelty - familiar)
        spread += max(novelty - familiar, LASTING * novelty) ** 2 * per_novelty
    unexplored = lowest - sqrt(spread) - logged - explored if lowest < inf else 0.0
    widening, caution = sqrt(spread) - calibrated, UNEXPLORED * max(unexplored, 0.0)
    return Margin(back_off, asked, pending, square, widening, level, familiar, explored, caution)
