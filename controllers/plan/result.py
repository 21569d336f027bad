"""What a controller decided at one step, and how it went."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.uncertainty import Prediction


class Status(StrEnum):
    """How a plan came about."""

    OPTIMAL = "optimal"
    """Every limit is met, margins included, at each step that the inputs can still steer."""
    RELAXED = "relaxed"
    """A limit is giving way; `Plan.relaxations` says which."""
    FAILED = "failed"
    """The solver failed or ran out of time, and this is the rest of the last good plan."""


@dataclass(frozen=True)
class Relaxation:
    """A limit that gave way.

    Attributes:
        limit: "upper" or "lower" for an output bound, "polytope", "rate" or "min_run".
        channel: Index of the output, the polytope's row, or the chosen input.
        name: Name of that channel.
        steps: The rows of the plan at which it gave way.
        amount: The largest excess over the tightened limit, in the channel's units; or the samples
            by which a run was cut short.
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


def relaxations(
    excess: Array,
    exceeded: np.ndarray,
    labels: Sequence[tuple[str, int, str]],
    steps: NDArray[np.intp],
) -> tuple[Relaxation, ...]:
    """One record for each column of the (steps, limits) table `excess` that is `exceeded`."""
    return tuple(
        Relaxation(
            *labels[column],
            steps=tuple(np.unique(steps[where]).tolist()),
            amount=float(excess[where, column].max()),
        )
        for column, where in enumerate(exceeded.T)
        if where.any()
    )


class Target(NamedTuple):
    """The steady-state target: the best chosen inputs and outputs that the limits allow.

    Both are NaN, for unknown, with `extra_cost` or `extra_constraints`, which end with the horizon.
    """

    u: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """The inputs planned at time k, and the outputs expected of them.

    Attributes:
        status: "optimal", "relaxed" or "failed".
        inputs: u_k, u_k+1, ..., shaped (horizon, chosen inputs). Row 0 is the one applied.
        outputs: The predicted y_k+1, y_k+2, ..., shaped (horizon, outputs).
        prediction: The same with their uncertainty, or None for a controller that has none.
        radius: κ, the margins in standard deviations; zero without tightening.
        relaxations: The limits that gave way. One that gives way only beyond the horizon is listed
            at the last step.
        dropped: Whether a reading was missing or an outlier, and its prediction stood in for it.
        solver: "daqp" or "cvxpy".
        solve_time: Seconds that the step took.
        target: Where the plan is heading, or None if it ends with the horizon.
        set_aside: The names of the outputs and measured disturbances whose reading that was.
        intrusions: Steps that lie inside the limit but not inside its margin, and come too soon for
            the inputs to steer. Noise does that to a healthy loop.
        back_off: What feedback from violations adds to the margins of the lower and of the upper
            bounds, shaped (2, outputs).
        active: The output limits that the plan runs up against, margins included, each as the
            `limit` and the `name` of a `Relaxation`.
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
    target: Target | None = field(default=None, repr=False)
    set_aside: tuple[str, ...] = field(default=(), repr=False)
    intrusions: tuple[Relaxation, ...] = field(default=(), repr=False)
    back_off: Array | None = field(default=None, repr=False)
    active: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    _first: NDArray[np.intp] = field(default_factory=lambda: np.zeros(1, np.intp), repr=False)
    _growing: bool = field(default=True, repr=False)
    _widening: Array | float = field(default=0.0, repr=False)

    @cached_property
    def margins(self) -> Array:
        """How far inside its bounds each output is kept, shaped like `outputs`.

        That is κ·√Σᵢᵢ: more while the estimate is unsure, as when readings are missing, and less
        where the loop's errors have proved smaller than the log's. In a long-run plan it stops
        growing at the first step that feedback can steer. `back_off` comes on top.
        """
        if self.prediction is None or self.radius == 0:
            return np.zeros_like(self.outputs)
        deviation = np.sqrt(np.diag(self.prediction.covariance)).reshape(self.outputs.shape)
        if not self._growing:
            steps = np.minimum(np.arange(len(deviation))[:, None], self._first)
            deviation = np.take_along_axis(deviation, steps, axis=0)
        steady = np.take_along_axis(deviation, self._first.clip(max=len(deviation) - 1)[None], 0)
        share = np.minimum(deviation / (steady + 1e-300), 1)
        return np.maximum(self.radius * deviation + share * self._widening, 0)
