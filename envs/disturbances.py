"""Measured disturbances and their forecasts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ddmpc.arguments import Array, as_count, as_finite
from ddmpc.simulation.schedule import Schedule, Signal


class Forecast:
    """A window of `length` rows that slides over a signal, from the present step on.

    The signal is a `Signal`, or an object whose `draw(rng)` returns one for each episode. A
    function is called with k = 0, 1, 2, ... in turn.
    """

    def __init__(self, signal: Any, length: int) -> None:
        self._signal, self._length = signal, as_count(length, "forecast")
        sample = self._draw(np.random.default_rng(0))
        values = as_finite([sample(0)] if callable(sample) else sample, "measured_disturbance")
        self.channels = values.shape[1] if values.ndim > 1 else 1
        self.restart(np.random.default_rng(0))

    def restart(self, rng: np.random.Generator) -> None:
        """Go back to step 0, of a new realisation if the signal is random."""
        self._schedule = Schedule(self._draw(rng), self.channels, "measured_disturbance")
        self.rows: Array = self._schedule.rows(0, self._length)
        self._next = self._length

    def advance(self) -> None:
        """Move on by one step."""
        self.rows = np.concatenate([self.rows[1:], self._schedule.at(self._next)[None]])
        self._next += 1

    def _draw(self, rng: np.random.Generator) -> Signal:
        return self._signal.draw(rng) if hasattr(self._signal, "draw") else self._signal


@dataclass
class Weather:
    """Hourly outdoor temperature in °C: a daily cycle plus a first-order random drift."""

    mean: float = 10.0
    daily_swing: float = 4.0
    drift_std: float = 2.0
    drift_pole: float = 0.9
    _rng: Any = field(default=None, repr=False)
    _drift: float = field(default=0.0, repr=False)

    def draw(self, rng: np.random.Generator) -> Callable[[float], float]:
        """One spell of weather, starting at midnight."""
        return replace(self, _rng=rng, _drift=self.drift_std * rng.standard_normal())._at

    def _at(self, hour: float) -> float:
        shock = self.drift_std * np.sqrt(1 - self.drift_pole**2) * self._rng.standard_normal()
        self._drift = self.drift_pole * self._drift + shock
        return self.mean + self.daily_swing * np.cos(np.pi * (hour - 15) / 12) + self._drift
