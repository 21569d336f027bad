"""Which solver takes a problem."""

import logging
from contextlib import suppress
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.problem import Instance, Problem
from ddmpc.controllers.qp import Solution, SolverFailure
from ddmpc.controllers.solvers.fast import FastSolver
from ddmpc.controllers.solvers.sparse import SparseSolver
from ddmpc.errors import SettingError

logger = logging.getLogger(__name__)

CUT, MAX_CUTS = 10.0, 12  # enough to bring the dearest row of the highest rank down to the cost


class Solver(Protocol):
    """Solves instances of one `Problem`. Its result depends on its arguments alone."""

    name: str

    def solve(self, instance: Instance, warm: Any, deadline: float) -> Solution:
        """The solution, by the `perf_counter` time `deadline`.

        Args:
            warm: The warm start from the last solve, or None.

        Raises:
            SolverFailure: If there is no solution by then.
        """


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

    If that fails too, a limit is so far out of reach that its multipliers drown the cost in
    rounding. All prices are then cut alike, until the fast path succeeds.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._options = problem, options
        self._fast: Solver = SparseSolver(problem) if problem.n_separable else FastSolver(problem)
        # The 1-norm's fast path gives up whenever a limit must give way.
        self._conic = _conic(problem, options) if problem.n_separable else None
        self.name = self._fast.name

    def solve(self, instance: Instance, warm: Any, deadline: float) -> Solution:
        self.name = self._fast.name
        try:
            return self._fast.solve(instance, warm, deadline)
        except SolverFailure as failure:
            logger.info("The fast path gave up: %s.", failure)
            cause = failure
        # Loading cvxpy cannot be interrupted, and it takes neither binaries nor new matrices.
        fixed = not self._options.on_off and instance.matrices is None
        if (deadline == np.inf and fixed) or self._conic is not None:
            self._conic = self._conic or _conic(self._problem, self._options)
            try:
                solution, self.name = self._conic.solve(instance, None, deadline), self._conic.name
                return solution
            except SolverFailure as failure:
                cause = failure
        for _ in range(0 if self._problem.n_separable else MAX_CUTS):
            instance = instance._replace(price=instance.price / CUT)
            with suppress(SolverFailure):
                if perf_counter() < deadline:
                    return self._fast.solve(instance, None, deadline)
        raise cause


def _conic(problem: Problem, options: Options) -> Solver:
    from ddmpc.controllers.solvers.conic import ConicSolver  # cvxpy takes a second to load

    return ConicSolver(problem, options.extra_cost, options.extra_constraints)
