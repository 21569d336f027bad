"""Monitor: one detector over a table of symptoms, with a column for each sensor."""

from math import nan
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.step.estimate import Estimate, Innovation
from ddmpc.controllers.step.primitives import MOST, Counts, Mask
from ddmpc.controllers.step.residuals import BLOCK, WINDOW, residuals
from ddmpc.controllers.step.sensors import Sensor
from ddmpc.controllers.step.symptoms import (
    ROWS,
    Baseline,
    Operation,
    Thresholds,
    standing,
    symptoms,
    unanswered,
)
from ddmpc.controllers.step.windup import Outage, affected, outage_after, still

RECENT = 5  # blocks behind the miss rate
DEAD = list(ROWS).index("dead")


class Findings(NamedTuple):
    """What the monitor has concluded.

    Attributes:
        counts, raised: The detector's state, shaped (rows, sensors).
        faults: For each sensor, the bits of what is raised.
        samples, misses: The measurements checked, and those outside their 95% region.
        recent: The misses in each of the last blocks.
    """

    counts: Counts
    raised: Mask
    faults: Counts
    samples: int
    misses: int
    recent: Counts


class Evidence(NamedTuple):
    """The monitor's state.

    Attributes:
        window: For each of the last samples: the readings, NaN where set aside; and the outputs'
            innovations in their standard deviations. It is flattened.
        unseen: How many of those came since the last look.
        novelty: How far a nonlinear model has been outside its log since then, in deviations.
        outage: Where the inputs are known not to act.
    """

    window: Array
    unseen: int
    novelty: float
    baseline: Baseline
    findings: Findings
    outage: Outage


def recorded(
    last: Evidence,
    y: Array,
    disturbance: Array,
    estimate: Estimate,
    disturbance_sensors: list[Sensor],
    innovation: Innovation,
    novelty: float,
) -> Evidence:
    """The evidence with this sample in its window.

    Args:
        y, disturbance: The readings of the outputs, and of the measured disturbances.
    """
    outputs, measured = y, disturbance
    if innovation.incomplete:
        outputs = np.where(np.array([sensor.missed for sensor in estimate.sensors]), nan, y)
    if len(measured):
        missed = np.array([sensor.missed for sensor in disturbance_sensors])
        measured = np.where(missed, nan, measured)
    window, unseen, furthest, baseline, findings, outage = last
    older = window[2 * len(y) + len(measured) :]
    newer = np.concatenate((older, outputs, measured, innovation.error / innovation.std))
    return Evidence(newer, unseen + 1, max(furthest, novelty), baseline, findings, outage)


def monitor(thresholds: Thresholds, last: Evidence, z: Array, operation: Operation) -> Evidence:
    """The evidence after one look, which is due whenever `BLOCK` more samples are `recorded`.

    The window is summed up in `residuals`, and those are held against the loop's `standing`. That
    gives a table of `symptoms`, in which `detect` counts what keeps showing, and raises the faults.
    None of this changes the input, but for the outage that `step.windup` keeps.
    """
    table, sensors = last.window.reshape(WINDOW, -1), len(thresholds.tolerances)
    innovations = np.where(np.isnan(table[:, sensors:]), 0.0, table[:, sensors:])
    found = residuals(
        table[:, :sensors],
        innovations.dot(thresholds.to_sensors),
        last.baseline.reading,
        thresholds.miss,
    )
    loop = standing(thresholds, last.baseline, found.reading, z, operation)
    suspected = last.findings.counts[DEAD] > 0
    ignored, settled = unanswered(thresholds, last.baseline, loop, found.reading, z, suspected)
    if last.outage.lasts:  # the inputs are held back, and push too little to show it anew
        ignored = ignored | (still(thresholds, last.outage, found.reading) & affected(last.outage))
    shown, telling, baseline = symptoms(
        thresholds, last.baseline, found, loop, ignored, settled, operation, last.novelty
    )
    misses = int((np.abs(innovations[-BLOCK:]) > thresholds.miss).any(axis=1).sum())
    findings = detect(thresholds, last.findings, shown, telling, misses)
    # An input that stands at its bound has no more to try.
    dead = ignored & (findings.raised[DEAD] | loop.saturated)
    outage = last.outage
    if thresholds.settles:
        error = np.where(operation.overridden, 0.0, loop.goal - found.reading)
        outage = outage_after(thresholds, outage, baseline, error, dead)
    return Evidence(last.window, 0, 0.0, baseline, findings, outage)


def detect(
    thresholds: Thresholds, last: Findings, shown: Mask, telling: Mask, misses: int
) -> Findings:
    """The findings after one look.

    Each entry of the table has a count, between zero and its row's patience. It goes up by its
    row's rise if the symptom is `shown` and no other row explains that, and otherwise down by one;
    unless this look is not `telling` for it. The fault is raised at the top, and cleared at zero.
    """
    patience = thresholds.patience[:, None]
    explained = thresholds.explains.dot(1 * shown) > 0
    change = np.where(telling, np.where(shown & ~explained, thresholds.rise[:, None], -1), 0)
    counts = np.minimum(np.maximum(last.counts + change, 0), patience)
    raised = (counts > 0) & (last.raised | (counts == patience))
    faults = thresholds.bits.dot(np.minimum(thresholds.names.dot(1 * raised), 1))
    recent = np.concatenate((last.recent[1:], [misses]))
    return Findings(
        counts,
        raised,
        faults,
        min(last.samples + BLOCK, MOST),
        min(last.misses + misses, MOST),
        recent,
    )


def no_evidence(thresholds: Thresholds) -> Evidence:
    """The monitor's state at the start of a run."""
    outputs, sensors = thresholds.to_sensors.shape
    unknown, none = np.full(sensors, nan), np.zeros(sensors) > 0
    settled, counts = np.full((3, sensors), nan), np.full((len(ROWS), sensors), 0)
    baseline = Baseline(unknown[:outputs], unknown, np.zeros(sensors), settled, none, 0, none)
    findings = Findings(counts, counts > 0, counts[0], 0, 0, np.full(RECENT, 0))
    window, outage = (
        np.full(WINDOW * (sensors + outputs), nan),
        Outage(unknown, counts[0], unknown, False),
    )
    return Evidence(window, 0, 0.0, baseline, findings, outage)
