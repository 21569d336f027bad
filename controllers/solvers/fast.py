"""The fast path: the cone program as a short sequence of warm-started QPs."""

from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.problem import Instance, Problem
from ddmpc.controllers.solvers.qp import SolverFailure, WarmQP

_TOLERANCE = 2e-4  # on the error left in x, relative to the inputs' range
_MARGIN_TOLERANCE = 5e-6
_STALE = 0.3  # refactorise once a pass no longer shrinks the error to this share
_QUICK_PASSES = 12
_MAX_PASSES = 60


class _Point(NamedTuple):
    """The margins at x. That of row i has the gradient sensitivity[i]·direction[cone of i]."""

    x: Array
    margins: Array
    sensitivity: Array
    direction: Array


class FastSolver:
    """Sequential quadratic programming that seldom refactorises.

    Each pass solves a QP with the margins linearised. Its matrices date from some earlier pass,
    often an earlier step, and what has changed since is moved into the gradient and the bounds,
    which DAQP updates cheaply. Stale matrices therefore change how fast the passes converge, never
    what they converge to. They are refreshed when progress slows, and in hard cases the method
    becomes plain SQP with a line search.
    """

    name = "daqp"

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # How much a unit multiplier on each cone adds to the Hessian, relative to the Hessian.
        whitened = problem.cones @ np.linalg.inv(np.linalg.cholesky(problem.hessian)).T
        self._stiffness = (
            np.linalg.norm(whitened, 2, axis=(1, 2)) ** 2 if len(whitened) else whitened
        )
        self.reset()

    def reset(self) -> None:
        """Forget the warm start."""
        problem = self.problem
        n, m = len(problem.hessian), len(problem.rows)
        self._qp = WarmQP(problem.hessian, np.vstack([problem.moves, problem.rows]), m)
        self._x, self._multipliers = np.zeros(n), np.zeros(m)
        # What the QP's matrices hold beyond the problem's own.
        self._slopes, self._curvature = np.zeros((m, n)), np.zeros((n, n))
        self._pull = np.zeros(len(problem.cones))
        self._unbounded = np.full(m, -np.inf)

    def solve(self, instance: Instance, deadline: float) -> Array:
        """The decisions x. A warm start that leads nowhere is retried cold."""
        try:
            return self._iterate(instance, deadline)
        except SolverFailure:
            self.reset()
        try:
            return self._iterate(instance, deadline)
        except SolverFailure:
            self.reset()
            raise

    def __reduce__(self) -> tuple[Any, ...]:
        return FastSolver, (self.problem,)  # DAQP's workspace cannot be pickled

    def _iterate(self, instance: Instance, deadline: float) -> Array:
        qp, hard = self._qp, len(instance.lower)
        qp.set_price(instance.price)
        lower = np.concatenate([instance.lower, self._unbounded])
        upper = np.concatenate([instance.upper, instance.room])
        if deadline < np.inf:
            qp.set_time_limit(max(deadline - perf_counter(), 1e-9))
        if not len(self.problem.cones):
            return qp.solve(instance.gradient, lower, upper)[0]

        point, multipliers = self._at(self._x, instance), self._multipliers
        last_step, slow, tolerance = np.inf, False, _TOLERANCE * self.problem.input_range
        for count in range(_MAX_PASSES):
            if perf_counter() > deadline:
                raise SolverFailure("the time limit was reached")
            pull = self._per_cone(multipliers * point.sensitivity)
            careful = count >= _QUICK_PASSES
            if careful or slow or (count and self._is_stale(pull)):
                self._refresh(point, multipliers, pull)
                last_step = np.inf
            gradient = instance.gradient + pull @ point.direction
            gradient -= multipliers @ self._slopes + self._curvature @ point.x
            intercepts = point.margins - self._slopes @ point.x
            upper[hard:] = instance.room - intercepts
            x, duals = qp.solve(gradient, lower, upper)

            previous, point, multipliers = point, self._at(x, instance), duals[hard:]
            step = np.abs(x - previous.x).max()
            # Steps shrink geometrically, which tells how much of the way is left.
            rate = min(step / last_step, 0.9) if 0 < last_step < np.inf else 0.9
            left = step * max(rate / (1 - rate), 0.15)
            if left < tolerance and self._has_converged(point, multipliers, intercepts):
                self._x, self._multipliers = x, multipliers
                return x
            slow, last_step = step > _STALE * last_step, step
            if careful:
                point = self._line_search(previous, point, instance)
        raise SolverFailure(f"no convergence in {_MAX_PASSES} passes")

    def _at(self, x: Array, instance: Instance) -> _Point:
        problem = self.problem
        values = problem.cones @ x + instance.cone_offset
        margins = np.sqrt(problem.floor + problem.growth * np.vecdot(values, values)) + 1e-150
        return _Point(x, margins, problem.growth / margins, np.vecmat(values, problem.cones))

    def _per_cone(self, per_row: Array) -> Array:
        return per_row.sum(keepdims=True) if len(self._pull) == 1 else per_row

    def _is_stale(self, pull: Array) -> bool:
        """Whether the cones' multipliers have moved enough to matter to the Hessian."""
        change = np.abs(pull - self._pull) @ self._stiffness
        return bool(change > _STALE * (1 + self._pull @ self._stiffness))

    def _has_converged(self, point: _Point, multipliers: Array, intercepts: Array) -> bool:
        """A short step proves little if a stale Hessian held it back, or margins were missed."""
        error = np.abs(point.margins - intercepts - self._slopes @ point.x).max()
        pull = self._per_cone(multipliers * point.sensitivity)
        return bool(error < _MARGIN_TOLERANCE) and not self._is_stale(pull)

    def _refresh(self, point: _Point, multipliers: Array, pull: Array) -> None:
        """Give the QP the exact Jacobian and the exact Hessian of the Lagrangian."""
        problem = self.problem
        active = pull > 0
        roots = problem.cones[active] * np.sqrt(pull[active])[:, None, None]
        roots = roots.reshape(-1, len(point.x))
        flattening = self._per_cone(multipliers * point.sensitivity**2 / point.margins)
        self._curvature = roots.T @ roots - (point.direction.T * flattening) @ point.direction
        self._slopes, self._pull = point.sensitivity[:, None] * point.direction, pull
        self._qp.set_matrices(
            problem.hessian + self._curvature,
            np.concatenate([problem.moves, problem.rows + self._slopes]),
        )

    def _line_search(self, start: _Point, end: _Point, instance: Instance) -> _Point:
        """Halve the step until the objective, slack included, no longer grows."""
        problem = self.problem

        def objective(point: _Point) -> float:
            slack = np.maximum(problem.rows @ point.x + point.margins - instance.room, 0)
            cost = point.x @ (problem.hessian @ point.x / 2 + instance.gradient)
            return float(cost + instance.price * (slack.sum() + slack @ slack / 2))

        ceiling, trial = objective(start), end
        for _ in range(10):
            if objective(trial) <= ceiling:
                return trial
            trial = self._at((start.x + trial.x) / 2, instance)
        return end  # the objective is flat to rounding, or the step merely left a curved limit
