"""The optimisation problem of one step, described apart from any solver."""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.blas import idamax

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.plan.limits import InputLimits, OutputLimits
from ddmpc.controllers.plan.margins import Tightening
from ddmpc.controllers.plan.signals import Signals

PRICE = 1e3  # of a unit of slack, relative to the gradient of the cost
RATE_SLACK = 1e-8  # keeps a path that is only just feasible so, despite rounding
RIDGE = 1e-9  # makes the solution unique when R = 0


class Instance(NamedTuple):
    """The part of a `Problem` that changes from step to step.

    Attributes:
        given: The known part of v, then the last plan's inputs, then what feedback adds to
            each limit's margin.
        cones, margins: Their values for the last plan's inputs.
    """

    given: Array
    gradient: Array
    lower: Array
    upper: Array
    headroom: Array
    cones: Array
    margins: Array
    price: float


class Problem:
    """Over the scaled decisions x and slacks s ≥ 0,

        minimise    ½xᵀ·hessian·x + gradientᵀx + price·Σ weights·(s + ½s²) + ‖sparse·v‖₁
        subject to  lower ≤ (x, moves·x) ≤ upper
                    rows·x + (what x adds to the margins of the live rows) ≤ headroom + s

    The output limits are soft constraints with an exact penalty: a slack stays zero unless meeting
    that limit would cost a thousand times more than anything else in the objective. So the problem
    is always feasible, and one solve either meets the limits or relaxes them as little as it can.

    Args:
        residuals: The rows E of all costs, whose sum is ‖Ev‖².

    Attributes:
        shift: Turns the scaled inputs of a plan into what is left of them one step later.
        from_given: Turns `Instance.given` into the gradient, the headroom less levels and margins,
            the cones, and the `early` rows' values under the last plan.
        added: Where in `Instance.given` the additions to the margins lie.
        levels, enforced: The scaled limits, and the same without those of unreachable rows.
        next_levels: The limits on the next measurement, in the user's units.
    """

    lower: Array
    upper: Array
    levels: Array
    enforced: Array
    next_levels: list[float]

    def __init__(
        self, dynamics: Dynamics, signals: Signals, residuals: Array, tightening: Tightening
    ) -> None:
        self.signals, self.tightening = signals, tightening
        n, free = signals.n_decisions, signals.n_inputs
        quadratic = 2 * residuals[:, :n].T @ residuals
        self.cost_scale = float(np.diag(quadratic)[:free].max()) or 1.0
        quadratic /= self.cost_scale
        self.hessian = (quadratic[:, :n] + quadratic[:, :n].T) / 2 + RIDGE * np.eye(n)
        sparse = dynamics.sparse_penalty
        self.sparse = None if sparse is None else sparse @ signals.deviation / self.cost_scale
        self.n_separable = dynamics.n_separable

        self.rows = np.ascontiguousarray(tightening.rows[:, :n])
        self.cones = np.ascontiguousarray(tightening.cones[..., :n])
        later = np.minimum(signals.times + 1, signals.length - 1)
        self.shift = np.kron(signals.interpolation[later], np.eye(signals.inputs.shape[1]))
        self.early = np.flatnonzero(tightening.early & ~tightening.unreachable)
        cones, early = tightening.cones.reshape(-1, signals.size), self.rows[self.early]
        blocks: list[tuple[Array, Any, Any]] = [
            (quadratic[:, n:], 0, 0),
            (-tightening.rows[:, n:], 0, -tightening.share[:, None] * tightening.added),
            (cones[:, n:], cones[:, :free], 0),
            (np.zeros((len(early), 1)), early[:, :free] @ self.shift, 0),
        ]
        widths = signals.size - n, free, len(tightening.scale)
        self.added = slice(sum(widths[:2]), None)
        self.from_given = np.block(
            [
                [np.broadcast_to(b, (len(row[0]), w)) for b, w in zip(row, widths, strict=True)]
                for row in blocks
            ]
        )
        self._ends = np.cumsum([len(row[0]) for row in blocks]).tolist()
        self.moves = self.rows[:0]

    def accepts(self, inputs: InputLimits, outputs: OutputLimits) -> bool:
        """Whether these limits fit this problem's rows, so that its solver can stay."""
        return self.tightening.accepts(outputs) and (len(self.moves) > 0 or not inputs.has_rates)

    def within(self, inputs: InputLimits, outputs: OutputLimits) -> Self:
        """This problem with these values of the limits."""
        new, signals = copy.copy(self), self.signals
        if inputs.has_rates:
            moves = signals.moves[..., : signals.n_decisions]
            new.moves = moves.reshape(signals.n_inputs, -1) / signals.input_scale[:, None]
        box = (inputs.box.reshape(2, -1) - signals.input_center) / signals.input_scale
        free = np.repeat([[-np.inf], [np.inf]], signals.n_decisions - box.shape[1], axis=1)
        new.lower, new.upper = np.hstack([box, free])
        new.levels = self.tightening.levels(outputs)
        new.enforced = np.where(self.tightening.unreachable, np.inf, new.levels)
        new.next_levels = outputs.levels[0, self.tightening.used].tolist()
        return new

    def instance(self, given: Array, rates: Array, previous: Array) -> Instance:
        """The numbers for one step, with this step's rate limits from the `previous` input."""
        tightening, (a, b, c, d) = self.tightening, self._ends
        values = self.from_given.dot(given)
        gradient, cones = values[:a], values[b:c].reshape(self.cones.shape[:2])
        margins = tightening.margins(cones)
        headroom = self.enforced + values[a:b] - tightening.share * margins
        if d > c:
            headroom[self.early] = np.maximum(headroom[self.early], values[c:])
        lower, upper = self.lower, self.upper
        if len(self.moves):
            moves = rates.reshape(2, -1).copy()
            moves[:, : len(previous)] += previous - self.signals.input_center[: len(previous)]
            moves /= self.signals.input_scale
            lower = np.concatenate([lower, moves[0] - RATE_SLACK])
            upper = np.concatenate([upper, moves[1] + RATE_SLACK])
        # Rounded up to a power of two, so that a solver seldom has to be told a new price.
        steepness = math.frexp(1 + abs(gradient[idamax(gradient)]))[1]
        price = PRICE * 2.0 ** min(steepness, 100)
        return Instance(given, gradient, lower, upper, headroom, cones, margins, price)

    def known(self, instance: Instance) -> Array:
        """The known part of v."""
        return instance.given[: self.signals.size - self.signals.n_decisions]

    def start(self, instance: Instance) -> Array:
        """The last plan's scaled inputs."""
        first = self.signals.size - self.signals.n_decisions
        return instance.given[first : first + self.signals.n_inputs]

    def excess(self, instance: Instance, x: Array) -> tuple[Array, Array]:
        """By how much the plan x exceeds each limit itself, and the margin that it should keep.

        Both are scaled, and found without trusting the solver.
        """
        tightening, v = self.tightening, np.concatenate([x, self.known(instance)])
        margins = np.where(
            tightening.live, tightening.margins(tightening.cones @ v), instance.margins
        )
        narrowed = tightening.added @ np.minimum(instance.given[self.added], 0)
        return tightening.rows.dot(v) - self.levels, margins + narrowed
