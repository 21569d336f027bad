"""DeePC's 1-norm problem through its dual, whose size is that of the window, not of the log."""

import logging
from time import perf_counter
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.problem import Instance, Problem
from ddmpc.controllers.solvers import Solver, SolverFailure
from ddmpc.controllers.solvers.qp import WarmQP

logger = logging.getLogger(__name__)

_PULL_X, _PULL_Z = (
    1e-5,
    1e-4,
)  # for c = 1: weaker ones lose accuracy, stronger ones need more passes
_TOLERANCE = 1e-6  # on the scaled decisions, and on the limits
_MAX_PASSES = 50


class SparseSolver:
    """Solves a `Problem` with a 1-norm on DAQP, and leaves it to `fallback` if a limit must give.

    The last `n_alone` decisions ξ must enter only the 1-norm, whose last rows are c·ξ. With the
    other rows written c·(Dx + D'ξ + d), and the limits Gx ≤ b, the dual is over z = (μ, η):

        minimise    ½‖gradient + Dᵀμ + Gᵀη‖² in the metric hessian⁻¹, − dᵀμ + bᵀη
        subject to  |μ| ≤ c,  |D'ᵀμ| ≤ c,  η ≥ 0

    Neither problem is strictly convex, so each pass pulls x and z slightly toward those of the
    pass before (the proximal method of multipliers). Two or three passes usually do.
    """

    def __init__(self, problem: Problem, n_alone: int, fallback: Solver) -> None:
        assert problem.sparse is not None
        self._problem, self._n_alone, self._fallback = problem, n_alone, fallback
        n = len(problem.hessian)
        self._size = size = n - n_alone
        self._weight = float(problem.sparse[-1, n - 1])
        self._pull_x, self._pull_z = _PULL_X * self._weight**0.5, _PULL_Z / self._weight**0.5
        shared, alone, self._from_known = np.hsplit(
            problem.sparse[:-n_alone] / self._weight, [size, n]
        )
        self._n_inputs = len(problem.signals.input_scale)
        bounded = np.vstack([np.eye(self._n_inputs, size), problem.moves[:, :size]])
        self._rows = np.vstack([shared, bounded, -bounded, problem.rows[:, :size]])
        self._alone = np.pad(alone.T, ((0, 0), (0, len(self._rows) - len(shared))))
        self._inverse = np.linalg.inv(problem.hessian[:size, :size] + self._pull_x * np.eye(size))
        self.name = "daqp"
        self.reset()

    def reset(self) -> None:
        """Forget the warm start."""
        self._qp: WarmQP | None = None
        self._x, self._z = np.zeros(self._size), np.zeros(len(self._rows))

    def solve(self, instance: Instance, deadline: float) -> Array:
        """The decisions (x, ξ)."""
        self.name = "daqp"
        try:
            return self._iterate(instance, deadline)
        except SolverFailure as failure:
            logger.info("Falling back on cvxpy: %s.", failure)
        self.reset()
        self.name = self._fallback.name
        return self._fallback.solve(instance, deadline)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseSolver, (self._problem, self._n_alone, self._fallback)

    def _iterate(self, instance: Instance, deadline: float) -> Array:
        rows, count = self._rows, len(self._from_known)
        if self._qp is None:
            hessian = rows @ self._inverse @ rows.T + self._pull_z * np.eye(len(rows))
            self._qp = WarmQP(hessian, self._alone, 0)
        latent = slice(self._n_inputs, self._size + self._n_alone)
        sides = np.delete(instance.upper, latent), -np.delete(instance.lower, latent)
        levels = np.concatenate([-self._from_known @ instance.known, *sides, instance.room])
        lower, upper = np.outer([-1, 1], np.full(len(rows) + self._n_alone, self._weight))
        lower[count : len(rows)] = 0
        upper[count : len(rows)] = np.where(np.isinf(levels[count:]), 0, np.inf)
        levels[np.isinf(levels)] = 0

        x, z = self._x, self._z
        for _ in range(_MAX_PASSES):
            if deadline < np.inf:
                self._qp.set_time_limit(max(deadline - perf_counter(), 1e-9))
            free = self._inverse @ (self._pull_x * x - instance.gradient[: self._size])
            last_x, last_z = x, z
            z, multipliers = self._qp.solve(levels - rows @ free - self._pull_z * z, lower, upper)
            x = free - self._inverse @ (z @ rows)
            if (z[len(z) - len(instance.room) :] > instance.price).any():
                raise SolverFailure("a limit costs more to meet than to relax")
            if max(np.abs(x - last_x).max(), self._pull_z * np.abs(z - last_z).max()) < _TOLERANCE:
                self._x, self._z = x, z
                return np.concatenate([x, -multipliers[len(rows) :]])
        raise SolverFailure(f"no convergence in {_MAX_PASSES} passes")
