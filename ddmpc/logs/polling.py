"""The times at which a sensor was read but not stored, as when it is stored only on change."""

import numpy as np

from ddmpc.arguments import Array

_NEARLY_ALL = 0.9
_ENOUGH = 20  # Steps, of which nearly all fit a wrong period with a chance of under 10⁻⁵.
_ON_TIME = 0.2  # Of a period.
_FEW_PERIODS = 10  # Over more, the error of a first estimate of the period would add up.
_OUTAGE = 10  # Times as long as 99% of the pauses: the logger was down, not the plant at rest.
_MOST_GROWTH = 100  # Times as many rows as were stored.


def with_skipped_polls(
    times: Array, values: Array, tags: list[Array], needed: list[Array]
) -> tuple[Array, float] | None:
    """The rising `times` of an output with those that it skipped, and the period of its polls.

    A skipped poll counts if the logger was running then: the output is stored on change, or some
    other tag was stored. The result is None if no poll counts, or if the times keep to no period.

    Args:
        values: What the output stored.
        tags: The rising times of every tag.
        needed: Those of the inputs that are not held, and without which a row is of no use.
    """
    steps = np.diff(times)
    if len(steps) < _ENOUGH or np.mean(steps > 0) < _NEARLY_ALL:
        return None
    if not (period := _period(steps[steps > 0])):
        return None
    polls = np.maximum(np.round(steps / period), 1)
    # Stamps that are merely rounded also skip a period, but never two.
    on_change = np.mean(polls > 1) > 1 - _NEARLY_ALL and np.sum(polls > 2) >= 3
    on_change &= np.mean(np.diff(values) != 0) > _NEARLY_ALL
    longest = _OUTAGE * np.quantile(polls, 0.99, method="lower") if on_change else 0
    # A longer pause is filled only as far as other tags have values.
    others = np.sort(np.concatenate(tags))
    polls[polls > np.maximum(longest, np.diff(np.searchsorted(others, times)) + 1)] = 1
    if polls.sum() > _MOST_GROWTH * len(times):
        return None
    count = np.append(0, np.cumsum(polls)).astype(int)
    every = np.interp(np.arange(count[-1] + 1), count, times)
    kept = np.append(np.repeat(polls <= longest, np.diff(count)), True)
    kept |= _has_value(others, every, period)
    for input_times in needed:
        kept &= _has_value(input_times, every, period)
    kept[count] = True
    return (every[kept], period) if kept.sum() > len(times) else None


def _period(steps: Array) -> float | None:
    """The longest period of which nearly all `steps` are whole multiples."""
    shortest = np.median(steps[steps < 1.5 * np.quantile(steps, 0.05)])
    # A quiet sensor may never change in two polls in a row.
    for period in (np.median(steps), *(shortest / np.arange(1, _FEW_PERIODS // 2))):
        short = steps[steps < (_FEW_PERIODS + 0.5) * period]
        polls = np.maximum(np.round(short / period), 1)
        on_time = np.abs(short / period - polls) < _ON_TIME
        if len(short) >= _ENOUGH and on_time.mean() >= _NEARLY_ALL:
            return float(short[on_time].sum() / polls[on_time].sum())
    return None


def _has_value(times: Array, at: Array, period: float) -> np.ndarray:
    """Whether one of the rising `times` lies within half a period of each time `at`."""
    return np.searchsorted(times, at + period / 2) > np.searchsorted(times, at - period / 2)
