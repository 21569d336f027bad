"""Logs with one row per tag and time, as historians and home automation export them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ddmpc.arguments import Array
from ddmpc.errors import DataError
from ddmpc.logs.cells import is_text, is_value
from ddmpc.logs.clock import Clock, find_clock
from ddmpc.logs.numbers import to_numbers
from ddmpc.logs.table import Column, Key, Table, fold, listing, split_unit

_VALUE = r".*(value|wert|valeur|valor)|val|state|reading"


def pivot(
    table: Table, inputs: list[Key], outputs: list[Key], time: list[Key] | None
) -> tuple[Table, Clock] | None:
    """A column for each tag and a row for each time of the first output, if the keys are tags."""
    keys = [key for key in inputs + outputs if isinstance(key, str) and not table.matches(key)]
    if len(keys) < len(inputs + outputs) or not (found := _find_tags(table, keys)):
        return None
    tag, names = found
    rows = np.flatnonzero(pd.Series(table.columns[tag].cells).isin(names))
    columns = [column._replace(cells=column.cells[rows]) for column in table.columns]
    index = table.index and table.index._replace(cells=table.index.cells[rows])
    table = replace(table, columns=columns, positions=table.positions[rows], index=index)
    value = _find_values(table, tag)
    clock = find_clock(table, time or ["auto"], [tag, value], steady=False)
    if clock is None or clock.unit is None:
        raise DataError(f"{table.source} has one row per tag, but no time. Name it with time=.")
    values = np.where(_flagged(table), np.nan, to_numbers(table, value))
    own = [np.flatnonzero((columns[tag].cells == x) & np.isfinite(clock.ticks)) for x in names]
    if not all(np.array_equal(clock.ticks[each], clock.ticks[own[0]]) for each in own):
        own = [each[np.argsort(clock.ticks[each], kind="stable")] for each in own]
    base = own[len(inputs)]
    aligned = {
        name: _align(
            table, name, values[each], clock.ticks[each], clock.ticks[base], k < len(inputs)
        )
        for k, (name, each) in enumerate(zip(names, own, strict=True))
    }
    columns = [Column(name.strip(), cells) for name, cells in aligned.items()]
    table = replace(table, columns=columns, positions=table.positions[base])
    return table, clock._replace(ticks=clock.ticks[base])


def _find_tags(table: Table, keys: list[str]) -> tuple[int, list[str]] | None:
    """The column that holds `keys`, and the tag that each of them means."""
    for k, column in enumerate(table.columns):
        if not any(isinstance(cell, str) and is_text(cell) for cell in column.cells[:5]):
            continue
        names = [tag for tag in pd.unique(column.cells) if isinstance(tag, str)]
        if 2 * len(names) <= len(column.cells):
            source = f"{table.source}, read by the tags in {table.names[k]!r},"
            tags = Table(source, [Column(x.strip(), np.empty(0)) for x in names], table.positions)
            if any(map(tags.matches, keys)):
                return k, [names[tags.find(key)[0]] for key in keys]
            table.advice += f" Tags in {table.names[k]!r}: {listing(map(repr, names), 20)}."
    return None


def _find_values(table: Table, tag: int) -> int:
    """The column of values: the one so named, else the only one of numbers that is no time."""
    found = [k for k, x in enumerate(table.names) if re.fullmatch(_VALUE, fold(split_unit(x)[0]))]
    if not found:
        found = [
            k for k, x in enumerate(table.columns) if is_value(str(x.cells[len(x.cells) // 2]))
        ]
        clock = find_clock(replace(table, notes=[]), ["auto"], [tag], steady=False)
        found = [k for k in found if not clock or table.names[k] != clock.name]
    if len(found) != 1:
        raise DataError(
            f"{table.source} has one row per tag, but it is unclear which of {table.names} holds "
            "the values. Pass a DataFrame in which that column alone is named 'value'."
        )
    return found[0]


def _flagged(table: Table) -> Array:
    """Rows marked as bad: in words, by WinCC's validity 0, or by an OPC quality below 192."""
    bad = np.zeros(len(table.positions), dtype=bool)
    for name, cells, _ in table.columns:
        if not re.fullmatch("validity|valid|.*quality|status", fold(name)):
            continue
        if cells.dtype.kind == "O":
            bad |= pd.Series(cells).astype(str).str.match("(?i)bad|uncertain", na=False).to_numpy()
        else:
            bad |= cells < (1 if "valid" in fold(name) else 192 if 192 in cells else -np.inf)
    if bad.any():
        table.notes.append(f"{bad.sum()} value(s) are marked as bad, and were taken as missing")
    return bad


def _align(table: Table, name: str, values: Array, times: Array, at: Array, hold: bool) -> Array:
    """The `values` stored within half a sample of the times `at`; NaN where there is none."""
    if np.array_equal(times, at):
        return values
    step = float(np.median(np.diff(np.unique(at)))) if len(at) and np.ptp(at) else np.inf
    # Rows that share a stamp are paired in their order.
    stored, wanted = (
        t - at[:1].sum() + 1e-6 * min(step, 1) * (np.arange(len(t)) - np.searchsorted(t, t))
        for t in (times, at)
    )
    series = pd.Series(np.arange(len(values)), stored)
    rows = series.reindex(wanted, method="nearest", tolerance=step / 2)
    # An input that is absent from many rows is stored only when it changes, not lost.
    if hold and rows.isna().mean() > 0.1:
        rows = series.reindex(wanted + step / 2, method="ffill")
        table.notes.append(
            f"{name!r} is stored less often than the output, and was held in between"
        )
    if (skipped := len(values) - rows.nunique()) > max(1, 0.1 * len(values)):
        table.notes.append(f"{skipped} values of {name!r} lie between the rows and were skipped")
    return np.append(values, np.nan)[rows.fillna(-1).to_numpy(dtype=int)]
