"""The optimisation problem of one step, described apart from any solver."""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.blas import idamax

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.signals import Signals
from ddmpc.controllers.terms.limits import InputLimits, OutputLimits
from ddmpc.controllers.terms.tightening import Tightening

PRICE = 1e3  # of a unit of slack, relative to the gradient of the cost
RATE_SLACK = 1e-8  # keeps a path that is only just feasible so, despite rounding
RIDGE = 1e-9  # makes the solution unique when R = 0


class Instance(NamedTuple):
    """The part of a `Problem` that changes from step to step.

    Attributes:
        given: The known part of v, then the last plan's inputs, then each limit's back-off, then
            its steady price.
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

    A reference beyond a limit pulls on every step. The rows within a dead time or an inverse
    response are not held to their whole margin, so a plan could spend them now and promise to pay
    back later, for ever. With a tail they are therefore charged the steady price that the last plan
    paid at the rows under control.

    Args:
        residuals: The rows E of all costs, whose sum is ‖Ev‖².

    Attributes:
        shift: Turns the scaled inputs of a plan into what is left of them one step later.
        from_given: Turns `Instance.given` into the gradient, the headroom less levels and margins,
            the cones, and the `forgiven` rows' values under the last plan.
        steady_prices: Turns the multipliers of the rows into that price for each limit.
        levels, enforced: The scaled limits, and the same without those of unreachable rows.
        next_levels: The limits on the next measurement, in the user's units.
    """

    lower: Array
    upper: Array
    levels: Array
    enforced: Array
    next_levels: Array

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
        self.forgiven = np.flatnonzero(tightening.early & ~tightening.unreachable)
        cones = tightening.cones.reshape(-1, signals.size)
        each_limit = np.tile(np.eye(len(tightening.scale)), (len(tightening.steps), 1))
        back_off = -tightening.share[:, None] * each_limit / tightening.scale
        early, controlled = self.rows[self.forgiven], each_limit.T * ~tightening.early
        self.steady_prices = controlled / np.maximum(controlled @ tightening.gaps, 1)[:, None]
        charged = (tightening.unreachable | (tightening.share < 1)) & signals.has_tail
        blocks: list[tuple[Array, Any, Any, Any]] = [
            (quadratic[:, n:], 0, 0, self.rows.T @ (each_limit * charged[:, None])),
            (-tightening.rows[:, n:], 0, back_off, 0),
            (cones[:, n:], cones[:, :free], 0, 0),
            (np.zeros((len(early), 1)), early[:, :free] @ self.shift, 0, 0),
        ]
        widths = signals.size - n, free, len(tightening.scale), len(tightening.scale)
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
        new.next_levels = outputs.levels[0, self.tightening.used]
        return new

    def instance(self, given: Array, rates: Array, previous: Array) -> Instance:
        """The numbers for one step, with this step's rate limits from the `previous` input."""
        tightening, (a, b, c, d) = self.tightening, self._ends
        values = self.from_given.dot(given)
        gradient, cones = values[:a], values[b:c].reshape(self.cones.shape[:2])
        margins = tightening.margins(cones)
        headroom = self.enforced + values[a:b] - tightening.share * margins
        if d > c:
            headroom[self.forgiven] = np.maximum(headroom[self.forgiven], values[c:])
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

    def cheaper(self, instance: Instance, factor: float) -> Instance:
        """The instance with every price divided by `factor`, which keeps the ranks in order."""
        given, first = instance.given.copy(), len(instance.given) - len(self.steady_prices)
        given[first:] /= factor
        gradient = self.from_given[: len(instance.gradient)] @ given
        return instance._replace(given=given, gradient=gradient, price=instance.price / factor)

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
        return tightening.rows.dot(v) - self.levels, margins
