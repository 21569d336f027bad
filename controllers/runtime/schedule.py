"""Signals that are known ahead: references, disturbance forecasts, prices and output limits."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array, as_array, as_finite, with_missing
from ddmpc.controllers.design import Design
from ddmpc.controllers.labels import by_name
from ddmpc.errors import SettingError, warn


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
    rows = as_rows(given, names, what)
    as_finite(rows[readings:], what)
    key = rows.tobytes() if len(rows) == 1 else None
    return last if key is not None and key == last.key else schedule(rows, times, key)


class Rules(NamedTuple):
    """The schedules that stand in for options, each from the next step on, with its last row held.

    Attributes:
        prices: Of the chosen inputs.
        bounds: (high, −low) of the outputs, side by side.
    """

    prices: Array | None = None
    bounds: Array | None = None

    def given(self, price: Any, y_bounds: Any, design: Design) -> "Rules":
        """These, with those that are given to `act` in their place."""
        prices, bounds = self
        if price is not None:
            prices = as_finite(as_rows(price, design.inputs.names, "price"), "price")
        if y_bounds is not None:
            bounds = _bounds(y_bounds, design.dynamics.output_names)
            if self.bounds is None:
                _check_lifted(bounds, design)
        return Rules(prices, bounds)

    def without(self, options: Container[str]) -> "Rules":
        """These, less those for options that are assigned."""
        each = zip(("price", "y_bounds"), self, strict=True)
        return Rules(*(None if name in options else rows for name, rows in each))

    def rest(self) -> "Rules":
        """What is left a step later."""
        return Rules(*(rows if rows is None or len(rows) == 1 else rows[1:] for rows in self))


NO_RULES = Rules()


def as_rows(given: Any, names: tuple[str, ...], what: str) -> Array:
    """A scalar, one value per channel or rows of those, shaped (steps, channels)."""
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
    return rows


def _bounds(given: Any, names: tuple[str, ...]) -> Array:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise SettingError("y_bounds must be a pair (low, high); each side may be a schedule.")
    low, high = (
        as_rows(with_missing(by_name(side, names, "y_bounds"), missing), names, "y_bounds")
        for side, missing in zip(given, (-np.inf, np.inf), strict=True)
    )
    if len(low) != len(high):
        steps = np.arange(max(len(low), len(high)))
        low, high = (side.take(steps, axis=0, mode="clip") for side in (low, high))
    rows = np.concatenate([high, -low], axis=1)
    if not (rows.min() > -np.inf and (low <= high).all()):
        step, i = np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))[0]
        raise SettingError(
            f"y_bounds leave {names[i]!r} no value at row {step}: low is {low[step, i]:g} and high "
            f"is {high[step, i]:g}. Give (low, high), with None or infinity for no limit."
        )
    return rows


def _check_lifted(rows: Array, design: Design) -> None:
    """Warn if a schedule of one limit leaves out another that the setting has."""
    names, standing = design.dynamics.output_names, design.outputs.levels[:, : rows.shape[1]]
    scheduled = np.isfinite(rows).any(axis=0)
    lifted = np.isfinite(standing).any(axis=0) & ~scheduled
    if lifted.any() and scheduled.any():
        side, i = divmod(int(lifted.argmax()), len(names))
        warn(
            f"The schedule stands in for all of y_bounds, and so lifts the "
            f"{('upper', 'lower')[side]} limit of {names[i]!r}. Give that limit in the schedule "
            "too, or assign y_bounds without it."
        )
