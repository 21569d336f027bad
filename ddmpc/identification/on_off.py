"""Whether an input with two levels is switched by an output, as by a thermostat.

Such a law has no linear trace on a quiet sensor. But each run at one level ends when the output
first passes a threshold, which is the same as in the run before unless the set point has moved.
A thermostat with a sensor of its own shows no sharp threshold, and may cycle like a timer. It gives
itself away when a disturbance, such as an open door, breaks that rhythm.
"""

from itertools import pairwise, product
from math import comb

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from ddmpc.arguments import Array
from ddmpc.identification.lags import EXACT, Lags, Mask, robust_std

_AT_A_LEVEL = 0.1  # of an input's range, since it may be logged with noise
_ON_TIME = 0.1  # of a run's length, since the thermostat may have a sensor of its own
_MOSTLY = 0.75  # the rest is left for set-point steps and manual switching
_FEWEST_RUNS, _MOST_RUNS = 8, 400
_DISTURBED = 6  # standard deviations of the one-step error, which Gaussian noise does not reach
_SIGNIFICANCE = 0.002


def thermostat_switches(lags: Lags, k: int, feedthrough: bool, errors: Array) -> Mask:
    """The rows at which an output switches input `k`; none if it is not under on/off control.

    Args:
        feedthrough: The outputs of a switch's own row show its effect, so are not its cause.
        errors: The one-step errors of the outputs, shaped (row, output).
    """
    u, switches = lags.u[:, :2, k], np.zeros(len(lags), dtype=bool)
    # The levels are the usual values on either side of the mean, as a motor draws more to start.
    sides = u[:, 0] > u[:, 0].mean()
    if sides.all() or not sides.any():
        return switches
    low, high = np.median(u[~sides, 0]), np.median(u[sides, 0])
    middle, span = (low + high) / 2, high - low
    on = u > middle
    rows = np.flatnonzero(on[:, 0] != on[:, 1])
    whole = [(a, b) for a, b in pairwise(rows) if lags.rows[b] - lags.rows[a] == b - a]
    at_a_level = np.mean(np.abs(np.abs(u - middle) - span / 2) < _AT_A_LEVEL * span)
    if at_a_level < _MOSTLY or len(whole) < _FEWEST_RUNS or _on_a_clock(lags, rows):
        return switches
    runs = [[(a, b) for a, b in whole[:_MOST_RUNS] if on[a, 0] == level] for level in (False, True)]
    # The law may act on the output of its own row or of the one before, and heat or cool.
    readings = lags.y[:, int(feedthrough) : 2].reshape(len(lags), -1).T
    switches[rows] = _yields_to_disturbances(np.array(whole), on[:, 0], errors) or any(
        _ends_at_a_threshold([[s * y[a + 1 : b + 1] for a, b in runs[s == sign]] for s in (-1, 1)])
        for y, sign in product(readings, (-1, 1))
    )
    return switches


def _on_a_clock(lags: Lags, switches: NDArray[np.intp]) -> bool:
    """Whether the switches keep to a steady or a sweeping rate, to within a row.

    A loop with no noise and no load does so too, and its log is the same as a square wave's.
    """
    piece = lags.rows[switches] - switches  # the same for rows with no gap between them
    times = switches[piece == np.bincount(piece).argmax()][::2]
    if len(times) < _FEWEST_RUNS // 2:
        return False
    phase = np.polynomial.Polynomial.fit(times, np.arange(len(times)), 2)
    return bool(np.all(np.abs(phase(times) - np.arange(len(times))) < phase.deriv()(times)))


def _yields_to_disturbances(runs: NDArray[np.intp], on: Mask, errors: Array) -> bool:
    """Whether runs break their rhythm just where an output is disturbed: Fisher's exact test.

    A change of rhythm surprises a model too, but only afterwards. So a disturbance counts only
    before its run is due to end, and a run only after two regular ones.

    Args:
        runs: The first row of each run, and of the next.
    """
    starts, lengths = runs[:, 0], runs[:, 1] - runs[:, 0]
    due = lengths.copy()
    for level in (on[starts], ~on[starts]):
        due[level] = median_filter(lengths[level], 7, mode="mirror")
    odd = np.abs(lengths - due) > 1 + _ON_TIME * due
    large = (np.abs(errors) > _DISTURBED * np.maximum(robust_std(errors), EXACT)).any(axis=1)
    seen = np.cumsum(large)
    disturbed = seen[starts + np.minimum(lengths, due) - 1] > seen[starts]
    counted = np.flatnonzero(~odd[:-2] & ~odd[1:-1]) + 2
    odd, disturbed = odd[counted], disturbed[counted]
    total, odds, hit, both = map(
        int, (len(odd), odd.sum(), disturbed.sum(), (odd & disturbed).sum())
    )
    ways = sum(comb(odds, n) * comb(total - odds, hit - n) for n in range(both, min(odds, hit) + 1))
    return ways / comb(total, hit) < _SIGNIFICANCE


def _ends_at_a_threshold(levels: list[list[Array]]) -> bool:
    """Whether a threshold tells when runs end, and does so far better than a timer.

    Args:
        levels: For each level, the output along each run, signed to rise toward the switch.
    """
    pairs = [pair for runs in levels for pair in pairwise(runs)]
    late = np.array([max(_overrun(p, q), _overrun(q, p)) for p, q in pairs])
    lengths = np.array([(len(p), len(q)) for p, q in pairs])
    on_time = late <= _ON_TIME * lengths.min(axis=1)
    timer = np.ptp(lengths, axis=1)
    return bool(on_time.mean() > _MOSTLY and 4 * late[on_time].sum() < timer[on_time].sum())


def _overrun(run: Array, other: Array) -> int:
    """For how many rows `run` went on after it had reached the highest level that both reach."""
    return len(run) - 1 - int(np.argmax(run >= min(run.max(), other.max())))
