"""Logs in which each tag has times of its own, as historians and home automation export them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ddmpc.arguments import Array
from ddmpc.errors import DataError
from ddmpc.logs.cells import is_text, is_value
from ddmpc.logs.clock import Clock, find_clock, own_clocks
from ddmpc.logs.numbers import to_numbers
from ddmpc.logs.polling import with_skipped_polls
from ddmpc.logs.sampling import Rows
from ddmpc.logs.table import Column, Key, Table, fold, listing, split_unit

# Under these names a tag may look like a value: 101 like a number, 10-TIC-101 like a date.
_TAG_COLUMN = r"(tag|sensor|channel|point|var|variable|item)?_?(id|index|name|path)?"
_SELDOM = 0.1  # A larger share of a tag's values than this is not lost by accident.
_BAD_WORD = r"(?i)bad|uncertain|0x[4-9a-f][0-9a-f]{7}\b|[1-4]\d{9}\b"


def wide_values(table: Table, channel: int) -> Array:
    """A column's values, less those that a column such as "Level Quality" marks as bad."""
    name = re.escape(fold(split_unit(table.names[channel])[0]))
    return np.where(_flagged(table, rf"{name}[\W_]*"), np.nan, to_numbers(table, channel))


def aligned(table: Table, channels: list[int], inputs: int) -> tuple[Table, Clock] | None:
    """Like `pivot`, for these columns, if they stand beside different time columns."""
    if (clocks := own_clocks(table, channels)) is None:
        return None
    # As one column, all times get the same origin and the same reading of their dates.
    cells = np.concatenate([table.columns[k].cells for k in clocks])
    stacked = replace(
        table,
        columns=[table.columns[clocks[inputs]]._replace(cells=cells)],
        positions=np.tile(table.positions, len(clocks)),
        index=None,
    )
    if (clock := find_clock(stacked, [0], [])) is None or clock.unit is None:
        return None
    table.notes.append("each channel was placed by the time column beside it")
    values = np.concatenate([wide_values(table, k) for k in channels])
    own = zip(channels, np.split(np.arange(len(values)), len(channels)), strict=True)
    return _joined(stacked, clock, values, [(table.names[k], rows) for k, rows in own], inputs)


def pivot(
    table: Table, inputs: list[Key], outputs: list[Key], time: list[Key] | None
) -> tuple[Table, Clock] | None:
    """A column for each tag and a row for each time of the outputs, if the keys are tags."""
    keys = [key for key in inputs + outputs if isinstance(key, str)]
    wide = len(keys) < len(inputs + outputs) or all(map(table.matches, keys))
    if wide or not (found := _find_tags(table, keys)):
        return None
    tag, names = found
    rows = np.flatnonzero(pd.Series(table.columns[tag].cells).isin(names))
    columns = [column._replace(cells=column.cells[rows]) for column in table.columns]
    index = table.index and table.index._replace(cells=table.index.cells[rows])
    table = replace(table, columns=columns, positions=table.positions[rows], index=index)
    clock = find_clock(table, time or ["auto"], [tag], steady=False)
    if clock is None:
        raise DataError(f"{table.source} has one row per tag, but no time. Name it with time=.")
    values = np.where(
        _flagged(table), np.nan, to_numbers(table, _find_values(table, tag, clock.name))
    )
    tags = [(_as_name(x), np.flatnonzero(columns[tag].cells == x)) for x in names]
    return _joined(table, clock, values, tags, len(inputs))


def _joined(
    table: Table, clock: Clock, values: Array, tags: list[tuple[str, Rows]], inputs: int
) -> tuple[Table, Clock]:
    """The tags, each a name and its rows of `values`, at the times of the most frequent output."""
    times = clock.ticks
    own = [rows[np.isfinite(times[rows])] for _, rows in tags]
    if all(np.array_equal(times[each], times[own[0]]) for each in own):
        columns = [Column(name, values[each]) for (name, _), each in zip(tags, own, strict=True)]
        table = replace(table, columns=columns, positions=table.positions[own[inputs]])
        return table, clock._replace(ticks=times[own[inputs]])
    own = [each[np.argsort(times[each], kind="stable")] for each in own]
    # Outputs at one rate differ by a few rows, and the first of them then sets the clock.
    most = max(map(len, own[inputs:]))
    base = next(each for each in own[inputs:] if len(each) >= (1 - _SELDOM) * most)
    stored = [times[each] for each in own]
    # An input that is absent from many rows is stored only when it changes, not lost.
    step = _usual_step(times[base])
    held = [np.mean(_nearest(t, times[base], step) < 0) > _SELDOM for t in stored[:inputs]]
    needed = [t for t, hold in zip(stored, held, strict=False) if not hold]
    at, step = with_skipped_polls(times[base], values[base], stored, needed) or (times[base], step)
    columns = []
    for k, ((name, _), each) in enumerate(zip(tags, own, strict=True)):
        hold = k < inputs and bool(held[k])
        rows = _nearest(stored[k], at, step, hold)
        if hold:
            table.notes.append(
                f"{name!r} is stored less often than the output, and was held in between"
            )
        if (skipped := len(each) - len(np.unique(rows[rows >= 0]))) > max(1, _SELDOM * len(each)):
            table.notes.append(
                f"{skipped} values of {name!r} lie between the rows and were skipped"
            )
        columns.append(Column(name, np.append(values[each], np.nan)[rows]))
    # A row that the output lacks is reported at the line of its last value.
    rows = base if len(at) == len(base) else base[np.searchsorted(times[base], at, "right") - 1]
    return replace(table, columns=columns, positions=table.positions[rows]), clock._replace(
        ticks=at
    )


def _find_tags(table: Table, keys: list[str]) -> tuple[int, list[Any]] | None:
    """The column that holds `keys`, and the tag that each of them means."""
    for k, (name, cells, _) in enumerate(table.columns):
        worded = any(isinstance(cell, str) and is_text(cell) for cell in cells[:5])
        if not (worded or (name and re.fullmatch(_TAG_COLUMN, fold(name)))):
            continue
        if 2 * len(tags := pd.Series(cells).dropna().unique()) <= len(cells):
            source = f"{table.source}, read by the tags in {table.names[k]!r},"
            index = Table(source, [Column(_as_name(x), np.empty(0)) for x in tags], np.empty(0))
            if any(map(index.matches, keys)):
                return k, [tags[index.find(key)[0]] for key in keys]
            table.advice += f" Tags in {table.names[k]!r}: {listing(map(repr, index.names), 20)}."
    return None


def _as_name(tag: Any) -> str:
    return str(tag).strip().removesuffix(".0")


def _find_values(table: Table, tag: int, time: str) -> int:
    """The column named "value", else the one with a name like it, else the only one of numbers."""
    names = {
        k: fold(split_unit(name)[0])
        for k, (name, cells, _) in enumerate(table.columns)
        if k != tag and table.names[k] != time and any(map(is_value, map(str, cells[:1000])))
    }
    for pattern in ("value", r".*(value|wert|valeur|valor)|val|state|reading", ".*"):
        if len(found := [k for k in names if re.fullmatch(pattern, names[k])]) == 1:
            return found[0]
    raise DataError(
        f"{table.source} has one row per tag, but it is unclear which of {table.names} holds the "
        "values. Pass a DataFrame in which that column is named 'value'."
    )


def _flagged(table: Table, owner: str = "(.*(?=quality))?") -> Array:
    """Rows marked as bad: in words, by WinCC's validity 0, or by an OPC code.

    An OPC DA quality is good from 192 on. An OPC UA status code is good unless one of its top two
    bits is set, which makes it negative if it was written as a signed number.

    Args:
        owner: A pattern for how the name of a column of such marks begins.
    """
    bad = np.zeros(len(table.positions), dtype=bool)
    for name, cells, _ in table.columns:
        if not re.fullmatch(f"{owner}(validity|valid|quality|status)(_?code)?", fold(name)):
            continue
        if cells.dtype.kind == "O":
            bad |= pd.Series(cells).astype(str).str.match(_BAD_WORD, na=False).to_numpy()
        elif cells.dtype.kind in "biuf":
            bad |= cells < (1 if "valid" in fold(name) else 192 if 192 in cells else -np.inf)
            bad |= np.abs(cells) >= 2**30
    if bad.any():
        table.notes.append(f"{bad.sum()} value(s) are marked as bad, and were taken as missing")
    return bad


def _usual_step(times: Array) -> float:
    return float(np.median(np.diff(np.unique(times)))) if len(times) and np.ptp(times) else np.inf


def _nearest(times: Array, at: Array, step: float, hold: bool = False) -> Rows:
    """Which of `times` lies within half a `step` of each time `at`; −1 where none does.

    Args:
        hold: Take the last one up to then, however old.
    """
    if np.array_equal(times, at):
        return np.arange(len(at))
    # Rows that share a stamp are paired in their order.
    nudge = 1e-6 * (step if step < np.inf else 1)
    stored, wanted = (
        t - at[:1].sum() + nudge * (np.arange(len(t)) - np.searchsorted(t, t)) for t in (times, at)
    )
    series = pd.Series(np.arange(len(times))).groupby(stored).first()
    if hold:
        rows = series.reindex(wanted + step / 2, method="ffill")
    else:
        rows = series.reindex(wanted, method="nearest", tolerance=step / 2)
    return rows.fillna(-1).to_numpy(dtype=int)
