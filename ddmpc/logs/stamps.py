"""Turn dates and clock times into seconds."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.errors import DataError
from ddmpc.logs.cells import MISSING, as_text
from ddmpc.logs.table import Doubt, Table

_DAY = 86400.0
# pandas reads the date. It guesses no format for a bare clock time, AM and PM or a decimal comma,
# and takes several times as long over whole stamps, so the time of day is read here.
_CLOCK = re.compile(
    r"""
    (?: (?<![\d:])(?=\d+:) | (?<=^\d{8})[T_ ]?(?=\d{6}) )  # at a colon, or after a packed date
    (?P<hour> \d\d(?=\d{4}(?!:)) | \d+ ) :? (?P<minute>\d\d) (?: :? (?P<second>\d\d) )?
    (?: [.,:] (?P<fraction>\d+) )? [ ]?
    (?: (?P<half>[ap]) \.?m\.? )? [ ]?
    (?: [a-z]{1,5} )? [ ]?  # the name of a time zone
    (?: (?P<sign>[+-]) (?P<offset_hours>\d\d) :? (?P<offset_minutes>\d\d)? )?
    (?![\d:])
    """,
    re.IGNORECASE | re.VERBOSE,
)
_ELAPSED_DAYS = re.compile(r"(\d+) days?")


def to_seconds(table: Table, columns: list[int], unit: float | None) -> Array:
    """Seconds from an arbitrary origin, for a column of stamps or a date and a clock column.

    `unit` is the length in seconds of the first field of a bare stamp like 12:30.
    """
    cells = table.columns[columns[-1]].cells
    seconds, rest = _split_clock(cells)
    unreadable = np.isinf(seconds)
    if len(columns) == 2:
        unreadable |= (np.strings.strip(rest) != b"") & ~np.isnan(seconds)
        midnights, rest = _split_clock(table.columns[columns[0]].cells)
        seconds[np.isnan(midnights)] = np.nan
    rows = np.flatnonzero(~np.isnan(seconds))
    if not len(rows):
        return seconds
    distinct, codes = _factorize(rest[rows])
    dates = [" ".join(date.split()).strip(" ,_-").removesuffix("T") for date in distinct]
    readings = _day_numbers(dates, table.dayfirst, dates[codes[0]])
    unreadable[rows] |= np.isnan(min(readings, key=lambda days: np.isnan(days).sum()))[codes]
    row = int(np.argmax(unreadable)) if unreadable.any() else rows[0]
    stamp = " ".join(as_text(table.columns[k].cells[row]) for k in columns)[:60]
    if unreadable.any():
        raise DataError(
            f"{table.cell(columns[-1], row)}: {stamp!r} is not a date or time like the others. "
            "Correct it (2024-01-31 12:00:00 always reads), or pass time=None."
        )
    if any(dates):
        times = [
            seconds[rows] + _DAY * days[codes] for days in readings if not np.isnan(days).any()
        ]
        seconds[rows] = _most_regular(times, f"{table.cell(columns[0], row)}: {stamp!r}")
        return seconds
    period = 3600.0 if re.fullmatch(r"\d+:\d\d[.,]\d+", stamp) else _DAY
    if re.fullmatch(r"\d+:\d\d", stamp) and unit == 60:
        seconds, period = seconds / 60, 3600.0
    elif re.fullmatch(r"\d+:\d\d", stamp) and unit is None:
        table.notes.append(
            Doubt(
                f"times like {stamp!r} may be hours and minutes, so the sample time is not set; "
                "pass time_unit='h' for that, or time_unit='min' for minutes and seconds"
            )
        )
    if seconds[rows].max() <= period:  # Without a date, the clock goes on past midnight.
        seconds[rows] = np.unwrap(seconds[rows], period=period)
    return seconds


def _factorize(texts: NDArray[Any]) -> tuple[list[str], NDArray[np.intp]]:
    """The distinct `texts`, and which each is. Quick where most equal the one before."""
    starts = np.flatnonzero(np.append(True, texts[1:] != texts[:-1]))
    codes, distinct = pd.factorize(texts[starts].astype(object))
    return [text.decode() for text in distinct], codes.repeat(np.diff(starts, append=len(texts)))


def _split_clock(cells: NDArray[Any]) -> tuple[Array, NDArray[Any]]:
    """Seconds since midnight (NaN if missing, inf if impossible), and the rest of each stamp.

    Stamps that differ only in their digits have each field in the same place, so the pattern is
    matched once for each such shape, and the fields are read off in bulk.
    """
    try:
        text = cells.astype("S64", copy=False)
    except UnicodeError:
        text = np.array([as_text(cell).encode("ascii", "replace") for cell in cells], "S64")
    text = text.astype(f"S{max(1, np.strings.str_len(text).max())}")
    chars = text.view(np.uint8).reshape(len(text), -1)
    digits = chars - np.uint8(ord("0"))
    digits *= digits < 10
    shapes, codes = _factorize((chars - digits).view(text.dtype)[:, 0])
    seconds = np.zeros(len(text))
    for code, shape in enumerate(shapes):
        rows = np.flatnonzero(codes == code) if len(shapes) > 1 else slice(None)
        if clock := _CLOCK.search(shape):
            seconds[rows] = _since_midnight(clock, digits[rows])
            chars[rows, clock.start() : clock.end()] = ord(" ")
        elif MISSING.fullmatch(shape.strip()):
            seconds[rows] = np.nan
    return seconds, text


def _since_midnight(clock: re.Match[str], digits: NDArray[np.uint8]) -> Array:
    def field(group: str) -> Any:
        return sum(
            digits[:, k] * 10.0 ** (clock.end(group) - 1 - k) for k in range(*clock.span(group))
        )

    hour, minute, second, fraction = map(field, ("hour", "minute", "second", "fraction"))
    impossible = (minute > 59) | (second > 60)
    if clock["fraction"] and not clock["second"]:  # 59:58.5, as spreadsheets show it
        hour, minute, second = 0, hour, minute
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] in "pP")
    if clock["sign"]:
        offset = 60 * field("offset_hours") + field("offset_minutes")
        minute = minute - offset if clock["sign"] == "+" else minute + offset
    seconds = 3600 * hour + 60 * minute + second + fraction / 10.0 ** len(clock["fraction"] or "")
    return np.where(impossible, np.inf, seconds)


def _day_numbers(dates: list[str], dayfirst: bool | None, first: str) -> list[Array]:
    """Day numbers for `dates`, once for each order of day, month and year that they may have."""
    if not first or _ELAPSED_DAYS.fullmatch(first):
        found = [_ELAPSED_DAYS.fullmatch(date or "0 days") for date in dates]
        return [np.array([float(days[1]) if days else np.nan for days in found])]
    if re.search(r"[^\W\d_]{3}", first):
        formats = ["mixed"]
        dates = [date if re.search(r"\d\D+\d|\d{4}", date) else f"{date} 2000" for date in dates]
    else:
        year = "%Y" if re.search(r"\d{4}", first) else "%y"
        formats = [f"%d/%m/{year}", f"%m/%d/{year}", f"{year}/%m/%d"]
        if re.match(r"\d{4}", first):
            formats = ["%Y/%m/%d", "%Y%m%d"]
        elif dayfirst is not None or "." in first:
            formats = [formats[dayfirst is False]]
        dates = [re.sub("[-.]", "/", date) for date in dates]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        parsed = [pd.to_datetime(dates, format=form, errors="coerce", utc=True) for form in formats]
    return [np.asarray((days - days.min()) / pd.Timedelta(days=1), dtype=float) for days in parsed]


def _most_regular(readings: list[Array], example: str) -> Array:
    """The reading with the fewest jumps, unless another with as few gives another sample time."""
    if len(readings) == 1:
        return readings[0]
    ranked = []
    for seconds in readings:
        moving = np.diff(seconds)[np.diff(seconds) != 0]
        step = np.quantile(moving, 0.5, method="nearest") if len(moving) else 0.0
        ranked.append((int((np.abs(moving - step) > abs(step) / 2).sum()), step, seconds))
    jumps, step, seconds = min(ranked, key=lambda entry: entry[0])
    if any(count == jumps and not np.isclose(other, step, rtol=0.05) for count, other, _ in ranked):
        raise DataError(
            f"{example} is ambiguous, as the dates may have the day or the month first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return seconds
