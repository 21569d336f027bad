"""The optimisation problem of one step, described apart from any solver."""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.blas import idamax

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.plan.input_limits import InputLimits, Leeway
from ddmpc.controllers.plan.margins import Tightening
from ddmpc.controllers.plan.output_limits import OutputLimits
from ddmpc.controllers.plan.signals import Signals

PRICE = 1e3  # of a unit of slack, relative to the gradient of the cost
BRANCHING_SHARE = 1 / 32  # of that, with binary moves: at the whole, DAQP loses branches
RIDGE = 1e-9  # makes the solution unique when R = 0


class Instance(NamedTuple):
    """The part of a `Problem` that changes from step to step.

    Attributes:
        given: The known part of v, then the last plan's inputs, then what feedback adds to
            each limit's margin.
        cones, margins: Their values for the last plan's inputs.
        matrices: The Hessian and the rows, where those change too.
    """

    given: Array
    gradient: Array
    lower: Array
    upper: Array
    headroom: Array
    cones: Array
    margins: Array
    price: float
    matrices: tuple[Array, Array] | None = None


class Problem:
    """Over the scaled decisions x and slacks s ≥ 0,

        minimise    ½xᵀ·hessian·x + gradientᵀx + price·Σ weights·(s + ½s²) + ‖sparse·v‖₁
        subject to  lower ≤ (x, inputs.rows·x) ≤ upper, with binary moves at one of the two
                    rows·x + (what x adds to the margins of the live rows) ≤ headroom + s

    The output limits are soft constraints with an exact penalty: a slack stays zero unless meeting
    that limit would cost a thousand times more than anything else in the objective. So the problem
    is always feasible, and one solve either meets the limits or relaxes them as little as it can.

    Args:
        costs: Turns v into the gradient of all costs.

    Attributes:
        shift: Turns the scaled inputs of a plan into what is left of them one step later.
        from_given: Turns `Instance.given` into the gradient, the headroom less levels and margins,
            the cones, and the `early` rows' values under the last plan.
        added: Where in `Instance.given` the additions to the margins lie.
        levels: The scaled limits.
        enforced: What the plan keeps to; see `Tightening.levels`. Unreachable rows have none.
        next_levels, last_levels: The limits on the next measurement and on the target, in the
            user's units.
        ripple, allowance: What on/off inputs add to each limit's mean hᵀy, and to each row
            whose moves are no longer binary.
    """

    levels: Array
    enforced: Array
    next_levels: list[float]
    last_levels: Array

    def __init__(
        self,
        dynamics: Dynamics,
        signals: Signals,
        costs: Array,
        inputs: InputLimits,
        tightening: Tightening,
    ) -> None:
        self.signals, self.tightening = signals, tightening
        n, free = signals.n_decisions, signals.n_inputs
        self.cost_scale = float(np.diag(costs)[:free].max()) or 1.0
        self._matrices: tuple[Array, Array] | None = None
        sparse = dynamics.sparse_penalty
        self.sparse = None if sparse is None else sparse @ signals.deviation / self.cost_scale
        self.n_separable = dynamics.n_separable

        self.cones = np.ascontiguousarray(tightening.cones[..., :n])
        later = np.minimum(signals.times + 1, signals.length - 1)
        self.shift = np.kron(signals.interpolation[later], np.eye(signals.inputs.shape[1]))
        self.early = np.flatnonzero(tightening.early & ~tightening.unreachable)
        cones, count = tightening.cones.reshape(-1, signals.size), len(tightening.scale)
        self._ends = _, b, c, d = np.cumsum(
            [n, len(tightening.rows), len(cones), len(self.early)]
        ).tolist()
        self.added = slice(signals.size - n + free, None)
        self.from_given = np.zeros((d, self.added.start + count))
        self.from_given[n:b, self.added] = -tightening.share[:, None] * tightening.added
        self.from_given[b:c, : self.added.start] = np.hstack([cones[:, n:], cones[:, :free]])
        self._set_model(costs)
        self._price = PRICE * (BRANCHING_SHARE if inputs.on_off.channels else 1)
        self._set_inputs(inputs)

    def accepts(self, inputs: InputLimits, outputs: OutputLimits) -> bool:
        """Whether these limits fit this problem's rows, so that its solver can stay."""
        return self.tightening.accepts(outputs) and np.array_equal(inputs.rows, self.inputs.rows)

    def within(self, inputs: InputLimits, outputs: OutputLimits) -> Self:
        """This problem with these values of the limits."""
        new, rows = shallow(self), self.tightening
        if inputs is not self.inputs:
            new._set_inputs(inputs)
        levels, kept = rows.levels(outputs.levels[: self.signals.length, rows.used], new.allowance)
        new.levels, new.enforced = (levels / rows.scale).ravel(), (kept / rows.scale).ravel()
        new.enforced[rows.unreachable] = np.inf
        new.next_levels, new.last_levels = levels[0].tolist(), levels[-1]
        return new

    def with_model(self, outputs: Array, costs: Array) -> Self:
        """This problem for one step, with another map to the outputs, and the costs of that."""
        new = shallow(self)
        new.signals, new.tightening = shallow(self.signals), self.tightening.on(outputs)
        new.signals.tracked = new.signals.limited = outputs
        new.from_given = self.from_given.copy()
        new._set_model(costs)
        new._matrices = new.hessian, np.concatenate([new.inputs.rows, new.rows])
        return new

    def instance(self, given: Array, now: Leeway) -> Instance:
        """The numbers for one step."""
        tightening, (a, b, c, d) = self.tightening, self._ends
        values = self.from_given.dot(given)
        gradient, cones = values[:a], values[b:c].reshape(self.cones.shape[:2])
        margins = tightening.margins(cones)
        headroom = self.enforced + values[a:b] - tightening.share * margins
        if d > c:
            headroom[self.early] = np.maximum(headroom[self.early], values[c:])
        lower, upper = self.inputs.bounds(now)
        # Rounded up to a power of two, so that a solver seldom has to be told a new price.
        steepness = math.frexp(1 + abs(gradient[idamax(gradient)]))[1]
        price = self._price * 2.0 ** min(steepness, 100)
        return Instance(
            given, gradient, lower, upper, headroom, cones, margins, price, self._matrices
        )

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

    def _set_model(self, costs: Array) -> None:
        (n, b, c, _), rows = self._ends, self.tightening.rows
        quadratic, known = costs / self.cost_scale, self.signals.size - n
        self.hessian = (quadratic[:, :n] + quadratic[:, :n].T) / 2
        self.hessian.flat[:: n + 1] += RIDGE
        self.rows = np.ascontiguousarray(rows[:, :n])
        self.from_given[:n, :known], self.from_given[n:b, :known] = quadratic[:, n:], -rows[:, n:]
        last_plan = self.rows[self.early, : len(self.shift)].dot(self.shift)
        self.from_given[c:, known : self.added.start] = last_plan

    def _set_inputs(self, inputs: InputLimits) -> None:
        rows, on_off = self.tightening, inputs.on_off
        self.inputs, self.ripple = inputs, on_off.ripple(rows.directions, inputs.swing)
        averaged = rows.steps[:, None] >= on_off.span + rows.first
        self.allowance = averaged * self.ripple
