"""Monitor: one detector over a table of symptoms. No fault changes the input."""

from math import nan
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.step.estimate import Estimate, Innovation
from ddmpc.controllers.step.primitives import MOST, Counts, Mask
from ddmpc.controllers.step.sensors import Sensor
from ddmpc.controllers.step.symptoms import (
    BLOCK,
    ROWS,
    WINDOW,
    Baseline,
    Operation,
    Thresholds,
    residuals,
    symptoms,
)

RECENT = 5  # blocks behind the miss rate
DEAD_INPUT = ROWS.index("dead_input")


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
        window: For each of the last samples: the readings, NaN where set aside; the outputs'
            innovations in their standard deviations; and the novelty. It is flattened.
        unseen: How many of those came since the last look.
    """

    window: Array
    unseen: int
    baseline: Baseline
    findings: Findings


def monitor(
    thresholds: Thresholds,
    last: Evidence,
    y: Array,
    disturbance: Array,
    estimate: Estimate,
    disturbance_sensors: list[Sensor],
    innovation: Innovation,
    operation: Operation,
) -> Evidence:
    """Record this sample. After every `BLOCK` of them, look for `symptoms` and `detect` faults."""
    outputs, measured = y, disturbance
    if innovation.incomplete:
        outputs = np.where(np.array([sensor.missed for sensor in estimate.sensors]), nan, y)
    if len(measured):
        measured = np.where(
            np.array([sensor.missed for sensor in disturbance_sensors]), nan, measured
        )
    older, novelty = last.window[2 * len(y) + len(measured) + 1 :], [operation.novelty]
    window = np.concatenate((older, outputs, measured, innovation.error / innovation.std, novelty))
    if last.unseen + 1 < BLOCK:
        return Evidence(window, last.unseen + 1, last.baseline, last.findings)
    table, sensors = window.reshape(WINDOW, -1), len(y) + len(measured)
    innovations = np.where(np.isnan(table[:, sensors:-1]), 0.0, table[:, sensors:-1])
    found = residuals(
        thresholds, last.baseline, table[:, :sensors], innovations.dot(thresholds.to_sensors)
    )
    suspected, furthest = last.findings.counts[DEAD_INPUT] > 0, table[-BLOCK:, -1].max()
    shown, telling, baseline = symptoms(
        thresholds, last.baseline, suspected, found, estimate.mean, operation, furthest
    )
    misses = int((np.abs(innovations[-BLOCK:]) > thresholds.miss).any(axis=1).sum())
    return Evidence(window, 0, baseline, detect(thresholds, last.findings, shown, telling, misses))


def detect(
    thresholds: Thresholds, last: Findings, shown: Mask, telling: Mask, misses: int
) -> Findings:
    """The findings after one look.

    Each entry of the table has a count, between zero and its row's patience. It goes up if the
    symptom is `shown` and no earlier row explains that, and down otherwise; unless this look is not
    `telling` for it. The fault is raised when the count reaches the top, and cleared at zero.
    """
    patience = thresholds.patience[:, None]
    explained = thresholds.explains.dot(1 * shown) > 0
    change = np.where(telling, np.where(shown & ~explained, 1, -1), 0)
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
    return Evidence(np.full(WINDOW * (sensors + outputs + 1), nan), 0, baseline, findings)
