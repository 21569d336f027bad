"""The table of symptoms: for each of them and each sensor, whether the last samples show it.

The sensors are the outputs and then the measured disturbances, which can only be frozen.
"""

from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.step.primitives import Counts, Mask
from ddmpc.controllers.step.residuals import BLOCK, Residuals
from ddmpc.controllers.step.target import Target

# The rows of the table, each with the fault that it raises.
ROWS = {
    "frozen": "frozen_sensor",  # a reading that was noisy repeats exactly
    "dead": "dead_input",  # the output has not answered the inputs
    "running away": "runaway",  # the error grows, with the inputs at their bounds
    "swinging": "oscillation",  # the innovations are large and regular
    "lost again": "oscillation",  # the error has become gross once more, as when an angle wraps
    "offset": "offset",  # the error stays
    "noisy": "plant_changed",  # the readings keep leaving their region
    "ill predicted": "plant_changed",  # they do so after each move of the reference
    "outside": "outside_log",  # a nonlinear model is extrapolating
}
MISSES = 3  # in a block; at 95%, chance gives as many once in 90 blocks
FAR_OFF = 9.0  # a mean square, in variances, with which that many count like half a block
BIAS = 0.75  # the mean of a block's innovations, in their deviations: 2.4 standard errors
LIVELY = 0.1  # of the expected variance: smaller innovations are those of a sensor with no noise
POWER = 2.0  # the least mean square of the innovations in a swing, in variances
REGULAR = 0.7  # and their least autocorrelation, which a sinusoid has at one of four lags
LASTING = 1 / 3  # half the variance that the earlier half had is a resonance ringing out
LOADED = 0.5  # of the log's deviations: a load that the model's own error does not explain
# An error below this share of its running mean over eight blocks is closing. That excuses a loop
# with a time constant of up to 700 samples, and no error that noise alone moves.
PROGRESS, AVERAGING = 0.9, 1 / 8
AT_BOUND = 1e-4  # of an input's deviation in the log
MATTERS = 0.05  # of the log's deviation: a smaller error is nobody's fault
OUTSIDE = 0.25  # of the log's deviations: the slopes there are still nearly those at the edge


@dataclass(frozen=True)
class Thresholds:
    """What counts as a symptom and as a fault, for one design.

    Attributes:
        miss: The innovation, in its deviations, that one of the outputs exceeds in 5% of samples.
        tolerances, gross: For each sensor, the least error that counts, and that at which the
            output is lost; infinite if it is not tracked.
        restless: For each sensor, whether its readings hardly ever repeated in the log.
        is_output, to_sensors: Whether each sensor is an output's; and the matrix that turns a row
            for the outputs into one for all sensors, with zero for the others.
        effects: The map from z to what the chosen inputs add to each sensor in the long run, and
            then to that plus the effect of the estimated loads.
        loads: The map from z to the loads, in the log's deviations.
        absorbs: Whether loads are estimated, so that a steady innovation is no fault.
        settles: Whether the plant comes to rest by itself.
        regulates: Whether the cost is least at the reference, as it need not be with own terms.
        needed: How many inputs must be free to steer the tracked outputs.
        input_scale, input_zero, switched: Of each chosen input: its deviation in the log, the
            value at which it is off, and whether it is on/off.
        response: The blocks in which an input shows in the outputs.
        rise, patience: For each row, what a look that shows it adds to its count, and the count
            that raises its fault; 0 if it cannot.
        explains: Entry (i, j) is 1 if row j of the table explains row i.
        names, bits: Entry (i, j) is 1 if row j shows the i-th kind of fault; the bit of each kind.
    """

    miss: float
    tolerances: Array
    gross: Array
    restless: Mask
    is_output: Mask
    to_sensors: Array
    effects: Array
    loads: Array
    absorbs: bool
    settles: bool
    regulates: bool
    needed: int
    input_scale: Array
    input_zero: Array
    switched: Mask
    response: int
    rise: Counts
    patience: Counts
    explains: Counts
    names: Counts
    bits: Counts


class Operation(NamedTuple):
    """What the controller is doing at this step.

    Attributes:
        u, box: The input that it applies, and `InputBounds.box`.
        reference: The user's, at the plan's times, flattened.
        scheduled: Whether the reference, a price or a limit is going to change.
        overridden: Whether an input is reported not to follow.
    """

    u: Array
    box: Array
    target: Target
    reference: Array
    scheduled: bool
    overridden: bool


class Baseline(NamedTuple):
    """What a block is compared with. Each array has an entry for each sensor.

    Attributes:
        reference, reading: The reference at the last look, and the mean reading in that block.
        error: The running mean of the distance between those.
        settled: The mean reading and the two `Thresholds.effects`, when last at the reference.
        lively: Whether the readings were noisy in the last block in which none repeated.
        trial: The blocks left of the `Thresholds.response` to a move of the reference.
        ill_predicted: Whether one of those blocks lay far or often outside its region.
    """

    reference: Array
    reading: Array
    error: Array
    settled: Array
    lively: Mask
    trial: int
    ill_predicted: Mask


class Standing(NamedTuple):
    """How the loop stands at one look. Each array has an entry for each sensor.

    Attributes:
        steady: Whether the reference is that of the last look, and is to stay.
        goal: The reference, as far as the output limits allow it.
        error, last_error: The distance from there to the reading, now and at the last look.
        off_target, shortfall: The target's distance to the reading, and to the goal.
        stalled: Whether the error counts, and is not closing, under a steady reference.
        saturated: Whether too few inputs are off their bounds to steer the tracked outputs.
        blocked: Whether a load or an override is why. Inputs that are simply off do not count.
    """

    steady: bool
    goal: Array
    error: Array
    last_error: Array
    off_target: Array
    shortfall: Array
    stalled: Mask
    saturated: bool
    blocked: bool


def standing(
    thresholds: Thresholds, last: Baseline, reading: Array, z: Array, operation: Operation
) -> Standing:
    """How the block's mean `reading` stands to the reference, and the inputs to their bounds."""
    target, to_sensors = operation.target, thresholds.to_sensors
    unchanged = bool((operation.reference[-len(target.outputs) :] == last.reference).all())
    steady = unchanged and thresholds.regulates and not operation.scheduled
    goal, expected = target.reference.dot(to_sensors), target.outputs.dot(to_sensors)
    error = np.abs(reading - goal)

    u = np.where(thresholds.switched, target.inputs, operation.u)  # or the duty cycle
    near = AT_BOUND * thresholds.input_scale
    at_bound = (np.abs(operation.box[:, 0] - u) <= near).any(axis=0)
    saturated = bool(np.count_nonzero(~at_bound) < thresholds.needed)
    off = bool((~at_bound | (np.abs(u - thresholds.input_zero) <= near)).all())  # as in summer
    loads = thresholds.loads.dot(z)
    overloaded = saturated and sqrt(loads.dot(loads)) > LOADED
    return Standing(
        steady=steady,
        goal=goal,
        error=error,
        last_error=np.abs(last.reading - goal),
        off_target=np.abs(reading - expected),
        shortfall=np.abs(expected - goal),
        stalled=steady & (error > thresholds.tolerances) & (error >= PROGRESS * last.error),
        saturated=saturated,
        blocked=(operation.overridden or overloaded) and not off,
    )


def unanswered(
    thresholds: Thresholds,
    last: Baseline,
    loop: Standing,
    reading: Array,
    z: Array,
    suspected: Mask,
) -> tuple[Mask, Array]:
    """Which outputs have not answered the inputs, and the next `Baseline.settled`.

    Inputs that do not act have moved since the output settled, and the estimated loads cancel most
    of that. A real load that they answer looks the same, but moves the output. Measured
    disturbances move it too, so it is also enough that the net effect explains little of the error.

    Args:
        suspected: For each sensor, whether its row "dead" has a count already.
    """
    tolerance = thresholds.tolerances
    now = np.concatenate((reading[None], thresholds.effects.dot(z).reshape(2, -1)))
    settled = np.where(np.isnan(last.settled), now, last.settled)
    moved, pushed, net = np.abs(now - settled)
    cancelled = pushed > np.maximum(2 * net, tolerance)
    unexplained = np.minimum(loop.shortfall, loop.error) > np.maximum(4 * net, tolerance)
    ignored = cancelled & ((moved <= tolerance) | unexplained | suspected)
    # It settled within one tolerance of its reference, and may have crept by another since.
    away = (loop.error > 2 * tolerance) & (loop.saturated | (loop.off_target > 2 * tolerance))
    arrived = (loop.error <= tolerance) & ~(ignored & suspected)
    return ignored & away, np.where(arrived, now, settled)


def symptoms(
    thresholds: Thresholds,
    last: Baseline,
    found: Residuals,
    loop: Standing,
    ignored: Mask,
    settled: Array,
    operation: Operation,
    novelty: float,
) -> tuple[Mask, Mask, Baseline]:
    """Which `ROWS` show at each sensor, whether this look is telling there, and the next baseline.

    Args:
        ignored, settled: As from `unanswered`.
        novelty: The most in this block.
    """
    tolerance, error, steady, seen = thresholds.tolerances, loop.error, loop.steady, found.seen
    dead = ignored | (loop.stalled & operation.overridden)
    uncorrected = (loop.off_target > 3 * tolerance) & (not loop.saturated)
    offset = loop.stalled & (loop.blocked | uncorrected)
    growing = (error > tolerance) & (error - loop.last_error > tolerance / 2)
    running_away = growing & (steady and loop.saturated)
    regular = (found.power > POWER) & (found.regularity > REGULAR) & (found.lasting > LASTING)
    swinging = regular & (found.height > 2 * tolerance) & (steady and not last.trial)
    lost = steady & (error > thresholds.gross)
    was_better = loop.last_error < np.maximum(last.error, thresholds.gross)
    lost_again = lost & was_better & (error - loop.last_error > thresholds.gross / 2)
    should_move = (dead | offset) & (not operation.overridden)
    frozen = found.still & ((last.lively & thresholds.restless) | should_move)

    # With estimated loads a steady innovation is no change of the plant, but a wrong gain passes
    # for a load at every move. Errors outside the log say nothing of the plant within it.
    inside, outside = novelty <= MATTERS, thresholds.is_output & (novelty > OUTSIDE)
    if thresholds.absorbs:
        noisy = inside & (found.jumps >= MISSES)
    else:
        noisy = inside & ((found.misses >= MISSES) | (np.abs(found.bias) > BIAS))
    on_trial = inside and (last.trial > 0 or not steady)
    trial = on_trial * ((last.trial if last.trial else thresholds.response) - 1)
    wrong = (2 * found.misses >= BLOCK) | ((found.misses >= MISSES) & (found.power > FAR_OFF))
    ill_predicted = on_trial & (last.ill_predicted | wrong)

    shown = np.concatenate(
        (frozen, dead, running_away, swinging, lost_again, offset, noisy, ill_predicted, outside)
    )
    # While an output stays lost it has not recovered, and a move is judged once, at its end.
    changed, judged = seen & (lost_again | ~lost), seen & (on_trial and not trial)
    telling = np.concatenate((seen, seen, seen, seen, changed, seen, seen, judged, seen))

    # A block that froze part-way says nothing of the noise. Nothing predicts a measured
    # disturbance, so that is lively if it changed at every sample.
    lively = (found.power > LIVELY) | ~thresholds.is_output
    mean_error = last.error + AVERAGING * (error - last.error) if steady else error
    baseline = Baseline(
        reference=operation.reference[-len(last.reference) :],
        reading=found.reading,
        error=np.where(seen, mean_error, last.error),
        settled=settled,
        lively=np.where(found.repeats | found.still | ~seen, last.lively, lively),
        trial=trial,
        ill_predicted=ill_predicted & (trial > 0),
    )
    return shown.reshape(-1, len(seen)), telling.reshape(-1, len(seen)), baseline
