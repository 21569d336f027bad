"""Anti-windup for inputs that do not act, and that nobody has reported.

The estimator takes such an outage for a load that cancels every move. The plan answers with more,
until the input stands at its bound, and the output overshoots far when the actuator comes back. So
once the monitor is sure, the plan is made without that false load, as if the inputs were acting.
"""

from math import nan
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.plan.feedback import MarginFeedback
from ddmpc.controllers.step.margins import Margin
from ddmpc.controllers.step.primitives import Counts, Mask
from ddmpc.controllers.step.symptoms import Baseline, Thresholds


class Outage(NamedTuple):
    """For each sensor, whether it stands still, and whether the plan takes its inputs for dead.

    Attributes:
        anchor, quiet: Its reading when it last moved, and the looks since. Those stop at
            `Thresholds.response`, and in an outage go round between that and three times as many.
        load: The real loads' effect on it during an outage, in its units; otherwise NaN.
        lasts: Whether any of those is a number.
    """

    anchor: Array
    quiet: Counts
    load: Array
    lasts: bool


def outage_after(
    thresholds: Thresholds, last: Outage, baseline: Baseline, error: Array, dead: Mask
) -> Outage:
    """The outage after one look of the monitor.

    It begins where the inputs are `dead` and the output has stood still for as long as they take to
    act. It ends once the output has moved and then rested for one look, by when the estimator has
    unlearnt the false load. The real load is the one from when the output was last at its
    reference, plus what the output has moved since.

    The inputs aim in turn at the whole `error` and at half of it. So an actuator that comes back
    moves the output, wherever it was stuck.

    Args:
        error: The reference less the reading; zero to end the outage.
    """
    response, tolerance = thresholds.response, thresholds.tolerances
    rests = still(thresholds, last, baseline.reading)
    longest = np.where(affected(last), 3 * response, response)
    quiet = np.where(rests, np.where(last.quiet < longest, last.quiet + 1, response), 0)
    stuck = (quiet >= response) & (dead | affected(last)) & (np.abs(error) > 2 * tolerance)
    reading, pushed, net = baseline.settled
    real = net - pushed + baseline.reading - reading + (quiet > 2 * response) * error / 2
    load = np.where(stuck, real, np.where(rests, nan, last.load))
    anchor = np.where(rests, last.anchor, baseline.reading)
    return Outage(anchor, quiet, load, bool((~np.isnan(load)).any()))


def still(thresholds: Thresholds, outage: Outage, reading: Array) -> Mask:
    """Which of these readings are where they were when they last moved."""
    return np.abs(reading - outage.anchor) <= thresholds.tolerances


def affected(outage: Outage) -> Mask:
    """The sensors whose inputs are taken for dead."""
    return ~np.isnan(outage.load)


def as_if_acting(estimator: Estimator, thresholds: Thresholds, outage: Outage, z: Array) -> Array:
    """The estimate z, with each output of the outage shifted to where the inputs should have it."""
    pushed, net = thresholds.effects.dot(z).reshape(2, -1)
    shift = np.where(affected(outage), outage.load - (net - pushed), 0.0)
    return z + estimator.jump.dot(thresholds.to_sensors.dot(shift))


def spared(
    feedback: MarginFeedback, outage: Outage, last: list[Margin], fitted: list[Margin]
) -> list[Margin]:
    """The `fitted` margins, but the `last` ones for the outputs of the outage.

    Their innovations are those of the false load, and say nothing of the errors to come.
    """
    outputs = affected(outage)[: feedback.involves.shape[1]]
    stays = (feedback.involves & outputs).any(axis=1).tolist()
    return [old if stay else new for stay, old, new in zip(stays, last, fitted, strict=True)]
