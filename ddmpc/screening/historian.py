"""What a historian or its link does to a signal: holding, interpolating and freezing it."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.identification.lags import EXACT, Mask, robust_std
from ddmpc.screening.residuals import RobustARX
from ddmpc.screening.wording import Rows

_ENOUGH_STORED = 15  # stored values, to speak of a rate
_NEARLY_ALL = 0.9
_UNUSUAL = 5  # times as long as 95% of the runs of one value; repeats by chance never are
_PARTS = 5  # of a stretch; a load that comes and goes disturbs at most four
_FAR = 0.2  # of an output's standard deviation


def find_storage(model: RobustARX, output: int) -> tuple[str, Rows] | None:
    """("held" or "interpolated", the stored rows) for an output that is not stored in each row.

    A plant can move in steps or ramps too, but then the model explains them to the last digit.
    """
    data = model.lags.data
    y, step = model.samples[:, data.n_inputs + output], model.resolution[output]
    slope = np.diff(y)
    bend = np.abs(np.diff(slope))
    # Values that were interpolated are often written with fewer digits than the signal needs.
    rounding = max(2.01 * step, 1e-3 * float(np.quantile(bend, 0.99)), EXACT)
    for kind, change, tolerance in (("held", np.abs(slope), 0.0), ("interpolated", bend, rounding)):
        stored = np.flatnonzero(change > tolerance) + 1
        within = np.diff(np.searchsorted(data.breaks, stored, side="right")) == 0
        gaps = np.diff(stored)[within]
        if len(gaps) < _ENOUGH_STORED or np.median(gaps) < 2:
            continue
        period = int(np.argmax(np.bincount(gaps)))
        clocked = period > 1 and np.mean(gaps % period == 0) > _NEARLY_ALL
        # A slow signal that is merely rounded also repeats, but then changes by a single step.
        large = np.median(change[stored - 1]) > 2.5 * max(step, tolerance)
        unexplained = robust_std(model.errors[stored, output], 0.5) > max(tolerance, EXACT)
        if unexplained and (large or (clocked and np.ptp(change[stored - 1]) > step / 2)):
            stored = _on_the_clock(stored, period) if clocked else stored
            # A coarse sensor bends visibly only at its jumps too, but curves in between.
            rows = np.arange(stored[0], stored[-1])
            on_line = np.abs(y[rows] - np.interp(rows, stored, y[stored])) <= tolerance
            if kind == "held" or on_line.mean() > _NEARLY_ALL:
                return kind, stored
    return None


def _on_the_clock(stored: Rows, period: int) -> Rows:
    """`stored`, and the rows at which the clock ticked between them but the value was the same."""
    ticks = [
        np.arange(a, b, period if (b - a) % period == 0 else b - a) for a, b in pairwise(stored)
    ]
    return np.concatenate([*ticks, stored[-1:]])


def long_runs(data: Trajectory) -> Iterator[tuple[int, range]]:
    """(channel, rows) wherever a channel, inputs first, keeps one value for unusually long."""
    for channel, signal in enumerate((*data.u.T, *data.y.T)):
        runs = _unusual_runs(np.diff(signal, prepend=np.inf) != 0, data.breaks)
        if runs and not (channel >= data.n_inputs and clipping_levels(signal)):
            yield from ((channel, run) for run in runs)


def _unusual_runs(changes: Mask, breaks: tuple[int, ...]) -> list[range]:
    """The unusually long stretches from one change, or break, to the next."""
    changes[[0, *breaks]] = True
    starts = np.flatnonzero(changes)
    lengths = np.diff(starts, append=len(changes))
    long = lengths >= _UNUSUAL * np.quantile(lengths, 0.95, method="lower")
    return list(map(range, starts[long], (starts + lengths)[long]))


def find_bridged(model: RobustARX) -> Mask:
    """The rows in which an outage was filled with a straight line, shaped like the outputs.

    The output's noise vanishes there, and yet the model errs no less. Along a real ramp it would.
    """
    data, bridged = model.lags.data, np.zeros(model.errors.shape, dtype=bool)
    for output, y in enumerate(model.samples[:, data.n_inputs :].T):
        rounding, noise = 2.01 * model.resolution[output] + EXACT, model.error_std[output]
        if noise < 2 * rounding:
            continue
        bends = np.abs(np.diff(y, 2, prepend=np.inf, append=np.inf)) > rounding
        for run in _unusual_runs(bends, data.breaks):
            line = y[run.start : run.stop + 1]
            if len(run) < 2 * _UNUSUAL or abs(line[-1] - line[0]) <= rounding:
                continue
            straight = np.ptp(line - np.linspace(line[0], line[-1], len(line))) <= rounding
            missed = np.sqrt(np.mean(model.errors[run, output] ** 2)) > noise / 2
            bridged[run[1:], output] = straight and missed
    return bridged


def find_frozen(model: RobustARX, runs: list[tuple[int, range]]) -> Mask:
    """The rows of those `runs` that are not rest, shaped (row, channel) with inputs first.

    Behind a frozen input the outputs move in ways that the model does not explain, from the first
    row to the last. An input that rests while a load comes or goes leaves some calm between.
    """
    data, order = model.lags.data, model.lags.order
    frozen = np.zeros(model.samples.shape, dtype=bool)
    for channel, run in sorted(runs, key=lambda item: -item[0]):
        span = data.spans[int(np.searchsorted(data.breaks, run.start, side="right"))]
        rows = range(max(run.start, span.start + order), min(run.stop + 1, span.stop))
        if channel >= data.n_inputs:
            frozen[run, channel] = bool(rows) and _should_have_moved(model, channel, run, rows)
        elif data.u[run.start, channel] in (data.u[:, channel].min(), data.u[:, channel].max()):
            continue  # switched off, or against a stop
        elif len(errors := model.errors[rows][~frozen[rows, data.n_inputs :].any(axis=1)]) > order:
            parts = np.array_split(errors, max(min(_PARTS, len(errors) // order), 2))
            calmest = np.min([part.std(axis=0) for part in parts], axis=0)
            frozen[run, channel] = np.any(
                calmest > np.maximum(3 * model.error_std, model.threshold / 3)
            )
    return frozen


def _should_have_moved(model: RobustARX, channel: int, run: range, rows: range) -> bool:
    """Whether an output that kept one value over `run` was frozen, and not at rest.

    Args:
        rows: Those of `run`, and the next, that the model can predict.
    """
    inputs = model.lags.data.n_inputs
    output, signal = channel - inputs, model.samples[:, channel]
    limit, value = model.threshold[output], signal[run.start]
    jumps, missed = np.abs(np.diff(signal, prepend=signal[0])), np.abs(model.errors[rows, output])
    first = run.start == 0 or run.start in model.lags.data.breaks
    noisy = model.error_std[output] > max(3 * model.resolution[output], 10 * EXACT)
    from_end = min(value - signal.min(), signal.max() - value)
    # The noise has vanished, away from any stop, while the inputs move as they do elsewhere.
    if noisy and from_end > 0 and model.samples[run, :inputs].std(axis=0).max() > 0.7:
        return True
    if first or from_end < limit:
        # Not yet started, switched off or against a stop, unless it jumps as it does nowhere else.
        usual = np.delete(jumps, [run.start, min(run.stop, len(signal) - 1)]).max()
        return bool(np.any((jumps[rows] > 1.5 * usual) & (missed > limit)))
    if noisy:
        jumped = np.any((jumps[rows] > limit) & (missed > limit))
        if jumped or np.ptp(model.samples[run, :inputs], axis=0).max() > 1:
            return True
    # Behind a frozen sensor the plant goes on as simulated, and the next reading finds it there.
    order = model.lags.order
    samples = model.samples[rows.start - order : rows.stop].copy()
    for row in range(order, len(samples)):
        samples[row, channel] = np.clip(model.predict(samples, row)[output], -1 / EXACT, 1 / EXACT)
    strayed = np.abs(samples[order:-1, channel] - value).max(initial=0)
    if run.stop not in rows:
        return bool(strayed > max(_FAR, limit))
    limit = max(limit, min(limit * np.sqrt(len(run)), _FAR))  # a simulation's errors add up
    return bool(strayed > max(limit, 2 * abs(samples[-1, channel] - signal[run.stop])))


def clipping_levels(signal: Array) -> list[float]:
    """The ends of its range at which `signal` stays, time and again."""
    levels, counts = np.unique(signal, return_counts=True)
    arrivals = signal[np.flatnonzero(np.diff(signal, prepend=np.inf))]
    return [
        levels[end]
        for end, inner in ((0, slice(1, 4)), (-1, slice(-4, -1)))
        if len(levels) > 20
        and counts[end] > max(0.02 * len(signal), 5 * counts[inner].max())
        and np.count_nonzero(arrivals == levels[end]) >= 3
    ]
