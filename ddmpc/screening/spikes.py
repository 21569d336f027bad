"""Values that are not measurements: placeholders, spikes and a bad last sample."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.identification.lags import Mask, f_test, robust_std, unexplained
from ddmpc.screening.residuals import RobustARX
from ddmpc.screening.wording import as_ranges

_MANY_LEVELS = 10
_REACH = 10  # samples within which an output answers a large move
_ENOUGH = 5000  # samples to tell whether it does
_LONGEST_SPIKE = 5  # samples; anything longer may be a disturbance that came and went
_STANDS_OUT = 6  # standard deviations
_MOST_INPUT_SPIKES = 200  # more are a habit of the signal, and would be slow to try one by one
_DECISIVE = 25  # a difference in deviance: odds of 270,000 to 1


def find_placeholders(data: Trajectory) -> Mask:
    """The values far from all others, such as -9999, shaped (row, channel) with inputs first."""
    inputs, outputs = np.column_stack([_far_out(u) for u in data.u.T]), np.zeros_like(data.missing)
    for output, read in enumerate(~data.missing.T):
        if read.any():
            outputs[read, output] = _far_out(data.y[read, output])
    for rows in inputs.T:
        if rows.any() and _answered(rows, data.without_readings(outputs).y):
            rows[:] = False
    return np.hstack([inputs, outputs])


def find_input_spikes(data: Trajectory) -> Mask:
    """The brief outliers of each input that the plant never saw, shaped like the inputs.

    A model that was fitted without them does better once they are replaced by their neighbours.
    """
    spikes = np.column_stack([_far_out(signal, 1.5, 1.5) for signal in data.u.T])
    runs = [(k, slice(*ends)) for k, s in enumerate(spikes.T) for ends in as_ranges(s.nonzero()[0])]
    # A level with which an experiment opens may have been held for long before.
    longest = dict.fromkeys((span.start for span in data.spans), 1)
    runs = [(k, r) for k, r in runs if r.stop - r.start <= longest.get(r.start, _LONGEST_SPIKE)]
    found = np.zeros(spikes.shape, dtype=bool)
    if not runs or len(runs) > _MOST_INPUT_SPIKES:
        return found
    model = RobustARX(data, np.asarray(spikes.any(axis=1)))
    smoothed, outputs = model.samples.copy(), model.samples[:, data.n_inputs :]
    for k, run in runs:
        smoothed[run, k] = smoothed[run.start - 1 if run.start else run.stop, k]
    for k, run in runs:
        rows = np.intersect1d(range(run.start, run.stop + model.lags.order), model.predicted)
        errors = [outputs[row] - model.predict(smoothed, row) for row in rows]
        logged, replaced = (
            np.sum((np.reshape(e, (-1, data.n_outputs)) / model.error_std) ** 2)
            for e in (model.errors[rows], errors)
        )
        found[run, k] = logged > 2 * replaced + _DECISIVE
    return found


def find_spikes(model: RobustARX) -> Array:
    """The size of each spike, in standard deviations of the one-step error; zero elsewhere.

    A spike is an additive outlier: the model misses a few samples by far, and is right again once
    they are replaced by its predictions. After a step in a load it is not. And a model that is
    merely poor errs wherever the inputs move, so a spike must also stand out among the rows in
    which they move as much, and be no mere fraction of their push.
    The result is shaped like the outputs.
    """
    sizes, samples = np.zeros(model.errors.shape), model.samples.copy()
    outliers = np.flatnonzero((np.abs(model.errors) > model.threshold).any(axis=1))
    ends = np.array([span.stop for span in model.lags.data.spans])
    resume, explained, last_rows = 0, np.zeros(model.lags.data.n_outputs), []
    activity = model.activity()
    for row in outliers.tolist():
        if row < resume:
            continue
        end = int(ends[np.searchsorted(ends, row, side="right")])
        misses = model.bridge(samples, row, min(row + _LONGEST_SPIKE + 1, end))
        if not misses.size:  # only the echo of an earlier spike
            continue
        peaks, output = np.abs(misses).max(axis=1), np.abs(misses[0]).argmax()
        alike = activity[model.predicted, output] >= activity[row, output] / 2
        usual = robust_std(model.errors[model.predicted[alike], output])
        least = max(peaks.max() / 3, _STANDS_OUT * usual, activity[row, output] / 3)
        if len(misses) <= _LONGEST_SPIKE and peaks.min() > least:
            sizes[row : row + len(misses)] = misses
            last_rows += [slice(row, end)] * (row + len(misses) == end)
        else:
            samples[row : row + len(misses)] = model.samples[row : row + len(misses)]
            resume, explained = row + model.lags.order + 1, np.maximum(explained, np.abs(misses[0]))
    for rows in last_rows:  # Nothing follows to confirm them, so they must exceed any real event.
        sizes[rows] *= np.abs(sizes[rows]) > 2 * explained
    _add_early_spikes(model, sizes)
    return np.abs(sizes) / model.error_std


def _add_early_spikes(model: RobustARX, sizes: Array) -> None:
    """The model cannot predict the first rows of an experiment. There a spike has to jump away
    and back by twice as much as the output moves anywhere else."""
    data, order = model.lags.data, model.lags.order
    y = model.samples[:, data.n_inputs :]
    sound = np.zeros(len(y), dtype=bool)
    sound[model.predicted] = ~sizes[model.predicted].any(axis=1)
    largest = np.abs(np.diff(y, axis=0))[sound[1:] & sound[:-1]].max(axis=0, initial=0)
    limit = np.maximum(2 * largest, model.threshold)
    for span in (span for span in data.spans if len(span) > 2):
        jumps = np.diff(y[span.start : min(span.start + order + 1, span.stop)], axis=0)
        there, back = np.abs(jumps[:-1]), np.abs(jumps[1:])
        height = np.minimum(there, back) * (jumps[:-1] * jumps[1:] < 0)
        height = np.vstack([there[:1] * (back[:1] < limit / 2), height])
        sizes[span.start : span.start + len(height)] = height * (height > limit)


def _far_out(signal: Array, many: float = 8, few: float = 50) -> Mask:
    """The samples beyond a gap, this many times as far out as all that lies within it.

    Args:
        many, few: The factor where many levels lie within the gap, and where few do. Few may well
            be spaced unevenly, as in a step test.
    """
    levels, counts = np.unique(signal, return_counts=True)
    middle = levels[len(levels) // 2]
    order = np.argsort(np.abs(levels - middle))
    reach = np.abs(levels - middle)[order]
    inside = np.arange(1, len(levels))  # levels within each gap
    beyond = len(signal) - np.cumsum(counts[order])[:-1]  # samples outside it
    wide = reach[1:] > reach[:-1] * np.where(inside >= _MANY_LEVELS, many, few)
    rare = (beyond <= 0.02 * len(signal)) | (len(levels) - inside <= 2)
    gaps = np.flatnonzero(wide & rare & (inside >= np.maximum(2, len(levels) - inside)))
    return np.abs(signal - middle) > (reach[gaps[0]] if len(gaps) else np.inf)


def _answered(rows: Mask, y: Array) -> bool:
    """Whether the outputs follow the jumps into and out of these rows, which are then real."""
    if len(y) <= 4 * _REACH or not rows.any():
        return False
    marks, outputs = (sliding_window_view(x, _REACH + 1, axis=0) for x in (1.0 * rows, y))
    near = np.flatnonzero(np.convolve(rows, np.ones(3 * _REACH), "same")[_REACH:])[:_ENOUGH]
    marks, outputs = marks[near], outputs[near] - y.mean(axis=0)[:, None]
    for signal in outputs.transpose(1, 0, 2):
        signal = signal / (signal.std() or 1.0)
        own = np.column_stack([np.ones(len(signal)), signal[:, :-1]])
        fits = [unexplained(design, signal[:, -1:]) for design in (own, np.hstack([own, marks]))]
        if f_test(*fits)[0] < 1e-6 and fits[1][0][0] < 0.5 * fits[0][0][0]:
            return True
    return False
