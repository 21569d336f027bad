"""When a loop that can no longer be trusted gives way to the safe input."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.health.faults import Fault

# A fine sensor on a calm plant can repeat itself for long enough to alarm the monitor. So its
# finding stops control once the reading has ignored a move of the inputs, in the log's deviations,
# for some samples; or has stood for three times as long as the monitor needs.
_MOVE, _IGNORING, _STANDING = 0.1, 3, 60
_FAILURES = 10  # samples in a row with no plan or no write; as many as a sensor may miss by default
_GRACE = 100  # samples, in which the monitor drops a finding that no longer holds


class Trips:
    """The monitor only names faults. These are the ones that stop control, and for how long.

    Attributes:
        frozen: The outputs whose reading is frozen. Each stays so until it changes.
        runaway: The fault, from when it is raised until `acknowledge`.
    """

    def __init__(self, outputs: Sequence[str], input_std: Array) -> None:
        self._least_move = _MOVE * input_std
        self._inputs_then = np.full((len(outputs), len(input_std)), np.nan)
        self._outputs, self.frozen = outputs, list[Fault]()
        self._last, self._still = np.full(len(outputs), np.nan), np.zeros(len(outputs))
        self.runaway: Fault | None = None
        self._failures, self._grace = 0, _GRACE

    @property
    def failing(self) -> bool:
        """Whether the solver or the writes keep failing. One sample with neither ends that."""
        return self._failures > _FAILURES

    def screened(self, u: Array, y: Array, faults: Sequence[Fault]) -> Array:
        """The readings, with NaN for those that are frozen. `u` are the chosen inputs."""
        self._still = np.where(np.isnan(y), self._still, self._still * (y == self._last) + 1)
        self._inputs_then[(self._still == 1) & ~np.isnan(y)] = u
        self._last = np.where(np.isnan(y), self._last, y)
        suspects = {f.output: f for f in (*self.frozen, *faults) if f.name == "frozen_sensor"}
        moved = (np.abs(u - self._inputs_then) > self._least_move).any(axis=1)
        moved |= np.isin(self._outputs, [fault.output for fault in self.frozen])
        frozen = np.isin(self._outputs, [*suspects])
        frozen &= self._still >= np.where(moved, _IGNORING, _STANDING)
        self.frozen = [suspects[name] for name in compress(self._outputs, frozen)]
        return np.where(frozen, np.nan, y)

    def watch(self, faults: Sequence[Fault]) -> None:
        """Look for a runaway, at a sample in automatic. One from before that is given some time."""
        found = next((fault for fault in faults if fault.name == "runaway"), None)
        self._grace = max(self._grace - 1, 0) if found else 0
        self.runaway = self.runaway or (None if self._grace else found)

    def count(self, failed: bool) -> None:
        """Note whether a sample in automatic went without a plan or without its write."""
        self._failures = (self._failures + 1) * failed

    def acknowledge(self) -> None:
        """The operator has taken the plant."""
        self.runaway, self._failures, self._grace = None, 0, _GRACE
