"""Which solver takes a problem."""

import logging
from typing import Protocol

import numpy as np

from ddmpc.arguments import Array, check_choice
from ddmpc.controllers.problem import Instance, Problem
from ddmpc.controllers.solvers.extras import Extras
from ddmpc.controllers.solvers.fast import FastSolver
from ddmpc.controllers.solvers.qp import SolverFailure
from ddmpc.errors import SettingError

logger = logging.getLogger(__name__)


class Solver(Protocol):
    """Solves instances of one `Problem`."""

    name: str

    def reset(self) -> None:
        """Forget any warm start."""

    def solve(self, instance: Instance, deadline: float) -> Array:
        """The decisions x, by the `perf_counter` time `deadline`, or a `SolverFailure`."""


def make_solver(choice: str, problem: Problem, extras: Extras) -> Solver:
    """The solver that the argument `solver` asks for."""
    check_choice(choice, ("auto", "daqp", "cvxpy"), "solver")
    general = bool(extras) or problem.sparse is not None
    if choice == "daqp" and general:
        raise SettingError('solver="daqp" takes no cvxpy terms and no 1-norm. Use solver="auto".')
    if choice == "cvxpy" or general:
        return _conic(problem, extras)
    return FastSolver(problem) if choice == "daqp" else FastThenConic(problem)


class FastThenConic:
    """The fast path, with the conic solver behind it for instances that it cannot finish."""

    def __init__(self, problem: Problem) -> None:
        self._fast = FastSolver(problem)
        self._conic: Solver | None = None
        self.name = self._fast.name

    def reset(self) -> None:
        self._fast.reset()

    def solve(self, instance: Instance, deadline: float) -> Array:
        self.name = self._fast.name
        try:
            return self._fast.solve(instance, deadline)
        except SolverFailure as failure:
            if deadline < np.inf:  # loading and compiling cvxpy cannot be interrupted
                raise
            logger.info("Falling back on cvxpy: %s.", failure)
        self._conic = self._conic or _conic(self._fast.problem, Extras())
        self.name = self._conic.name
        return self._conic.solve(instance, deadline)


def _conic(problem: Problem, extras: Extras) -> Solver:
    from ddmpc.controllers.solvers.conic import ConicSolver  # cvxpy takes a second to load

    return ConicSolver(problem, extras)
