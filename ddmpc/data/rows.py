"""Keep some rows of a trajectory: the remedies for a damaged or oversampled log."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddmpc.data.trajectory import Trajectory
from ddmpc.errors import SettingError


def downsample(data: Trajectory, every: int) -> Trajectory:
    """One row in `every`: the output as it was stored, and the mean input until the next row."""
    rows, inputs = [], []
    for span in data.spans:
        first = span.start + _stored_phase(data[span.start : span.stop], every)
        rows.append(np.arange(first, span.stop, every))
        sums = np.add.reduceat(data.u[first : span.stop], rows[-1] - first)
        inputs.append(sums / np.diff(rows[-1], append=span.stop)[:, None])
    return Trajectory(
        np.vstack(inputs),
        data.y[np.concatenate(rows)],
        data.sample_time and data.sample_time * every,
        input_names=data.input_names,
        output_names=data.output_names,
        breaks=np.cumsum([len(part) for part in rows[:-1]], dtype=int),
        missing=data.missing[np.concatenate(rows)],
    )


def _stored_phase(data: Trajectory, every: int) -> int:
    """The first row at which the outputs were stored, if they were stored once in `every` rows.

    A held signal steps only at such rows, and an interpolated one bends only there. For any
    other signal all phases are equally good.
    """
    steps = np.diff(data.y, axis=0)
    score = np.zeros(every)
    for read in ~data.missing.T[data.missing.any(axis=0)]:
        score += np.bincount(np.arange(len(data)) % every, read / max(read.sum(), 1), every)
    for change in (*np.abs(steps).T, *np.abs(np.diff(steps, axis=0)).T):
        if change.any():
            phases = np.arange(1, len(change) + 1) % every
            score += np.bincount(phases, change / change.sum(), every)
    return int(np.argmax(score))


def leave_out(data: Trajectory, exclude: Any) -> Trajectory:
    """`data` without the rows in `exclude`, and with a break wherever some were."""
    kept = kept_rows(len(data), exclude)
    if len(kept) == len(data):
        return data
    experiment = np.searchsorted(data.breaks, kept, side="right")
    breaks = np.flatnonzero((np.diff(kept) > 1) | (np.diff(experiment) > 0)) + 1
    return data.with_samples(data.u[kept], data.y[kept], breaks.tolist(), data.missing[kept])


def kept_rows(count: int, exclude: Any) -> NDArray[np.intp]:
    """Which of `count` rows are not among the row numbers and (start, stop) ranges in `exclude`."""
    pair = isinstance(exclude, tuple) and len(exclude) == 2 and np.isscalar(exclude[0])
    keep = np.ones(count, dtype=bool)
    for entry in exclude if isinstance(exclude, Iterable) and not pair else [exclude]:
        match entry:
            case Integral() if not isinstance(entry, bool) and -count <= int(entry) < count:
                keep[int(entry)] = False
            case range(start=start, stop=stop, step=1) | (
                Integral() as start,
                Integral() as stop,
            ) if 0 <= int(start) < min(int(stop), count):
                keep[int(start) : int(stop)] = False
            case _:
                raise SettingError(
                    f"exclude takes row numbers and (start, stop) ranges within the {count} rows "
                    f"of the log, counted from 0 and without stop, not {entry!r}."
                )
    if not keep.any():
        raise SettingError(f"exclude leaves none of the {count} rows of the log.")
    return np.flatnonzero(keep)
