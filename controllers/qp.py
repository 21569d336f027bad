"""DAQP, with its silent failures made loud."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import daqp
import numpy as np

from ddmpc.arguments import Array

_SOFT, _BINARY, _SLACK_USED = 8, 16, 2  # DAQP's codes
PRIMAL_TOLERANCE = 1e-9
BRANCHING_TOLERANCE = 1e-6  # DAQP refines no solution in a tree, and cycles on a finer one
# DAQP's presolve takes the rows in anew at every solve. And in 0.11, repairing a cycle at the root
# of the tree writes out of bounds, so a cycle is left to run into the limit on iterations.
_BRANCHING = {"presolve": 0, "cycle_tol": 2**30}

Solution: TypeAlias = tuple[Array, Any]  # the decisions x, and a warm start


def iteration_limit(constraints: int) -> int:
    """Enough for each constraint to enter and leave the active set ten times."""
    return 1000 + 20 * constraints


class SolverFailure(Exception):
    """A solver found no solution. The controller turns this into a "failed" plan."""


class WarmQP:
    """min ½xᵀHx + fᵀx subject to lower ≤ (x, Ax) ≤ upper, each solve starting from the last.

    The last rows, one for each of `weights`, may exceed their upper bound by s at a cost of
    price·weight·(s + ½s²). After a `SolverFailure` the workspace is not to be trusted.
    The entries of x that are `binary` lie at one of their bounds, by branch and bound.
    """

    def __init__(
        self, hessian: Array, rows: Array, weights: Array, binary: Sequence[int] = ()
    ) -> None:
        self._size, self._count = len(hessian), len(hessian) + len(rows)
        self._hessian: Array | None = None  # these two, until DAQP has taken them in
        self._rows: Array | None = None
        self._lower: Array | None = None  # the last ones given, which must not be written to
        self._price, self.relaxed = 0.0, False
        self._weights = np.concatenate([np.ones(self._count - len(weights)), weights])
        self._model = daqp.Model()
        sense = np.zeros(self._count, dtype=np.intc)  # no other integer type is accepted
        # DAQP makes room for n active rows and the soft ones, but rounding can let in more. So all
        # rows pass for soft until it has allocated.
        sense[self._size :] = _SOFT
        sense[list(binary)] = _BINARY
        unbounded = np.full(self._count, np.inf)
        self._model.settings = _BRANCHING if len(binary) else {}
        # DAQP keeps pointers into what it is given, and wants it writable.
        self._held = [
            hessian.copy(),
            np.zeros(self._size),
            rows.copy(),
            unbounded,
            -unbounded,
            sense,
        ]
        flag, _ = self._model.setup(*self._held)
        if flag >= 0 and len(rows) > len(weights):
            sense[self._size : self._count - len(weights)] = 0
            flag = self._model.update(sense=sense)
        if flag < 0:
            raise SolverFailure(f"DAQP could not set up the problem (flag {flag})")
        self._model.settings = {
            "primal_tol": BRANCHING_TOLERANCE if len(binary) else PRIMAL_TOLERANCE,
            "iter_limit": iteration_limit(self._count),
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # DAQP's workspace cannot be pickled, and None is a cold start

    def set_matrices(self, hessian: Array, rows: Array) -> None:
        """Use another H and A from the next solve on, at the cost of a factorisation."""
        if hessian.shape != self._held[0].shape or rows.shape != self._held[2].shape:
            raise SolverFailure("the matrices changed their size")
        self._hessian, self._rows = hessian, rows if len(rows) else None
        self._held[0], self._held[2] = hessian, rows

    def set_price(self, price: float) -> None:
        """Set the cost of exceeding a soft row."""
        if price != self._price:
            # Unlike the setting rho_soft, these weights are in the problem's own units.
            weights = price * self._weights
            self._model.soft_weights(w_u=weights, rho_u=1 / weights)
            self._price = price

    def set_time_limit(self, seconds: float) -> None:
        """Let no solve take longer."""
        self._model.settings = {"time_limit": seconds}

    def solve(self, gradient: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The solution, and the multipliers of (x, Ax)."""
        # DAQP would ignore a vector of the wrong length, and a NaN bound.
        if not len(lower) == len(upper) == self._count or len(gradient) != self._size:
            raise SolverFailure("the vectors changed their size")
        if np.count_nonzero(lower <= upper) < self._count:
            raise SolverFailure("the bounds are crossed or NaN")
        new_lower = None if lower is self._lower else lower
        flag = self._model.update(self._hessian, gradient, self._rows, upper, new_lower)
        self._hessian = self._rows = None
        self._lower = lower
        if flag < 0:  # a solve would now hand back the previous solution as a success
            raise SolverFailure(f"DAQP refused the update (flag {flag})")
        x, _, flag, info = self._model.solve()
        if flag < 1 or not x.dot(x) < np.inf:  # NaN in gives NaN out, flagged as a success
            raise SolverFailure(f"DAQP found no solution (flag {flag})")
        self.relaxed = flag == _SLACK_USED
        return x, info["lam"]


def nearest_point(rows: Array, room: Array) -> Array | None:
    """The shortest x with rows·x ≤ room, or None if there is none."""
    size, reach = rows.shape[1], max(-room.min(), 0) or 1.0  # so that the tolerance is relative
    upper = np.r_[np.full(size, np.inf), room / reach]
    try:
        qp = WarmQP(np.eye(size), rows, np.zeros(0))
        return reach * qp.solve(np.zeros(size), np.full(len(upper), -np.inf), upper)[0]
    except SolverFailure:
        return None
