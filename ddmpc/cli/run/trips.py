"""When a loop that can no longer be trusted gives way to the safe input."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.health.faults import Fault

_STILL = 3  # equal readings in a row, which a sensor that is live again seldom gives
_FAILURES = 10  # samples in a row with no plan or no write; as many as a sensor may miss by default
_GRACE = 100  # samples, in which the monitor drops a finding that no longer holds


class Trips:
    """The monitor only names faults. These are the ones that stop control, and for how long.

    Attributes:
        frozen: The outputs whose reading is frozen. Each stays so until it changes.
        runaway: The fault, from when it is raised until `acknowledge`.
    """

    def __init__(self, outputs: Sequence[str]) -> None:
        self._outputs, self.frozen = outputs, list[Fault]()
        self._last, self._still = np.full(len(outputs), np.nan), np.zeros(len(outputs))
        self.runaway: Fault | None = None
        self._failures, self._grace = 0, _GRACE

    @property
    def failing(self) -> bool:
        """Whether the solver or the writes keep failing. One sample with neither ends that."""
        return self._failures > _FAILURES

    def screened(self, y: Array, faults: Sequence[Fault]) -> Array:
        """The readings, with NaN for those that are frozen."""
        self._still = np.where(np.isnan(y), self._still, self._still * (y == self._last) + 1)
        self._last = np.where(np.isnan(y), self._last, y)
        suspects = {f.output: f for f in (*self.frozen, *faults) if f.name == "frozen_sensor"}
        frozen = np.isin(self._outputs, [*suspects]) & (self._still >= _STILL)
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
