"""What a controller decided at one step, and how it went."""

from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from ddmpc.arguments import Array
from ddmpc.uncertainty import Prediction


class Status(StrEnum):
    """How a plan came about."""

    OPTIMAL = "optimal"
    """Every limit is met, margins included."""
    RELAXED = "relaxed"
    """Some limit could not be met; `Plan.relaxations` says which."""
    FAILED = "failed"
    """The solver failed or ran out of time, and this is the rest of the last good plan."""


@dataclass(frozen=True)
class Relaxation:
    """A limit that gave way.

    Attributes:
        limit: "upper" or "lower" for an output bound, "polytope", or "rate" for a rate limit.
        channel: Index of the output, the polytope's row, or the chosen input.
        name: Name of that channel.
        steps: The rows of the plan at which it gave way.
        amount: The largest excess over the tightened limit, in the channel's units.
    """

    limit: str
    channel: int
    name: str
    steps: tuple[int, ...]
    amount: float

    def __str__(self) -> str:
        return (
            f"the {self.limit} limit on {self.name} gave way by {self.amount:.3g} "
            f"at {len(self.steps)} step(s), from step {self.steps[0]}"
        )


@dataclass(frozen=True, eq=False)
class Plan:
    """The inputs planned at time k, and the outputs expected of them.

    Attributes:
        status: "optimal", "relaxed" or "failed".
        inputs: u_k, u_k+1, ..., shaped (horizon, chosen inputs). Row 0 is the one applied.
        outputs: The predicted y_k+1, y_k+2, ..., shaped (horizon, outputs).
        prediction: The same with their uncertainty, or None for a controller that has none.
        radius: κ, the margins in standard deviations; zero without tightening.
        relaxations: The limits that gave way.
        dropped: Whether the measurement was missing, and the prediction stood in for it.
        solver: "daqp" or "cvxpy".
        solve_time: Seconds spent in the solver.
    """

    status: Status
    inputs: Array = field(repr=False)
    outputs: Array = field(repr=False)
    prediction: Prediction | None = field(repr=False)
    radius: float = field(repr=False)
    relaxations: tuple[Relaxation, ...]
    dropped: bool
    solver: str
    solve_time: float

    @cached_property
    def margins(self) -> Array:
        """How far inside its bounds each output is kept, κ·√Σᵢᵢ, shaped like `outputs`."""
        if self.prediction is None or self.radius == 0:
            return np.zeros_like(self.outputs)
        deviation = np.sqrt(np.diag(self.prediction.covariance))
        return self.radius * deviation.reshape(self.outputs.shape)
