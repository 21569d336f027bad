"""The controller itself, tried on a model of the plant from rest at the log's mean."""

from contextlib import suppress
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.data import Trajectory
from ddmpc.errors import ControlError, collect_warnings

_AT_REST = 50  # samples of history, with which a controller takes over without a bump
_LEAST_STEPS = 100  # as in the shortest tail


class Rehearsal:
    """Runs `controller`, a copy with this design that may be reset at will."""

    def __init__(self, design: Design, controller: Any) -> None:
        self._design, self._controller = design, controller
        scales = design.dynamics.scales
        self._u, self._y = scales.input_mean, scales.output_mean

    def resting_inputs(self) -> Array | None:
        """The target's inputs for the log's mean outputs; None if the plan has no target."""
        with collect_warnings():
            self._reset()
            self._act(self._y, self._y)
        target = self._controller.plan.target
        return None if target is None else target.u

    def overshoot(self, step: Array, direction: Array) -> float:
        """How far hᵀy goes beyond this step of the reference, as a share of it, up to 1.

        The plant is the fitted one, with the nonlinearity that the log shows.
        """
        assert self._design.dynamics.fit is not None
        curved = self._design.dynamics.fit.curvature
        x, y, most = np.zeros(len(curved.plant.model.A)), 0 * self._y, 0.0
        with collect_warnings(), suppress(ControlError), np.errstate(all="ignore"):
            self._reset()
            for _ in range(max(self._design.signals.length, _LEAST_STEPS)):
                x, y = curved.step(x, self._act(self._y + y, self._y + step) - self._u)
                if (most := max(most, float(direction @ y / (direction @ step)) - 1)) >= 1:
                    return 1.0
        return most

    def _reset(self) -> None:
        dynamics = self._design.dynamics
        names: Any = {"input_names": dynamics.input_names, "output_names": dynamics.output_names}
        self._controller.reset(Trajectory([self._u] * _AT_REST, [self._y] * _AT_REST, **names))

    def _act(self, y: Array, reference: Array) -> Array:
        design, u = self._design, self._u.copy()
        measured = u[design.measured] if design.measured else None
        u[design.chosen] = self._controller.act(y, reference, disturbance=measured)
        return u
