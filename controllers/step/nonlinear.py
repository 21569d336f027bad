"""The target and the plan on a nonlinear model. This calls the linear step, and is not exported."""

from collections.abc import Callable
from dataclasses import replace
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.extended import ExtendedEstimator
from ddmpc.controllers.linearisation import Linearisation
from ddmpc.controllers.plan.course import Path
from ddmpc.controllers.step.actuators import Dwell
from ddmpc.controllers.step.advance import Constants, Solution, decide
from ddmpc.controllers.step.inputs import first_input, within_limits
from ddmpc.controllers.step.primitives import MOST
from ddmpc.controllers.step.settings import Settings

# In the log's standard deviations: a change of plan too small to leave the linearisation; what that
# may miss of the outputs; and what it may miss on the way to the next one, a trust region.
_SMALL, _MISSED, _TRUSTED = 0.1, 0.03, 0.2
_PASSES = 6  # the next step goes on from there
_EASING = 0.7  # what is left of the damping after a step, so that it does not outlast its cause
_SEARCHES = 4  # in the time that a plan with a tail spans; one without has a search at each step
_CHEAPER = 0.9  # of a plan's cost: another must save more than a model's errors could explain
_REACHED = 0.1  # of the log's deviations: a plan that ends this near its reference has no rival


class Iterate(NamedTuple):
    """What the iteration leaves to the next step.

    Attributes:
        solver: The warm start of the QPs.
        age: The steps since the start; with none, `states` are void.
        states: The model's, at each step of the plan.
        damping: The weight on a change of plan, as in `Linearisation.problem`.
    """

    solver: Any
    age: int
    states: Array
    damping: float


# Solves the QP for a linearisation, with a warm start and a damping, after so many passes.
Pass = Callable[[Path, Any, float, int], tuple[Solution, Any]]


class RealTimeIteration:
    """The model is linearised along the last plan, for one QP. Only if the new plan lies too far
    from that, as after a step of the reference, is it done again.

    That finds a local minimum. So while a plan ends far from its reference, random ones are
    simulated too, and the iteration starts afresh from any that is clearly cheaper.

    Attributes:
        cold: The warm start that knows nothing.
    """

    def __init__(
        self, linearisation: Linearisation, estimator: ExtendedEstimator, cold: Any
    ) -> None:
        self._linearisation, self._estimator = linearisation, estimator
        self._course = course = linearisation.course
        self.cold = Iterate(cold, 0, np.zeros(course.shape), 0.0)
        self._period = course.shape[0] // _SEARCHES if course.long_run else 1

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
        last: Iterate,
        deadline: float,
    ) -> tuple[Solution, Iterate]:
        """As the linear `decide`."""
        linearisation, course, mean = self._linearisation, self._course, constants.problem

        def solve(path: Path, warm: Any, damping: float, passes: int) -> tuple[Solution, Any]:
            problem = linearisation.problem(mean, path, passes, damping)
            steady = linearisation.target(mean, path)
            linear = replace(constants, problem=problem, target=steady, nonlinear=None)
            solution, warm = decide(
                linear, settings, given, previous, dwells, settled, warm, deadline
            )
            return solution._replace(linearised=problem), warm

        v = np.concatenate([mean.shift.dot(given[mean.last_plan]), mean.known(given)])
        states = np.concatenate([last.states[1:], last.states[-1:]]) if last.age else course.rest(v)
        start = Iterate(last.solver, last.age % (MOST - 1) + 1, states, _EASING * last.damping)
        descend = self._single_shooting if course.long_run else self._multiple_shooting
        with np.errstate(all="ignore"):  # a model that runs away makes the solver fail
            solution, now = descend(solve, v, start)
            if solution.solved and not last.age % self._period:
                v[: len(solution.x)] = solution.x
                if rival := self._rival(constants, settings, solution, v, now):
                    v, states, to_beat = rival
                    other, after = descend(solve, v, now._replace(states=states, damping=0.0))
                    v[: len(other.x)] = other.x
                    if other.solved and self._cost(constants, settings, v, after) < to_beat:
                        solution, now = other, after
        if not np.isfinite(now.states).all():
            now = self.cold
        u = first_input(mean.inputs, settings.inputs, solution.allowed, solution.x)
        return solution._replace(u=u), now

    def _single_shooting(self, solve: Pass, v: Array, start: Iterate) -> tuple[Solution, Iterate]:
        """Gauss-Newton steps from the plan `v`, each linearised along the model's simulation."""
        course, (warm, age, _, damping) = self._course, start
        path = course.path(v)
        for count in range(_PASSES):
            solution, warm = solve(path, warm, damping, count)
            x, known = np.split(path.v, [len(solution.x)])
            step = solution.x - x
            if not solution.solved or np.abs(step).max() < _SMALL:
                return solution, Iterate(warm, age, path.states, damping)
            before, path = path, course.path(np.concatenate([solution.x, known]))
            foreseen = solution.linearised.signals.tracked.dot(path.v)
            missed = np.abs((path.outputs - foreseen) / self._estimator.output_scale).max()
            lacking = self._linearisation.lacking_damping(solution.linearised, path, foreseen, step)
            if 0 < lacking < inf:
                damping, path = damping + lacking, before
            elif missed < _MISSED:
                break
            elif not missed < _TRUSTED:
                share = sqrt(_TRUSTED / missed) if missed < inf else 0.1
                path = course.path(np.concatenate([x + share * step, known]))
        else:
            solution = solution._replace(x=path.v[: len(step)])
        return solution, Iterate(warm, age, path.states, damping)

    def _multiple_shooting(self, solve: Pass, v: Array, start: Iterate) -> tuple[Solution, Iterate]:
        """Likewise, linearised along the states that the QPs foresee, which move half way to each.

        Near an unstable point, a simulation of the last plan from the new estimate would fall over.
        """
        course, (warm, age, states, damping) = self._course, start
        for count in range(_PASSES):
            solution, warm = solve(course.path(v, states), warm, damping, count)
            if not solution.solved:
                break
            planned = np.concatenate([solution.x, v[len(solution.x) :]])
            change = course.path(planned, states).states - states
            v, states = (v + planned) / 2, states + change / 2
            if np.abs(change).max() < 2 * _TRUSTED:
                break
        return solution, Iterate(warm, age, states, damping)

    def _rival(
        self, constants: Constants, settings: Settings, solution: Solution, v: Array, now: Iterate
    ) -> tuple[Array, Array, float] | None:
        """A random plan that keeps the limits and is clearly cheaper than `v`, if there is one.

        Returns:
            That plan, its states, and the cost of `v`.
        """
        linearisation, course, mean = self._linearisation, self._course, constants.problem
        if linearisation.last_error(v, course.outputs(v, now.states)) < _REACHED:
            return None
        size, allowed, limits = len(solution.x), solution.allowed, mean.inputs
        plans = linearisation.restarts.plans(
            now.age // self._period, allowed.lower[:size], allowed.upper[:size]
        )
        if limits.has_rates:
            paths = (mean.signals.unscaled(x) for x in plans)
            kept = (within_limits(settings.inputs, u, solution.previous) for u in paths)
            plans = np.array([mean.signals.scaled(u) for u in kept])
        rows = plans.dot(limits.rows.T)
        possible = (rows <= allowed.upper[size:] + 1e-6) & (rows >= allowed.lower[size:] - 1e-6)
        plans = np.hstack([plans, np.tile(v[size:], (len(plans), 1))])
        states = course.simulated(plans)
        outputs = course.outputs(v, states)
        safe = possible.all(axis=1) & _keep(constants, settings, outputs, solution.instance.margins)
        costs = np.where(safe, np.nan_to_num(linearisation.cost(plans, outputs), nan=inf), inf)
        best, own = costs.argmin(), self._cost(constants, settings, v, now)
        beaten = costs[best] < (own - (1 - _CHEAPER) * abs(own) if own < inf else inf)
        return (plans[best], states[best], own) if beaten else None

    def _cost(self, constants: Constants, settings: Settings, v: Array, now: Iterate) -> float:
        """That of the plan `v` with these states; infinite if they cross a limit."""
        outputs = self._course.outputs(v, now.states)
        kept = _keep(constants, settings, outputs, 0.0)
        return float(self._linearisation.cost(v, outputs)) if kept else inf


def _keep(constants: Constants, settings: Settings, outputs: Array, margins: Any) -> Array:
    """Whether outputs shaped (..., steps, outputs) keep their limits by these scaled margins."""
    rows = constants.problem.tightening
    values = outputs[..., rows.steps, :].dot(rows.directions.T) / rows.scale
    values = values.reshape(*outputs.shape[:-2], len(rows.early)) + margins
    return ((values <= settings.outputs.enforced) | rows.early).all(axis=-1)
