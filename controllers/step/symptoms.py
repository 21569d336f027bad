"""The table of symptoms: for each fault and each sensor, whether the last samples show it.

The sensors are the outputs and then the measured disturbances, which can only be frozen.
"""

from dataclasses import dataclass
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.step.primitives import Counts, Mask
from ddmpc.controllers.step.target import Target

# The rows of the table. While one shows, it explains those after it, but for the last.
ROWS = (
    "frozen_sensor",
    "dead_input",
    "runaway",
    "oscillation",
    "offset",
    "plant_changed",  # the readings keep leaving their region
    "plant_changed",  # the moves of the reference are ill predicted
    "outside_log",
)
BLOCK, WINDOW = 10, 40  # samples between two looks, and those in which a swing is looked for
MISSES = 3  # in a block; at 95%, chance gives as many once in 90 blocks
BIAS = 0.75  # the mean of a block's innovations, in their deviations: 2.4 standard errors
LIVELY = 0.1  # of the expected variance: smaller innovations are those of a sensor with no noise
SWING = 2.0  # deviations that the innovations of a swing reach on each side
POWER = 2.0  # the least mean square of the innovations in a swing, in variances
REGULAR = 0.7  # and their least autocorrelation, which a sinusoid has at one of three lags
LASTING = 0.25  # of the window's mean square: less in the last block is a resonance ringing out
GROSS = 9.0  # a mean square, in variances, that makes `MISSES` count like half a block
LOADED = 0.5  # of the log's deviations: a load that the model's own error does not explain
PROGRESS = 0.9  # an error below this share of its running mean is closing
AVERAGING = 1 / 8  # of that mean, per block
AT_BOUND = 1e-4  # of an input's deviation in the log
MATTERS = 0.05  # of the log's deviation: a smaller error is nobody's fault
OUTSIDE = 0.25  # of the log's deviations: the slopes there are still nearly those at the edge


@dataclass(frozen=True)
class Thresholds:
    """What counts as a symptom, for one design.

    Attributes:
        miss: The innovation, in its deviations, that one of the outputs exceeds in 5% of samples.
        tolerances: For each sensor, the least error that counts; infinite if it is not tracked.
        restless: For each sensor, whether its readings hardly ever repeated in the log.
        effects: The map from z to what the chosen inputs add to each sensor in the long run, and
            then to that plus the effect of the estimated loads.
        least_effects: For each sensor, the least change of the first that it must answer.
        loads: The map from z to the loads, in the log's deviations.
        absorbs: Whether loads are estimated, so that a steady innovation is no fault.
        regulates: Whether the cost is least at the reference, as it need not be with own terms.
        needed: How many inputs must be free to steer the tracked outputs.
        input_scale, input_zero, switched: Of each chosen input: its deviation in the log, the
            value at which it is off, and whether it is on/off.
        response: The blocks in which an input shows in the outputs.
        patience: For each row, in how many more looks it must show than not; 0 if it cannot.
        every_look: For each row, whether it is judged at every look, and not once a move.
        explains: Entry (i, j) is 1 if row j of the table explains row i.
        names, bits: Entry (i, j) is 1 if row j shows the i-th kind of fault; the bit of each kind.
        to_sensors: Turns a row for the outputs into one for all sensors, with zero for the others.
    """

    miss: float
    tolerances: Array
    restless: Mask
    effects: Array
    least_effects: Array
    loads: Array
    absorbs: bool
    regulates: bool
    needed: int
    input_scale: Array
    input_zero: Array
    switched: Mask
    response: int
    patience: Counts
    every_look: Mask
    explains: Counts
    names: Counts
    bits: Counts
    to_sensors: Array


class Operation(NamedTuple):
    """What the controller is doing at this step.

    Attributes:
        u, box: The input that it applies, and `InputBounds.box`.
        reference: The user's, at the plan's times, flattened.
        scheduled: Whether the reference, a price or a limit is going to change.
        overridden: Whether an input is reported not to follow.
        novelty: How far a nonlinear model is outside its log, in standard deviations.
    """

    u: Array
    box: Array
    target: Target
    reference: Array
    scheduled: bool
    overridden: bool
    novelty: float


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


class Residuals(NamedTuple):
    """What the window says of each sensor. Readings and errors are in its units.

    Attributes:
        seen, still: Whether the last block has a reading, and whether those all repeat.
        lively: As in `Baseline`.
        reading, height: The mean reading in the block, and the range of those in the window.
        misses, jumps: How many of the block's innovations are outliers at 95%, and how many of
            their changes from one sample to the next.
        bias: The block's mean innovation, in its standard deviations.
        power, regularity: The innovations' mean square in the block, in variances; and their
            largest autocorrelation in the window, at lags of one to three samples.
        swings: Whether those in the window reach `SWING` on both sides, and are not dying away.
    """

    seen: Mask
    still: Mask
    lively: Mask
    reading: Array
    height: Array
    misses: Counts
    jumps: Counts
    bias: Array
    power: Array
    regularity: Array
    swings: Mask


def residuals(
    thresholds: Thresholds, last: Baseline, readings: Array, innovations: Array
) -> Residuals:
    """The statistics of a window, whose arrays are shaped (samples, sensors)."""
    missing, e = np.isnan(readings), innovations[-BLOCK:]
    count = BLOCK - missing[-BLOCK:].sum(axis=0)
    total = np.where(missing[-BLOCK:], 0.0, readings[-BLOCK:]).sum(axis=0)
    reading = np.where(count > 0, total / np.maximum(count, 1), last.reading)
    highs, lows = np.where(missing, -inf, readings), np.where(missing, inf, readings)
    still = (highs[-BLOCK:].max(axis=0) == lows[-BLOCK:].min(axis=0)) & (
        (count > 1) | (reading == last.reading)
    )
    power = (e * e).sum(axis=0) / np.maximum(count, 1)
    # A block that froze part-way says nothing of the noise. Nothing predicts a measured
    # disturbance, so that is lively if it changed at every sample.
    repeats = (readings[-BLOCK:] == readings[-BLOCK - 1 : -1]).any(axis=0)
    noisy = (power > LIVELY) | ~thresholds.to_sensors.any(axis=0)
    lively = np.where(repeats | still | (count == 0), last.lively, noisy)
    s = innovations.T
    energy = np.vecdot(s, s)
    products = np.maximum(
        np.abs(np.vecdot(s[:, 1:], s[:, :-1])), np.abs(np.vecdot(s[:, 2:], s[:, :-2]))
    )
    products = np.maximum(products, np.abs(np.vecdot(s[:, 3:], s[:, :-3])))
    return Residuals(
        count > 0,
        still,
        lively,
        reading,
        highs.max(axis=0) - lows.min(axis=0),
        (np.abs(e) > thresholds.miss).sum(axis=0),
        (np.abs(e - innovations[-BLOCK - 1 : -1]) > sqrt(2) * thresholds.miss).sum(axis=0),
        np.abs(e.sum(axis=0)) / np.sqrt(BLOCK * np.maximum(count, 1)),
        power,
        products / np.maximum(energy, 1.0),
        (np.minimum(s.max(axis=1), -s.min(axis=1)) > SWING) & (power * WINDOW > LASTING * energy),
    )


def symptoms(
    thresholds: Thresholds,
    last: Baseline,
    suspected: Mask,
    found: Residuals,
    z: Array,
    operation: Operation,
    novelty: float,
) -> tuple[Mask, Mask, Baseline]:
    """Which symptoms show, for which of them this look is telling, and the next baseline.

    Args:
        suspected: For each sensor, whether `dead_input` has a count.
        novelty: The most in this block.
    """
    tolerance, to_sensors, goal = thresholds.tolerances, thresholds.to_sensors, operation.target
    reference = operation.reference[-len(goal.outputs) :]
    unchanged = bool((reference == last.reference).all())
    steady = unchanged and thresholds.regulates and not operation.scheduled
    # The reference counts only as far as the limits allow it.
    reachable, target = goal.reference.dot(to_sensors), goal.outputs.dot(to_sensors)
    error, off_target = np.abs(found.reading - reachable), np.abs(found.reading - target)
    away, closing = steady & (error > tolerance), error < PROGRESS * last.error

    u = np.where(thresholds.switched, goal.inputs, operation.u)  # or the duty cycle
    near = AT_BOUND * thresholds.input_scale
    at_bound = (np.abs(operation.box[:, 0] - u) <= near).any(axis=0)
    saturated = np.count_nonzero(~at_bound) < thresholds.needed
    off = bool(
        (~at_bound | (np.abs(u - thresholds.input_zero) <= near)).all()
    )  # a heater in summer
    loads = thresholds.loads.dot(z)
    overloaded = saturated and sqrt(loads.dot(loads)) > LOADED

    # Inputs that do not act have moved since the output settled, and the estimated loads cancel
    # that. A real load that they answer looks the same, but moves the output. Measured disturbances
    # move it too, so it is also enough that the net effect explains little of the error.
    now = np.concatenate((found.reading[None], thresholds.effects.dot(z).reshape(2, -1)))
    settled = np.where(np.isnan(last.settled), now, last.settled)
    moved, pushed, net = np.abs(now - settled)
    unexplained = np.minimum(np.abs(target - reachable), error) > np.maximum(4 * net, tolerance)
    ignored = (pushed > np.maximum(2 * net, thresholds.least_effects)) & (
        (moved <= tolerance) | unexplained | suspected
    )
    # It settled within one tolerance of its reference, and may have crept by another since.
    dead = ignored & (error > 2 * tolerance) & (saturated | (off_target > 2 * tolerance))
    dead = dead | (away & ~closing & operation.overridden)

    blocked = (operation.overridden or overloaded) and not off
    offset = away & ~closing & (blocked | ((off_target > 3 * tolerance) & (not saturated)))
    runaway = away & saturated & (error - np.abs(last.reading - reachable) > tolerance / 2)
    regular = found.swings & (found.power > POWER) & (found.regularity > REGULAR)
    swinging = regular & (found.height > 2 * tolerance) & (steady and not last.trial)
    noisy, stalled = last.lively & thresholds.restless, (dead | offset) & (not operation.overridden)
    frozen = found.still & (noisy | stalled)

    # With estimated loads a steady error is no change of the plant, but a wrong gain passes for a
    # load that comes at every move. Errors outside the log say nothing of the plant within it.
    inside = novelty <= MATTERS
    if thresholds.absorbs:
        changed = inside & (np.minimum(found.misses, found.jumps) >= MISSES)
    else:
        changed = inside & ((found.misses >= MISSES) | (found.bias > BIAS))
    on_trial = inside and (last.trial > 0 or not steady)
    trial = on_trial * ((last.trial if last.trial else thresholds.response) - 1)
    wrong = (2 * found.misses >= BLOCK) | ((found.misses >= MISSES) & (found.power > GROSS))
    ill_predicted = on_trial & (last.ill_predicted | wrong)
    outside = to_sensors.any(axis=0) & (novelty > OUTSIDE)

    shown = np.concatenate(
        (frozen, dead, runaway, swinging, offset, changed, ill_predicted, outside)
    )
    telling = found.seen & (thresholds.every_look[:, None] | (on_trial and not trial))
    baseline = Baseline(
        reference,
        found.reading,
        np.where(
            found.seen,
            last.error + AVERAGING * (error - last.error) if steady else error,
            last.error,
        ),
        np.where((error <= tolerance) & ~(ignored & suspected), now, settled),
        found.lively,
        trial,
        ill_predicted & (trial > 0),
    )
    return shown.reshape(telling.shape), telling, baseline
