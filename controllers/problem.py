"""The optimisation problem of one step, described apart from any solver."""

import math
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.constraints import InputLimits, OutputLimits
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.objective import Objective
from ddmpc.controllers.plan import Relaxation
from ddmpc.controllers.signals import Signals
from ddmpc.controllers.tightening import Tightening

_PRICE = 1e3  # of a unit of slack, relative to the gradient of the cost
_RIDGE = 1e-9  # makes the solution unique when R = 0


class Instance(NamedTuple):
    """The part of a `Problem` that changes from step to step."""

    known: Array
    gradient: Array
    lower: Array
    upper: Array
    room: Array
    cone_offset: Array
    price: float


class Problem:
    """Over the scaled decisions x and slacks s ≥ 0,

        minimise    ½xᵀ·hessian·x + gradientᵀx + price·Σ(s + ½s²) + ‖sparse·v‖₁
        subject to  lower ≤ (x, moves·x) ≤ upper
                    rows·x + √(floor + growth·‖cones·x + cone_offset‖²) ≤ room + s

    The price is an exact penalty: a slack stays zero unless meeting that limit would cost a
    thousand times more than anything else in the objective. So the problem is always feasible, and
    one solve either meets the limits or relaxes them as little as it can.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        signals: Signals,
        objective: Objective,
        tightening: Tightening,
        inputs: InputLimits,
        outputs: OutputLimits,
    ) -> None:
        self.signals, self.tightening = signals, tightening
        n, n_inputs = signals.n_decisions, len(signals.input_scale)
        residuals = objective.residuals(signals, dynamics)
        quadratic = 2 * residuals[:, :n].T @ residuals
        self.cost_scale = float(np.diag(quadratic)[:n_inputs].max()) or 1.0
        quadratic /= self.cost_scale
        self.hessian = (quadratic[:, :n] + quadratic[:, :n].T) / 2 + _RIDGE * np.eye(n)
        sparse = dynamics.sparse_penalty
        self.sparse = None if sparse is None else sparse @ signals.w / self.cost_scale

        moves = signals.moves[:, :n] / signals.input_scale[:, None]
        self.moves = moves if inputs.has_rates else moves[:0]
        self.rows = np.ascontiguousarray(tightening.rows[:, :n])
        self.cones = np.ascontiguousarray(tightening.cones[..., :n])
        self.floor, self.growth = tightening.floor, tightening.growth
        cones = tightening.cones.reshape(-1, residuals.shape[1])
        self._from_known = np.vstack([quadratic[:, n:], tightening.rows[:, n:], cones[:, n:]])
        self._ignored = np.where(tightening.unreachable, np.inf, 0.0)
        self.set_limits(inputs, outputs)

    def accepts(self, inputs: InputLimits, outputs: OutputLimits) -> bool:
        """Whether these limits fit this problem's rows, so that `set_limits` can take them."""
        return self.tightening.accepts(outputs) and (len(self.moves) > 0 or not inputs.has_rates)

    def set_limits(self, inputs: InputLimits, outputs: OutputLimits) -> None:
        """Change the values of the limits."""
        signals = self.signals
        box = (inputs.box.reshape(2, -1) - signals.input_center) / signals.input_scale
        free = np.repeat([[-np.inf], [np.inf]], signals.n_decisions - box.shape[1], axis=1)
        self._box = np.hstack([box, free])
        self.input_range = float(np.clip(np.min(box[1] - box[0]), 0.01, 2.0))
        self._levels = self.tightening.levels(outputs)
        self._enforced = self._levels + self._ignored

    def instance(self, known: Array, rates: Array, previous: Array) -> Instance:
        """The numbers for one step, from the known part of v and this step's rate limits."""
        n, m = len(self.hessian), len(self.rows)
        values = self._from_known @ known
        gradient, bounds = values[:n], self._box
        if len(self.moves):
            moves = rates.reshape(2, -1).copy()
            moves[:, : len(previous)] += previous - self.signals.input_center[: len(previous)]
            # The slight widening keeps a path that is only just feasible so, despite rounding.
            moves = moves / self.signals.input_scale + [[-1e-8], [1e-8]]
            bounds = np.concatenate([bounds, moves], axis=1)
        # Rounded up to a power of two, so that a solver seldom has to be told a new price.
        steepness = math.frexp(1 + float(np.abs(gradient).max()))[1]
        return Instance(
            known=known,
            gradient=gradient,
            lower=bounds[0],
            upper=bounds[1],
            room=self._enforced - values[n : n + m],
            cone_offset=values[n + m :].reshape(self.cones.shape[:2]),
            price=_PRICE * 2.0 ** min(steepness, 100),
        )

    def relaxations(self, v: Array) -> tuple[Relaxation, ...]:
        """The output limits that the plan v does not meet, found without trusting the solver."""
        tightening = self.tightening
        excess = tightening.rows @ v + tightening.margins(tightening.cones @ v) - self._levels
        return tightening.relaxations(excess)
