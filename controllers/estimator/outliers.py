"""Which readings to believe: missing values, outliers and true jumps, channel by channel."""

from math import inf, nan, sqrt
from typing import NamedTuple

GATE = 8.0  # standard deviations of the innovation; real noise has heavy tails
CONFIRMATIONS = 3  # two equal glitches in a row are common
FADING = 0.9  # of the memory of large innovations, per sample
# In the log's standard deviations: the largest jump that needs no sign of life, the furthest
# first reading that needs no confirmation, and the largest jump of all.
NEAR, FAR, IMPOSSIBLE = 10.0, 1e3, 1e9
ABSURD = 1e100  # a reading beyond this is a fault code, and would overflow when squared


class Channel(NamedTuple):
    """What the estimator remembers of one sensor.

    Attributes:
        missed: How many readings in a row were set aside.
        recent: The size of recent innovations; infinite before the first reading.
        outlier, agreeing: The last outlier, and how many in a row have agreed with it.
    """

    missed: int = 0
    recent: float = inf
    outlier: float = nan
    agreeing: int = 0


def screen(
    channel: Channel, reading: float, error: float, gate: float, scale: float
) -> tuple[Channel, bool]:
    """The channel after this reading, and whether that is its first or a true jump.

    An outlier is further from its prediction than the `gate` plus four times the recent
    innovations. Three that agree are a true jump. A fault code repeats exactly, so a large jump
    must also show that it varies.

    Args:
        scale: The log's standard deviation; infinite, like the gate, to believe every number.
    """
    missed, recent, outlier, agreeing = channel
    size, allowed = abs(error), gate + 4 * recent
    if missed:  # the plant may have wandered, but a fault code must not come into range
        allowed *= min(sqrt(1 + missed), CONFIRMATIONS)
    if size <= allowed and size < ABSURD and recent < inf:
        return Channel(0, max(size, FADING * recent), nan, 0), False
    if size < min(ABSURD, IMPOSSIBLE * scale):
        change = abs(reading - outlier)
        agreeing = min(agreeing + 1, CONFIRMATIONS) if change <= gate + size / 2 else 1
        confirmed = agreeing == CONFIRMATIONS and (change > 0 or size < NEAR * scale)
        if confirmed or (recent == inf and size < FAR * scale):
            return Channel(0, scale if scale < inf else 0.0), True
        outlier = reading
    return Channel(missed + 1, recent, outlier, agreeing), False
