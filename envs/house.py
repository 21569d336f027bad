"""A house with a heat pump, day-ahead prices and a comfort band."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, frozen
from ddmpc.envs.disturbances import Weather
from ddmpc.envs.lti import LTIEnv

_HOURS, _DAY, _DAYS = 0.5, 48, 60  # a sample; samples in a day; days that the schedules cover
_CAPACITIES = np.array([1.5, 4.0, 12.0])  # kWh/K of the air and furniture, the floor and the walls
_FLOOR, _WALLS, _AIRING, _INSULATION = 1.0, 1.2, 0.1, 0.12  # kW/K
_COP, _POWER = 3.2, 3.0  # heat per unit of electricity, and the most of that in kW
_DISCOMFORT = 1.0  # euros for each kelvin and hour outside the band


class House(LTIEnv):
    """A floor-heated house in winter, sampled every half hour from midnight on.

    The action is the heat pump's electric power in kW, and the observation the room's temperature
    in °C. The outdoor temperature and the sun's heat in kW are measured disturbances, with an exact
    forecast. The reward is minus the bill, and a euro for each kelvin-hour outside the band. The
    numbers are typical, and not those of a real house or market.

    Args:
        settings: Keywords of `LTIEnv`, in place of the house's own.

    Attributes:
        price: The euros that one kW costs for each step of 60 days, with a morning and an evening
            peak whose heights change daily.
        comfort: (low, high) for each step: 20 to 23 °C from 7 to 22 h, and from 17 °C at night.
    """

    def __init__(self, **settings: Any) -> None:
        losses = np.array(
            [
                [-_FLOOR - _WALLS - _AIRING, _FLOOR, _WALLS, 0, _AIRING, 1],
                [_FLOOR, -_FLOOR, 0, _COP, 0, 0],
                [_WALLS, 0, -_WALLS - _INSULATION, 0, _INSULATION, 0],
            ]
        )
        rates = np.pad(losses / _CAPACITIES[:, None], ((0, 3), (0, 0)))
        A, B = np.hsplit(scipy.linalg.expm(_HOURS * rates)[:3], 2)
        own: dict[str, Any] = {
            "noise_std": 0.05,
            "initial_state": [21.0, 25.0, 19.4],
            "u_bounds": (0, _POWER),
            "measured_disturbance": _Winter(),
            "forecast": 4 * _DAY,
            "sample_time": 3600 * _HOURS,
            "input_names": ("heat pump", "outdoor", "sun"),
            "output_names": ("room",),
        }
        super().__init__(A, B, [1, 0, 0], **(own | settings))
        hour = np.arange(_DAYS * _DAY) * _HOURS % 24
        heights = np.random.default_rng(0).uniform(0.5, 1.5, (2, _DAYS)).repeat(_DAY, axis=1)
        peaks = np.exp(-(((np.floor(hour) - [[8], [18]]) / 2.5) ** 2)) * heights
        self.price: Array = frozen(_HOURS * (0.18 + [0.15, 0.25] @ peaks))
        low = np.where((hour >= 7) & (hour < 22), 20.0, 17.0)
        self.comfort: tuple[Array, Array] = frozen(low), frozen(np.full_like(low, 23.0))

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Run the heat pump at this power for half an hour."""
        now = self._step % len(self.price)
        y, _, terminated, truncated, info = super().step(action)
        power = np.clip(np.ravel(action), self.action_space.low, self.action_space.high)[0]
        (room,), (low, high) = info["y_true"], (s[(now + 1) % len(s)] for s in self.comfort)
        cost = self.price[now] * power + _DISCOMFORT * _HOURS * max(low - room, room - high, 0)
        return y, -float(cost), terminated, truncated, info


class _Winter:
    """The outdoor temperature, and the sun through the windows under each day's clouds."""

    def draw(self, rng: np.random.Generator) -> Callable[[int], list[float]]:
        weather = Weather(mean=2.0, daily_swing=3.0, drift_std=2.5, drift_pole=0.99).draw(rng)
        clearness = rng.uniform(0.1, 1, _DAYS)

        def at(step: int) -> list[float]:
            height = np.cos(np.pi * (step * _HOURS - 12) / 12) - 0.5
            return [weather(step * _HOURS), 4 * max(height, 0) * clearness[step // _DAY % _DAYS]]

        return at
