"""The solvers of a `Problem`: a fast path on DAQP, and cvxpy as the reference and general path."""
