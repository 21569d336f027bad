"""The wording of findings: rows, names and times."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddmpc.errors import Ranges

Rows: TypeAlias = NDArray[np.intp]

_NAMED = 5  # the most ranges of rows in a finding


def quoted(names: Iterable[str]) -> str:
    """'a', 'b' and 'c'."""
    *first, last = (f"'{name}'" for name in names)
    return f"{', '.join(first)} and {last}" if first else last


def by_channel(names: Iterable[str], values: Iterable[str]) -> str:
    """One value after each name."""
    return ", ".join(f"'{name}' {value}" for name, value in zip(names, values, strict=True))


def duration(samples: int, sample_time: float | None) -> str:
    """A number of samples, with the time that they take if that is known."""
    text = f"{samples} sample{'s' * (samples != 1)}"
    if sample_time is None:
        return text
    seconds = samples * sample_time
    units = (("days", 86400), ("h", 3600), ("min", 60))
    unit, size = next(((unit, size) for unit, size in units if seconds >= 3 * size), ("s", 1))
    return f"{text} ({seconds / size:.3g} {unit})"


def as_ranges(rows: Rows) -> Ranges:
    """Rising row numbers as runs of consecutive ones."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return tuple((int(run[0]), int(run[-1]) + 1) for run in runs if len(run))


def named_rows(ranges: Ranges) -> str:
    """Such as "rows 17, 300 to 419"."""
    parts = [f"{a}" if b == a + 1 else f"{a} to {b - 1}" for a, b in ranges[:_NAMED]]
    more = f" and {len(ranges) - _NAMED} more places" if len(ranges) > _NAMED else ""
    return f"row{'s' * (ranges[-1][1] - ranges[0][0] > 1)} {', '.join(parts)}{more}"


def as_exclude(ranges: Ranges) -> list[int | tuple[int, int]]:
    """`ranges` as one would write them for `read_log`."""
    return [start if stop == start + 1 else (start, stop) for start, stop in ranges]
