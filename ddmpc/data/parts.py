"""A log with missing readings as logs without any, for the tests that need every reading."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddmpc.data.trajectory import Trajectory

_STRETCH = 10  # rows in a row that a regression on earlier samples needs to be of use


class Part(NamedTuple):
    """Some outputs of a log, at the rows in which all of them were read.

    Attributes:
        log: Those readings, each with the mean input until the next. It breaks where the readings
            are further apart than usual.
        rows: The row of the whole log that each row here stands for.
        outputs: Which outputs these are.
    """

    log: Trajectory
    rows: NDArray[np.intp]
    outputs: list[int]

    @property
    def spacing(self) -> float:
        """The mean number of rows from one reading to the next; 1 where none is skipped."""
        steps = np.delete(np.diff(self.rows), np.array(self.log.breaks, dtype=int) - 1)
        return float(steps.mean()) if len(steps) else 1.0

    def held(self, whole: Trajectory) -> tuple[Trajectory, NDArray[np.intp]]:
        """This part at the rate of the `whole` log, and its rows that hold a new reading.

        Each reading is held until the next, so that no row knows of a later one.
        """
        lengths = _lengths(self.rows, self.log.breaks)
        new = np.cumsum(lengths) - lengths
        rows = np.repeat(self.rows - new, lengths) + np.arange(lengths.sum())
        y, breaks = self.log.y.repeat(lengths, axis=0), new[list(self.log.breaks)]
        return self.log.with_samples(whole.u[rows], y, breaks.tolist()), new


def complete_parts(data: Trajectory) -> list[Part]:
    """Each output that has a reading, in one part. The part with the fewest gaps comes first.

    Outputs share a part if they are read together, or if half of the log still lies in unbroken
    stretches. So a slow analyser gets a part of its own, and costs the other outputs no row.
    """
    groups: list[list[int]] = []
    for output in np.argsort(data.missing.sum(axis=0), kind="stable").tolist():
        own = data.missing[:, output]
        if own.all():
            continue
        for group in groups:
            lost = data.missing[:, group].any(axis=1)
            if np.array_equal(own, lost) or _is_mostly_unbroken(own | lost):
                group.append(output)
                break
        else:
            groups.append([output])
    return [complete_part(data, sorted(group)) for group in groups]


def complete_part(data: Trajectory, outputs: Sequence[int]) -> Part:
    """The `Part` of these outputs. It is `data` itself if that has no other, and no gap."""
    log = data.with_channels(range(data.n_inputs), outputs)
    rows = np.flatnonzero(~log.missing.any(axis=1))
    if len(rows) == len(log):
        return Part(log, rows, list(outputs))
    steps = np.diff(rows)
    # One lost reading of a regular analyser doubles the step, and so breaks its part.
    usual = np.quantile(steps, 0.9, method="lower") if len(steps) else 1
    experiment = np.searchsorted(log.breaks, rows, side="right")
    breaks = (np.flatnonzero((steps > 1.5 * usual) | (np.diff(experiment) > 0)) + 1).tolist()
    lengths = _lengths(rows, breaks)
    u = log.u[rows]
    if (slow := lengths > 1).any():
        u[slow] = np.add.reduceat(log.u, rows)[slow] / lengths[slow, None]
    return Part(log.with_samples(u, log.y[rows], breaks, log.missing[rows]), rows, list(outputs))


def _lengths(rows: NDArray[np.intp], breaks: Sequence[int]) -> NDArray[np.intp]:
    """The number of rows from each of `rows` to the next; 1 for the last before a break."""
    lengths = np.diff(rows, append=rows[-1:] + 1)
    lengths[np.array(breaks, dtype=int) - 1] = 1
    return lengths


def _is_mostly_unbroken(lost: NDArray[np.bool_]) -> bool:
    stretches = np.diff(np.flatnonzero(lost), prepend=-1, append=len(lost)) - 1
    return bool(np.maximum(stretches - _STRETCH, 0).sum() >= len(lost) / 2)
