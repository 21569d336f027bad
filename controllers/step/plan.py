"""Plan: the inputs over the horizon that cost least, within the limits and their margins."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.step.inputs import InputRange, within_limits
from ddmpc.controllers.step.primitives import Mask, Tolerance, largest_size, power_of_two_above
from ddmpc.controllers.step.settings import Settings

TOLERANCE = 0.01  # of a margin, which is a statistical estimate and no more accurate than that
ROUNDING = Tolerance(1e-5, 1e-3)  # of a scaled limit: a smaller excess is the solver's tolerance
TOUCHING = 0.01  # likewise: with half a margin, more than a target keeps clear of its margin


class Instance(NamedTuple):
    """The numbers of one step's `Problem`. Those of the output limits are scaled like its rows.

    Attributes:
        given: All that the step knows: z; the forecast and the reference at the plan's times; the
            input that R pulls toward; any prices; the last plan; and what feedback adds to margins.
        gradient: That of the cost, at x = 0.
        lower, upper: As in `InputRange`.
        unforced: What each output row comes to at x = 0, with what feedback adds to its margin.
        headroom: What the decisions may add to that.
        cones, margins: Their values under the last plan.
        price: That of a unit of slack.
        matrices: With a nonlinear model, the Hessian and the output rows of this step.
    """

    given: Array
    gradient: Array
    lower: Array
    upper: Array
    unforced: Array
    headroom: Array
    cones: Array
    margins: Array
    price: float
    matrices: Any


class PlanState(NamedTuple):
    """What one plan leaves to the next.

    Attributes:
        exists: Whether there has been a plan; if not, the rest is void.
        inputs: Its scaled inputs at the plan's times, flattened.
        warm: The solver's warm start.
    """

    exists: bool
    inputs: Array
    warm: Any


class Violations(NamedTuple):
    """How a plan stands to each output row.

    Attributes:
        beyond: How far it is beyond its margin, in the user's units; shaped (steps, limits).
        margins: Each row's, scaled, with any narrowing but no widening by feedback.
        touches, intrudes: Whether it runs up against its margin, and whether it is beyond that.
        gives_way: Whether its limit does. An early row, which the inputs can hardly steer, gives
            way only if it is beyond the limit itself.
    """

    beyond: Array
    margins: Array
    touches: Mask
    intrudes: Mask
    gives_way: Mask


class Solver(Protocol):
    """Solves instances of one `Problem`.

    Attributes:
        name: That of the method that took the last one.
        cold: The warm start that knows nothing.
    """

    name: str
    cold: Any

    @property
    def failure(self) -> str:
        """Why the last one was not solved."""

    def solve(self, instance: Instance, warm: Any, deadline: float) -> tuple[Array, Any, bool]:
        """x, the next warm start, and whether x is a solution, by the `perf_counter` `deadline`."""


def plan(
    problem: Problem,
    solver: Solver,
    settings: Settings,
    allowed: InputRange,
    given: Array,
    previous: Array,
    warm: Any,
    deadline: float,
) -> tuple[Instance, Array, Any, bool]:
    """Pose the step's problem, and solve it for the scaled decisions x:

        minimise    ½xᵀHx + gradientᵀx + price·Σ weights·(s + ½s²)
        subject to  lower ≤ (x, input rows·x) ≤ upper,
                    output rows·x + (what x adds to their margins) ≤ headroom + s,  s ≥ 0.

    The slack s makes it always feasible. If the solver fails even so, x is the rest of the last
    plan, moved within the limits on the inputs.

    Args:
        previous: The chosen inputs that act now.

    Returns:
        The instance, x, the next warm start, and whether x is the solver's.
    """
    instance = pose(problem, settings.outputs.enforced, allowed, given)
    x, next_warm, solved = solver.solve(instance, warm, deadline)
    if solved:
        return instance, x, next_warm, True
    limits = problem.inputs
    rest = problem.shift.dot(given[problem.last_plan]).reshape(-1, len(previous))
    path = within_limits(settings.inputs, limits.mean + limits.scale * rest, previous)
    scaled = ((path - limits.mean) / limits.scale).ravel()
    return instance, np.concatenate((scaled, np.zeros(limits.n_latent))), next_warm, False


def pose(problem: Problem, levels: Array, allowed: InputRange, given: Array) -> Instance:
    """The instance for these known values. All but the margins is linear in them."""
    rows, values = problem.tightening, problem.from_given.dot(given)
    gradient, unforced = values[problem.gradient_at], values[problem.unforced_at]
    cones = values[problem.cones_at].reshape(problem.cone_shape)
    margins = margins_at(problem, cones)
    headroom = levels - unforced - (rows.share * margins if problem.shares_margins else margins)
    if problem.has_early_rows:  # these need only be no worse than the last plan would leave them
        headroom = np.maximum(headroom, values[problem.early_at] + problem.unless_early)
    # A power of two, so that the solver seldom has to be told a new price.
    price = problem.price * power_of_two_above(1 + largest_size(gradient))
    lower, upper = allowed.lower, allowed.upper
    return Instance(
        given, gradient, lower, upper, unforced, headroom, cones, margins, price, problem.matrices
    )


def margins_at(problem: Problem, cones: Array) -> Array:
    """κ·√(hᵀΣh) for each row, which is √(floor + growth·‖cone‖²)."""
    rows = problem.tightening
    if len(cones) == 1:  # all rows share the one cone ‖g‖
        cone = cones[0]
        return np.sqrt(rows.floor + rows.growth * cone.dot(cone))
    return np.sqrt(rows.floor + rows.growth * np.vecdot(cones, cones))


def violations(problem: Problem, levels: Array, instance: Instance, x: Array) -> Violations:
    """How the decisions x stand to the `levels` that were given, without trusting the solver."""
    rows, start = problem.tightening, instance.given[problem.last_plan]
    added = rows.added.dot(instance.given[problem.added])
    value = problem.rows.dot(x) + instance.unforced - rows.share * added
    excess, margins = value - (levels / rows.scale).ravel(), instance.margins
    if problem.has_live_rows:
        cones = instance.cones + problem.cone_rows.dot(x - start).reshape(problem.cone_shape)
        margins = np.where(rows.live, margins_at(problem, cones), margins)
    margins = margins + np.minimum(added, 0.0)
    intrudes = excess + (1 - 2 * TOLERANCE) * margins > ROUNDING
    touches = excess + 1.5 * margins + np.maximum(added, 0.0) > -TOUCHING
    gives_way = np.where(rows.early, excess > ROUNDING, intrudes)
    beyond = (excess + margins).reshape(levels.shape) * rows.scale
    return Violations(beyond, margins, touches, intrudes, gives_way)
