"""Which solver takes a problem."""

import logging
from time import perf_counter
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.qp import SolverFailure
from ddmpc.controllers.solvers.sparse import SparseSolver
from ddmpc.controllers.step.plan import Instance, Solver
from ddmpc.controllers.step.sqp import FastSolver, at_lower_prices
from ddmpc.errors import SettingError

logger = logging.getLogger(__name__)


def make_solver(problem: Problem, options: Options) -> Solver:
    """The solver that the option `solver` asks for."""
    terms = options.own_terms
    if options.solver == "daqp":
        if terms or problem.sparse is not None:
            raise SettingError(
                'solver="daqp" takes no cvxpy terms and no 1-norm. Use solver="auto".'
            )
        return FastSolver(problem)
    if (
        options.solver == "cvxpy"
        or terms
        or (problem.sparse is not None and (options.on_off or not problem.n_separable))
    ):
        return _conic(problem, options)
    return WithFallback(problem, options)


class WithFallback:
    """A fast path, with the conic solver behind it for instances that it cannot finish.

    If that fails too, the fast path is tried `at_lower_prices`.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._fast: Solver = (
            _Guarded(SparseSolver(problem)) if problem.n_separable else FastSolver(problem)
        )
        # The 1-norm's fast path gives up whenever a limit must give way.
        self._conic = _conic(problem, options) if problem.n_separable else None
        self.name, self.cold, self.failure = self._fast.name, self._fast.cold, ""

    def solve(self, instance: Instance, warm: Any, deadline: float) -> tuple[Array, Any, bool]:
        self.name = self._fast.name
        if (result := self._fast.solve(instance, warm, deadline))[2]:
            return result
        self.failure = self._fast.failure
        logger.info("The fast path gave up: %s.", self.failure)
        # Loading cvxpy cannot be interrupted, and it takes neither binaries nor new matrices.
        fixed = not self._options.on_off and instance.matrices is None
        if (deadline == np.inf and fixed) or self._conic is not None:
            self._conic = self._conic or _conic(self._problem, self._options)
            x, _, solved = self._conic.solve(instance, None, deadline)
            if solved:
                self.name = self._conic.name
                return x, self.cold, True
            self.failure = self._conic.failure
        if isinstance(self._fast, FastSolver):
            return at_lower_prices(self._fast, instance, deadline)
        return result


class _Guarded:
    """A `Solver` made of one that raises `SolverFailure`."""

    cold = None

    def __init__(self, raising: Any) -> None:
        self._raising, self.name, self.failure = raising, raising.name, ""

    def solve(self, instance: Instance, warm: Any, deadline: float) -> tuple[Array, Any, bool]:
        try:
            x, warm = self._raising.solve(instance, warm, deadline)
            if perf_counter() > deadline:
                raise SolverFailure("the time limit was reached")
        except SolverFailure as failure:
            self.failure = str(failure)
            return np.zeros(len(instance.gradient)), None, False
        return x, warm, True


def _conic(problem: Problem, options: Options) -> Solver:
    from ddmpc.controllers.solvers.conic import ConicSolver  # cvxpy takes a second to load

    return _Guarded(ConicSolver(problem, options.extra_cost, options.extra_constraints))
