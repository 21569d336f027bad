"""The damage in a log, and the log without it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddmpc.data import Trajectory
from ddmpc.data.rows import downsample, kept_rows, leave_out
from ddmpc.identification.lags import Mask, order_beyond_dead_time
from ddmpc.screening.findings import Finding, Ranges, Rows, Status, as_ranges, named_rows
from ddmpc.screening.historian import find_bridged, find_frozen, find_storage, long_runs
from ddmpc.screening.residuals import RobustARX
from ddmpc.screening.spikes import find_input_spikes, find_placeholders, find_spikes

_SAMPLES_PER_CHANNEL = 20  # below this there is nothing to analyse
_HARMFUL = 3  # spikes with this many times the energy of the noise double its estimate


def is_long_enough(data: Trajectory) -> bool:
    """Whether the log has enough rows, with three others before them, for any statistical test."""
    rows = sum(max(len(span) - 3, 0) for span in data.spans)
    return rows >= _SAMPLES_PER_CHANNEL * (data.n_inputs + data.n_outputs)


@dataclass
class Repair:
    """A log, what is damaged in it, and what remains.

    Attributes:
        original: The log as it was given.
        log: All rows, at the rate that the outputs were stored at. Findings count its rows.
        kept: Which of them are sound.
        every: How many rows of the original log make one of `log`.
        model: Of `data`; None if that is too short for one.
    """

    original: Trajectory
    log: Trajectory
    kept: Rows
    every: int = 1
    findings: list[Finding] = field(default_factory=list)
    model: RobustARX | None = None

    @property
    def excluded(self) -> Ranges:
        """The rows of `log` that are left out."""
        return as_ranges(np.setdiff1d(np.arange(len(self.log)), self.kept, assume_unique=True))

    @property
    def data(self) -> Trajectory:
        """The sound rows."""
        return self.log if len(self.kept) == len(self.log) else leave_out(self.log, self.excluded)

    def drop(self, damaged: Mask) -> None:
        """Leave out these rows of `data`, unless they are all that is left."""
        if damaged.any() and not damaged.all():
            self.kept, self.model = self.kept[~damaged], None


def repair(original: Trajectory, every: int = 1, exclude: Any = ()) -> Repair:
    """Find placeholders, slow storage, outages and spikes, each once the former are gone.

    Args:
        every, exclude: Remedies that are given from the start, as in `read_log`.
    """
    log = downsample(original, every) if every > 1 else original
    result = Repair(original, log, given := kept_rows(len(log), exclude), every)
    names, data = log.input_names + log.output_names, result.data

    def name(damaged: Mask, topic: str, status: Status, words: str, first: int = 0) -> None:
        for channel in np.flatnonzero(damaged.any(axis=0)):
            rows = result.kept[damaged[:, channel]]
            signal = np.hstack([result.log.u, result.log.y])[:, first + channel]
            rest = signal[result.kept[~damaged[:, channel]]]
            last = " (the last sample)" * (rows.tolist() == [len(result.log) - 1])
            message = f"'{names[first + channel]}' " + words.format(
                rows=named_rows(as_ranges(rows)) + last,
                value=signal[rows[0]],
                low=rest.min(),
                high=rest.max(),
            )
            result.findings.append(Finding(topic, status, message, rows=as_ranges(rows)))
        result.drop(np.any(damaged, axis=1))

    words = "has a placeholder or spike in {rows}: {value:g}, where the rest lies between "
    name(find_placeholders(data), "values", "problem", words + "{low:.4g} and {high:.4g}.")
    if not is_long_enough(data := result.data):
        return result
    words = "has a spike in {rows}: the plant does not follow the move to {value:.4g}."
    name(find_input_spikes(data), "values", "problem", words)
    if not is_long_enough(data := result.data):
        return result
    runs, suspect = list(long_runs(data)), np.zeros(len(data), dtype=bool)
    for channel, run in runs:
        suspect[run] |= channel >= data.n_inputs
    # Within a dead time an output rests although its input has moved.
    result.model = model = RobustARX(data, suspect, order_beyond_dead_time(data) if runs else None)
    if slower := _at_stored_rate(result, model, given):
        return slower
    if runs:
        name(find_frozen(model, runs), "sensor", "problem", "is frozen at {value:.4g} in {rows}.")
    if not is_long_enough(data := result.data):
        return result
    result.model = result.model or RobustARX(data)
    words = "is a straight line in {rows}, as if interpolated across an outage."
    name(find_bridged(result.model), "sensor", "problem", words, data.n_inputs)
    if not is_long_enough(data := result.data):
        return result
    result.model = model = result.model or RobustARX(data)
    sizes = find_spikes(model)
    harmful = np.sum(sizes**2, axis=0).max() > _HARMFUL * len(data)
    words = "has a spike in {rows}: {value:.4g} fits neither the inputs nor its neighbours."
    name(sizes > 0, "values", "problem" if harmful else "warning", words, data.n_inputs)
    return result


def _at_stored_rate(result: Repair, model: RobustARX, given: Rows) -> Repair | None:
    """The repair of the log at the rate of its slowest output, if that is not the log's own."""
    log, findings, every = result.log, [], 1
    for output, name in enumerate(log.output_names):
        if storage := find_storage(model, output):
            kind, stored, period = storage
            first = ", ".join(map(str, result.kept[stored[:3]]))
            message = (
                f"'{name}' is stored once in {period} rows ({first}, ...) and {kind} in between."
            )
            findings.append(Finding("sampling", "problem", message))
            every = max(every, period)
    if not findings:
        return None
    # An input that marks the rows which the user left out shows which slower rows they reach.
    marks = np.isin(np.arange(len(log)), given, invert=True)
    reached = downsample(Trajectory(1.0 * marks, log.y, breaks=log.breaks), every).u[:, 0] > 0
    exclude = as_ranges(np.flatnonzero(reached[:-1] & (not reached[:-1].all())))
    slower = repair(result.original, result.every * every, exclude)
    slower.findings[:0] = findings
    return slower
