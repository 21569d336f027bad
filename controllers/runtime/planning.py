"""The middle of a step: the target and the plan."""

from math import inf, sqrt
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.plan.input_limits import Leeway
from ddmpc.controllers.plan.problem import Instance
from ddmpc.controllers.qp import SolverFailure
from ddmpc.controllers.target.steady_state import Aim

# In the log's standard deviations: a change of plan too small to leave the linearisation; what that
# may miss of the outputs; and what it may miss on the way to the next one, a trust region.
_SMALL, _MISSED, _TRUSTED = 0.1, 0.03, 0.2
_PASSES = 6  # the next step goes on from there


class Known(NamedTuple):
    """The parts of `Instance.given`, in its order.

    Attributes:
        last_plan: Its scaled inputs.
        added: What feedback adds to each limit's margin.
    """

    estimate: Array
    forecast: Array
    reference: Array
    u_reference: Array
    prices: Array
    last_plan: Array
    added: list[float]


class Solved(NamedTuple):
    """A step's plan x, with the design that it was found on. `failure` says why there is none."""

    design: Design
    aim: Aim
    instance: Instance
    x: Array
    warm: Any
    failure: str | None


def solve(
    design: Design, known: Known, held: int, now: Leeway, started: float, warm: Any, aimed: Any
) -> Solved:
    """The target and the plan. If the solver fails, that is the rest of the last plan.

    A nonlinear model is linearised along the last plan, for one QP: the real-time iteration. Only
    if the new plan lies too far from that, as after a step of the reference, is it done again.

    Args:
        held: As in `Design.aim`.
        warm, aimed: The warm starts of the plan and of the target.
    """
    deadline = started + (design.options.time_limit or inf)
    if design.linearisation is None:
        return _solve(design, known, held, now, deadline, warm, aimed)
    course, x = design.linearisation.course, design.problem.shift.dot(known.last_plan)
    values = np.concatenate(known)[: design.signals.size - len(x)]
    with np.errstate(all="ignore"):  # a model that runs away makes the solver fail
        path = course.path(np.concatenate([x, values]))
        for count in range(_PASSES):
            solved = _solve(design.along(path, count), known, held, now, deadline, warm, aimed)
            if solved.failure or np.abs(solved.x - x).max() < _SMALL:
                return solved
            path, warm = course.path(np.concatenate([solved.x, values])), solved.warm
            foreseen = solved.design.signals.tracked.dot(path.v)
            missed = np.abs((path.outputs - foreseen) / design.dynamics.output_scale).max()
            if missed < _MISSED:
                return solved
            share = 1.0 if missed < _TRUSTED else sqrt(_TRUSTED / missed) if missed < inf else 0.1
            x = x + share * (solved.x - x)
            if share < 1:
                path = course.path(np.concatenate([x, values]))
    return solved._replace(x=x)


def _solve(
    design: Design, known: Known, held: int, now: Leeway, deadline: float, warm: Any, aimed: Any
) -> Solved:
    given = np.concatenate(known)
    aim = design.aim(given, held, aimed)
    instance = design.problem.instance(given, now)
    try:
        x, warm = design.solver.solve(instance, warm, deadline)
        if deadline < inf and perf_counter() > deadline:
            raise SolverFailure("the time limit was reached")
        return Solved(design, aim, instance, x, warm, None)
    except SolverFailure as failure:
        rest = design.signals.unscaled(design.problem.shift @ design.problem.start(instance))
        x = design.signals.scaled(design.inputs.clip(rest, now.previous))
        x = np.pad(x, (0, design.dynamics.n_latent))
        return Solved(design, aim, instance, x, None, str(failure))
