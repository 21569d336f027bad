"""The state of a controller between two steps, and how it begins and carries over."""

from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.estimator.transfer import course, on_course
from ddmpc.controllers.last_step import Step
from ddmpc.controllers.runtime.adaptation import Learning
from ddmpc.controllers.runtime.schedule import (
    NO_RULES,
    NOT_GIVEN,
    Lookahead,
    Rules,
    later,
    schedule,
)
from ddmpc.controllers.runtime.unread import Unread
from ddmpc.controllers.step import advance
from ddmpc.controllers.step.actuators import dwelt, unreported
from ddmpc.controllers.step.advance import State, acting, after_report, after_row, cold_start
from ddmpc.controllers.step.estimate import Estimate, at_rest, estimate, with_inputs
from ddmpc.controllers.step.margins import Margin
from ddmpc.controllers.step.primitives import HUGE
from ddmpc.controllers.step.sensors import CONFIRMATIONS, Sensor
from ddmpc.data import Trajectory
from ddmpc.storage import Section, array_in


class LoopState(NamedTuple):
    """It never changes. A step makes a new one, which the controller keeps with one assignment.

    Attributes:
        state: The step's.
        reference, forecast, rules: The schedules.
        unread: The long ones that the last step was given, by the name of their argument.
        advised: Whether the user has been told that R holds the target off.
    """

    design: Design
    state: State
    reference: Lookahead
    forecast: Lookahead
    rules: Rules = NO_RULES
    unread: dict[str, Unread] | None = None
    step: Step | None = None
    advised: bool = False
    learning: Learning = Learning()


class Situation(NamedTuple):
    """A window of readings or of filtered outputs, in the user's units.

    Attributes:
        u_past, y_past: The window: the outputs up to the newest, and the input before each.
        point: A steady state (u, y) under the present loads, or None if they are not estimated.
        loads: What those add to (u, y). Where that leaves the point unsteady, the least is added.
        last_input: The inputs that act now.
    """

    u_past: Array
    y_past: Array
    point: Array | None
    loads: Array
    last_input: Array


def begin(design: Design, history: Trajectory | None) -> LoopState:
    """A new run, which has seen the `history` if there is one."""
    constants, settings = design.constants, design.settings
    state = advance.begin(constants, settings)
    for u, y in zip(history.u, history.y, strict=True) if history is not None else ():
        state = after_row(constants, settings, state, u, y)
    measured = acting(constants, state.estimate)[None, design.measured]
    return LoopState(
        design=design,
        state=state,
        reference=schedule(np.zeros((1, design.dynamics.n_outputs)), design, NOT_GIVEN),
        forecast=schedule(measured, design, None if state.estimate.samples else NOT_GIVEN),
    )


def restarted(run: LoopState, history: Trajectory | None) -> LoopState:
    """A new run, which keeps only the reference in force and any tightened limits."""
    last = run.reference
    reference = last if len(last.rows) == 1 else schedule(last.rows[:1], run.design)
    rules = Rules(tightened=run.rules.tightened)
    return begin(run.design, history)._replace(reference=reference, rules=rules)


def after_pause(run: LoopState, history: Trajectory, paused: int) -> LoopState:
    """The run, `paused` samples later, with its state estimated afresh from the `history`."""
    design, old, fresh = run.design, run.state, begin(run.design, history)
    dwells, actuators = fresh.state.actuation.dwells, old.actuation.actuators
    if old.actuation.known and paused == len(history):  # no sample is unaccounted for
        dwells = old.actuation.dwells
        for u in [acting(design.constants, old.estimate), *history.u[:-1]] if dwells else ():
            dwells = dwelt(design.inputs, design.inputs.box[:, 0], dwells, u[design.chosen])
    actuation = fresh.state.actuation._replace(
        actuators=actuators, reported=unreported(actuators), dwells=dwells
    )
    evidence = fresh.state.evidence  # its window of samples does not span the pause
    if evidence is not None and old.evidence is not None:
        evidence = old.evidence._replace(window=evidence.window, unseen=0)
    return fresh._replace(
        state=fresh.state._replace(margins=old.margins, actuation=actuation, evidence=evidence),
        reference=later(run.reference, paused, design),
        rules=run.rules.rest(paused),
        advised=run.advised,
        learning=run.learning._replace(reading=None, follows_on=False),
    )


def inherited(run: LoopState, other: LoopState) -> LoopState:
    """The run, with what another on the same plant has learnt. No setting is taken."""
    directions, theirs = other.design.problem.tightening.directions, other.state
    state = run.state._replace(margins=margins_for(run.design, directions, theirs.margins))
    if run.design.measured == other.design.measured:  # so it has the same sensors and actuators
        actuators = theirs.actuation.actuators
        actuation = state.actuation._replace(actuators=actuators, reported=unreported(actuators))
        state = state._replace(actuation=actuation, evidence=theirs.evidence)
    return run._replace(state=state, rules=run.rules.as_far_as(other.rules))


def with_applied(run: LoopState, u: Array, commanded: Array | None = None) -> LoopState:
    """The run, told which input really acted after its last step, and on which command."""
    sent = run.state.actuation.command if commanded is None else commanded
    state = after_report(run.design.constants, run.design.settings, run.state, u, sent)
    return run._replace(state=state)


def with_design(run: LoopState, design: Design) -> LoopState:
    """The run, carried over to other settings or to an updated model."""
    old, new, state = run.design, design, run.state
    if new.solver is old.solver:
        return run._replace(design=design)
    at_times = old.signals.interpolation.take(new.signals.times, axis=0, mode="clip")
    inputs = (at_times @ state.plan.inputs.reshape(len(old.signals.times), -1)).ravel()
    if new.estimator.fit is not old.estimator.fit:
        known = estimate_section(old, state.estimate)
        state = state._replace(estimate=estimate_from(known, new, state.estimate))
    return run._replace(
        design=design,
        state=state._replace(
            margins=margins_for(new, old.problem.tightening.directions, state.margins),
            plan=state.plan._replace(inputs=inputs, warm=cold_start(new.constants)),
        ),
        reference=schedule(run.reference.rows, design, run.reference.key),
        forecast=schedule(run.forecast.rows, design, run.forecast.key, True),
    )


def with_options(run: LoopState, values: dict[str, Any]) -> LoopState:
    """The run with these options assigned. That ends a schedule of the same."""
    if run.unread:
        run = run._replace(unread={k: x for k, x in run.unread.items() if k not in values})
    return with_rules(with_design(run, run.design.changed(**values)), run.rules.without(values))


def with_rules(run: LoopState, rules: Rules) -> LoopState:
    """The run with these schedules."""
    design = run.design.ready_for(*rules.in_force(run.design))
    return (run if design is run.design else with_design(run, design))._replace(rules=rules)


def margins_for(design: Design, directions: Array, margins: list[Margin]) -> list[Margin]:
    """The state of each of the design's limits, from that of the limit with its direction."""
    if design.feedback is None:
        return []
    kept = dict(zip(map(tuple, directions), margins, strict=False))
    fresh = advance.begin(design.constants, design.settings).margins
    each = zip(design.problem.tightening.directions, fresh, strict=True)
    return [kept.get(tuple(h), start) if design.feedback.active else start for h, start in each]


def estimate_section(design: Design, estimate: Estimate) -> Section:
    """The estimate in the user's units, in a form that another model or release can take up."""
    estimator, z, dynamics = design.estimator, estimate.mean, design.dynamics
    known = {"last_input": z[-dynamics.n_inputs :], "loads": estimator.loads @ z}
    if dynamics.curved:
        return known | {"model_state": (estimator.model_state @ z)[1:]}
    if dynamics.state_space is not None:
        return known | {"course": course(estimator, z, dynamics.past + dynamics.horizon)}
    u, y = np.split((estimator.state @ z)[1:], [dynamics.past * dynamics.n_inputs])
    return known | {"u_past": u.reshape(dynamics.past, -1), "y_past": y.reshape(dynamics.past, -1)}


def estimate_from(section: Section, design: Design, memory: Estimate) -> Estimate:
    """The inverse of `estimate_section`, with the sensors' `memory` and the count of samples kept.

    Formats 1 and 2 hold a window of filtered outputs, and the steady state that goes with it.
    """
    dynamics, estimator = design.dynamics, design.estimator
    m, p = dynamics.n_inputs, dynamics.n_outputs
    last = array_in(section, "last_input", m)
    loads = array_in(section, "loads", m + p) if "loads" in section else np.zeros(m + p)
    if dynamics.curved:
        x = np.r_[1, array_in(section, "model_state", dynamics.n_state - 1)]
        mean = x @ estimator.model_state + loads @ estimator.loads
        mean[-m:] = last
    elif "course" in section:
        mean = on_course(estimator, array_in(section, "course", None, p), loads, last)
    else:
        u = array_in(section, "u_past", None, m)
        point = array_in(section, "operating_point", m + p) if estimator.has_loads else None
        now = Situation(u, array_in(section, "y_past", len(u), p), point, loads, last)
        return resumed(design, memory, now)
    return memory._replace(mean=mean, covariance=estimator.calm_covariance)


def resumed(design: Design, memory: Estimate, now: Situation) -> Estimate:
    """The estimate in this situation, with the sensors' `memory` and the count of samples kept.

    The point gives the loads, and the window is filtered again to find the state.
    """
    estimator, m = design.estimator, design.dynamics.n_inputs
    point = np.r_[now.u_past[0], now.y_past[0]] if now.point is None else now.point
    unloaded = point - now.loads
    z, covariance = at_rest(estimator, unloaded[:m], unloaded[m:], guessed=False)
    n, broad = len(estimator.fit.model.A), 0 * covariance
    broad[:n, :n] = covariance[:n, :n]
    p = len(memory.sensors)
    start = Estimate(
        z + now.loads @ estimator.loads,
        broad,
        CONFIRMATIONS + 1,
        [Sensor(recent=HUGE)] * p,
        [0.0] * p,
        memory.lowest,
        memory.highest,
    )
    following = np.vstack([now.u_past[1:], now.last_input])
    mean = replayed(estimator, with_inputs(start, now.u_past[0]), following, now.y_past).mean
    return memory._replace(mean=mean, covariance=estimator.calm_covariance)


def replayed(estimator: Estimator, last: Estimate, u: Array, y: Array) -> Estimate:
    """The estimate after the rows of a history."""
    for inputs, outputs in zip(u, y, strict=True):
        last = with_inputs(estimate(estimator, last, outputs, inputs, False)[0], inputs)
    return last
