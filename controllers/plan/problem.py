"""The optimisation problem of one step, described apart from any solver."""

from typing import Self

import numpy as np

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.plan.input_limits import InputLimits
from ddmpc.controllers.plan.margins import Tightening
from ddmpc.controllers.plan.output_limits import OutputLimits
from ddmpc.controllers.plan.signals import Signals

PRICE = 1e3  # of a unit of slack, relative to the gradient of the cost
BRANCHING_SHARE = 1 / 32  # of that, with binary moves: at the whole, DAQP loses branches
RIDGE = 1e-9  # makes the solution unique when R = 0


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
        bill_weight: As in `Options`.

    Attributes:
        shift: Turns the scaled inputs of a plan into what is left of them one step later.
        last_plan, added: Where in `Instance.given` those two lie, after the known part of v.
        from_given: Turns `Instance.given` into the gradient, the unforced rows, the cones, and the
            early rows under the last plan. `gradient_at` and the like say where each lies.
        unless_early: For each row, zero if it is early, and otherwise minus infinity.
        cones, cone_rows: The map from x to each cone; and those stacked.
        reference_times, reference_outputs: The time and the output of each entry of the reference.
        time_after_step, time_after_time: For each step and for each of the plan's times, the first
            of those times after it. The last one stands for no steady state, and counts as none.
        averaging: Turns a value for each step into its mean around each of the plan's times.
        ripple, allowance: What on/off inputs add to each limit's mean hᵀy, and to each row
            whose moves are no longer binary.
        matrices: `hessian` and `rows`, if they hold for one step only.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        signals: Signals,
        costs: Array,
        inputs: InputLimits,
        tightening: Tightening,
        bill_weight: float | None,
    ) -> None:
        self.signals, self.tightening, self.bill_weight = signals, tightening, bill_weight
        n, free, times = signals.n_decisions, signals.n_inputs, signals.times
        self.cost_scale = float(np.diag(costs)[:free].max()) or 1.0
        self.matrices: tuple[Array, Array] | None = None
        sparse = dynamics.sparse_penalty
        self.sparse = None if sparse is None else sparse @ signals.deviation / self.cost_scale
        self.n_separable = dynamics.n_separable
        self.price = PRICE * (BRANCHING_SHARE if inputs.on_off.channels else 1)

        later = np.minimum(times + 1, signals.length - 1)
        self.shift = np.kron(signals.interpolation[later], np.eye(signals.inputs.shape[1]))
        self.averaging = (signals.interpolation / signals.durations).T
        after = times.searchsorted(np.arange(1, signals.length + 1))
        self.time_after_step = after + (after == len(times) - 1)
        self.time_after_time = self.time_after_step[times]
        entries = np.indices((len(times), dynamics.n_outputs)).reshape(2, -1)
        self.reference_times, self.reference_outputs = entries

        self.cones = np.ascontiguousarray(tightening.cones[..., :n])
        self.cone_rows, self.cone_shape = self.cones.reshape(-1, n), self.cones.shape[:2]
        self._early = early = tightening.early & ~tightening.unreachable
        self.has_early_rows, self.has_live_rows = bool(early.any()), bool(tightening.live.any())
        self.shares_margins = bool((tightening.share < 1).any())
        a, b, c, d = np.cumsum([n, len(early), len(self.cone_rows), early.sum()]).tolist()
        self.gradient_at, self.unforced_at, self.cones_at = slice(a), slice(a, b), slice(b, c)
        self.early_at = np.where(early, c - 1 + np.cumsum(early), 0)
        self.unless_early = np.where(early, 0.0, -np.inf)
        self.last_plan = slice(signals.size - n, signals.size - n + free)
        self.added = slice(self.last_plan.stop, None)
        cones = tightening.cones.reshape(-1, signals.size)
        self.from_given = np.zeros((d, self.added.start + len(tightening.scale)))
        self.from_given[a:b, self.added] = tightening.share[:, None] * tightening.added
        self.from_given[b:c, : self.added.start] = np.hstack([cones[:, n:], cones[:, :free]])
        self._set_model(costs)
        self._set_inputs(inputs)

    def accepts(self, inputs: InputLimits, outputs: OutputLimits) -> bool:
        """Whether these limits fit this problem's rows, so that its solver can stay."""
        return self.tightening.accepts(outputs) and np.array_equal(inputs.rows, self.inputs.rows)

    def with_inputs(self, inputs: InputLimits) -> Self:
        """This problem with limits on the inputs that it `accepts`."""
        new = shallow(self)
        new._set_inputs(inputs)
        return new

    def with_model(self, outputs: Array, costs: Array) -> Self:
        """This problem for one step, with another map to the outputs, and the costs of that."""
        new = shallow(self)
        new.signals, new.tightening = shallow(self.signals), self.tightening.on(outputs)
        new.signals.tracked = new.signals.limited = outputs
        new.from_given = self.from_given.copy()
        new._set_model(costs)
        new.matrices = new.hessian, new.rows
        return new

    def known(self, given: Array) -> Array:
        """The known part of v, from `Instance.given`."""
        return given[: self.last_plan.start]

    def _set_model(self, costs: Array) -> None:
        rows, n, known = self.tightening.rows, len(costs), self.last_plan.start
        quadratic = costs / self.cost_scale
        self.hessian = (quadratic[:, :n] + quadratic[:, :n].T) / 2
        self.hessian.flat[:: n + 1] += RIDGE
        self.rows = np.ascontiguousarray(rows[:, :n])
        self.from_given[self.gradient_at, :known] = quadratic[:, n:]
        self.from_given[self.unforced_at, :known] = rows[:, n:]
        last_plan = self.rows[self._early, : len(self.shift)].dot(self.shift)
        self.from_given[self.cones_at.stop :, self.last_plan] = last_plan

    def _set_inputs(self, inputs: InputLimits) -> None:
        rows, on_off = self.tightening, inputs.on_off
        self.inputs, self.ripple = inputs, on_off.ripple(rows.directions, inputs.box[:, 0])
        averaged = rows.steps[:, None] >= on_off.span + rows.first
        self.allowance = averaged * self.ripple
