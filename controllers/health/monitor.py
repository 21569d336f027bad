"""Whether a running loop is well."""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np

from ddmpc.controllers.estimator.filter import Innovation
from ddmpc.controllers.health.faults import Fault, faults_of
from ddmpc.controllers.health.symptoms import BLOCK, Outlook, Scene, Thresholds, Watch, watched
from ddmpc.controllers.step import Step
from ddmpc.errors import warn

_RECENT = 5  # blocks behind the miss rate
AT_BOUND = 1e-4  # of an input's deviation in the log

# For each sample: the readings, their innovation, and the model's novelty.
Block = tuple[tuple[list[float], Innovation, float], ...]


class Evidence(NamedTuple):
    """What the monitor has found in one run.

    Attributes:
        thresholds: None for a controller that has no monitor.
        reference: Its value at the last look.
        recent: The misses in each of the last blocks.
    """

    thresholds: Thresholds | None = None
    watches: tuple[Watch, ...] = ()
    reference: list[float] | None = None
    faults: tuple[Fault, ...] = ()
    samples: int = 0
    misses: int = 0
    recent: tuple[int, ...] = ()


class Monitor:
    """Looks at the loop every 10 steps, and warns once of each fault as it is raised.

    Each fault is raised when it has shown for long enough, and clears by itself when it has been
    absent for as long. None of them changes the input. docs/faults.md has the causes and remedies.
    """

    def __init__(self, evidence: Callable[[], Evidence]) -> None:
        self._evidence = evidence

    @property
    def faults(self) -> tuple[Fault, ...]:
        """What is wrong now, the most telling first. Each has a `name`, `output` and `message`."""
        return self._evidence().faults

    @property
    def alarm(self) -> bool:
        """Whether there is any fault."""
        return bool(self.faults)

    @property
    def miss_rate(self) -> float:
        """The share of the last 50 measurements outside their 95% one-step region."""
        recent = self._evidence().recent
        return sum(recent) / (BLOCK * len(recent) or 1)

    @property
    def samples(self) -> int:
        """Measurements checked since the last reset."""
        return self._evidence().samples

    @property
    def misses(self) -> int:
        """How many of them fell outside."""
        return self._evidence().misses

    def __repr__(self) -> str:
        faults = f", faults={[fault.name for fault in self.faults]}" * self.alarm
        return f"Monitor(alarm={self.alarm}, miss_rate={self.miss_rate:.2f}{faults})"


def weighed(evidence: Evidence, block: Block, step: Step, scheduled: bool, held: bool) -> Evidence:
    """The evidence after a full block, of which `step` is the last. It warns of new faults.

    Args:
        scheduled: Whether the reference, a price or a limit will change.
        held: Whether an input is reported not to follow.
    """
    design, limits, p = step.design, evidence.thresholds, len(evidence.watches)
    assert limits is not None
    z = step.instance.given[: design.estimator.size]
    near = AT_BOUND * design.signals.input_scale[: len(step.u)]
    u, switched = step.u.copy(), design.on_off.channels
    u[switched] = step.target[switched]  # their duty cycle
    at_bound = (np.abs(design.inputs.box[:, 0] - u) <= near).any(axis=0)
    reference = step.reference.tolist()
    scene = Scene(
        stopped=bool(np.count_nonzero(~at_bound) < limits.needed),
        off=bool((np.abs(u) <= near)[at_bound].all()),
        held=held,
        load=float(np.linalg.norm(design.estimator.scaled_loads @ z)),
        steady=not scheduled and not design.options.own_terms and reference == evidence.reference,
        absorbs=design.estimator.has_loads,
        novelty=max(novelty for *_, novelty in block),
    )
    samples: list[list[tuple[float, float]]] = [[] for _ in range(p)]
    misses = 0
    for y, seen, _ in block:
        surprises = [
            e / sqrt(abs(s)) for e, s in zip(seen.error.tolist(), seen.variance, strict=True)
        ]
        misses += max(map(abs, surprises)) > limits.miss
        for i in range(p):
            if i not in seen.set_aside:
                samples[i].append((y[i], surprises[i]))
    outlooks = np.concatenate([step.target[-2 * p :], limits.effects @ z]).reshape(4, p).T.tolist()
    watches = tuple(
        watched(watch, samples[i], Outlook(*outlooks[i]), scene, limits, i)
        for i, watch in enumerate(evidence.watches)
    )
    faults = faults_of([watch.raised for watch in watches], design.dynamics.output_names)
    known = {fault.name for fault in evidence.faults}
    for fault in faults:
        if fault.name not in known:
            known.add(fault.name)
            warn(fault.message)
    total = evidence.samples + BLOCK, evidence.misses + misses
    recent = (*evidence.recent, misses)[-_RECENT:]
    return Evidence(limits, watches, reference, faults, *total, recent)
