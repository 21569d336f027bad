"""The damage in a log, and the log without it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddmpc.data import Trajectory
from ddmpc.data.parts import Part, complete_part, complete_parts
from ddmpc.data.rows import kept_rows, leave_out
from ddmpc.errors import Finding, Ranges, Severity
from ddmpc.identification.lags import Mask, order_beyond_dead_time
from ddmpc.screening.historian import find_bridged, find_frozen, find_storage, long_runs
from ddmpc.screening.residuals import RobustARX
from ddmpc.screening.spikes import find_input_spikes, find_placeholders, find_spikes
from ddmpc.screening.wording import Rows, as_ranges, named_rows

_SAMPLES_PER_CHANNEL = 20  # below this there is nothing to analyse
_LEAVE_OUT = "Leave that out."
_HARMFUL = 3  # spikes with this many times the energy of the noise double its estimate


def is_long_enough(data: Trajectory) -> bool:
    """Whether the log has enough rows, with three others before them, for any statistical test."""
    rows = sum(max(len(span) - 3, 0) for span in data.spans)
    return rows >= _SAMPLES_PER_CHANNEL * (data.n_inputs + data.n_outputs)


@dataclass
class Repair:
    """A log, what is damaged in it, and what remains.

    A damaged reading of an output becomes a gap in that channel alone. A row with a damaged input
    is left out, and the log breaks there, since what follows depends on that input.

    Attributes:
        log: The log as it was given. Findings count its rows.
        data: What remains. It is `log` itself if nothing is damaged or excluded.
        kept: The row of `log` that each row of `data` is.
        findings: The damage. It is a "problem" if it would spoil a fit.
    """

    log: Trajectory
    data: Trajectory
    kept: Rows
    findings: list[Finding] = field(default_factory=list)

    @property
    def left_out(self) -> Ranges:
        """The rows of `log` that `data` lacks."""
        return as_ranges(np.setdiff1d(np.arange(len(self.log)), self.kept, assume_unique=True))

    @property
    def damaged(self) -> Ranges:
        """The rows of `log` that are left out, or that a finding names."""
        ranges = [*self.left_out, *(ends for finding in self.findings for ends in finding.rows)]
        return as_ranges(np.unique([row for ends in ranges for row in range(*ends)]).astype(int))

    def remove(self, part: Part, damaged: Mask, code: str, status: Severity, words: str) -> bool:
        """Name the `damaged` values of a `part` and take them out. Return whether there were any.

        Args:
            damaged: Shaped (row, channel) as the part is, with the inputs first.
            words: What is wrong, with places for the `rows`, the first `value`, and the `low` and
                `high` end of the rest.
        """
        if not damaged.any():
            return False
        log, inputs = part.log, part.log.n_inputs
        names, signals = log.input_names + log.output_names, np.hstack([log.u, log.y])
        sound = ~damaged & np.pad(~log.missing, ((0, 0), (inputs, 0)), constant_values=True)
        for channel in np.flatnonzero(damaged.any(axis=0)):
            rows, signal = self.kept[part.rows[damaged[:, channel]]], signals[:, channel]
            last = " (the last sample)" * (rows.tolist() == [len(self.log) - 1])
            numbers = {
                "count": len(rows),
                "value": signal[damaged[:, channel]][0],
                "low": signal[sound[:, channel]].min(initial=np.inf),
                "high": signal[sound[:, channel]].max(initial=-np.inf),
            }
            ranges = as_ranges(rows)
            seen = f"'{names[channel]}' " + words.format(rows=named_rows(ranges) + last, **numbers)
            self.findings.append(Finding(code, status, seen, _LEAVE_OUT, numbers, rows=ranges))
        readings = np.zeros(self.data.y.shape, dtype=bool)
        readings[part.rows[:, None], part.outputs] = damaged[:, inputs:]
        self.data = self.data.without_readings(readings)
        # In a slow part, a row's input is the mean of those until the next.
        belongs_to = np.searchsorted(part.rows, np.arange(len(self.data)), side="right") - 1
        near = np.arange(len(self.data)) - part.rows[belongs_to] < part.spacing
        lost = damaged[belongs_to, :inputs].any(axis=1) & near & (belongs_to >= 0)
        if lost.any() and not lost.all():
            self.data = leave_out(self.data, as_ranges(np.flatnonzero(lost)))
            self.kept = self.kept[~lost]
        return True


def repair(log: Trajectory, exclude: Any = ()) -> Repair:
    """Find placeholders, slow storage, outages and spikes, each once the former are gone.

    Args:
        exclude: Rows to leave out from the start, as in `read_log`.
    """
    result = Repair(log, data := leave_out(log, exclude), kept_rows(len(log), exclude))
    whole = Part(data, np.arange(len(data)), list(range(data.n_outputs)))
    words = "has a placeholder or spike in {rows}: {value:g}, where the rest lies between "
    words += "{low:.4g} and {high:.4g}."
    result.remove(whole, find_placeholders(data), "values.placeholder", "problem", words)
    pending = [part.outputs for part in complete_parts(result.data)]
    with_inputs = True  # They are judged once, by the outputs that are read most often.
    while pending:
        outputs = pending.pop(0)
        if regrouped := _repair_part(result, outputs, with_inputs):
            pending[:0] = regrouped
        else:
            with_inputs = False
    return result


def _repair_part(result: Repair, outputs: list[int], with_inputs: bool) -> list[list[int]]:
    """Repair these outputs. If some prove to be stored slowly, return the groups to go on with."""
    inputs, part = result.data.n_inputs, complete_part(result.data, outputs)

    def remove(damaged: Mask, first: int, code: str, status: Severity, words: str) -> bool:
        """`damaged` starts at the channel `first`."""
        nonlocal part
        mask = np.zeros((len(damaged), inputs + len(outputs)), dtype=bool)
        mask[:, first : first + damaged.shape[1]] = damaged
        mask[:, :inputs] &= with_inputs
        if found := result.remove(part, mask, code, status, words):
            part = complete_part(result.data, outputs)
        return found

    if with_inputs and is_long_enough(part.log):
        words = "has a spike in {rows}: the plant does not follow the move to {value:.4g}."
        remove(find_input_spikes(part.log), 0, "values.input_spike", "problem", words)
    if not is_long_enough(log := part.log):
        return []
    runs, suspect = list(long_runs(log)), np.zeros(len(log), dtype=bool)
    for channel, run in runs:
        suspect[run] |= channel >= inputs
    # Within a dead time an output rests although its input has moved.
    model = RobustARX(log, suspect, order_beyond_dead_time(log) if runs else None)
    if _remove_filling(result, part, model):
        parts = complete_parts(result.data.with_channels(range(inputs), outputs))
        return [[outputs[k] for k in each.outputs] for each in parts]
    words = "is frozen at {value:.4g} in {rows}."
    if remove(find_frozen(model, runs), 0, "sensor.frozen", "problem", words):
        if not is_long_enough(part.log):
            return []
        model = RobustARX(part.log)
    words = "is a straight line in {rows}, as if interpolated across an outage."
    if remove(find_bridged(model), inputs, "sensor.bridged", "problem", words):
        if not is_long_enough(part.log):
            return []
        model = RobustARX(part.log)
    sizes = find_spikes(model)
    harmful = np.sum(sizes**2, axis=0).max() > _HARMFUL * len(part.log)
    words = "has a spike in {rows}: {value:.4g} fits neither the inputs nor its neighbours."
    remove(sizes > 0, inputs, "values.spike", "problem" if harmful else "warning", words)
    return []


def _remove_filling(result: Repair, part: Part, model: RobustARX) -> bool:
    """Mark what a historian filled in between stored values as missing. Return whether it did."""
    filled = np.zeros(result.data.y.shape, dtype=bool)
    for k, (output, name) in enumerate(zip(part.outputs, part.log.output_names, strict=True)):
        if storage := find_storage(model, k):
            kind, stored = storage[0], part.rows[storage[1]]
            period = round(float(np.median(np.diff(stored))))
            first = ", ".join(map(str, result.kept[stored[:3]]))
            message = (
                f"'{name}' is stored once in {period} rows ({first}, ...) and {kind} in between."
            )
            result.findings.append(
                Finding("sampling.filled", "problem", message, _LEAVE_OUT, {"period": period})
            )
            filled[:, output] = True
            filled[stored, output] = False
    result.data = result.data.without_readings(filled)
    return bool(filled.any())
