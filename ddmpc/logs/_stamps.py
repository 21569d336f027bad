"""Turn dates and clock times into seconds."""

import re
import warnings

import numpy as np
import pandas as pd

from ddmpc.arguments import Array
from ddmpc.errors import DataError, warn
from ddmpc.logs._cells import MISSING, normalise
from ddmpc.logs._table import Table

_DAY = 86400.0
_CLOCK = re.compile(
    r"(?<![\d:])(\d+):([0-5]\d)(?::([0-5]\d|60))?(?:[.,:](\d+))? ?(?:([ap])\.?m\.?)?"
    r" ?(?:[a-z]{1,5})? ?(?:([+-])(\d\d):?(\d\d)?)?(?![\d:])",
    re.IGNORECASE,
)
_ELAPSED_DAYS = re.compile(r"(\d+) days?")


def to_seconds(
    table: Table, columns: list[int], unit: float | None, dayfirst: bool | None
) -> Array:
    """Seconds from an arbitrary origin, for a column of stamps or a date and a clock column.

    `unit` is the length in seconds of the first field of a bare stamp like 12:30.
    """
    parts = [_stamps(table, column) for column in columns]
    if len(parts) == 2:  # A spreadsheet gives a date the clock time 00:00:00.
        parts[0] = [re.sub(r"[ T]00:00:00(\.0+)?$", "", date) for date in parts[0]]
    cells = [" ".join(row) if all(row) else "" for row in zip(*parts, strict=True)]
    first = next(filter(None, cells), "")
    if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", first):
        try:
            stamps = pd.to_datetime(cells, format="ISO8601", utc=True)
            return np.asarray((stamps - stamps.min()) / pd.Timedelta(seconds=1), dtype=np.float64)
        except ValueError:
            pass

    def unreadable(row: int) -> DataError:
        return DataError(
            f"{table.cell(columns[-1], row)}: {cells[row][:60]!r} is not a date or time like the "
            "others. Correct it (2024-01-31 12:00:00 always reads), or pass time=None."
        )

    seconds, codes = np.full(len(cells), np.nan), np.zeros(len(cells), dtype=np.intp)
    dates: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if cell:
            clock = _CLOCK.search(cell)
            date = f"{cell[: clock.start()]} {cell[clock.end() :]}" if clock else cell
            codes[row] = dates.setdefault(date.strip(" ,_-").removesuffix("T"), len(dates))
            seconds[row] = _since_midnight(clock) if clock else 0
    if list(dates) in ([""], []):
        return _unwrap(seconds, first, unit, table.source)
    if next(iter(dates)) == "" and not _ELAPSED_DAYS.fullmatch(list(dates)[1]):
        raise unreadable(int(np.argmax(codes > 0)))
    days = _readings(list(dates), dayfirst)
    best = min(days, key=lambda reading: np.isnan(reading).sum())
    if np.isnan(best).any():
        raise unreadable(int(np.argmax(np.isnan(best[codes] + np.nan_to_num(seconds)))))
    readings = [seconds + _DAY * reading[codes] for reading in days if not np.isnan(reading).any()]
    return _most_regular(readings, f"{table.cell(columns[0], cells.index(first))}: {first!r}")


def _stamps(table: Table, column: int) -> list[str]:
    cells = table.columns[column].cells
    texts = normalise(cells).split("\n") if isinstance(cells, str) else map(str, cells)
    return ["" if len(t) < 10 and MISSING.fullmatch(t) else t for t in map(str.strip, texts)]


def _since_midnight(clock: re.Match[str]) -> float:
    hour, minute, second, fraction, half, sign, zone_hours, zone_minutes = clock.groups()
    if fraction and not second:  # 59:58.5, as spreadsheets show stamps with fractions
        hour, minute, second = 0, hour, minute
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + float(f"{second or 0}.{fraction or 0}")
    if sign:
        seconds -= int(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes or 0))
    return seconds


def _unwrap(seconds: Array, first: str, unit: float | None, source: str) -> Array:
    """Clock times without a date, carried on past midnight."""
    period = 3600.0 if re.fullmatch(r"\d+:\d\d[.,]\d+", first) else _DAY
    if re.fullmatch(r"\d+:\d\d", first):
        if unit == 60:
            seconds, period = seconds / 60, 3600.0
        elif unit is None:
            warn(
                f"{source} has times like {first!r}, which were read as hours and minutes. Pass "
                "time_unit='h' to confirm that, or time_unit='min' for minutes and seconds."
            )
    known = ~np.isnan(seconds)
    if known.any() and seconds[known].max() <= period:
        seconds[known] = np.unwrap(seconds[known], period=period)
    return seconds


def _readings(dates: list[str], dayfirst: bool | None) -> list[Array]:
    """Day numbers for `dates`, once for each order of day, month and year that they may have."""
    if all(not date or _ELAPSED_DAYS.fullmatch(date) for date in dates):
        return [np.array([float(date.partition(" ")[0] or 0) for date in dates])]
    if re.search(r"[^\W\d_]{3}", dates[0]):
        formats = ["mixed"]
        dates = [date if re.search(r"\d\D+\d|\d{4}", date) else f"{date} 2000" for date in dates]
    else:
        year = "%Y" if re.search(r"\d{4}", dates[0]) else "%y"
        orders = {True: f"%d/%m/{year}", False: f"%m/%d/{year}", None: f"{year}/%m/%d"}
        if re.match(r"\d{4}", dates[0]):
            formats = [orders[None], "%Y%m%d"]
        elif dayfirst is not None or "." in dates[0]:
            formats = [orders[dayfirst is not False]]
        else:
            formats = list(orders.values())
        dates = [re.sub("[-.]", "/", date) for date in dates]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        parsed = [pd.to_datetime(dates, format=form, errors="coerce", utc=True) for form in formats]
    return [np.asarray((days - days.min()) / pd.Timedelta(days=1), dtype=float) for days in parsed]


def _most_regular(readings: list[Array], example: str) -> Array:
    """The reading with the fewest jumps, unless another with as few gives another sample time."""
    ranked = []
    for seconds in readings:
        steps = np.diff(seconds[~np.isnan(seconds)])
        moving = steps[steps != 0]
        step = np.quantile(moving, 0.5, method="nearest") if len(moving) else 0.0
        ranked.append((int((np.abs(moving - step) > abs(step) / 2).sum()), step, seconds))
    jumps, step, seconds = min(ranked, key=lambda entry: entry[0])
    if any(count == jumps and not np.isclose(other, step, rtol=0.05) for count, other, _ in ranked):
        raise DataError(
            f"{example} is ambiguous, as the dates may have the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return seconds
