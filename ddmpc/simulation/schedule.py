"""Values that may change from step to step: references and disturbances."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_finite, per_channel
from ddmpc.errors import SettingError

Signal: TypeAlias = ArrayLike | Callable[[int], ArrayLike]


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


def _table(signal: ArrayLike, channels: int, name: str, steps: int) -> Array:
    given = as_finite(signal, name)
    if given.shape in ((), (channels,), (1, channels)):
        return np.full((1, channels), given)
    table = given[:, None] if given.ndim == 1 else given
    if table.ndim != 2 or table.shape[1] != channels or len(table) < steps:
        length = f"{steps} or more" if steps > 1 else "time"
        transposed = given.ndim == 2 and len(given) == channels != given.shape[1]
        raise SettingError(
            f"{name} must be a scalar, {channels} value(s), one per channel, a schedule shaped "
            f"({length}, {channels}) or a function of the step, but has shape {given.shape}."
            + (" It looks transposed." if transposed else "")
        )
    return table
