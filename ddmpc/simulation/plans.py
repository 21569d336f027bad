"""What a rollout keeps of the controller's plans."""

from typing import Any

import numpy as np

from ddmpc.arguments import Array

_DEFERRED = 50_000  # steps that may wait for their plans; each holds about 3 kB until then


class PlanRecord:
    """Each step's margins and back-off, and the readings that it set aside.

    Building a plan costs as much as the step, so it is put off until its margins are wanted. A step
    holds its design, so those that wait are built as soon as the controller has a new one.
    """

    def __init__(self, steps: int, outputs: int) -> None:
        self.set_aside = np.zeros((steps, outputs), dtype=bool)
        self._rows = np.zeros((steps, 3, outputs))
        self._waiting: list[tuple[int, Any]] = []
        self._design, self._count = None, 0

    def add(self, k: int, controller: Any) -> str:
        """Record step k, which the controller has just taken, and return its status."""
        self._count = k + 1
        if (step := getattr(controller, "last_step", None)) is None:
            self._read(k, plan := getattr(controller, "plan", None))
            return getattr(plan, "status", "")
        design = getattr(step, "design", None)
        if design is not self._design or len(self._waiting) >= _DEFERRED:
            self.tightening()
        self._design = design
        self._waiting.append((k, step))
        if channels := getattr(step, "set_aside", None):
            self.set_aside[k, list(channels)] = True
        return step.status

    def tightening(self) -> Array:
        """The margins for the next sample, then the lower and the upper back-off, for each step."""
        for k, step in self._waiting:
            self._read(k, step.plan())
        self._waiting = []
        return self._rows[: self._count]

    def _read(self, k: int, plan: Any) -> None:
        if (margins := getattr(plan, "margins", None)) is not None:
            self._rows[k, 0] = margins[0]
        if (back_off := getattr(plan, "back_off", None)) is not None:
            self._rows[k, 1:] = back_off
