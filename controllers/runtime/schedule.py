"""Signals that are known ahead: references, disturbance forecasts, prices and output limits."""

from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array, as_array, as_finite, with_missing
from ddmpc.controllers.design import Design
from ddmpc.controllers.labels import by_name
from ddmpc.controllers.step.forecast import forecast_means
from ddmpc.controllers.step.settings import constant_from
from ddmpc.errors import SettingError

NOT_GIVEN = b"not given"  # the key of what stands in for a reference or a forecast


class Lookahead(NamedTuple):
    """A signal from now on.

    Attributes:
        rows: One for each step to come. The last is held.
        preview: Its values at the `times` that the plan looks at, flattened.
        key: The bytes of a constant as it was given, by which it is recognised when given again.
        constant_from: The first of the `times` from which it stays as it is, for at least two.
        measured: Whether it is a forecast of disturbances. Then the first row is a reading, and the
            preview has means.
    """

    rows: Array
    preview: Array
    key: bytes | None
    constant_from: int
    measured: bool = False


def schedule(
    rows: Array, design: Design, key: bytes | None = None, measured: bool = False
) -> Lookahead:
    """The schedule of these rows."""
    if measured and len(rows) > 1:
        table = rows.take(np.arange(design.signals.length), axis=0, mode="clip")
        return Lookahead(rows, forecast_means(design.problem, table, len(rows)), key, 0, True)
    preview = rows.take(design.signals.times, axis=0, mode="clip")
    firsts = constant_from(preview, design.problem.time_after_time) if len(rows) > 1 else ()
    return Lookahead(rows, preview.ravel(), key, int(max(firsts, default=0)), measured)


def later(last: Lookahead, steps: int, design: Design) -> Lookahead:
    """What is left of a schedule after this many steps."""
    if len(last.rows) == 1:
        return last
    return schedule(_after(last.rows, steps), design, None, last.measured)


def following(
    last: Lookahead,
    given: Any,
    design: Design,
    names: tuple[str, ...],
    what: str,
    measured: bool = False,
) -> Lookahead:
    """The schedule for this step: the one `given`, or if that is None the rest of the `last`.

    `given` is a scalar, one value per channel, or rows of those. If it is `measured`, its first
    row comes from sensors, and may have missing values.
    """
    if given is None:
        return later(last, 1, design)
    plain = type(given) is np.ndarray and given.shape == (len(names),) and given.dtype == float
    if plain and given.tobytes() == last.key:
        return last
    rows = as_rows(given, names, what)
    as_finite(rows[int(measured) :], what)
    key = rows.tobytes() if len(rows) == 1 else None
    return last if key is not None and key == last.key else schedule(rows, design, key, measured)


class Rules(NamedTuple):
    """The schedules that stand in for options, each from the next step on, with its last row held.

    Attributes:
        prices: Of the chosen inputs.
        bounds: (high, −low) of the outputs, side by side.
        tightened: One such row, which holds on top of that schedule or of the option.
    """

    prices: Array | None = None
    bounds: Array | None = None
    tightened: Array | None = None

    def given(self, price: Any, y_bounds: Any, design: Design) -> "Rules":
        """These, with those that are given to `act` in their place.

        Where the schedule has no limit, the standing one holds.
        """
        prices, bounds, tightened = self
        if price is not None:
            prices = as_finite(as_rows(price, design.inputs.names, "price"), "price")
        if y_bounds is not None:
            names = design.dynamics.output_names
            bounds = bound_rows(y_bounds, names, _standing(design).min(axis=0))
        return Rules(prices, bounds, tightened)

    def in_force(self, design: Design) -> tuple[Array | None, Array | None]:
        """The prices and the bounds to plan with; None where the option holds as it is."""
        if self.tightened is None:
            return self.prices, self.bounds
        rows = _standing(design) if self.bounds is None else self.bounds[: design.signals.length]
        opposite = np.roll(rows, rows.shape[1] // 2, axis=1)  # no limit is pushed past this
        return self.prices, np.minimum(rows, np.maximum(self.tightened, -opposite))

    def without(self, options: Container[str]) -> "Rules":
        """These, less those for options that are assigned."""
        return self._replace(
            prices=None if "price" in options else self.prices,
            bounds=None if "y_bounds" in options else self.bounds,
        )

    def rest(self, steps: int = 1) -> "Rules":
        """What is left this many steps later."""
        if all(rows is None for rows in self):
            return NO_RULES
        return Rules(*(None if rows is None else _after(rows, steps) for rows in self))

    def as_far_as(self, other: "Rules") -> "Rules":
        """These, with each schedule moved on to where `other` stands, if that is the same one."""

        def moved(own: Array | None, rest: Array | None) -> Array | None:
            same = own is not None and rest is not None and np.array_equal(own[-len(rest) :], rest)
            return rest if same else own

        return self._replace(
            prices=moved(self.prices, other.prices), bounds=moved(self.bounds, other.bounds)
        )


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


def bound_rows(given: Any, names: tuple[str, ...], standing: Array | float = np.inf) -> Array:
    """(low, high) as rows of (high, −low), with the `standing` row where they have no limit."""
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
    rows = np.where(rows == np.inf, standing, rows)
    high, low = rows[:, : len(names)], -rows[:, len(names) :]
    if not (rows.min() > -np.inf and (low <= high).all()):
        step, i = np.argwhere(~((low <= high) & (low < np.inf) & (high > -np.inf)))[0]
        raise SettingError(
            f"y_bounds leave {names[i]!r} no value at row {step}: low is {low[step, i]:g} and high "
            f"is {high[step, i]:g}. Give (low, high). Where a side is None or infinite, the "
            "controller's own y_bounds hold."
        )
    return rows


def _standing(design: Design) -> Array:
    """The option `y_bounds`, as rows of (high, −low)."""
    low, high = design.options.y_bounds
    return np.atleast_2d(np.concatenate([high, -low], axis=-1))


def _after(rows: Array, steps: int) -> Array:
    return rows[min(steps, len(rows) - 1) :]
