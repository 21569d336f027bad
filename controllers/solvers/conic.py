"""The reference path: the cone program in cvxpy, compiled once."""

import warnings
from collections.abc import Iterator
from itertools import product
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.options import Term
from ddmpc.controllers.plan.on_off import OnOff
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.qp import SolverFailure
from ddmpc.controllers.solvers.extras import user_terms
from ddmpc.controllers.step.plan import Instance
from ddmpc.errors import SettingError

# Slack is dear and R often tiny, so the inputs are accurate only if the gap is very small.
_TOLERANCES = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-12, "tol_feas": 1e-10}
_UNBOUNDED = 1e9  # of a scaled bound; a larger one would swamp the interior-point method's steps


class _AtMost:
    """expression ≤ bound, for a bound that changes between solves and may be infinite."""

    def __init__(self, expression: cp.Expression) -> None:
        self._finite = cp.Parameter(expression.size, nonneg=True)
        self._bound = cp.Parameter(expression.size)
        self.constraint = cp.multiply(self._finite, expression) <= self._bound
        self.set(np.zeros(expression.size))

    def set(self, bound: Array) -> None:
        finite = bound < _UNBOUNDED
        self._finite.value, self._bound.value = finite.astype(float), np.where(finite, bound, 1.0)


class ConicSolver:
    """Solves any `Problem`, and the user's own convex terms, with Clarabel."""

    name = "cvxpy"

    def __init__(
        self, problem: Problem, extra_cost: Term | None, extra_constraints: Term | None
    ) -> None:
        self.problem, self._terms = problem, (extra_cost, extra_constraints)
        n = len(problem.hessian)
        self._x = x = cp.Variable(n)
        self._gradient = cp.Parameter(n, value=np.zeros(n))
        self._known = cp.Parameter(problem.signals.size - n)
        self._known.value = np.zeros(self._known.size)
        self._cone_offset = self._price = self._headroom = None

        cost = cp.quad_form(x, cp.psd_wrap(problem.hessian)) / 2 + self._gradient @ x
        if problem.sparse is not None:
            cost += cp.norm1(self._signal(problem.sparse))
        bounded = cp.hstack([x, problem.inputs.rows @ x]) if len(problem.inputs.rows) else x
        self._lower, self._upper = _AtMost(-bounded), _AtMost(bounded)
        constraints = [self._lower.constraint, self._upper.constraint]
        self._parameters: list[cp.Parameter] = []
        if extra_cost or extra_constraints:
            user_cost, user_constraints = user_terms(*self._terms, *self._variables(constraints))
            self._parameters = cp.Problem(cp.Minimize(user_cost), user_constraints).parameters()
            cost += user_cost / problem.cost_scale
            constraints += user_constraints

        attempts = [(cost, constraints)]
        if len(problem.rows):
            slack = cp.Variable(len(problem.rows), nonneg=True)
            self._price = cp.Parameter(nonneg=True, value=1.0)
            self._headroom = _AtMost(problem.rows @ x + self._margins(constraints) - slack)
            constraints.append(self._headroom.constraint)
            weights = problem.tightening.weights
            penalty = self._price * (
                weights @ slack + cp.sum_squares(cp.multiply(weights**0.5, slack)) / 2
            )
            # Where the limits can be met, a program with no price in it is far more accurate.
            attempts = [(cost, [*constraints, slack == 0]), (cost + penalty, constraints)]
        self._programs = [_compile(*attempt) for attempt in attempts]

    def solve(self, instance: Instance, warm: None, deadline: float) -> tuple[Array, None]:
        """The solution. Nothing carries over from one solve to the next.

        With on/off inputs, it is the best of a solve for each way of switching.
        """
        found, cause = [], SolverFailure("no way of switching meets the limits")
        for bounds in _switchings(self.problem.inputs.on_off, instance):
            try:
                found.append(
                    self._solve(instance._replace(lower=bounds[0], upper=bounds[1]), deadline)
                )
            except SolverFailure as failure:
                cause = failure
        if not found:
            raise cause
        return min(found, key=lambda each: each[0])[1], None

    def _solve(self, instance: Instance, deadline: float) -> tuple[float, Array]:
        if unset := [p.name() for p in self._parameters if p.value is None]:
            raise SettingError(
                f"The cvxpy parameter {unset[0]} of extra_cost or extra_constraints has no value. "
                "Set its .value before act()."
            )
        if not np.isfinite(instance.gradient).all() or np.isnan(instance.headroom).any():
            raise SolverFailure("the problem's data are not finite")
        problem = self.problem
        self._gradient.value, self._known.value = instance.gradient, problem.known(instance.given)
        self._lower.set(-instance.lower)
        self._upper.set(instance.upper)
        if self._headroom is not None and self._price is not None:
            self._headroom.set(instance.headroom + problem.tightening.live * instance.margins)
            self._price.value = instance.price
        if self._cone_offset is not None:
            offsets = instance.cones - problem.cones @ instance.given[problem.last_plan]
            self._cone_offset.value = offsets[self._live_cones].ravel()
        for program in self._programs:
            for tolerances in (_TOLERANCES, {}):
                outcome = _run(program, tolerances, deadline)
                if outcome in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                    # The price knows nothing of the user's cost, which must not outbid a limit.
                    last = program is self._programs[-1]
                    if last or self._terms[0] or not self._too_dear(instance):
                        return program.value, np.array(self._x.value)
                if outcome in (cp.OPTIMAL, cp.INFEASIBLE):
                    break
        raise SolverFailure(f"Clarabel ended with {outcome!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return ConicSolver, (self.problem, *self._terms)  # a solved program cannot be pickled

    def _too_dear(self, instance: Instance) -> bool:
        """Whether meeting some limit costs more than letting it give way."""
        assert self._headroom is not None
        values = np.ravel(self._headroom.constraint.dual_value)
        return bool((values > 0.99 * instance.price * self.problem.tightening.weights).any())

    def _signal(self, matrix: Array) -> cp.Expression:
        n = self._x.size
        return matrix[:, :n] @ self._x + matrix[:, n:] @ self._known

    def _variables(self, constraints: list[cp.Constraint]) -> list[cp.Variable]:
        """u and y as variables of their own, which the user may multiply by parameters."""
        signals, variables = self.problem.signals, []
        for matrix in (signals.inputs, signals.tracked):
            variables.append(cp.Variable((signals.horizon, matrix.shape[1])))
            signal = self._signal(np.concatenate(matrix[: signals.horizon]))
            constraints.append(cp.vec(variables[-1], order="C") == signal)
        return variables

    def _margins(self, constraints: list[cp.Constraint]) -> cp.Expression | float:
        """The margins of the live rows, and zero for the others."""
        problem, tightening, live = (
            self.problem,
            self.problem.tightening,
            self.problem.tightening.live,
        )
        if not live.any():
            return 0.0
        self._live_cones = live if len(problem.cones) > 1 else [0]
        cones = problem.cones[self._live_cones]
        count, size, n = cones.shape
        self._cone_offset = cp.Parameter(count * size, value=np.zeros(count * size))
        values = cones.reshape(-1, n) @ self._x + self._cone_offset
        norms = cp.Variable(count)
        constraints.append(cp.SOC(norms, cp.reshape(values, (count, size), order="C"), axis=1))
        # The cones are of order one, also with exact sensors; a tiny one stalls the solver.
        floor, growth = np.sqrt(tightening.floor[live]), np.sqrt(tightening.growth[live])
        size = np.hypot(floor, growth) + 1e-300
        parts = floor / size, cp.multiply(growth / size, norms)
        return np.eye(len(live))[:, live] * size @ cp.norm(cp.vstack(parts), axis=0)


def _switchings(on_off: OnOff, instance: Instance) -> Iterator[Array]:
    """The bounds, with the binary moves fixed in each way that keeps the minimum runs."""
    bounds, each = np.array([instance.lower, instance.upper]), []
    for run, places in zip(on_off.min_run, on_off.decisions.T, strict=True):
        sides = np.array([[way, np.subtract(1, way)] for way in on_off.patterns(run)])
        each.append(np.unique(bounds[sides.reshape(-1, len(places)), places], axis=0))
    for moves in product(*each):
        fixed = bounds.copy()
        fixed[:, on_off.decisions.T.ravel()] = np.ravel(moves)
        yield fixed


def _compile(cost: cp.Expression, constraints: list[cp.Constraint]) -> cp.Problem:
    program = cp.Problem(cp.Minimize(cost), constraints)
    if not program.is_dpp():
        raise SettingError(
            "extra_cost or extra_constraints break cvxpy's DPP rules, so the problem would be "
            "compiled again at every step. Do not multiply one parameter by another."
        )
    try:
        program.get_problem_data(cp.CLARABEL)
    except (cp.SolverError, cp.error.ParameterError) as cause:
        raise SettingError(f"extra_cost or extra_constraints cannot be solved: {cause}") from cause
    return program


def _run(program: cp.Problem, tolerances: dict[str, float], deadline: float) -> str:
    remaining = deadline - perf_counter()
    if remaining <= 0:
        return "time limit"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        try:
            program.solve(cp.CLARABEL, warm_start=False, time_limit=remaining, **tolerances)
        except (cp.SolverError, ValueError) as cause:
            return str(cause)
    return str(program.status)
