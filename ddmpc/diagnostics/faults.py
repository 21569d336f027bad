"""Values that are not measurements: placeholders, spikes, and sensors that stick or clip."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.diagnostics.findings import Finding
from ddmpc.identification.lags import f_test, unexplained

_MANY_LEVELS = 10
_STUCK = 30  # samples
_REACH = 10  # samples within which an output answers a large move
_ENOUGH = 5000  # samples to tell whether it does


def without_wild_values(data: Trajectory) -> tuple[Trajectory, list[Finding]]:
    """`data` less the rows with values far from all others, which become breaks."""
    wild_outputs = [_wild(signal) for signal in data.y.T]
    wild_inputs = [_wild(signal) for signal in data.u.T]
    if any(rows.any() for rows in wild_inputs):
        sound = ~np.any(wild_outputs, axis=0)
        wild_inputs = [rows & (not _answered(rows[sound], data.y[sound])) for rows in wild_inputs]
    wild = wild_inputs + wild_outputs
    kept = np.flatnonzero(~np.any(wild, axis=0))
    if len(kept) in (0, len(data)):
        return data, []
    findings = []
    signals = (*data.u.T, *data.y.T)
    for name, signal, rows in zip(data.input_names + data.output_names, signals, wild, strict=True):
        if rows.any():
            message = (
                f"'{name}' has {rows.sum()} placeholder(s) or spike(s), the first "
                f"{signal[rows][0]:g} at sample {rows.argmax()}, where the rest lies between "
                f"{signal[~rows].min():.4g} and {signal[~rows].max():.4g}. Empty those cells in "
                "the file. The figures here leave them out."
            )
            findings.append(Finding("values", "problem", message))
    experiment = np.searchsorted(data.breaks, kept, side="right")
    breaks = np.flatnonzero((np.diff(kept) > 1) | (np.diff(experiment) > 0)) + 1
    return data.with_samples(data.u[kept], data.y[kept], breaks.tolist()), findings


def sensor_findings(data: Trajectory) -> Iterator[Finding]:
    """Outputs that are coarse, stick or clip."""
    for name, signal in zip(data.output_names, data.y.T, strict=True):
        levels, counts = np.unique(signal, return_counts=True)
        starts = np.flatnonzero(np.diff(signal, prepend=np.inf))
        runs = np.diff(starts, append=len(signal))
        longest = slice(starts[runs.argmax()], starts[runs.argmax()] + runs.max())
        clipped = [
            levels[end]
            for end, inner in ((0, slice(1, 4)), (-1, slice(-4, -1)))
            if len(levels) > 2 * _MANY_LEVELS
            and counts[end] > max(0.02 * len(signal), 5 * counts[inner].max())
            and np.count_nonzero(signal[starts] == levels[end]) >= 3
        ]
        if len(levels) < _MANY_LEVELS < len(signal) / 5:
            message = f"'{name}' takes only {len(levels)} values. Log more digits, or move it more."
        elif clipped:
            message = (
                f"'{name}' seems to saturate at {' and '.join(f'{v:.4g}' for v in clipped)}, in "
                f"{np.isin(signal, clipped).mean():.0%} of the samples. Keep it clear of that."
            )
        elif (
            runs.max() >= max(_STUCK, 10 * np.quantile(runs, 0.95))
            and np.count_nonzero(np.diff(data.u[longest], axis=0).any(axis=1)) >= 5
        ):
            message = (
                f"'{name}' is stuck at {signal[longest][0]:.4g} from sample {longest.start} to "
                f"{longest.stop - 1} while the inputs move. Empty those cells in the file."
            )
        else:
            continue
        yield Finding("sensor", "warning", message)


def _wild(signal: Array) -> NDArray[np.bool_]:
    """The samples beyond a gap that is several times as wide as all that lies within it."""
    levels, counts = np.unique(signal, return_counts=True)
    middle = levels[len(levels) // 2]
    order = np.argsort(np.abs(levels - middle))
    reach = np.abs(levels - middle)[order]
    inside = np.arange(1, len(levels))  # levels within each gap
    beyond = len(signal) - np.cumsum(counts[order])[:-1]  # samples outside it
    # Few levels may well be spaced unevenly, as in a step test.
    wide = reach[1:] > reach[:-1] * np.where(inside >= _MANY_LEVELS, 8, 50)
    rare = (beyond <= 0.02 * len(signal)) | (len(levels) - inside <= 2)
    gaps = np.flatnonzero(wide & rare & (inside >= np.maximum(2, len(levels) - inside)))
    return np.abs(signal - middle) > (reach[gaps[0]] if len(gaps) else np.inf)


def _answered(rows: NDArray[np.bool_], y: Array) -> bool:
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
