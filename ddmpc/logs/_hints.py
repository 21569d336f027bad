"""What the header and the first cells of a column say about whether it is a time."""

import re

import numpy as np
import pandas as pd

from ddmpc.arguments import Array
from ddmpc.logs._cells import DATE, MISSING, STAMP, normalise
from ddmpc.logs._table import Column, fold, split_unit

_HEAD = 200

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ns": "ns|nsec|nanos|nanoseconds?",
    "us": "[uμ]s|[uμ]sec|micros|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden|秒",
    "min": "mins?|minutes?|minuten|mm:ss",
    "h": "h|hrs?|hours?|std|stunden|hh?:mm",
    "d": "d|days?|tage",
}


def _head(cells: str) -> list[str]:
    return [cell.strip() for cell in normalise(cells[: 100 * _HEAD]).split("\n")[:_HEAD]]


def first_steps(column: Column) -> Array:
    """The differences of the plain numbers among the first cells."""
    cells = column.cells
    head = _head(cells.replace(",", ".", 1000)) if isinstance(cells, str) else cells[:_HEAD]
    numbers = np.asarray(pd.to_numeric(head, errors="coerce"), dtype=np.float64)
    return np.diff(numbers[np.isfinite(numbers)])


def is_dense(column: Column) -> bool:
    """Whether nearly every row has a date of its own, unlike rows that only note their day."""
    cells = _head(column.cells) if isinstance(column.cells, str) else column.cells[:_HEAD]
    return len(set(cells)) > 0.9 * len(cells)


def kind_of(column: Column) -> str:
    """One of "stamp", "date", "clock" or else "number", judged from the first cells."""
    if isinstance(column.cells, str):
        cells = _head(column.cells)
    elif column.cells.dtype.kind in "Mm":
        head = column.cells[:_HEAD]
        midnights = head.dtype.kind == "M" and (head == head.astype("datetime64[D]")).all()
        return "date" if midnights else "stamp"
    else:
        return "number"
    cells = [cell for cell in cells if not MISSING.fullmatch(cell)]
    stamps = [cell for cell in cells if STAMP.fullmatch(cell)]
    if 2 * len(stamps) <= len(cells):
        return "number"
    if all(re.fullmatch(rf"{DATE}( 00:00:00)?", cell) for cell in stamps):
        return "date"
    return "clock" if re.match(r"\d+:", stamps[0]) else "stamp"


def name_words(column: Column) -> list[str]:
    stem = re.sub("(?<=[a-z])(?=[A-Z])", " ", split_unit(column.name)[0])
    return re.findall(r"[^\W_]+", stem.casefold())


def _unit_of(word: str) -> float | None:
    found = (unit for unit, words in _UNIT_WORDS.items() if re.fullmatch(words, fold(word)))
    return UNITS.get(next(found, ""))


def without_unit(words: list[str]) -> list[str]:
    return [word for word in words if word != "in" and _unit_of(word) is None]


def declared_unit(column: Column) -> float | None:
    """Seconds per tick, from "Time (ms)", "time_ms", "millis", a units row or cells like "5 ms"."""
    words = name_words(column)
    # Alone, a short word such as "h" or "d" names a quantity, not a unit.
    last = words[-1:] if len(words) > 1 or len("".join(words)) > 2 or words == ["ms"] else []
    texts = [split_unit(column.name)[1], *(x.strip("()[]") for x in column.labels), *last]
    if isinstance(column.cells, str):
        texts += re.findall(r"\d ?([^\W\d]+) *\n", column.cells[:200])[:1]
    return next((unit for text in texts if (unit := _unit_of(text))), None)


def is_steady(steps: Array) -> bool:
    """Whether `steps` rise evenly, a few gaps apart, as time does and a signal does not."""
    if len(steps) < 2:
        return False
    step = np.median(steps)
    even = np.abs(steps - step) <= 0.3 * step
    return bool(step > 0 and np.mean(steps > 0) >= 0.9 and even.mean() >= 0.7)
