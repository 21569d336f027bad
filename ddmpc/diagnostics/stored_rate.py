"""Outputs that are read more seldom than the log has rows, and the rate to judge such a log at."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ddmpc.data import Trajectory
from ddmpc.data.rows import downsample, kept_rows
from ddmpc.errors import Finding
from ddmpc.screening import analyse
from ddmpc.screening.repair import Repair, repair
from ddmpc.screening.wording import as_ranges

_NEARLY_ALL = 0.9


def repair_at_stored_rate(data: Trajectory, every: int, exclude: Any) -> tuple[Repair, int]:
    """The repair of the log at one row in n, and n: `every`, or more if all outputs are slower.

    Args:
        every, exclude: Remedies that are given from the start, as in `read_log`.
    """
    log = downsample(data, every) if every > 1 else data
    given = kept_rows(len(log), exclude)
    damage = analyse(log).damage if len(given) == len(log) else repair(log, exclude)
    if (period := _common_period(damage.data)) == 1:
        return replace(damage, findings=[*_gaps(log), *damage.findings]), every
    # An input that marks the rows which the user left out shows which slower rows they reach.
    marks = np.isin(np.arange(len(log)), given, invert=True)
    marked = Trajectory(1.0 * marks, log.y, breaks=log.breaks, missing=log.missing)
    reached = downsample(marked, period).u[:, 0] > 0
    exclude = as_ranges(np.flatnonzero(reached[:-1] & (not reached[:-1].all())))
    slower, every = repair_at_stored_rate(data, every * period, exclude)
    rates = [finding for finding in (*_gaps(log), *damage.findings) if finding.topic == "sampling"]
    return replace(slower, findings=rates + slower.findings), every


def _common_period(data: Trajectory) -> int:
    """The rows from one reading to the next, if all outputs are read together by one clock."""
    steps = [np.diff(np.flatnonzero(read)) for read in ~data.missing.T]
    periods = {int(np.median(own)) if len(own) else 1 for own in steps}
    if len(periods) > 1 or (period := periods.pop()) == 1:
        return 1
    kept, readings = ((~log.missing).sum(axis=0) for log in (downsample(data, period), data))
    return period if np.all(kept > _NEARLY_ALL * readings) else 1


def _gaps(log: Trajectory) -> Iterator[Finding]:
    """A finding for each output that came with missing readings. They harm no fit."""
    for name, lost in zip(log.output_names, log.missing.T, strict=True):
        if lost.any():
            message = f"'{name}' has a reading in {np.sum(~lost)} of {len(log)} rows."
            yield Finding("sampling.gaps", "ok", message, "", {"readings": np.sum(~lost)})
