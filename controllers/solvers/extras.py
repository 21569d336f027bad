"""Convex costs and constraints that the user writes in cvxpy."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

from ddmpc.errors import SettingError

Term: TypeAlias = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Extras:
    """Functions of the planned inputs u and outputs y, both shaped (horizon, channels)."""

    cost: Term | None = None
    constraints: Term | None = None

    def __post_init__(self) -> None:
        for name, term in (("extra_cost", self.cost), ("extra_constraints", self.constraints)):
            if term is not None and not callable(term):
                raise SettingError(f"{name} must be a function of (u, y), not {term!r}.")

    def __bool__(self) -> bool:
        return self.cost is not None or self.constraints is not None

    def build(self, inputs: Any, outputs: Any) -> tuple[Any, list[Any]]:
        """The cost and the constraints for these cvxpy variables, checked to be convex."""
        import cvxpy as cp

        cost = self.cost(inputs, outputs) if self.cost else cp.Constant(0.0)
        if not (isinstance(cost, cp.Expression) and cost.is_scalar() and cost.is_convex()):
            raise SettingError(f"extra_cost must return a convex scalar expression, not {cost!r}.")
        given = self.constraints(inputs, outputs) if self.constraints else []
        constraints = list(given) if isinstance(given, Iterable) else [given]
        for constraint in constraints:
            if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
                raise SettingError(
                    f"extra_constraints must return convex cvxpy constraints, not {constraint}."
                )
        return cp.sum(cost), constraints
