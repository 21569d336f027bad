"""Find the time column and its unit."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.errors import DataError, SettingError
from ddmpc.logs.cells import COUNTER_NAME, DATE, MISSING, STAMP, TIME_NAME, as_text, plain_number
from ddmpc.logs.numbers import to_numbers
from ddmpc.logs.stamps import to_seconds
from ddmpc.logs.table import Column, Key, Table, fold, split_unit
from ddmpc.logs.units import UNITS, implied_unit, is_serial_date, unit_of

_MAYBE_TIME = rf"{TIME_NAME}|t|ts|tout|times|temps|tempo|elapsed|runtime|uptime|epoch|stamp|clock"
_PACKED = r"(19|20)\d\d(0\d|1[0-2])[0-3]\d([01]\d|2[0-3])([0-6]\d){0,2}"  # to the hour or finer
_LATEST = 1e30  # A later time is a placeholder, such as an oscilloscope's 9.9e37.
_HEAD = 200  # Cells from which a column is judged.


class Clock(NamedTuple):
    """The time of every row, NaN where it is missing, and the column that it comes from."""

    name: str
    ticks: Array
    unit: float | None  # Seconds per tick; None for a counter, which shows only the gaps.


def find_clock(
    table: Table, keys: list[Key], taken: list[int], steady: bool = True
) -> Clock | None:
    """The time in the column or two that `keys` name or, for "auto", in one outside `taken`.

    Without `steady`, the first likely column that changes at all will do.
    """
    if table.index and (keys == ["auto"] or not table.matches(table.index.name)):
        table = replace(table, columns=[*table.columns, table.index])
    if keys != ["auto"]:
        columns = [column for key in keys for column in table.find(key)]
        if len(columns) > 2:
            raise SettingError(f"time is one column, or a date and a clock column, not {keys}.")
        return _read(table, sorted(columns, key=lambda k: _kind(table.columns[k]) == "clock"), True)
    fallback, failure, notes = None, None, []
    for columns, certain in _candidates(table, taken + table.other_clocks):
        trial, column = replace(table, notes=[]), table.columns[columns[0]]
        try:
            clock = _read(trial, columns, certain)
        except DataError as error:
            timelike = certain or _is_steady(np.diff(_first_numbers(column)))
            failure = failure or (error if timelike else None)
            continue
        steps = np.diff(clock.ticks[np.isfinite(clock.ticks)])
        if clock.unit is None and (fallback or failure):
            continue
        moving = certain and np.count_nonzero(steps) > 0.9 * len(steps)
        if (moving or _is_steady(steps)) if steady else steps.any():
            table.notes += trial.notes
            return clock
        if certain and steps.any() and not fallback:
            fallback, notes = clock, trial.notes
        elif not (fallback or column.name or len(steps) < 10) and (
            _is_steady(-steps) or (steps.min() >= 0 and np.mean(steps > 0) > 0.05)
        ):
            table.notes.append(
                f"{clock.name} runs one way like a time, but does not rise steadily; if it is "
                f"the time, pass time={columns[0]}, and if not, time=None"
            )
    if failure and not fallback:
        raise failure
    table.notes += notes
    return fallback


def own_clocks(table: Table, channels: list[int]) -> list[int] | None:
    """The time column beside each channel, if those differ, as in a trend export."""
    names = [re.sub(r"\.\d+$", "", fold(column.name)) for column in table.columns]

    def is_clock(k: int) -> bool:
        column = table.columns[k]
        if _kind(column) != "number":
            return len(set(head := _head(column))) > len(head) / 2
        return names.count(names[k]) > 1 and any(re.fullmatch(TIME_NAME, w) for w in _words(column))

    clocks = [k for k in range(len(names)) if k not in channels and is_clock(k)]
    places = np.searchsorted(clocks, channels)
    places -= places.min() > 0  # those to the left, if each channel has one there
    if places.max() == len(clocks):
        return None
    own = [clocks[k] for k in places]
    cells = [table.columns[k].cells for k in sorted(set(own))]
    alike = len({_kind(table.columns[k]) for k in own}) == 1
    return own if alike and not all(np.array_equal(x, cells[0]) for x in cells[1:]) else None


def _candidates(table: Table, taken: list[int]) -> Iterator[tuple[list[int], bool]]:
    """Columns that may hold the time, best first, and whether they can be nothing else."""
    free = {k: column for k, column in enumerate(table.columns) if k not in taken}
    kinds = {k: _kind(column) for k, column in free.items()}
    dates, clocks, stamps, numbers = (
        [k for k in free if kinds[k] == kind] for kind in ("date", "clock", "stamp", "number")
    )
    words = {k: [w for w in _words(free[k]) if w != "in" and not unit_of(w)] for k in numbers}
    yield from (([k], True) for k in stamps)
    yield from (([*dates[:1], k], True) for k in clocks)
    named = [k for k in numbers if re.fullmatch(TIME_NAME, "".join(words[k]))]
    if len(named) > 1 and _is_days_and_fractions(table, named[:2]):
        yield named[:2], True
    yield from (([k], True) for k in named)
    for k in numbers:
        stem, bracket = split_unit(free[k].name)
        timed = _declared_unit(free[k]) is not None
        # A capital T is as often a temperature, unless it comes first or has a unit of time.
        if k in named or (not timed and (bracket or (k and re.match(r"T(\b|_|s|o)", stem)))):
            continue
        hinted = any(re.fullmatch(_MAYBE_TIME, word) for word in words[k])
        if hinted or (k == 0 and (timed or stem == "X_Value")):  # X_Value is LabVIEW's name.
            steps = np.diff(_first_numbers(free[k]))
            one_way = len(steps) and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9
            usual = (k == 0 and stem != "T") or stem.rpartition(".")[2] in ("t", "tout", "time")
            yield [k], bool((one_way and usual) or (timed and words[k] == ["t"]))
    if not clocks:  # A date on every row of its own is the time; one that rows share, their day.
        heads = {k: _head(free[k]) for k in dates}
        yield from (([k], not numbers or len(set(x)) > 0.9 * len(x)) for k, x in heads.items())
    if 0 in numbers and re.fullmatch(r"\d*", free[0].name):
        yield [0], False
    yield from (([k], False) for k in numbers if _declared_unit(free[k]))
    yield from (([k], False) for k in numbers if _is_counter(free[k]))


def _read(table: Table, columns: list[int], certain: bool) -> Clock:
    column, name = table.columns[columns[-1]], table.names[columns[-1]]
    unit = UNITS[table.time_unit] if table.time_unit else _declared_unit(column)
    if len(columns) == 1 and (cells := column.cells).dtype.kind in "Mm":
        return Clock(name, (cells - cells[np.argmax(cells == cells)]) / np.timedelta64(1, "s"), 1.0)
    serial = len(columns) == 2 and _is_days_and_fractions(table, columns)
    if not serial and (len(columns) == 2 or _kind(column) != "number"):
        return Clock(name, to_seconds(table, columns, unit), 1.0)
    try:
        ticks = np.sum([to_numbers(table, k) for k in columns], axis=0)
    except DataError as error:
        raise DataError(f"{error} To read the log without time, pass time=None.") from None
    ticks[np.abs(ticks) > _LATEST] = np.nan
    known, unit = ticks[np.isfinite(ticks)], UNITS["d"] if serial else unit
    if unit is not None or len(known) < 2:
        return Clock(name, ticks, unit)
    if all(re.fullmatch(_PACKED, f"{t:.0f}") for t in (*known[:_HEAD], known[-1])):
        cells = np.array([f"{t:.0f}".ljust(14 * (t == t), "0") for t in ticks])
        packed = replace(table, columns=[Column(name, cells)])
        return Clock(name, to_seconds(packed, [0], None), 1.0)
    # Whole numbers without a name, beside columns that have one, are the index of a DataFrame.
    index = not column.name and any(x.name for x in table.columns[1:-1]) and not (known % 1).any()
    if index or _is_counter(column):
        return Clock(name, ticks, None)
    return Clock(name, ticks, implied_unit(table, name, known[:10_000], certain))


def _is_days_and_fractions(table: Table, columns: list[int]) -> bool:
    """Whether two columns are a date and a clock time, as a spreadsheet keeps them."""
    clock, days = sorted((_first_numbers(table.columns[k]) for k in columns), key=np.sum)
    dated = len(days) and is_serial_date(days[0]) and not (days % 1).any()
    return bool(dated and len(clock) and clock.min() >= 0 and clock.max() <= 1)


def _head(column: Column) -> list[str]:
    return [as_text(cell) for cell in column.cells[:_HEAD]]


def _first_numbers(column: Column) -> Array:
    """The plain numbers among the first cells."""
    return np.array([x for x in map(plain_number, column.cells[:_HEAD]) if abs(x) < _LATEST])


def _is_steady(steps: Array) -> bool:
    """Whether `steps` rise evenly, a few gaps apart, as time does and a signal does not."""
    step = np.median(steps) if len(steps) > 1 else 0
    rising = step > 0 and np.mean(steps > 0) >= 0.9
    return bool(rising and np.mean(np.abs(steps - step) <= 0.3 * step) >= 0.7)


def _is_counter(column: Column) -> bool:
    return bool(re.fullmatch(COUNTER_NAME, fold(column.name))) or "Sequence" in column.labels


def _kind(column: Column) -> str:
    """One of "stamp", "date", "clock" or else "number", judged from the first cells."""
    if column.cells.dtype.kind not in "OS":
        head = column.cells[:_HEAD]
        midnights = head.dtype.kind == "M" and (head == head.astype("datetime64[D]")).all()
        return "date" if midnights else "stamp" if head.dtype.kind in "Mm" else "number"
    cells = [cell for cell in _head(column) if not MISSING.fullmatch(cell)]
    stamps = [cell for cell in cells if STAMP.fullmatch(cell)]
    if 2 * len(stamps) <= len(cells):
        return "number"
    if all(re.fullmatch(rf"{DATE}( 00:00:00)?", cell) for cell in stamps):
        return "date"
    return "clock" if re.match(r"\d+:", stamps[0]) else "stamp"


def _words(column: Column) -> list[str]:
    stem = re.sub("(?<=[a-z])(?=[A-Z])", " ", split_unit(column.name)[0])
    return re.findall(r"[^\W_]+", stem.casefold())


def _declared_unit(column: Column) -> float | None:
    """Seconds per tick, from "Time (ms)", "time_ms", "millis", a units row or cells like "5 ms"."""
    words = _words(column)
    # Alone, a short word such as "h" or "d" names a quantity, not a unit.
    last = words[-1:] if len(words) > 1 or len("".join(words)) > 2 or words == ["ms"] else []
    beside = re.findall(r"\d ?([^\W\d]+) *\n", "\n".join(_head(column)[:20]))[:1]
    texts = [split_unit(column.name)[1], *(x.strip("()[]") for x in column.labels), *last, *beside]
    return next(filter(None, map(unit_of, texts)), None)
