"""Which readings to believe: missing values, outliers and true jumps, sensor by sensor."""

from math import inf, nan, sqrt
from typing import NamedTuple

from ddmpc.controllers.estimator.matrices import NEAR
from ddmpc.controllers.step.primitives import HUGE, MOST

CONFIRMATIONS = 3  # two equal glitches in a row are common
# Of the memory of large innovations, per sample. With none, a model that misses each large move has
# the true reading after it set aside.
FADING = 0.9
# In the log's standard deviations: the furthest first reading that needs no confirmation, and the
# largest jump of all.
FAR, IMPOSSIBLE = 1e3, 1e9


class Sensor(NamedTuple):
    """What is remembered of one sensor, in the units of its readings.

    Attributes:
        missed: How many readings in a row were set aside, as missing or as outliers.
        recent: The size of recent innovations; infinite before the first reading.
        outlier, agreeing: The last outlier, and how many in a row have agreed with it.
        jumped: Whether the last reading was the first, or was believed to be a true jump.
    """

    missed: int = 0
    recent: float = inf
    outlier: float = nan
    agreeing: int = 0
    jumped: bool = False


def screen(last: Sensor, reading: float, error: float, gate: float, scale: float) -> Sensor:
    """The sensor after this reading, which lies `error` from its prediction.

    An outlier is further off than the `gate` plus four times the recent innovations. Three that
    agree are a true jump. A fault code repeats exactly, so a large jump must also vary.

    Args:
        scale: The log's standard deviation; infinite, like the gate, to believe every number.
    """
    missed, recent, outlier, agreeing, _ = last
    size, allowed = abs(error), gate + 4 * recent
    if missed:  # the plant may have wandered, but a fault code must not come into range
        allowed *= min(sqrt(1 + missed), CONFIRMATIONS)
    if size <= allowed and size < HUGE and recent < inf:
        return Sensor(0, max(size, FADING * recent), nan, 0, False)
    if size < min(HUGE, IMPOSSIBLE * scale):
        change = abs(reading - outlier)
        agreeing = min(agreeing + 1, CONFIRMATIONS) if change <= gate + size / 2 else 1
        confirmed = agreeing == CONFIRMATIONS and (change > 0 or size < NEAR * scale)
        if confirmed or (recent == inf and size < FAR * scale):
            return Sensor(0, scale if scale < inf else 0.0, nan, 0, True)
        outlier = reading
    return Sensor(min(missed + 1, MOST), recent, outlier, agreeing, False)
