"""Long schedules that are given at every step, of which only the first rows are then read."""

from typing import Any, NamedTuple

import numpy as np


class Unread(NamedTuple):
    """A long schedule that the last step was given.

    Attributes:
        whole: The caller's own object, if only its first rows were read; otherwise None.
    """

    whole: Any = None


def first_rows(given: Any, count: int) -> Any:
    """A schedule in any form that `act` takes, cut to `count` rows; itself if it has no more."""
    if isinstance(given, dict):
        cut = {name: first_rows(column, count) for name, column in given.items()}
        return given if all(cut[name] is given[name] for name in given) else cut
    has_rows = isinstance(given, np.ndarray | list | tuple) or hasattr(given, "iloc")
    if has_rows and getattr(given, "ndim", 1) > 0 and len(given) > count:
        return getattr(given, "iloc", given)[:count]
    return given


def first_bounds(given: Any, count: int) -> Any:
    """Likewise for a pair (low, high)."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return given
    low, high = (first_rows(side, count) for side in given)
    return given if low is given[0] and high is given[1] else (low, high)
