"""Split the rows of a log into unbroken experiments, and say where."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.errors import DataError, warn
from ddmpc.logs._sampling import analyse
from ddmpc.logs._table import Table, listing
from ddmpc.logs._time import Clock

Rows = NDArray[np.intp]

_SHOWN = 5
_REMEDY = "Resample it to one rate, name the right column with time=, or pass time=None."


@dataclass(frozen=True)
class Experiments:
    """The usable rows in order of time, and the places among them where an experiment starts."""

    rows: Rows
    breaks: list[int]
    sample_time: float | None


def split(table: Table, values: Array, names: list[str], clock: Clock | None) -> Experiments:
    """Drop the rows of `values` that are incomplete, and break wherever samples are missing."""
    holes = ~np.isfinite(values)
    if clock:
        holes, names = np.column_stack([holes, ~np.isfinite(clock.ticks)]), [*names, clock.name]
    missing = np.asarray(holes.any(axis=1))
    if missing.all():
        empty = [repr(name) for name, hole in zip(names, holes.T, strict=True) if hole.all()]
        cause = f"no values in {listing(empty)}" if empty else f"no row with all of {names}"
        raise DataError(f"{table.source} has {cause}. Choose other columns, or fill them in.")
    notes = []
    if missing.any():
        affected = [repr(name) for name, hole in zip(names, holes.T, strict=True) if hole.any()]
        notes.append(
            f"{missing.sum()} row(s) with missing values in {listing(affected)} were left out "
            f"({_stretches(table, np.flatnonzero(missing))})"
        )
    rows, jumps, sample_time = np.arange(len(values)), np.zeros(len(values), dtype=bool), None
    if clock:
        rows, jumps, sample_time = _follow(clock, table, values, notes)
    elif table.hollow:
        notes.append(
            f"line(s) {listing(map(str, table.hollow))} hold only separators and were skipped as "
            "blank; if they stand for lost samples, write NaN in them"
        )
    experiment = np.cumsum(jumps | missing[rows])[~missing[rows]]
    breaks = (np.flatnonzero(np.diff(experiment)) + 1).tolist()
    if notes:
        longest = np.diff([0, *breaks, len(experiment)]).max()
        count = len(breaks) + 1
        outcome = f" The log is split into {count} experiments, the longest of {longest} samples."
        warn(f"In {table.source}, {'; '.join(notes)}.{outcome if breaks else ''}")
    return Experiments(rows[~missing[rows]], breaks, sample_time)


def _follow(
    clock: Clock, table: Table, values: Array, notes: list[str]
) -> tuple[Rows, NDArray[np.bool_], float | None]:
    """The timed rows in order, whether a jump precedes each, and the sample time."""
    rows = np.flatnonzero(np.isfinite(clock.ticks))
    steps = np.diff(clock.ticks[rows])
    if not len(steps):
        return rows, np.zeros(1, dtype=bool), None
    if not steps.any():
        raise DataError(f"The time {clock.name!r} in {table.source} never changes. {_REMEDY}")
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # Newest first.
        rows, steps = rows[::-1], -steps[::-1]
    untimed = np.abs(np.diff(rows)) > 1
    repeats = np.flatnonzero(steps == 0)
    copies = repeats[(values[rows[repeats]] == values[rows[repeats + 1]]).all(axis=1)]
    # Under coarse stamps equal rows are samples of a steady plant, not copies.
    if len(copies) and len(repeats) < max(3, 0.05 * len(steps)):
        notes.append(
            f"{len(copies)} row(s) that repeat the time and values of the one before were left "
            f"out ({_stretches(table, np.sort(rows[copies + 1]))})"
        )
        rows, steps = np.delete(rows, copies + 1), np.delete(steps, copies)
        untimed = np.delete(untimed, copies)
    sampling = analyse(clock.ticks[rows])
    scale, unit = (clock.unit, " s") if clock.unit else (1.0, "")
    jumps = np.flatnonzero(sampling.jumps & ~untimed & ((steps != 0) | (not sampling.shared)))
    places = ", ".join(
        f"{steps[k] * scale:+.6g}{unit} at {table.where(rows[k + 1])}" for k in jumps[:_SHOWN]
    )
    if len(jumps) > max(4, 0.3 * len(steps)):
        raise DataError(
            f"{table.source} is not sampled at one rate: {len(jumps)} of {len(steps)} steps of "
            f"{clock.name!r} are far from {sampling.step * scale:.6g}{unit} ({places}, ...). "
            f"Sort it if it is out of order. {_REMEDY}"
        )
    if np.isnan(sampling.step):
        raise DataError(f"The time {clock.name!r} in {table.source} seldom changes. {_REMEDY}")
    step = f"{sampling.step * scale:.6g}{unit}"
    if sampling.shared:
        notes.append(
            f"rows share their time stamps and were taken to be evenly spaced, {step} apart"
        )
    if sampling.uneven:
        notes.append(
            f"the steps of {clock.name!r} vary widely about their mean of {step}, yet were taken "
            "to be even; resample the log if its rate changes"
        )
    if len(jumps):
        notes.append(
            f"{clock.name!r} has {len(jumps)} gap(s) or jump(s) where it should advance by {step} "
            f"({places}{', ...' if len(jumps) > _SHOWN else ''})"
        )
    # Ten digits shed the rounding of the stamps, so that a step of 0.1 comes out as 0.1.
    sample_time = float(f"{sampling.step * clock.unit:.10g}") if clock.unit else None
    return rows, np.append(False, sampling.jumps | untimed), sample_time


def _stretches(table: Table, rows: Rows) -> str:
    """Rising `rows` in short, such as "line 4, line 9 to 12"."""
    cuts = np.flatnonzero(np.diff(rows) > 1)
    firsts, lasts = rows[np.append(0, cuts + 1)], rows[np.append(cuts, -1)]
    shown = [
        table.where(first) + (f" to {table.positions[last]}" if last > first else "")
        for first, last in zip(firsts[:_SHOWN], lasts[:_SHOWN], strict=True)
    ]
    return ", ".join(shown) + (", ..." if len(firsts) > _SHOWN else "")
