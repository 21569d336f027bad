"""Whether a running loop is well."""

from collections.abc import Callable

from ddmpc.controllers.design import Design
from ddmpc.controllers.health.faults import Fault, faults_of
from ddmpc.controllers.step.monitor import RECENT, Evidence
from ddmpc.controllers.step.residuals import BLOCK
from ddmpc.errors import warn


class Monitor:
    """Looks at the loop every 10 steps, and warns once of each fault as it is raised.

    Each fault is raised when it has shown for long enough, and clears by itself when it has been
    absent for as long. Only "dead_input" changes the input, which it keeps from winding up.
    docs/faults.md has the causes and remedies.
    """

    def __init__(self, latest: Callable[[], tuple[Design, Evidence]]) -> None:
        self._latest = latest

    @property
    def faults(self) -> tuple[Fault, ...]:
        """What is wrong now, the most telling first. Each has a `name`, `output` and `message`."""
        return faults_in(*self._latest())

    @property
    def alarm(self) -> bool:
        """Whether there is any fault."""
        return bool(self.faults)

    @property
    def miss_rate(self) -> float:
        """The share of the last 50 measurements outside their 95% one-step region."""
        found = self._latest()[1].findings
        return int(found.recent.sum()) / (min(found.samples, BLOCK * RECENT) or 1)

    @property
    def samples(self) -> int:
        """Measurements checked since the last reset."""
        return self._latest()[1].findings.samples

    @property
    def misses(self) -> int:
        """How many of them fell outside."""
        return self._latest()[1].findings.misses

    def __repr__(self) -> str:
        faults = f", faults={[fault.name for fault in self.faults]}" * self.alarm
        return f"Monitor(alarm={self.alarm}, miss_rate={self.miss_rate:.2f}{faults})"


def faults_in(design: Design, evidence: Evidence) -> tuple[Fault, ...]:
    names = design.dynamics.output_names + design.measured_names
    return faults_of(evidence.findings.faults.tolist(), names)


def warn_of_new_faults(design: Design, before: Evidence | None, after: Evidence) -> None:
    """Warn once of each kind of fault that has just been raised."""
    if before is None or not after.findings.faults.any():
        return
    known = {fault.name for fault in faults_in(design, before)}
    for fault in faults_in(design, after):
        if fault.name not in known:
            known.add(fault.name)
            warn(fault.message)
