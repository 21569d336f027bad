"""The reference path: the cone program in cvxpy, compiled once."""

import warnings
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.problem import Instance, Problem
from ddmpc.controllers.solvers.extras import Extras
from ddmpc.controllers.solvers.qp import SolverFailure
from ddmpc.errors import SettingError

# Slack is dear and R often tiny, so the inputs are accurate only if the gap is very small.
_TOLERANCES = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-12, "tol_feas": 1e-10}


class _AtMost:
    """expression ≤ bound, for a bound that changes between solves and may be infinite."""

    def __init__(self, expression: cp.Expression) -> None:
        self._finite = cp.Parameter(expression.size, nonneg=True)
        self._bound = cp.Parameter(expression.size)
        self.constraint = cp.multiply(self._finite, expression) <= self._bound
        self.set(np.zeros(expression.size))

    def set(self, bound: Array) -> None:
        finite = bound < np.inf
        self._finite.value, self._bound.value = finite.astype(float), np.where(finite, bound, 1.0)


class ConicSolver:
    """Solves any `Problem`, and the user's own convex terms, with Clarabel."""

    name = "cvxpy"

    def __init__(self, problem: Problem, extras: Extras) -> None:
        self.problem, self.extras = problem, extras
        n = len(problem.hessian)
        self._x = x = cp.Variable(n)
        self._gradient = cp.Parameter(n, value=np.zeros(n))
        self._known = cp.Parameter(problem.signals.w.shape[1] - n)
        self._known.value = np.zeros(self._known.size)
        self._cone_offset = self._price = self._room = None

        cost = cp.quad_form(x, cp.psd_wrap(problem.hessian)) / 2 + self._gradient @ x
        if problem.sparse is not None:
            cost += cp.norm1(self._signal(problem.sparse))
        bounded = cp.hstack([x, problem.moves @ x]) if len(problem.moves) else x
        self._lower, self._upper = _AtMost(-bounded), _AtMost(bounded)
        constraints = [self._lower.constraint, self._upper.constraint]
        if extras:
            inputs, outputs = self._variables(constraints)
            user_cost, user_constraints = extras.build(inputs, outputs)
            cost += user_cost / problem.cost_scale
            constraints += user_constraints

        attempts = [(cost, constraints)]
        if len(problem.rows):
            slack = cp.Variable(len(problem.rows), nonneg=True)
            self._price = cp.Parameter(nonneg=True, value=1.0)
            self._room = _AtMost(problem.rows @ x + self._margins(constraints) - slack)
            constraints.append(self._room.constraint)
            penalty = self._price * (cp.sum(slack) + cp.sum_squares(slack) / 2)
            # The price knows nothing of the user's cost, which must not be able to outbid it.
            strict = [(cost, [*constraints, slack == 0])] if extras.cost else []
            attempts = [*strict, (cost + penalty, constraints)]
        self._programs = [_compile(*attempt) for attempt in attempts]
        self.reset()

    def reset(self) -> None:
        """Nothing carries over from one solve to the next."""

    def solve(self, instance: Instance, deadline: float) -> Array:
        """The decisions x."""
        if not np.isfinite(instance.gradient).all() or np.isnan(instance.room).any():
            raise SolverFailure("the problem's data are not finite")
        self._gradient.value, self._known.value = instance.gradient, instance.known
        self._lower.set(-instance.lower)
        self._upper.set(instance.upper)
        if self._room is not None and self._price is not None:
            self._room.set(instance.room)
            self._price.value = instance.price
        if self._cone_offset is not None:
            self._cone_offset.value = instance.cone_offset.ravel()
        for program in self._programs:
            for tolerances in (_TOLERANCES, {}):
                outcome = _run(program, tolerances, deadline)
                if outcome in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                    return np.array(self._x.value)
        raise SolverFailure(f"Clarabel ended with {outcome!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return ConicSolver, (self.problem, self.extras)  # a solved program cannot be pickled

    def _signal(self, matrix: Array) -> cp.Expression:
        n = self._x.size
        return matrix[:, :n] @ self._x + matrix[:, n:] @ self._known

    def _variables(self, constraints: list[cp.Constraint]) -> list[cp.Variable]:
        """u and y as variables of their own, which the user may multiply by parameters."""
        signals, variables = self.problem.signals, []
        for matrix in (signals.inputs, signals.tracked):
            variables.append(cp.Variable((signals.horizon, len(matrix) // signals.horizon)))
            constraints.append(cp.vec(variables[-1], order="C") == self._signal(matrix))
        return variables

    def _margins(self, constraints: list[cp.Constraint]) -> cp.Expression | float:
        problem = self.problem
        if not len(problem.cones):
            return 0.0
        count, size, n = problem.cones.shape
        self._cone_offset = cp.Parameter(count * size, value=np.zeros(count * size))
        values = problem.cones.reshape(-1, n) @ self._x + self._cone_offset
        norms = cp.Variable(count)
        constraints.append(cp.SOC(norms, cp.reshape(values, (count, size), order="C"), axis=1))
        growing = cp.multiply(np.sqrt(problem.growth), norms)
        return cp.norm(cp.vstack([np.sqrt(problem.floor), growing]), axis=0)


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
