"""The measured disturbances as the plan sees them: screened, and averaged along the tail."""

from dataclasses import dataclass
from math import nan

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.step.sensors import Sensor, screen

# What instruments and PLCs send in place of a reading.
FAULT_CODES = -99999, -32768, -32767, -9999, -999.9, -999, 999, 999.9, 9999, 32767, 65535, 99999
POSSIBLE = 100.0  # of the log's deviations; a gain is not known well enough for any larger jump
RECURRING = 3  # crossings of its mean: a step has one, and a pulse two


@dataclass(frozen=True)
class Possible:
    """What the reading of each measured disturbance can be.

    Attributes:
        jumps: The largest that is believed at once: to zero, as at a trip, and `POSSIBLE` beyond.
        codes: `FAULT_CODES`, with a column for each disturbance.
    """

    jumps: list[float]
    codes: Array


def screen_forecast(
    estimator: Estimator, possible: Possible, last: list[Sensor], previous: Array, forecast: Array
) -> tuple[list[Sensor], Array]:
    """The sensors of the measured disturbances, and the forecast to plan with.

    Nothing predicts a disturbance, so its reading is believed unless it is missing, jumps further
    than is `possible`, or jumps out of its usual range onto a fault code. Then it keeps its
    `previous` value along the whole forecast. That may last for any time, since the estimated load
    makes up for what is missed.

    Args:
        forecast: Shaped (times, disturbances) and flattened. Its first row is the reading.
    """
    count = len(last)
    readings, scales = forecast[:count], estimator.scales[-count:]
    jumps = readings - previous
    if np.count_nonzero(possible.codes == readings):
        unusual = np.abs(jumps) > np.array(estimator.gates[-count:])
        jumps = np.where((possible.codes == readings).any(axis=0) & unusual, nan, jumps)
    sensors = [
        screen(sensor, reading, jump, gate, scale)
        for sensor, reading, jump, gate, scale in zip(
            last, readings.tolist(), jumps.tolist(), possible.jumps, scales, strict=True
        )
    ]
    missed = [sensor.missed for sensor in sensors]
    if any(missed):
        return sensors, np.where(np.array(missed), previous, forecast.reshape(-1, count)).ravel()
    return sensors, forecast


def forecast_means(problem: Problem, table: Array, rows: int) -> Array:
    """A forecast at the plan's times, flattened: the reading, and then the mean around each time.

    So an event that is shorter than the gaps of the tail counts with its true size. Beyond its end
    a forecast keeps its last row. But one that has kept crossing its own mean, such as of draws or
    of the weather, is taken to go on about that mean.

    Args:
        table: A row for each step of the plan. The first `rows` were given, and the last is held.
    """
    if rows == 1:
        return table[problem.signals.times].ravel()
    ahead = np.concatenate((np.zeros(table[:1].shape), table[1:]))  # the reading may be NaN
    if problem.signals.horizon < rows < len(table):
        steps = np.arange(len(table))[:, None]
        given = (steps > 0) & (steps < rows)
        mean = np.where(given, ahead, 0.0).sum(axis=0) / (rows - 1)
        above = ahead[1:] > mean
        recurs = (above[1:] != above[:-1]).sum(axis=0) >= RECURRING
        ahead = np.where(recurs & (steps >= rows), mean, ahead)
    return np.concatenate((table[:1], problem.averaging[1:].dot(ahead))).ravel()
