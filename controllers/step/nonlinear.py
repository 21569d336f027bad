"""The target and the plan on a nonlinear model. This calls the linear step, and is not exported."""

from dataclasses import replace
from math import inf, sqrt
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.extended import ExtendedEstimator
from ddmpc.controllers.linearisation import Linearisation
from ddmpc.controllers.step.actuators import Dwell
from ddmpc.controllers.step.advance import Constants, Solution, decide
from ddmpc.controllers.step.inputs import first_input
from ddmpc.controllers.step.settings import Settings

# In the log's standard deviations: a change of plan too small to leave the linearisation; what that
# may miss of the outputs; and what it may miss on the way to the next one, a trust region.
_SMALL, _MISSED, _TRUSTED = 0.1, 0.03, 0.2
_PASSES = 6  # the next step goes on from there


class RealTimeIteration:
    """The model is linearised along the last plan, for one QP. Only if the new plan lies too far
    from that, as after a step of the reference, is it done again."""

    def __init__(self, linearisation: Linearisation, estimator: ExtendedEstimator) -> None:
        self._linearisation, self._estimator = linearisation, estimator

    def novelty(self, z: Array) -> float:
        """How far outside its log the model stands, in standard deviations."""
        return self._estimator.novelty(z)

    def decide(
        self,
        constants: Constants,
        settings: Settings,
        given: Array,
        previous: Array,
        dwells: list[Dwell],
        settled: int,
        warm: Any,
        deadline: float,
    ) -> tuple[Solution, Any]:
        """As the linear `decide`."""
        linearisation, mean = self._linearisation, constants.problem
        course, x = linearisation.course, mean.shift.dot(given[mean.last_plan])
        known = given[: mean.last_plan.start]
        with np.errstate(all="ignore"):  # a model that runs away makes the solver fail
            path = course.path(np.concatenate([x, known]))
            for count in range(_PASSES):
                problem = linearisation.problem(mean, path, count)
                steady = linearisation.target(mean, path)
                linear = replace(constants, problem=problem, target=steady, nonlinear=None)
                solution, warm = decide(
                    linear, settings, given, previous, dwells, settled, warm, deadline
                )
                solution = solution._replace(linearised=problem)
                if not solution.solved or np.abs(solution.x - x).max() < _SMALL:
                    return solution, warm
                path = course.path(np.concatenate([solution.x, known]))
                foreseen = problem.signals.tracked.dot(path.v)
                missed = np.abs((path.outputs - foreseen) / self._estimator.output_scale).max()
                if missed < _MISSED:
                    return solution, warm
                share = (
                    1.0 if missed < _TRUSTED else sqrt(_TRUSTED / missed) if missed < inf else 0.1
                )
                x = x + share * (solution.x - x)
                if share < 1:
                    path = course.path(np.concatenate([x, known]))
        u = first_input(mean.inputs, settings.inputs, solution.allowed, x)
        return solution._replace(u=u, x=x), warm
