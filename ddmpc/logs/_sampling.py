"""Tell jitter from gaps, and estimate the time between samples."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ddmpc.arguments import Array

# Rows on either side of an odd step that show whether the clock has shifted for good.
_WINDOW = 7
# Steps averaged to see a change of rate through the jitter.
_BLOCK = 25


@dataclass(frozen=True)
class Sampling:
    """How a log was sampled.

    Attributes:
        step: The mean time between samples, in the unit of the stamps.
        jumps: For each pair of consecutive rows, whether they are not consecutive samples.
        shared: Whether the stamps are coarser than the sampling, so that rows share them.
        uneven: Whether the other steps vary by more than jitter explains.
    """

    step: float
    jumps: NDArray[np.bool_]
    shared: bool = False
    uneven: bool = False


def analyse(times: Array) -> Sampling:
    """The sampling of `times`, which are finite and mostly rise."""
    steps = np.diff(times)
    typical = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    repeats = np.count_nonzero(steps == 0)
    if repeats >= max(3, 0.05 * len(steps)):
        return _coarse(steps, typical)
    jumps = _jumps(times, typical)
    if jumps.any() and not jumps.all():  # Under heavy jitter the mean is nearer than the median.
        jumps = _jumps(times, float(steps[~jumps].mean()))
    regular = steps[~jumps]
    step = float(regular.mean())
    blocks = regular[: len(regular) // _BLOCK * _BLOCK].reshape(-1, _BLOCK).mean(axis=1)
    drifts = len(blocks) > 1 and np.ptp(np.quantile(blocks, [0.02, 0.98])) > 0.15 * step
    return Sampling(step, jumps, uneven=bool(drifts or regular.std() > 0.28 * step))


def _jumps(times: Array, step: float) -> NDArray[np.bool_]:
    """Steps that are off by over half a sample, unless the next stamps are back on schedule."""
    steps = np.diff(times)
    odd = np.flatnonzero(np.abs(steps - step) > 0.501 * step)
    lag = np.pad(times - times[0] - step * np.arange(len(times)), _WINDOW - 1, mode="edge")
    windows = sliding_window_view(lag, _WINDOW)
    shift = np.median(windows[odd + _WINDOW], axis=1) - np.median(windows[odd], axis=1)
    late_stamp = (np.abs(shift) < step / 2) & (steps[odd] > 0) & (steps[odd] < 1.95 * step)
    jumps = np.zeros(len(steps), dtype=bool)
    jumps[odd[~late_stamp]] = True
    return jumps


def _coarse(steps: Array, tick: float) -> Sampling:
    """The sampling of rows that share stamps, from the number of rows under each stamp."""
    jumps = (steps < 0) | (steps > 1.5 * tick)
    edges = np.flatnonzero(steps)
    counts = np.diff(edges)
    whole = ~jumps[edges[:-1]] & ~jumps[edges[1:]]
    if not whole.any():
        return Sampling(np.nan, jumps, shared=True)
    rate = float(np.median(counts[whole]))
    if np.mean(counts[whole] == rate) < 0.8:
        rate = float(counts[whole].mean())
    excess = np.where(whole, counts - rate, 0)
    # Jitter moves a row to the neighbouring stamp; a lost row is not made up for.
    nearby = np.convolve(excess, np.ones(5))[2:-2]
    short = (excess <= -1) & (nearby <= -1)
    # Which row of a short stamp is lost is unknown, so none of them is joined to another.
    for start, stop in zip(edges[:-1][short], edges[1:][short], strict=True):
        jumps[start : stop + 1] = True
    kept = whole & ~short
    return Sampling(float(steps[edges[1:]][kept].sum() / counts[kept].sum()), jumps, shared=True)
