"""Signals that are known ahead: references and disturbance forecasts."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array, as_array, as_finite
from ddmpc.controllers.labels import by_name
from ddmpc.errors import SettingError


class Lookahead(NamedTuple):
    """A signal from now on.

    Attributes:
        rows: One for each step to come. The last is held.
        preview: Its values at the `times` that the plan looks at, flattened.
        key: The bytes of a constant as it was given, by which it is recognised when given again.
        held: The first of the `times` from which the preview stays as it is, for at least two.
    """

    rows: Array
    preview: Array
    key: bytes | None
    held: int


def schedule(rows: Array, times: NDArray[np.intp], key: bytes | None = None) -> Lookahead:
    """The schedule of these rows."""
    preview = rows.take(times, axis=0, mode="clip")
    held = int(np.flatnonzero((preview != preview[-1]).any(axis=1)).max(initial=-1)) + 1
    return Lookahead(rows, preview.ravel(), key, held + (held == len(times) - 1))


def following(
    last: Lookahead,
    given: Any,
    times: NDArray[np.intp],
    names: tuple[str, ...],
    what: str,
    readings: int = 0,
) -> Lookahead:
    """The schedule for this step: the one `given`, or if that is None the rest of the `last`.

    `given` is a scalar, one value per channel, or rows of those. Its first `readings` rows come
    from sensors, and may have missing values.
    """
    if given is None:
        return last if len(last.rows) == 1 else schedule(last.rows[1:], times)
    plain = type(given) is np.ndarray and given.shape == (len(names),) and given.dtype == float
    if plain and given.tobytes() == last.key:
        return last
    channels = len(names)
    if np.ma.isMaskedArray(given):
        given = np.ma.filled(given.astype(float), np.nan)
    rows = as_array(by_name(given, names, what), what)
    if rows.ndim == 0:
        rows = np.full((1, channels), rows)
    elif rows.ndim == 1:
        rows = rows[:, None] if channels == 1 else rows[None]
    if rows.ndim != 2 or rows.shape[1] != channels or not rows.size:
        raise SettingError(
            f"{what} must be a scalar, {channels} value(s), or shaped (steps, {channels}) to look "
            f"ahead, but has shape {np.shape(given)}."
        )
    as_finite(rows[readings:], what)
    key = rows.tobytes() if len(rows) == 1 else None
    return last if key is not None and key == last.key else schedule(rows, times, key)
