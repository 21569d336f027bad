"""DeePC's 1-norm problem through its dual, whose size is that of the window, not of the log."""

from time import perf_counter
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.qp import SolverFailure, WarmQP
from ddmpc.controllers.step.plan import Instance

# The proximal weights for c = 1: weaker ones lose accuracy, stronger ones need more passes.
_PROXIMAL_X, _PROXIMAL_Z = 1e-5, 1e-4
_TOLERANCE = 1e-6  # on the scaled decisions, and on the limits
_MAX_PASSES = 50


class SparseSolver:
    """Solves a `Problem` with a 1-norm on DAQP, and fails if a limit must give way.

    The last `n_separable` decisions ξ must enter only the 1-norm, whose last rows are c·ξ. With the
    other rows written c·(Dx + D'ξ + d), and the limits Gx ≤ b, the dual is over z = (μ, η):

        minimise    ½‖gradient + Dᵀμ + Gᵀη‖² in the metric hessian⁻¹, − dᵀμ + bᵀη
        subject to  |μ| ≤ c,  |D'ᵀμ| ≤ c,  η ≥ 0

    Neither problem is strictly convex, so each pass pulls x and z slightly toward those of the
    pass before (the proximal method of multipliers). Two or three passes usually do.
    """

    name = "daqp"

    def __init__(self, problem: Problem) -> None:
        assert problem.sparse is not None
        self._problem, self._n_alone = problem, problem.n_separable
        n_alone = self._n_alone
        n = len(problem.hessian)
        self._size = size = n - n_alone
        self._weight = float(problem.sparse[-1, n - 1])
        self._proximal_x, self._proximal_z = (
            _PROXIMAL_X * self._weight**0.5,
            _PROXIMAL_Z / self._weight**0.5,
        )
        shared, alone, self._from_known = np.hsplit(
            problem.sparse[:-n_alone] / self._weight, [size, n]
        )
        self._n_inputs = len(problem.signals.input_scale)
        bounded = np.vstack([np.eye(self._n_inputs, size), problem.inputs.rows[:, :size]])
        self._rows = np.vstack([shared, bounded, -bounded, problem.rows[:, :size]])
        self._alone = np.pad(alone.T, ((0, 0), (0, len(self._rows) - len(shared))))
        self._inverse = np.linalg.inv(
            problem.hessian[:size, :size] + self._proximal_x * np.eye(size)
        )
        self._qp: WarmQP | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseSolver, (self._problem,)

    def solve(
        self, instance: Instance, warm: tuple[Array, Array] | None, deadline: float
    ) -> tuple[Array, tuple[Array, Array]]:
        """The solution (x, ξ), with (x, z) as the next warm start."""
        rows, count = self._rows, len(self._from_known)
        qp, self._qp = self._qp, None  # a workspace is kept only after a success
        if qp is None or warm is None:
            hessian = rows @ self._inverse @ rows.T + self._proximal_z * np.eye(len(rows))
            qp = WarmQP(hessian, self._alone, np.zeros(0))
        latent = slice(self._n_inputs, self._size + self._n_alone)
        sides = np.delete(instance.upper, latent), -np.delete(instance.lower, latent)
        known, prices = self._problem.known(instance.given), self._problem.tightening.weights
        levels = np.concatenate([-self._from_known @ known, *sides, instance.headroom])
        lower, upper = np.outer([-1, 1], np.full(len(rows) + self._n_alone, self._weight))
        lower[count : len(rows)] = 0
        upper[count : len(rows)] = np.where(np.isinf(levels[count:]), 0, np.inf)
        levels[np.isinf(levels)] = 0

        x, z = warm or (np.zeros(self._size), np.zeros(len(rows)))
        for _ in range(_MAX_PASSES):
            if deadline < np.inf:
                qp.set_time_limit(max(deadline - perf_counter(), 1e-9))
            free = self._inverse @ (self._proximal_x * x - instance.gradient[: self._size])
            last_x, last_z = x, z
            z, multipliers = qp.solve(levels - rows @ free - self._proximal_z * z, lower, upper)
            x = free - self._inverse @ (z @ rows)
            limits = z[len(z) - len(instance.headroom) :]
            if (limits > instance.price * prices).any():
                raise SolverFailure("a limit costs more to meet than to relax")
            if (
                max(np.abs(x - last_x).max(), self._proximal_z * np.abs(z - last_z).max())
                < _TOLERANCE
            ):
                self._qp = qp
                return np.concatenate([x, -multipliers[len(rows) :]]), (x, z)
        raise SolverFailure(f"no convergence in {_MAX_PASSES} passes")
