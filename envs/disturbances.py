"""Measured disturbances and their forecasts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from ddmpc.arguments import Array, as_count, as_finite
from ddmpc.simulation.schedule import Schedule, Signal


@runtime_checkable
class RandomSignal(Protocol):
    """A signal that is drawn anew for each episode."""

    def draw(self, rng: np.random.Generator) -> Signal:
        """One realisation. If it is a function, it is called with k = 0, 1, 2, ... in turn."""


class Forecast:
    """A window of `length` rows that slides over a signal, from the present step on."""

    def __init__(self, signal: Signal | RandomSignal, length: int) -> None:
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
        self.rows = np.vstack([self.rows[1:], self._schedule.at(self._next)])
        self._next += 1

    def _draw(self, rng: np.random.Generator) -> Signal:
        return self._signal.draw(rng) if isinstance(self._signal, RandomSignal) else self._signal


@dataclass(frozen=True)
class Weather:
    """Hourly outdoor temperature in °C: a daily cycle plus a first-order random drift."""

    mean: float = 10.0
    daily_swing: float = 4.0
    drift_std: float = 2.0
    drift_pole: float = 0.9

    def draw(self, rng: np.random.Generator) -> Callable[[int], float]:
        """One spell of weather, starting at midnight."""
        return _Spell(self, rng, self.drift_std * rng.standard_normal())


@dataclass
class _Spell:
    weather: Weather
    rng: np.random.Generator
    drift: float

    def __call__(self, hour: int) -> float:
        weather, pole = self.weather, self.weather.drift_pole
        shock = weather.drift_std * np.sqrt(1 - pole**2) * self.rng.standard_normal()
        self.drift = pole * self.drift + shock
        return weather.mean + weather.daily_swing * np.cos(np.pi * (hour - 15) / 12) + self.drift
