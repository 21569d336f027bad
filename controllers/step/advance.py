"""One step of the controller, and the other events of a run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.plan.feedback import MarginFeedback
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.step.actuators import (
    OVERRIDDEN,
    Actuation,
    Actuator,
    Dwell,
    dwelt,
    read_back,
    unreported,
)
from ddmpc.controllers.step.estimate import Estimate, Innovation, estimate, unstarted, with_inputs
from ddmpc.controllers.step.forecast import Possible, screen_forecast
from ddmpc.controllers.step.inputs import InputRange, clip, first_input, input_range, nearest
from ddmpc.controllers.step.margins import Margin, margins
from ddmpc.controllers.step.monitor import (
    Evidence,
    Operation,
    Thresholds,
    monitor,
    no_evidence,
    recorded,
)
from ddmpc.controllers.step.plan import Instance, PlanState, Solver, plan
from ddmpc.controllers.step.primitives import Counts, Mask
from ddmpc.controllers.step.residuals import BLOCK
from ddmpc.controllers.step.sensors import Sensor
from ddmpc.controllers.step.settings import Settings, input_bounds, settings_of
from ddmpc.controllers.step.target import Target, target
from ddmpc.controllers.step.windup import as_if_acting, spared
from ddmpc.controllers.target.steady_state import TargetProblem


@dataclass(frozen=True)
class Constants:
    """All that a step takes as fixed. `Design` builds it, and an export turns it into arrays.

    Attributes:
        feedback, thresholds: None for a controller with no margins, and with no monitor.
        nonlinear: None, or what plans on a nonlinear model; see `step.nonlinear`.
        input_mean: That of all inputs in the log.
        chosen, measured: The columns of the inputs that are chosen, and of the others.
        columns: For each column, its place in (chosen inputs, measured inputs).
        max_dropped: How many readings in a row may be set aside, of an output that counts.
        weighed: For each output, whether the cost depends on it.
        moves_reference: Whether the plan follows the target's reference, and not the user's.
        offset_free: Whether R pulls toward the target's input, and not toward `u_reference`.
    """

    estimator: Estimator
    possible: Possible
    feedback: MarginFeedback | None
    target: TargetProblem
    problem: Problem
    solver: Solver
    thresholds: Thresholds | None
    nonlinear: Any
    input_mean: Array
    chosen: Counts
    measured: Counts
    columns: Counts
    max_dropped: int
    weighed: Mask
    moves_reference: bool
    offset_free: bool


class State(NamedTuple):
    """All that one step leaves to the next.

    Attributes:
        lost: Whether the last step found a sensor lost, and gave no input.
        disturbance_sensors: One for each measured disturbance.
        margins: One for each output limit that has rows, or none if there are no margins.
    """

    lost: bool
    estimate: Estimate
    disturbance_sensors: list[Sensor]
    margins: list[Margin]
    plan: PlanState
    actuation: Actuation
    evidence: Evidence | None


class Solution(NamedTuple):
    """What one step decided.

    Attributes:
        u, previous: The input to apply, and the one before it.
        x: The plan's scaled decisions.
        solved: Whether those are the solver's, and not the rest of the last plan.
        allowed: What the limits on the inputs left of the plan.
        linearised: With a nonlinear model, the `Problem` that was solved.
    """

    u: Array
    previous: Array
    x: Array
    solved: bool
    target: Target
    instance: Instance
    allowed: InputRange
    linearised: Any = None


def advance(
    constants: Constants,
    settings: Settings,
    last: State,
    y: Array,
    reference: Array,
    forecast: Array,
    constant_from: int,
    deadline: float,
) -> tuple[State, Solution | None]:
    """One step, for the measurement y. While a sensor is `lost` there is no solution.

    Args:
        reference, forecast: The reference and the measured disturbances at the plan's times,
            flattened. The forecast's first row is their reading.
        constant_from: The first of those times from which the reference stays as it is.
        deadline: As in `Solver.solve`.
    """
    limits, bounds, actuation = constants.problem.inputs, settings.inputs, last.actuation
    sensors, ahead = last.disturbance_sensors, forecast
    if len(sensors):
        before = acting(constants, last.estimate)[constants.measured]
        sensors, ahead = screen_forecast(
            constants.estimator, constants.possible, sensors, before, forecast
        )
    measured = ahead[: len(sensors)]
    now, innovation, previous = observe(constants, bounds.box[:, 0], last, y, measured)
    dwells = actuation.dwells
    if len(dwells) and actuation.known:
        dwells = dwelt(limits, bounds.box[:, 0], dwells, previous)
    if innovation.incomplete and lost_outputs(constants, settings, now.sensors).any():
        idle = actuation._replace(
            commanded=False, reported=unreported(actuation.actuators), dwells=dwells
        )
        now = with_inputs(now, all_inputs(constants, previous, measured))
        return State(True, now, sensors, last.margins, last.plan, idle, last.evidence), None

    novelty = 0.0 if constants.nonlinear is None else constants.nonlinear.novelty(now.mean)
    z, fitted, added = allow_for_errors(constants, settings, last, y, now, innovation, novelty)
    start = last.plan.inputs
    if not last.plan.exists:  # as if the plan had been to stay
        start = ((clip(previous, bounds.box) - limits.mean) / limits.scale).ravel()
    given = np.concatenate(
        (z, ahead, reference, settings.u_reference, settings.prices.means, start, added)
    )
    settled, actuators = max(constant_from, settings.constant_from), actuation.reported
    solution, warm = decide(
        constants, settings, given, previous, dwells, settled, last.plan.warm, deadline
    )
    overridden = [actuator.ignored == OVERRIDDEN for actuator in actuators]
    if any(overridden) and not all(overridden):
        fixed = np.array(overridden)
        solution, warm = decide_around(
            constants, settings, given, previous, dwells, settled, warm, deadline, fixed, solution
        )

    evidence = last.evidence
    if constants.thresholds is not None and evidence is not None and now.samples > 1:
        evidence = recorded(evidence, y, measured, now, sensors, innovation, novelty)
        if evidence.unseen >= BLOCK:
            operation = Operation(
                solution.u, bounds.box, solution.target, reference, settled > 0, any(overridden)
            )
            evidence = monitor(constants.thresholds, evidence, now.mean, operation)
    now = with_inputs(now, all_inputs(constants, solution.u, measured))
    planned = PlanState(True, solution.x[: len(start)], warm)
    commanded = Actuation(
        True, True, previous, solution.u, actuators, unreported(actuators), dwells
    )
    return State(False, now, sensors, fitted, planned, commanded, evidence), solution


def observe(
    constants: Constants, box: Array, last: State, y: Array, measured: Array
) -> tuple[Estimate, Innovation, Array]:
    """The estimate after y, its innovation, and the chosen inputs that act now.

    At the start of a run those inputs are a guess, which must not make the first move break a rate
    limit. So they are the reported ones if there are any, and always within the `box`.
    """
    u = acting(constants, last.estimate)
    if len(measured) and not last.estimate.samples:
        u = all_inputs(constants, u[constants.chosen], measured)
    now, innovation = estimate(constants.estimator, last.estimate, y, u, True)
    if now.samples <= 1:
        resting = acting(constants, now)
        previous = clip((u if last.actuation.known else resting)[constants.chosen], box)
        first = with_inputs(now, all_inputs(constants, previous, resting[constants.measured]))
        return first, innovation, previous
    return now, innovation, u[constants.chosen] if len(measured) else u


def allow_for_errors(
    constants: Constants,
    settings: Settings,
    last: State,
    y: Array,
    now: Estimate,
    innovation: Innovation,
    novelty: float,
) -> tuple[Array, list[Margin], list[float]]:
    """The z to plan from, the `margins`, and what each adds to its calibrated part.

    z is the estimate itself, unless the inputs are known not to act; see `step.windup`.
    """
    z, evidence, feedback = now.mean, last.evidence, constants.feedback
    if constants.thresholds is not None and evidence is not None and evidence.outage.lasts:
        z = as_if_acting(constants.estimator, constants.thresholds, evidence.outage, z)
    if feedback is None:
        return z, last.margins, [0.0 for _ in settings.next_levels]
    fitted = margins(
        feedback,
        last.margins,
        y,
        now,
        innovation,
        settings.next_levels,
        settings.lowest_levels,
        novelty,
    )
    if evidence is not None and evidence.outage.lasts:
        fitted = spared(feedback, evidence.outage, last.margins, fitted)
    return z, fitted, [margin.back_off + margin.widening + margin.caution for margin in fitted]


def lost_outputs(constants: Constants, settings: Settings, sensors: list[Sensor]) -> Mask:
    """Which outputs stop control: those that have a weight or a limit, and no readings for long."""
    needed = constants.weighed
    if len(settings.next_levels):
        in_force = np.isfinite(settings.outputs.given).any(axis=0)
        involved = constants.problem.tightening.directions.T != 0
        needed = needed | (involved & in_force).any(axis=1)
    return needed & np.array([sensor.missed > constants.max_dropped for sensor in sensors])


def decide(
    constants: Constants,
    settings: Settings,
    given: Array,
    previous: Array,
    dwells: list[Dwell],
    settled: int,
    warm: Any,
    deadline: float,
) -> tuple[Solution, Any]:
    """The target, the plan toward it and its first input; and the solver's next warm start.

    Args:
        given: As in `Instance`, with the user's reference.
        settled: The first of the plan's times from which all schedules are constant. Before that
            the reference is no steady state's, and stays as it is.
    """
    if constants.nonlinear is not None:
        return constants.nonlinear.decide(
            constants, settings, given, previous, dwells, settled, warm, deadline
        )
    problem, signals = constants.problem, constants.problem.signals
    goal = target(constants.target, given, settings.last_levels)
    reference, u_reference = given[signals.reference_at], given[signals.u_reference_at]
    if constants.moves_reference:
        steady = goal.reference[problem.reference_outputs]
        reference = (
            np.where(problem.reference_times < settled, reference, steady) if settled else steady
        )
    if constants.offset_free:
        u_reference = goal.inputs
    before, after = given[: signals.reference_at.start], given[signals.u_reference_at.stop :]
    aimed = np.concatenate((before, reference, u_reference, after))

    allowed = input_range(problem.inputs, settings.inputs, previous, dwells)
    instance, x, next_warm, solved = plan(
        problem, constants.solver, settings, allowed, aimed, previous, warm, deadline
    )
    u = first_input(problem.inputs, settings.inputs, allowed, x)
    return Solution(u, previous, x, solved, goal, instance, allowed), next_warm


def decide_around(
    constants: Constants,
    settings: Settings,
    given: Array,
    previous: Array,
    dwells: list[Dwell],
    settled: int,
    warm: Any,
    deadline: float,
    fixed: Array,
    free: Solution,
) -> tuple[Solution, Any]:
    """As `decide`, with the overridden inputs `fixed` where they are.

    Those keep their command from the `free` solution, so that their return shows.
    """
    limits, bounds = constants.problem.inputs, settings.inputs
    pinned = input_bounds(
        limits, np.where(fixed, previous, bounds.box), bounds.rates, bounds.shared
    )
    _, possible = nearest(limits, bounds.shared, pinned.box[:, 0], previous)
    if not possible:
        return free, warm
    around = settings_of(pinned, settings.outputs, settings.prices, settings.u_reference)
    solution, next_warm = decide(
        constants, around, given, previous, dwells, settled, warm, deadline
    )
    mixed = np.where(fixed, free.u, solution.u)
    u, possible = nearest(limits, bounds.shared, np.where(fixed, free.allowed.first, mixed), mixed)
    return solution._replace(u=u if possible else free.u), next_warm


def begin(constants: Constants, settings: Settings) -> State:
    """The state before the first step. The inputs are guessed to be at `u_reference`."""
    limits, guess = constants.problem.inputs, settings.u_reference
    u = all_inputs(constants, guess, constants.input_mean[constants.measured])
    actuators, dwells = [Actuator() for _ in guess], [Dwell() for _ in limits.on_off.min_run]
    return State(
        False,
        unstarted(constants.estimator, u),
        [Sensor() for _ in constants.measured],
        [Margin(0.0, 0.0, 0.0, limit.usual) for limit in constants.feedback.limits]
        if constants.feedback is not None
        else [],
        PlanState(False, np.zeros(len(constants.problem.shift)), cold_start(constants)),
        Actuation(False, False, guess, guess, actuators, actuators, dwells),
        no_evidence(constants.thresholds) if constants.thresholds is not None else None,
    )


def cold_start(constants: Constants) -> Any:
    """The warm start that knows nothing."""
    return constants.solver.cold if constants.nonlinear is None else constants.nonlinear.cold


def after_row(constants: Constants, settings: Settings, last: State, u: Array, y: Array) -> State:
    """The state after a row of a history: the measurement y, and then all inputs u."""
    actuation, box = last.actuation, settings.inputs.box[:, 0]
    dwells = actuation.dwells
    if len(dwells) and actuation.known:
        dwells = dwelt(
            constants.problem.inputs,
            box,
            dwells,
            acting(constants, last.estimate)[constants.chosen],
        )
    now, _ = estimate(constants.estimator, last.estimate, y, u, False)
    return last._replace(
        estimate=with_inputs(now, u), actuation=actuation._replace(known=True, dwells=dwells)
    )


def after_report(
    constants: Constants, settings: Settings, last: State, applied: Array, sent: Array
) -> State:
    """The state, told which chosen inputs acted after the last step, on the command `sent`."""
    lost, now, sensors, fitted, planned, actuation, evidence = last
    _, commanded, previous, command, actuators, reported, dwells = actuation
    u, box = applied, settings.inputs.box[:, 0]
    if commanded:
        reported, u = read_back(constants.problem.inputs, box, actuation, sent, applied)
    told = with_inputs(now, all_inputs(constants, u, acting(constants, now)[constants.measured]))
    known = Actuation(True, commanded, previous, command, actuators, reported, dwells)
    return State(lost, told, sensors, fitted, planned, known, evidence)


def acting(constants: Constants, now: Estimate) -> Array:
    """All inputs that act now, in the order of the log."""
    return now.mean[-len(constants.columns) :]


def all_inputs(constants: Constants, chosen: Array, measured: Array) -> Array:
    """Those two kinds of input, in the order of the log."""
    return np.concatenate((chosen, measured))[constants.columns] if len(measured) else chosen
