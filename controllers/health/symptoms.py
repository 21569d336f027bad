"""The statistics of each output, and the faults that they show."""

from math import nan, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.health.faults import MESSAGES

DEAD = list(MESSAGES).index("dead_input")
BLOCK = 10  # samples between two looks
MISSES = 3  # in a block; at 95%, chance gives as many once in 90 blocks
BIAS = 0.75  # the mean of a block's innovations, in their deviations: 2.4 standard errors
SWING = 2.0  # deviations that an innovation must reach on each side, to count as a swing
POWER = 2.0  # and its least mean square over a period, in variances
TRIALS = 3  # a plant has changed if this many moves of the reference in a row were ill predicted
SWINGS, SWINGING = 3, 40  # an oscillation is this many like periods, and lasts this many samples
LOADED = 0.5  # of the log's deviations: a load that the model's own error does not explain
PROGRESS = 0.9  # a gap below this share of its running mean is closing; that mean spans 8 blocks
_MATTERS = 0.05  # of the log's deviation: a smaller error is nobody's fault
_OUTSIDE = 0.25  # of the log's deviations: the slopes there are still nearly those at the edge
_INTEGRATING = 0.995  # a slower mode does not come to rest in the time that an alarm may take
_LASTING = 600  # samples, in which a mode that is any quicker has come to rest


class Thresholds(NamedTuple):
    """What counts as a symptom, for one design.

    Attributes:
        miss: The innovation, in its deviations, that one of the outputs exceeds in 5% of samples.
        tolerances: For each output, the least error that counts; infinite if it is not tracked.
        restless: For each output, whether its readings hardly ever repeated in the log.
        patience: For each fault, in how many more blocks it must show than not; 0 if it cannot.
        needed: How many inputs must be free to steer the tracked outputs.
        effects: The map from the estimate to each output's `Outlook.push`, and then to each `net`.
        pushes: For each output, the least change of its push that it must answer.
    """

    miss: float
    tolerances: list[float]
    restless: list[bool]
    patience: list[int]
    needed: int
    effects: Array
    pushes: list[float]

    @classmethod
    def of(cls, design: Design) -> "Thresholds":
        dynamics, estimator = design.dynamics, design.estimator
        assert dynamics.data is not None
        tracked = np.any(np.asarray(design.options.Q), axis=0)
        ahead = np.minimum(dynamics.error_std[-1], 2 * dynamics.error_std[0])
        tolerances = np.maximum(2 * ahead, _MATTERS * dynamics.output_scale)
        tolerances += 2 * design.on_off.ripple(np.eye(len(ahead)), design.inputs.box[:, 0])
        slowest = np.linalg.eigvals(estimator.fit.model.A).real.max()  # a swing goes nowhere
        # An input may take the window's length to show, as behind a dead time.
        slow = 4 + (dynamics.past + dynamics.horizon) // BLOCK
        runaway = 2 if design.signals.unstable else slow * int(slowest > _INTEGRATING)
        lasting = dynamics.horizon if design.signals.unstable else _LASTING
        push, load = estimator.lasting_effects(design.chosen, lasting)
        usual = np.linalg.norm(push[:, design.applied] * design.inputs.scale, axis=1)
        return cls(
            float(ndtri((1 + 0.95 ** (1 / dynamics.n_outputs)) / 2)),
            np.where(tracked, tolerances, np.inf).tolist(),
            (np.mean(np.diff(dynamics.data.y, axis=0) == 0, axis=0) < 0.01).tolist(),
            [2, slow, runaway, 2, slow + 2, 5, 3 * bool(dynamics.curved)],
            int(min(len(design.chosen), tracked.sum())),
            np.vstack([push, push + load]),
            np.maximum(LOADED / 2 * usual, tolerances).tolist(),
        )


class Scene(NamedTuple):
    """What all outputs share at the end of a block.

    Attributes:
        stopped: Whether bounds leave too few inputs free to steer the outputs.
        off: Whether each input that is at a bound is at zero, as a heater rightly is in summer.
        held: Whether an input is reported not to follow.
        load: The size of the estimated loads, in the log's deviations.
        steady: Whether the reference has been constant, and will be.
        absorbs: Whether loads are estimated, so that a steady innovation is no fault.
        novelty: How far a nonlinear model has been outside its log in this block.
    """

    stopped: bool
    off: bool
    held: bool
    load: float
    steady: bool
    absorbs: bool
    novelty: float


class Outlook(NamedTuple):
    """Where one output is heading at the end of a block.

    Attributes:
        target, reference: Its steady-state target, and its reference as far as limits allow.
        push: What the chosen inputs add to it in the long run.
        net: That plus the effect of the estimated loads. Measured disturbances do not move it, and
            neither does an input that does not act, since the loads cancel that.
    """

    target: float
    reference: float
    push: float
    net: float


class Watch(NamedTuple):
    """The monitor's memory of one output.

    Attributes:
        reading, surprise: The last reading, and its innovation in standard deviations.
        lively: Whether the last block that had a change of reading was noisy.
        mean, usual_gap: The last block's mean reading, and the running mean distance from target.
        settled, settled_push, settled_net: The mean reading and those of its `Outlook`, when it
            was last at its reference.
        side, age, period, swings: The sign of the last large innovation, the samples since it last
            turned positive, how many it took before, and how many like periods came in a row.
        low, high, height: The extreme readings in this period, and their distance in the last.
        energy: The sum of the squared innovations in this period.
        trial, failing, failed: The blocks left of those after a move of the reference; whether one
            of them was ill predicted; and after how many moves in a row that was so.
        counts: For each fault, the blocks that showed it less those that did not.
        raised: The faults, one bit each.
    """

    reading: float = nan
    surprise: float = 0.0
    lively: bool = False
    mean: float = nan
    usual_gap: float = 0.0
    settled: float = nan
    settled_push: float = 0.0
    settled_net: float = 0.0
    side: int = 0
    age: int = 0
    period: int = 0
    swings: int = 0
    low: float = nan
    high: float = nan
    height: float = 0.0
    energy: float = 0.0
    trial: int = 0
    failing: bool = False
    failed: int = 0
    counts: tuple[int, ...] = (0,) * 7
    raised: int = 0


def watched(
    w: Watch,
    samples: list[tuple[float, float]],
    outlook: Outlook,
    scene: Scene,
    limits: Thresholds,
    i: int,
) -> Watch:
    """The memory of output `i` after a block's (reading, surprise), less those set aside."""
    if not samples:
        return w
    if w.reading != w.reading:
        first = samples[0][0]
        w = w._replace(reading=first, mean=first, settled=first, low=first, high=first)
        w = w._replace(settled_push=outlook.push, settled_net=outlook.net)
    readings, surprises = zip(*samples, strict=True)
    tolerance, n = limits.tolerances[i], len(samples)
    mean, still = sum(readings) / n, all(reading == w.reading for reading in readings)
    lively = w.lively if still else sum(t * t for t in surprises) > 0.1 * n
    misses = sum(abs(t) > limits.miss for t in surprises)
    if scene.absorbs:
        changes = zip(surprises, (w.surprise, *surprises), strict=False)
        changed = min(misses, sum(abs(a - b) > sqrt(2) * limits.miss for a, b in changes)) >= MISSES
    else:
        changed = misses >= MISSES or abs(sum(surprises)) > BIAS * sqrt(n * BLOCK)
    if scene.novelty > _MATTERS:  # errors out there say nothing of the plant within the log
        changed, w = False, w._replace(trial=0, failing=False)
    elif w.trial or not scene.steady:  # a wrong gain passes for a load that always comes
        trial, failing = (w.trial or limits.patience[DEAD]) - 1, w.failing or 2 * misses >= BLOCK
        failed = w.failed if trial else min(w.failed + 1, TRIALS) * failing
        w = w._replace(trial=trial, failing=failing and trial > 0, failed=failed)
    w = _swung(w if scene.steady else w._replace(swings=0), samples)

    gap, short = abs(mean - outlook.target), abs(mean - outlook.reference)
    away = scene.steady and short > tolerance
    blocked = away and (scene.held or (scene.stopped and scene.load > LOADED))
    closing = short < PROGRESS * w.usual_gap
    ignored = _ignores(w, mean, outlook, tolerance, limits.pushes[i])
    # It settled within one tolerance of its reference, and may have crept by another since.
    dead = ignored and short > 2 * tolerance and (scene.stopped or gap > 2 * tolerance)
    dead |= away and scene.held and not closing
    drifting = away and not scene.stopped and gap > 3 * tolerance
    offset = not closing and (drifting or (blocked and not scene.off))
    shown = (
        still and ((lively and limits.restless[i]) or ((dead or offset) and not scene.held)),
        dead,
        away and scene.stopped and short - abs(w.mean - outlook.reference) > tolerance / 2,
        w.swings >= SWINGS and w.swings * w.period >= SWINGING and w.height > 2 * tolerance,
        offset,
        changed or w.failed == TRIALS,
        scene.novelty > _OUTSIDE,
    )
    counts, raised, explained = [], w.raised, False
    for k, (shows, count, patience) in enumerate(
        zip(shown, w.counts, limits.patience, strict=True)
    ):
        explained &= k < len(shown) - 1
        counts.append(min(count + 1, patience) if shows and not explained else max(count - 1, 0))
        if counts[-1] in (0, patience):
            raised = raised & ~(1 << k) | bool(counts[-1]) << k
        explained |= shows and patience > 0
    usual_gap = w.usual_gap + (short - w.usual_gap) / 8 if scene.steady else short
    if short <= tolerance and not (ignored and counts[DEAD]):
        w = w._replace(settled=mean, settled_push=outlook.push, settled_net=outlook.net)
    return w._replace(
        reading=readings[-1],
        surprise=surprises[-1],
        lively=lively,
        mean=mean,
        usual_gap=usual_gap,
        counts=tuple(counts),
        raised=raised,
    )


def _ignores(w: Watch, mean: float, outlook: Outlook, tolerance: float, least: float) -> bool:
    """Whether the inputs have moved since the output settled, and loads have cancelled that.

    A load that the inputs answer looks the same, but for the output, which that moves. So the
    output must be where it was. Measured disturbances move it too, so it is also enough that
    the target is off the reference, and that the net effect explains little of that.
    """
    push, net = abs(outlook.push - w.settled_push), abs(outlook.net - w.settled_net)
    error = min(abs(each - outlook.reference) for each in (outlook.target, mean))
    unexplained = error > max(4 * net, tolerance)
    return push > max(2 * net, least) and (abs(mean - w.settled) <= tolerance or unexplained)


def _swung(w: Watch, samples: list[tuple[float, float]]) -> Watch:
    """Count the periods of the innovation. Noise swings too, but not at a regular pace."""
    side, age, period, swings = w.side, w.age, w.period, w.swings
    low, high, height, energy = w.low, w.high, w.height, w.energy
    for reading, surprise in samples:
        age, low, high = age + 1, min(low, reading), max(high, reading)
        energy += surprise * surprise
        if surprise > SWING and side < 0:
            alike = abs(age - period) <= period / 4 + 1 and energy > POWER * age
            lasting = high - low > PROGRESS * height  # a resonance rings out after a load
            swings, period, height = swings + lasting if alike else 0, age, high - low
            age, low, high, energy = 0, reading, reading, 0.0
        elif age > 2 * period:
            swings = 0
        if abs(surprise) > SWING:
            side = 1 if surprise > 0 else -1
    w = w._replace(side=side, age=age, period=period, swings=swings)
    return w._replace(low=low, high=high, height=height, energy=energy)
