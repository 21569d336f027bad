"""Find the time column and its unit."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.errors import DataError, SettingError, warn
from ddmpc.logs._hints import (
    UNITS,
    declared_unit,
    first_steps,
    is_dense,
    is_steady,
    kind_of,
    name_words,
    without_unit,
)
from ddmpc.logs._numbers import to_numbers
from ddmpc.logs._stamps import to_seconds
from ddmpc.logs._table import Column, Key, Table, fold, split_unit

_TIME = r"time|timestamp|datetime|date|zeit|zeitstempel|uhrzeit|datum|tiempo|tijd|время|时间|時間"
_MAYBE_TIME = rf"{_TIME}|t|ts|tout|times|temps|tempo|elapsed|runtime|uptime|epoch|stamp|clock"
_COUNTER = re.compile(r"k|n|i|#|no|nr|index|idx|samples?|steps?|scan|record|counter")


@dataclass(frozen=True)
class Clock:
    """The time of every row, NaN where it is missing.

    Attributes:
        name: The column it comes from.
        ticks: The times, from an arbitrary origin.
        unit: Seconds per tick; None for a row counter, which shows gaps but no sample time.
    """

    name: str
    ticks: Array
    unit: float | None


@dataclass(frozen=True)
class TimeFinder:
    """Reads time from a table, under the options of `read_log`."""

    table: Table
    time_unit: str | None
    dayfirst: bool | None
    decimal: str | None

    def given(self, keys: list[Key]) -> Clock:
        """The time in the column `keys`, or in a date and a clock column."""
        index = self.table.index
        if index and keys == [index.name] and not self.table.matches(index.name):
            return replace(self, table=replace(self.table, columns=[index]))._read([0])
        columns = [column for key in keys for column in self.table.find(key)]
        if len(columns) > 2:
            raise SettingError(f"time is one column, or a date and a clock column, not {keys}.")
        return self._read(sorted(columns, key=lambda k: kind_of(self.table.columns[k]) == "clock"))

    def search(self, taken: list[int]) -> Clock | None:
        """The time, if a column outside `taken` safely passes for it."""
        table = self.table
        if table.index:
            return replace(
                self, table=replace(table, columns=[*table.columns, table.index], index=None)
            ).search(taken)
        fallback, failure = None, None
        for columns, certain in self._candidates(taken):
            try:
                clock = self._read(columns, certain)
            except DataError as error:
                if certain or is_steady(first_steps(table.columns[columns[0]])):
                    failure = failure or error
                continue
            steps = np.diff(clock.ticks[np.isfinite(clock.ticks)])
            if clock.unit is None and (fallback or failure):
                continue
            if is_steady(steps) or (certain and len(steps) and np.mean(steps != 0) > 0.9):
                return clock
            if certain and steps.any():
                fallback = fallback or clock
            elif not (fallback or table.columns[columns[0]].name) and _runs_one_way(steps):
                warn(
                    f"{clock.name.capitalize()} of {table.source} runs one way like a time, but "
                    f"does not rise steadily. If it is the time, pass time={columns[0]}; if not, "
                    "pass time=None."
                )
        if failure and not fallback:
            raise failure
        return fallback

    def _candidates(self, taken: list[int]) -> Iterator[tuple[list[int], bool]]:
        """Columns that may hold the time, best first, and whether they can be nothing else."""
        free = {k: column for k, column in enumerate(self.table.columns) if k not in taken}
        kinds = {k: kind_of(column) for k, column in free.items()}
        dates, clocks, stamps = (
            [k for k in free if kinds[k] == kind] for kind in ("date", "clock", "stamp")
        )
        words = {k: name_words(column) for k, column in free.items() if kinds[k] == "number"}
        yield from (([k], True) for k in stamps)
        yield from (([*dates[:1], k], True) for k in clocks)
        named = [k for k in words if re.fullmatch(_TIME, "".join(without_unit(words[k])))]
        yield from (([k], True) for k in named)
        for k in words:
            bare, (stem, bracket) = without_unit(words[k]), split_unit(free[k].name)
            timed = declared_unit(free[k]) is not None
            # A capital T is as often a temperature, unless it comes first or has a unit of time.
            if k in named or (not timed and (bracket or (k and re.match(r"T(\b|_|s|o)", stem)))):
                continue
            hinted = any(re.fullmatch(_MAYBE_TIME, word) for word in bare)
            if hinted or (k == 0 and (timed or stem == "X_Value")):  # X_Value is LabVIEW's name.
                steps = first_steps(free[k])
                one_way = len(steps) and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9
                leading = one_way and (k == 0 or stem == "t") and stem != "T"
                yield [k], bool(leading or (timed and bare == ["t"]))
        if not clocks:
            yield from (([k], not words or is_dense(free[k])) for k in dates)
        if 0 in words and not free[0].name:
            yield [0], False
        yield from (([k], False) for k in words if _COUNTER.fullmatch(fold(free[k].name)))

    def _read(self, columns: list[int], certain: bool = True) -> Clock:
        table, column = self.table, self.table.columns[columns[-1]]
        name = table.names[columns[-1]]
        unit = UNITS[self.time_unit] if self.time_unit else declared_unit(column)
        cells = column.cells
        if len(columns) == 1 and not isinstance(cells, str) and cells.dtype.kind in "Mm":
            return Clock(
                name, (cells - cells[np.argmax(cells == cells)]) / np.timedelta64(1, "s"), 1.0
            )
        if len(columns) == 2 or kind_of(column) != "number":
            return Clock(name, to_seconds(table, columns, unit, self.dayfirst), 1.0)
        try:
            ticks = to_numbers(table, columns[0], self.decimal)
        except DataError as error:
            raise DataError(f"{error} To read the log without time, pass time=None.") from None
        known = ticks[np.isfinite(ticks)]
        if unit is None and len(known) > 1:
            if all(
                re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d[0-2]\d{5}", f"{t:.0f}")
                for t in known[[0, -1]]
            ):
                text = re.sub(r"(?m)^(\d{8})", r"\1T", "\n".join(f"{t:.0f}" for t in ticks))
                packed = replace(table, columns=[Column(name, text)])
                return Clock(name, to_seconds(packed, [0], None, None), 1.0)
            unit = self._implied_unit(column, known, certain)
        return Clock(name, ticks, unit)

    def _implied_unit(self, column: Column, ticks: Array, certain: bool) -> float | None:
        """Seconds per tick of a numeric column that declares no unit that is known."""
        table, start = self.table, float(np.median(ticks))
        row_numbers = not column.name and any(other.name for other in table.columns[1:-1])
        if row_numbers or _COUNTER.fullmatch(fold(column.name)):
            return None
        for unit in (1.0, 1e-3, 1e-6, 1e-9):
            if 1e9 < start * unit < 4e9:  # Unix time, 2001 to 2096
                return unit
        if (bracket := split_unit(column.name)[1]) and certain:
            warn(
                f"The unit {bracket!r} of column {column.name!r} in {table.source} is unknown, so "
                f"the sample time is not set. Pass time_unit= one of {', '.join(UNITS)}."
            )
            return None
        if 32874 < start < 73050 or 726834 < start < 767011:  # Excel and MATLAB days, 1990 to 2100
            step = float(np.median(np.abs(np.diff(ticks))))
            round_step = step >= 1e-4 and abs(step * 1e4 - round(step * 1e4)) < 0.01
            if re.search("date|datum", fold(column.name)):
                return UNITS["d"]
            if step < 0.05 and not round_step and certain:
                raise DataError(
                    f"Column {column.name!r} of {table.source} is ambiguous: {ticks[0]:.6f} may be "
                    "a spreadsheet date, in days, or seconds. Pass time_unit='d' or time_unit='s'."
                )
        return 1.0


def _runs_one_way(steps: Array) -> bool:
    if len(steps) < 10:
        return False
    return is_steady(-steps) or bool(steps.min() >= 0 and np.mean(steps > 0) > 0.05)
