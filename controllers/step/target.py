"""Target: the best steady state that the limits allow, and the reference that leads there."""

from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.problem import PRICE
from ddmpc.controllers.qp import FAILED, SOLVED
from ddmpc.controllers.step.primitives import power_of_two_above
from ddmpc.controllers.target.steady_state import TargetProblem


class Target(NamedTuple):
    """Where the plan is heading, in the user's units.

    Attributes:
        inputs, outputs: The steady state's chosen inputs, and its outputs.
        reference: The reference under which the plan comes to rest there.
    """

    inputs: Array
    outputs: Array
    reference: Array


def target(problem: TargetProblem, given: Array, levels: Array) -> Target:
    """The cheapest steady state under the estimated loads, within the limits and their margins.

    The steady states are (u, y) = best + moves·θ, and their cost grows with ‖θ‖². So the target is
    at θ = 0 if that meets the limits, and otherwise at the shortest θ with rows·θ ≤ room. Limits on
    the inputs always hold, and those on the outputs give way by rank.

    The plan is not sent to that state outright. Under a load that overpowers the inputs it lies on
    the far side of the plant, and a plan would hasten there. Instead the reference is moved by the
    multipliers of the output limits, so that the plan comes to rest at the target with those limits
    inactive. The part of a multiplier that `TargetProblem` leaves to the plan is not moved, and
    nothing is while a limit gives way.

    Args:
        given: The step's known values, as in `Instance`.
        levels: The limits in the long run: (high, −low) and b of the inputs, then b of the outputs.
    """
    m, p, size, rows = problem.n_inputs, problem.n_outputs, problem.size, len(levels)
    values = problem.from_given.dot(given)
    best, room = values[:size], levels * problem.per_unit - values[size : size + rows]
    least = min(room.tolist())
    if least < 0:
        theta, multipliers, outcome = problem.solver.solve(
            room, PRICE * power_of_two_above(1 - least)
        )
        if outcome == FAILED:  # no steady state lies within the limits on the inputs
            inputs = np.minimum(np.maximum(best[:m], -levels[m : 2 * m]), levels[:m])
            return Target(inputs, best[m:-p], best[-p:])
        limits, rest = rows - problem.hard, values[size + rows :].tolist()
        kept, most, by_prices = rest[:limits], rest[limits : 2 * limits], rest[2 * limits :]
        pushes, rooms = multipliers[problem.hard :].tolist(), room[problem.hard :].tolist()
        moved = [
            movable(push, left, min(a, b), priced) if outcome == SOLVED else 0.0
            for push, left, a, b, priced in zip(pushes, rooms, kept, most, by_prices, strict=True)
        ]
        best = best + problem.effects.dot(np.concatenate((theta, moved)))
    return Target(best[:m], best[m:-p], best[-p:])


def movable(multiplier: float, room: float, kept: float, by_prices: float) -> float:
    """The part of an output limit's multiplier that the reference is moved for.

    That is no more than tracking alone would cause. With a small Q, a reference that cancelled a
    price would lie thousands of times too far, and any error in that balance would pin the inputs.

    Args:
        room, by_prices: What the limit leaves at θ = 0, and how much less that is for the prices.
        kept: The multiplier that the plan keeps.
    """
    tracking = min(multiplier, -room - by_prices) if by_prices else multiplier
    return max(tracking - max(kept, 0.0), 0.0)
