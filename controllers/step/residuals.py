"""The statistics of the monitor's window: readings and innovations, sensor by sensor."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.step.primitives import Counts, Mask

BLOCK, WINDOW = 10, 40  # samples between two looks, and those in which a swing is looked for
HALF = WINDOW // 2


class Residuals(NamedTuple):
    """What the window says of each sensor. "The block" is its last `BLOCK` samples.

    Attributes:
        seen: Whether the block has a reading.
        repeats, still: Whether any of its readings equals the one before, and whether all do.
        reading, height: The mean reading in the block, and the range of those in the window.
        misses, jumps: How many of the block's innovations are outliers at 95%, and how many of
            their changes from one sample to the next.
        bias, power: The mean and the mean square of the block's innovations.
        regularity: Their largest autocorrelation in the window, at lags of one to four samples.
        lasting: The share of their variance that lies in the later half of the window.
    """

    seen: Mask
    repeats: Mask
    still: Mask
    reading: Array
    height: Array
    misses: Counts
    jumps: Counts
    bias: Array
    power: Array
    regularity: Array
    lasting: Array


def residuals(readings: Array, innovations: Array, last_reading: Array, miss: float) -> Residuals:
    """The statistics of a window, whose arrays are shaped (samples, sensors).

    Args:
        readings: NaN where set aside.
        innovations: In their standard deviations; zero where set aside.
        last_reading: The mean in the block before, which stands in if this one has none.
        miss: The size from which an innovation is an outlier.
    """
    missing, block = np.isnan(readings), readings[-BLOCK:]
    count = BLOCK - missing[-BLOCK:].sum(axis=0)
    divisor = np.maximum(count, 1)
    mean = np.where(missing[-BLOCK:], 0.0, block).sum(axis=0) / divisor
    reading = np.where(count > 0, mean, last_reading)
    highs, lows = np.where(missing, -inf, readings), np.where(missing, inf, readings)
    equal = highs[-BLOCK:].max(axis=0) == lows[-BLOCK:].min(axis=0)

    e, before = innovations[-BLOCK:], innovations[-BLOCK - 1 : -1]
    s = (innovations - innovations.sum(axis=0) / WINDOW).T
    energy = np.maximum(np.vecdot(s, s), 1.0)
    lag_1, lag_2 = np.vecdot(s[:, 1:], s[:, :-1]), np.vecdot(s[:, 2:], s[:, :-2])
    lag_3, lag_4 = np.vecdot(s[:, 3:], s[:, :-3]), np.vecdot(s[:, 4:], s[:, :-4])
    products = np.concatenate((lag_1, lag_2, lag_3, lag_4)).reshape(4, -1)
    return Residuals(
        seen=count > 0,
        repeats=(block == readings[-BLOCK - 1 : -1]).any(axis=0),
        still=equal & ((count > 1) | (reading == last_reading)),
        reading=reading,
        height=highs.max(axis=0) - lows.min(axis=0),
        misses=(np.abs(e) > miss).sum(axis=0),
        jumps=(np.abs(e - before) > sqrt(2) * miss).sum(axis=0),
        bias=e.sum(axis=0) / np.sqrt(BLOCK * divisor),
        power=(e * e).sum(axis=0) / divisor,
        regularity=np.abs(products).max(axis=0) / energy,
        lasting=np.vecdot(s[:, HALF:], s[:, HALF:]) / energy,
    )
