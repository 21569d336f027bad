"""Values that may change from step to step: references, disturbances, prices and limits."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, as_array, as_finite, per_channel, with_missing
from ddmpc.errors import SettingError

Signal: TypeAlias = ArrayLike | Callable[[int], ArrayLike]
_AHEAD = 1000  # rows of a schedule that a controller is shown; more than any plan covers


class Schedule:
    """A signal looked up by step.

    It is a scalar, one value per channel, a (time, channel) table whose last row is held, or a
    function of the step. A table that is not constant must cover `steps` rows.
    """

    def __init__(self, signal: Signal, channels: int, name: str, steps: int = 1) -> None:
        self._channels, self._name = channels, name
        self._source = signal if callable(signal) else _table(signal, channels, name, steps)
        self.varies = callable(self._source) or bool((self._source != self._source[0]).any())
        self._constant = None if self.varies or callable(self._source) else self._source[0]
        self._zero = self._constant is not None and not self._constant.any()

    def at(self, step: int) -> Array:
        """The value at `step`, which must not be written to."""
        if self._constant is not None:
            return self._constant
        if callable(self._source):
            return per_channel(self._source(step), self._channels, f"{self._name}({step})")
        return self._source[min(step, len(self._source) - 1)]

    def added_to(self, values: Array, step: int) -> Array:
        """`values` plus the value at `step`."""
        return values if self._zero else values + self.at(step)

    def rows(self, start: int, count: int) -> Array:
        """The values at `count` steps from `start` on, shaped (count, channel)."""
        if callable(self._source):
            return np.array([self.at(step) for step in range(start, start + count)])
        return self._source.take(np.arange(start, start + count), axis=0, mode="clip")


class Rules:
    """The prices and the output limits of a run, as tables whose last row is held.

    Row k of `price` is for the input u_k, and row k of each side of `limits` for the output y_k.
    """

    def __init__(
        self, price: ArrayLike | None, limits: Bounds | None, shape: tuple[int, int, int]
    ) -> None:
        steps, n_u, n_y = shape
        self.price = None if price is None else _table(price, n_u, "price", steps)
        self.limits: tuple[Array, ...] | None = None
        if limits is not None:
            if not isinstance(limits, tuple | list) or len(limits) != 2:
                raise SettingError("limits must be a pair (low, high); each may be a schedule.")
            sides = map(with_missing, limits, (-np.inf, np.inf))
            tables = [_table(side, n_y, "limits", steps, as_array) for side in sides]
            low, high = self.limits = tuple(held(t, max(map(len, tables))) for t in tables)
            if not (low <= high).all():
                raise SettingError(
                    f"limits are crossed or NaN at row {np.argwhere(~(low <= high))[0, 0]}."
                )

    def keywords(self, step: int) -> dict[str, Any]:
        """What `act` is told at this step."""
        given: dict[str, Any] = {}
        if self.price is not None:
            given["price"] = _from(self.price, step)
        if self.limits is not None:
            given["y_bounds"] = tuple(_from(side, step + 1) for side in self.limits)
        return given


def held(table: Array, steps: int) -> Array:
    """The first `steps` rows of a table whose last row is held."""
    return table.take(np.arange(steps), axis=0, mode="clip")


def _from(table: Array, step: int) -> Array:
    return table[min(step, len(table) - 1) :][:_AHEAD].copy()


def _table(
    signal: ArrayLike, channels: int, name: str, steps: int, read: Callable[..., Array] = as_finite
) -> Array:
    given = read(signal, name)
    if given.shape in ((), (channels,), (1, channels)):
        return np.full((1, channels), given)
    table = given[:, None] if given.ndim == 1 else given
    if table.ndim != 2 or table.shape[1] != channels or len(table) < steps:
        length = f"{steps} or more" if steps > 1 else "time"
        function = "" if name in ("price", "limits") else " or a function of the step"
        transposed = given.ndim == 2 and len(given) == channels != given.shape[1]
        raise SettingError(
            f"{name} must be a scalar, {channels} value(s), one per channel, a schedule shaped "
            f"({length}, {channels}){function}, but has shape {given.shape}."
            + (" It looks transposed." if transposed else "")
        )
    return table
