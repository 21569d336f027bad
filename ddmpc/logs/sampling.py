"""Tell jitter from gaps, split a log into unbroken experiments, and say where."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.errors import DataError, warn
from ddmpc.logs.clock import Clock
from ddmpc.logs.table import Doubt, Table, listing

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
Sampling = tuple[float, Mask, str]  # The step, the jumps, and why rows were taken as evenly spaced.

_WINDOW = 7  # Rows on either side of an odd step that show whether the clock has shifted for good.
_BLOCK = 25  # Steps averaged to see a change of rate through the jitter.
_SCATTER = 4  # Standard deviations by which a clock's steps may vary without a lost row.
_REMEDY = "Resample it to one rate, name the right column with time=, or pass time=None."


def split_experiments(
    table: Table, channels: list[tuple[str, Array]], inputs: int, clock: Clock | None
) -> tuple[Rows, Rows, float | None]:
    """The rows that have a time and every input, in order; their breaks; and the sample time.

    Args:
        channels: The name and the values of each of the `inputs`, and then of each output.
    """
    missing, notes = _unusable_rows(table, channels, inputs, clock), table.notes
    rows, jumps, sample_time = np.arange(len(missing)), np.zeros(len(missing) - 1, bool), None
    if clock:
        rows, jumps, sample_time = _follow(clock, table, [x for _, x in channels])
    elif skipped := [str(line) for line in table.separator_rows if line < table.positions[-1]]:
        notes.append(
            f"line(s) {listing(skipped)} hold only separators and were skipped as blank; if they "
            "stand for lost samples, write NaN in them"
        )
    missing = missing[rows]
    experiment = np.cumsum(np.append(False, jumps) | missing)[~missing]
    breaks = np.flatnonzero(np.diff(experiment)) + 1
    if notes:
        longest, count = np.diff([0, *breaks, len(experiment)]).max(), len(breaks) + 1
        outcome = f" The log is split into {count} experiments, the longest of {longest} samples."
        warn(f"In {table.source}, {'; '.join(notes)}.{outcome if count > 1 else ''}")
    return rows[~missing], breaks, sample_time


def _unusable_rows(
    table: Table, channels: list[tuple[str, Array]], inputs: int, clock: Clock | None
) -> Mask:
    """The rows without a time or an input. Notes those, and the readings that the others lack."""
    holes = [(name, ~np.isfinite(x)) for name, x in channels + ([clock[:2]] if clock else [])]
    outputs, needed = holes[inputs : len(channels)], holes[:inputs] + holes[len(channels) :]
    lost = np.logical_or.reduce([hole for _, hole in needed])
    if any((lost | hole).all() for _, hole in outputs):
        empty = listing(repr(name) for name, hole in holes if hole.all())
        cause = f"no values in {empty}" if empty else f"no row with all of {list(dict(holes))}"
        cause = "; ".join([cause, *table.notes])
        raise DataError(f"{table.source} has {cause}. Choose other columns, or fill them in.")
    if lost.any():
        affected = listing(repr(name) for name, hole in holes if hole[lost].any())
        table.notes.append(
            f"{lost.sum()} row(s) with missing values in {affected} were left out "
            f"({_stretches(table, np.flatnonzero(lost))})"
        )
    for name, hole in outputs:
        steps = np.unique(np.diff(np.flatnonzero(~hole)))
        # A reading in every n-th row, from the first rows to the last, is how an analyser works.
        regular = len(steps) == 1 and steps[0] > 1 and (np.sum(~hole) + 1) * steps[0] > len(hole)
        if len(gaps := np.flatnonzero(hole & ~lost)) and not regular:
            table.notes.append(
                f"{len(gaps)} reading(s) of {name!r} are missing, and will not be fitted "
                f"({_stretches(table, gaps)})"
            )
    return lost


def _follow(clock: Clock, table: Table, signals: list[Array]) -> tuple[Rows, Mask, float | None]:
    """The timed rows in order, whether a jump lies between each two, and the sample time."""
    rows, notes = np.flatnonzero(np.isfinite(clock.ticks)), table.notes
    steps = np.diff(clock.ticks[rows])
    if not len(steps):
        return rows, np.zeros(0, dtype=bool), None
    if not steps.any():
        raise DataError(f"The time {clock.name!r} in {table.source} never changes. {_REMEDY}")
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # Newest first.
        rows, steps = rows[::-1], -steps[::-1]
    untimed, repeats = np.abs(np.diff(rows)) > 1, np.flatnonzero(steps == 0)
    coarsening = _coarsening_stamps(clock.ticks[rows], clock.unit) if clock.unit else None
    step, jumps, remark = coarsening or _sampling(steps, clock.unit)
    pairs = [(x[rows[repeats]], x[rows[repeats + 1]]) for x in signals]
    copies = repeats[np.all([(a == b) | np.isnan(a) & np.isnan(b) for a, b in pairs], axis=0)]
    copies = copies if len(copies) == len(repeats) else copies[jumps[copies]]
    # Under shared stamps equal rows are those of a steady plant.
    if len(copies) and not (coarsening or _are_shared(steps)):
        notes.append(
            f"{len(copies)} row(s) that repeat the time and values of the one before were left "
            f"out ({_stretches(table, np.sort(rows[copies + 1]))})"
        )
        rows = np.delete(rows, copies + 1)
        steps, untimed = np.delete(steps, copies), np.delete(untimed, copies)
        step, jumps, remark = _sampling(steps, clock.unit)
    scale, unit = (clock.unit, " s") if clock.unit else (1.0, "")
    shown = np.flatnonzero(jumps & ~untimed & ((steps != 0) | (not remark)))
    places = listing(f"{steps[k] * scale:+.6g}{unit} at {table.where(rows[k + 1])}" for k in shown)
    apart = f"{step * scale:.6g}{unit}"
    if len(shown) > max(4, 0.3 * len(steps)):
        raise DataError(
            f"{table.source} is not sampled at one rate: {len(shown)} of {len(steps)} steps of "
            f"{clock.name!r} are far from {apart} ({places}). Sort it if it is out of order. "
            f"{_REMEDY}"
        )
    if np.isnan(step):
        raise DataError(f"The time {clock.name!r} in {table.source} seldom changes. {_REMEDY}")
    if remark:
        notes.append(f"{remark} were taken to be evenly spaced, {apart} apart")
    elif _drifts(steps[~jumps], step):
        notes.append(
            Doubt(
                f"the steps of {clock.name!r} vary widely, as its rate changes along the log, so "
                "the sample time is not set; resample the log to one rate"
            )
        )
    elif not jumps.all() and steps[~jumps].std() > 0.28 * step:  # As if spread over a whole sample.
        notes.append(
            f"the steps of {clock.name!r} vary widely about their mean of {apart}, yet were taken "
            "to be even; resample the log if its rate changes"
        )
    if len(shown):
        notes.append(
            f"{clock.name!r} has {len(shown)} gap(s) or jump(s) where it should advance by {apart} "
            f"({places})"
        )
    # Shed the rounding of floats, so that a step of 0.1 comes out as 0.1.
    error = np.spacing(np.abs(clock.ticks[rows]).max()) * (1 + jumps.sum()) / len(steps)
    digits = int(np.clip(np.log10(step) - np.log10(max(error, 1e-300)), 3, 10))
    return rows, jumps | untimed, float(f"{step * clock.unit:.{digits}g}") if clock.unit else None


def _sampling(steps: Array, unit: float | None) -> Sampling:
    """The sampling of stamps that all have the same last digit."""
    tick = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    if _are_shared(steps):
        return *_shared_stamps(steps, tick), "rows share their time stamps and"
    if unit and (rounded := _rounded_stamps(steps, tick, unit)):
        return *rounded, f"the stamps slip, as if rounded to {tick * unit:.6g} s; rows"
    return *_jittered_stamps(steps, tick), ""


def _are_shared(steps: Array) -> bool:
    return bool(np.count_nonzero(steps == 0) >= max(3, 0.05 * len(steps)))


def _jittered_stamps(steps: Array, step: float) -> tuple[float, Mask]:
    """The mean step, and the steps that are off by over half a sample for good."""
    for _ in range(2):  # Under heavy jitter the mean is a better guide than the median.
        jumps = np.abs(steps - step) > 0.501 * step
        if not len(odd := np.flatnonzero(jumps)):
            return float(steps.mean()), jumps
        lag = np.pad(np.append(0, np.cumsum(steps - step)), _WINDOW - 1, mode="edge")
        windows = sliding_window_view(lag, _WINDOW)
        shift = np.median(windows[odd + _WINDOW], axis=1) - np.median(windows[odd], axis=1)
        # After a stamp that is merely late, the next ones are back on schedule.
        jumps[odd] = (np.abs(shift) >= step / 2) | (steps[odd] <= 0) | (steps[odd] >= 1.95 * step)
        step = step if jumps.all() else float(steps[~jumps].mean())
    return step, jumps


def _drifts(steps: Array, step: float) -> bool:
    """Whether the rate changes by 15% along the log."""
    blocks = steps[: len(steps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(axis=1)
    return len(blocks) > 1 and bool(np.ptp(np.quantile(blocks, [0.02, 0.98])) > 0.15 * step)


def _rounded_stamps(steps: Array, tick: float, unit: float) -> tuple[float, Mask] | None:
    """The sampling, if it is near the stamps' last digit, as 1.06 s and 0.97 s are for 1 s.

    Such stamps skip or repeat a tick at regular intervals, whereas rows are lost at irregular ones.
    If the step is the last digit itself, a clock that wanders skips about as often as it repeats,
    or does one soon after the other.
    """
    skips, repeats = (np.flatnonzero(np.abs(steps - n * tick) < 1e-3 * tick) for n in (2, 0))
    decades = np.log10([tick, tick * unit if tick * unit < 59 else tick * unit / 60])
    fewer, more = sorted([len(skips), len(repeats)])
    if more < 3 or np.abs(decades - decades.round()).min() > 1e-3:
        return None
    undone = np.isin(repeats[:, None] + np.arange(-_WINDOW, _WINDOW + 1), skips).any(axis=1)
    if fewer >= max(3, more / 2) or (fewer >= 2 and undone.mean() > 0.5):
        jumps = (steps < 0) | (steps > 2.5 * tick)
        return float(steps[~jumps].mean()), jumps
    skips, sign = (skips, 1) if len(skips) >= len(repeats) else (repeats, -1)
    intervals = np.diff(skips)
    usual = np.median(intervals[1:] + intervals[:-1]) / 2  # Ties go up and down in turn.
    regular = np.abs(intervals - usual) <= 1 + 0.1 * usual  # A row of rounding, and some jitter.
    explained = skips[np.append(regular, False) | np.append(False, regular)]
    if regular.mean() < 0.6 or usual < 2 or (len(explained) + 1) * usual < 0.8 * len(steps):
        return None
    jumps = np.abs(steps - tick) > tick / 2
    jumps[explained] = False
    return tick * (1 + sign / float(intervals[regular].mean())), jumps


def _shared_stamps(steps: Array, tick: float) -> tuple[float, Mask]:
    """The sampling of rows that share stamps, from the number of rows under each stamp."""
    jumps = (steps < 0) | (steps > 1.5 * tick)
    edges = np.flatnonzero(steps)
    counts, whole = np.diff(edges), ~jumps[edges[:-1]] & ~jumps[edges[1:]]
    if not whole.any():
        return np.nan, jumps
    rate = float(np.median(counts[whole]))
    if np.mean(counts[whole] == rate) < 0.8:
        rate = float(counts[whole].mean())
    excess = np.where(whole, counts - rate, 0)
    # Jitter moves a row to the next stamp, and rounding to any; a lost row is not made up for.
    short = (excess <= -1) & (np.convolve(excess, np.ones(5))[2:-2] <= -1)
    short &= not (excess.max() >= 0.9 and abs(np.sum(counts[whole] - round(rate))) <= 1)
    _isolate(jumps, edges, short)
    kept = whole & ~short
    return float(steps[edges[1:]][kept].sum() / counts[kept].sum()), jumps


def _coarsening_stamps(ticks: Array, unit: float) -> Sampling | None:
    """The sampling, if the stamps keep a few significant digits, as 99.8, 100, 100, 101 do.

    The small stamps show the rate and its scatter. Among the others, a jump is what neither that
    nor rounding can explain.
    """

    def is_whole(x: Array) -> Mask:
        return np.abs(x - x.round()) < 1e-6

    def whole(x: Array) -> bool:
        return bool(is_whole(x).all())

    steps = np.diff(ticks)
    if np.ptp(steps) < steps.max() / 4:
        return None
    leading = 10 ** np.floor(np.log10(np.abs(ticks).clip(1e-12)) + 1e-9)
    last = next((leading / n for n in (1e2, 1e3, 1e4, 1e5) if whole(ticks / leading * n)), None)
    if last is None:
        return None
    blur = np.maximum(last[1:], last[:-1])
    finest = max((x for x in np.unique(blur) if whole(ticks / x)), default=blur.min())
    fine = blur <= max(
        finest, steps[steps <= np.maximum(1.5 * blur, 2 * np.median(steps))].mean() / 2.5
    )
    if fine.all() or np.count_nonzero(steps[fine] > 0) < 3:
        return None
    step, fine_jumps, _ = _sampling(steps[fine], unit)
    sharp = steps[fine][~fine_jumps & (blur[fine] < step / 8)]
    scatter = _SCATTER * float(sharp.std()) if len(sharp) > 2 else 0.0
    odd = ~fine & (np.abs(steps - step) > 0.499 * step)
    jumps = odd & ((steps < 0) | (np.abs(steps - step) > 0.999 * blur + scatter))
    # A lone slip is a lost row, unless several stamps show the digit that its own ones lack.
    slips = blur[odd & ~jumps]
    if len(slips) < 2 and not (len(slips) and np.sum(~is_whole(ticks / slips[0])) >= 3):
        return None
    jumps[fine], edges = fine_jumps, np.flatnonzero(steps)
    # The rows under a stamp vary with the sum of their steps, and with the error of the mean step.
    due = last[edges[:-1]] / step
    doubt = scatter / step * np.sqrt(due + due**2 / np.count_nonzero(fine))
    _isolate(jumps, edges, np.diff(edges) < due - 1.5 - doubt)  # A tie may cost a row.
    return step, jumps, "the stamps keep too few digits to show each lost row; rows"


def _isolate(jumps: Mask, edges: Rows, short: Mask) -> None:
    """Join no two rows of a stamp that is `short` of rows, as which one is lost is unknown."""
    for start, stop in zip(edges[:-1][short], edges[1:][short], strict=True):
        jumps[start : stop + 1] = True


def _stretches(table: Table, rows: Rows) -> str:
    """Rising `rows` in short, such as "line 4, line 9 to 12"."""
    cuts = np.flatnonzero(np.diff(rows) > 1)
    return listing(
        table.where(first)
        + (f" to {table.positions[last]}" if table.where(last) != table.where(first) else "")
        for first, last in zip(rows[np.append(0, cuts + 1)], rows[np.append(cuts, -1)], strict=True)
    )
