"""DAQP, with its silent failures made loud."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from time import perf_counter
from typing import Any

import daqp
import numpy as np

from ddmpc.arguments import Array

_SOFT, _BINARY, _SLACK_USED = 8, 16, 2  # DAQP's codes
PRIMAL_TOLERANCE = 1e-9
BRANCHING_TOLERANCE = 1e-6  # DAQP refines no solution in a tree, and cycles on a finer one
# DAQP's presolve takes the rows in anew at every solve. And in 0.11, repairing a cycle at the root
# of the tree writes out of bounds, so a cycle is left to run into the limit on iterations.
_BRANCHING = {"presolve": 0, "cycle_tol": 2**30}

NO_LIMIT = 1e30  # as DAQP has it; unlike infinity, it can be multiplied by zero
FAILED, SOLVED, RELAXED = 0, 1, 2  # the outcomes of `LeastDistance.solve`
_PRICE_SHARES = 1, 0.1, 0.01  # DAQP may take a limit that gives way at a high price for a hard one
_STAMPS = count(1)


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


class Workspace:
    """A `WarmQP` as the step sees it: a cache, which says that it failed instead of raising.

    Args:
        hard_rows: The first rows of A, which never change. The others are soft.

    Attributes:
        failure: Why the last solve failed, or an empty string.
    """

    def __init__(self, hard_rows: Array, weights: Array, binary: list[int]) -> None:
        self.hard_rows, self.weights, self.binary, self.failure = hard_rows, weights, binary, ""
        self._qp: WarmQP | None = None
        self._stamp, self._unbounded = 0, np.full(len(weights), -np.inf)
        self._lower: tuple[Array | None, Array] = None, self._unbounded

    def __reduce__(self) -> tuple[Any, ...]:
        return Workspace, (self.hard_rows, self.weights, self.binary)

    def resume(self, stamp: int) -> bool:
        """Whether it holds what `load` answered with this stamp. If not, it forgets all."""
        if self._qp is None or stamp != self._stamp:
            self._qp = None
        return self._qp is not None

    def load(self, hessian: Array, soft_rows: Array) -> int:
        """Take these matrices, and keep the active set. Returns a stamp that no other load has."""
        qp, self._qp, rows = self._qp, None, np.concatenate([self.hard_rows, soft_rows])
        try:
            if qp is None:
                qp = WarmQP(hessian, rows, self.weights, self.binary)
            else:
                qp.set_matrices(hessian, rows)
        except SolverFailure as failure:
            qp, self.failure = None, str(failure)
        self._stamp = next(_STAMPS)
        self._qp = qp
        return self._stamp

    def expired(self, deadline: float) -> bool:
        """Whether the step has used up its time. In C, that is its iterations."""
        return deadline < np.inf and perf_counter() > deadline

    def solve(
        self,
        gradient: Array,
        lower: Array,
        upper: Array,
        room: Array,
        price: float,
        deadline: float,
    ) -> tuple[Array, Array, bool]:
        """x, the multipliers of the soft rows, and whether they are a solution.

        Args:
            lower, upper: The bounds on x and on the hard rows.
            room: The upper bounds on the soft rows.
        """
        qp, self._qp = self._qp, None  # it is kept only after a success
        if lower is not self._lower[0]:  # without rate limits it seldom changes
            self._lower = lower, np.concatenate((lower, self._unbounded))
        try:
            if qp is not None:
                qp.set_price(price)
                if deadline < np.inf:
                    qp.set_time_limit(max(deadline - perf_counter(), 1e-9))
                x, multipliers = qp.solve(gradient, self._lower[1], np.concatenate((upper, room)))
                if self.expired(deadline):
                    raise SolverFailure("the time limit was reached")
                self._qp, self.failure = qp, ""
                return x, multipliers[len(upper) :], True
        except SolverFailure as failure:
            self.failure = str(failure)
        return np.zeros(len(gradient)), np.zeros(len(room)), False


class LeastDistance:
    """The shortest x with rows·x ≤ room. The last rows are soft, as in `WarmQP`.

    While the same rows hold, x and the multipliers are linear in the room. That law is kept, and
    every answer is taken from it, so none depends on what was solved before.
    """

    def __init__(self, rows: Array, weights: Array) -> None:
        self.rows, self.weights = rows, weights
        self._law: Array | None = None

    def solve(self, room: Array, price: float) -> tuple[Array, Array, int]:
        """x, the multipliers, and `FAILED`, `SOLVED`, or `RELAXED` if a soft row gives way."""
        (count, size), room = self.rows.shape, np.minimum(room, NO_LIMIT)
        if (law := self._law) is not None:
            values = law.dot(room)
            signs = values[size:].tolist()  # the multipliers, then the slacks of the other rows
            if min(signs) >= 0 and max(signs[:count]) <= price:
                return values[:size], values[size : size + count], SOLVED
        upper = np.concatenate([np.full(size, np.inf), room])
        for share in _PRICE_SHARES if len(self.weights) else (1,):
            with suppress(SolverFailure):
                qp = WarmQP(np.eye(size), self.rows, self.weights)
                qp.set_price(share * price)
                x, multipliers = qp.solve(np.zeros(size), np.full(len(upper), -np.inf), upper)
                if qp.relaxed:
                    return x, multipliers[size:], RELAXED
                self._law = law = self._law_for(multipliers[size:] > 0)
                values = law.dot(room)
                return values[:size], values[size : size + count], SOLVED
        return np.zeros(size), np.zeros(count), FAILED

    def _law_for(self, holding: np.ndarray) -> Array:
        to_x = np.zeros(self.rows.shape[::-1])
        to_x[:, holding] = np.linalg.pinv(self.rows[holding])
        slacks = (np.eye(len(holding)) - self.rows @ to_x)[~holding]
        return np.vstack([to_x, -to_x.T @ to_x, slacks])
