"""The solvers of a `Problem`: a fast path on DAQP, and cvxpy as the reference and general path."""

from ddmpc.controllers.solvers.extras import Extras, Term
from ddmpc.controllers.solvers.qp import SolverFailure
from ddmpc.controllers.solvers.selection import Solver, make_solver

__all__ = ["Extras", "Solver", "SolverFailure", "Term", "make_solver"]
