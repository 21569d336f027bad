"""Convex costs and constraints that the user writes in cvxpy."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from ddmpc.controllers.options import Term
from ddmpc.errors import SettingError


def user_terms(
    extra_cost: Term | None, extra_constraints: Term | None, inputs: Any, outputs: Any
) -> tuple[Any, list[Any]]:
    """The cost and the constraints for these cvxpy variables, checked to be convex."""
    cost = extra_cost(inputs, outputs) if extra_cost else cp.Constant(0.0)
    if not (isinstance(cost, cp.Expression) and cost.is_scalar() and cost.is_convex()):
        raise SettingError(f"extra_cost must return a convex scalar expression, not {cost!r}.")
    given = extra_constraints(inputs, outputs) if extra_constraints else []
    constraints = list(given) if isinstance(given, Iterable) else [given]
    for constraint in constraints:
        if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
            raise SettingError(
                f"extra_constraints must return convex cvxpy constraints, not {constraint}."
            )
    # cvxpy calls these convex, and Clarabel would solve for their relaxation without a word.
    discrete = any(isinstance(constraint, cp.FiniteSet) for constraint in constraints)
    if discrete or cp.Problem(cp.Minimize(cost), constraints).is_mixed_integer():
        raise SettingError(
            "extra_cost and extra_constraints must be convex, so they cannot hold cp.FiniteSet or "
            "integer or boolean variables. For inputs that are either on or off, use on_off=."
        )
    return cp.sum(cost), constraints
