"""The fast path: the cone program as a short sequence of warm-started QPs, mostly just one."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import ddot

from ddmpc.arguments import Array
from ddmpc.controllers.plan.problem import Instance, Problem
from ddmpc.controllers.qp import Solution, SolverFailure, WarmQP

TOLERANCE = 0.01  # of a margin, which is a statistical estimate and no more accurate than that
STALE = 3.0  # the factor by which the margins' curvature may differ from that in the QP
QUICK_PASSES = 3  # after these the matrices are refreshed at every pass
PLAIN_PASSES = 12  # and after these the steps are also searched along
MAX_PASSES = 60
HALVINGS = 10  # of a step, in the line search
TINY = np.array(1e-150)  # keeps a margin of zero from dividing; an array adds faster than a float


class Linearisation(NamedTuple):
    """What the QP's matrices hold beyond the problem's own.

    Attributes:
        slopes: The Jacobian of the margins, added to the rows.
        curvature: Their Hessian, weighed by the multipliers and added to that of the cost.
        loads: For each cone, the derivative of the weighed margins by half its squared norm.
    """

    slopes: Array
    curvature: Array
    loads: Array


class Warm(NamedTuple):
    """A warm start: the multipliers of the output limits, and what the QP's matrices hold."""

    multipliers: Array
    linear: Linearisation


class FastSolver:
    """Sequential quadratic programming that seldom refactorises.

    Each pass solves a QP with the margins linearised about the last plan. Its matrices date from
    some earlier pass, often an earlier step, and what has changed since is moved into the gradient
    and the bounds, which DAQP updates cheaply. Stale matrices therefore change how fast the passes
    converge, never what they converge to. A pass is the last if it foresaw every margin to within
    `TOLERANCE`. In hard cases the method becomes plain SQP with a line search.
    """

    name = "daqp"

    def __init__(self, problem: Problem) -> None:
        self.problem, tightening = problem, problem.tightening
        (m, n), cones = problem.rows.shape, problem.cones
        self._live, self._curved = tightening.live.astype(float), bool(tightening.live.any())
        self._growth, self._flat = tightening.growth * self._live, cones.reshape(-1, n)
        self._growth_row = self._growth[None]
        self._allowed = np.where(tightening.live, TOLERANCE, 1 / TINY)
        # The change of a shared cone's squared norm that moves no margin by `TOLERANCE`.
        ratios = tightening.floor[tightening.live] / tightening.growth[tightening.live]
        self._unnoticed = float(ratios.min(initial=np.inf)) * (1 - (1 + TOLERANCE) ** -2)
        # How much a unit load on each cone adds to the Hessian, relative to the Hessian.
        self.stiffness = np.zeros(len(cones))
        if self._curved:
            whitened = cones @ np.linalg.inv(np.linalg.cholesky(problem.hessian)).T
            self.stiffness = np.linalg.norm(whitened, 2, axis=(1, 2)) ** 2
        size = n * self._curved
        none = Linearisation(np.zeros((m, size)), np.zeros((size, size)), np.zeros(len(cones)))
        self._cold = Warm(np.zeros(m), none)
        self._unbounded = np.full(m, -np.inf)
        self._lower: tuple[Array | None, Array] = None, self._unbounded
        self._workspace: tuple[WarmQP, Linearisation] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FastSolver, (self.problem,)  # DAQP's workspace cannot be pickled

    def solve(self, instance: Instance, warm: Warm | None, deadline: float) -> Solution:
        """The solution. A warm start that leads nowhere is retried cold."""
        if warm is not None:
            try:
                return self._iterate(instance, warm, deadline)
            except SolverFailure:
                pass
        self._workspace = None
        return self._iterate(instance, self._cold, deadline)

    def _iterate(self, instance: Instance, warm: Warm, deadline: float) -> Solution:
        multipliers, linear = warm
        qp, loaded = self._workspace or (None, None)
        self._workspace = None  # it is kept only after a success
        if qp is None or loaded is not linear:
            weights, binary = self.problem.tightening.weights, self.problem.inputs.on_off.decisions
            qp = WarmQP(*self._matrices(linear), weights, binary.ravel().tolist())
        hard = len(instance.lower)
        qp.set_price(instance.price)
        source, lower = self._lower
        if instance.lower is not source:  # without rate limits it seldom changes
            lower = np.concatenate((instance.lower, self._unbounded))
            self._lower = instance.lower, lower
        headroom, cones, margins = instance.headroom, instance.cones, instance.margins
        if deadline < np.inf:
            qp.set_time_limit(max(deadline - perf_counter(), 1e-9))
        if instance.matrices is not None:
            qp.set_matrices(*instance.matrices)
        if not self._curved:
            x, _ = qp.solve(instance.gradient, lower, np.concatenate((instance.upper, headroom)))
            self._workspace = qp, linear
            return x, warm

        x, stale = self.problem.start(instance), False
        for count in range(MAX_PASSES):
            if stale or count >= QUICK_PASSES:
                linear = self._linearise(cones, margins, multipliers)
                qp.set_matrices(*self._matrices(linear))
            gradient, upper = instance.gradient, headroom
            if np.count_nonzero(multipliers):
                loads = self._per_cone(multipliers, margins)
                gradient = gradient + (loads[:, None] * cones).ravel().dot(self._flat)
            if linearised := linear is not self._cold.linear:  # whose matrices are zero
                gradient = gradient - (multipliers.dot(linear.slopes) + linear.curvature.dot(x))
                upper = headroom + linear.slopes.dot(x)
            new, duals = qp.solve(gradient, lower, np.concatenate((instance.upper, upper)))

            step, multipliers = new - x, duals[hard:]
            moved = self._flat.dot(step).reshape(cones.shape)
            # Most steps press on no limit and hardly change a margin, which one number shows.
            ahead, idle = cones + moved, not linearised and not np.count_nonzero(multipliers)
            if not (done := idle and self._hardly_moves(cones, ahead)):
                reached = self.problem.tightening.margins(ahead)
                expected = margins + linear.slopes.dot(step) if linearised else margins
                missed = np.abs(reached - expected) > self._allowed * reached
                stale = self._is_stale(self._per_cone(multipliers, reached), linear.loads)
                done = not stale and not np.count_nonzero(missed)
            if done:
                self._workspace = qp, linear
                return new, Warm(multipliers, linear)
            if perf_counter() > deadline:
                raise SolverFailure("the time limit was reached")
            if count >= PLAIN_PASSES:
                share = self._line_search(instance, x, step, cones, moved)
                step, moved = share * step, share * moved
                reached = self.problem.tightening.margins(cones + moved)
            headroom = headroom - (reached - margins) * self._live
            x, cones, margins = x + step, cones + moved, reached
        raise SolverFailure(f"no convergence in {MAX_PASSES} passes")

    def _hardly_moves(self, cones: Array, ahead: Array) -> bool:
        return len(cones) == 1 and abs(ddot(ahead, ahead) - ddot(cones, cones)) <= self._unnoticed

    def _per_cone(self, multipliers: Array, margins: Array) -> Array:
        """The loads of `Linearisation`."""
        if len(self.stiffness) > 1:
            return multipliers * self._growth / (margins + TINY)
        return self._growth_row.dot(multipliers / (margins + TINY))

    def _is_stale(self, loads: Array, held: Array) -> bool:
        """Whether the multipliers have moved enough to matter to the Hessian."""
        now, then = 1 + ddot(loads, self.stiffness), 1 + ddot(held, self.stiffness)
        return bool(now > STALE * then or then > STALE * now)

    def _matrices(self, linear: Linearisation) -> tuple[Array, Array]:
        problem = self.problem
        if not self._curved:
            return problem.hessian, np.concatenate([problem.inputs.rows, problem.rows])
        rows = np.concatenate([problem.inputs.rows, problem.rows + linear.slopes])
        return problem.hessian + linear.curvature, rows

    def _linearise(self, cones: Array, margins: Array, multipliers: Array) -> Linearisation:
        """The exact Jacobian of the margins, and their exact share of the Lagrangian's Hessian."""
        sensitivity = self._growth / (margins + TINY)
        loads = self._per_cone(multipliers, margins)
        directions, active = np.vecmat(cones, self.problem.cones), loads > 0
        roots = self.problem.cones[active] * np.sqrt(loads[active])[:, None, None]
        roots = roots.reshape(-1, directions.shape[1])
        flattening = self._per_cone(multipliers * sensitivity / (margins + TINY), margins)
        curvature = roots.T @ roots - (directions.T * flattening) @ directions
        return Linearisation(sensitivity[:, None] * directions, curvature, loads)

    def _line_search(
        self, instance: Instance, x: Array, step: Array, cones: Array, moved: Array
    ) -> float:
        """The share of the step, halved until the objective, slack included, no longer grows."""
        problem, tightening = self.problem, self.problem.tightening

        def objective(share: float) -> float:
            point = x + share * step
            rise = (tightening.margins(cones + share * moved) - instance.margins) * self._live
            slack = np.maximum(problem.rows @ point + rise - instance.headroom, 0)
            cost = point @ (problem.hessian @ point / 2 + instance.gradient)
            return float(cost + instance.price * tightening.weights @ (slack + slack**2 / 2))

        ceiling = objective(0)
        # If none does, the objective is flat to rounding, or the step merely left a curved limit.
        return next((0.5**k for k in range(HALVINGS) if objective(0.5**k) <= ceiling), 1.0)
