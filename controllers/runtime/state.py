"""The state of a controller between two steps, and how it begins and carries over."""

from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimator.filter import Estimate, at_rest, replayed, unstarted, with_inputs
from ddmpc.controllers.estimator.outliers import ABSURD, CONFIRMATIONS, Channel
from ddmpc.controllers.health.monitor import Block, Evidence
from ddmpc.controllers.health.symptoms import Thresholds, Watch
from ddmpc.controllers.plan.feedback import Margin
from ddmpc.controllers.plan.on_off import Dwell
from ddmpc.controllers.runtime.actuators import Actuators
from ddmpc.controllers.runtime.adaptation import Learning
from ddmpc.controllers.runtime.schedule import (
    NO_RULES,
    NOT_GIVEN,
    Lookahead,
    Rules,
    later,
    schedule,
)
from ddmpc.controllers.step import Step
from ddmpc.data import Trajectory


class LoopState(NamedTuple):
    """It never changes. A step makes a new one, which the controller keeps with one assignment.

    Attributes:
        margins: One for each limit that has rows, or none if there are no margins.
        disturbance_channels: The memory of each measured disturbance's sensor.
        inputs: The scaled inputs of the last plan, or None before the first.
        warm, target_warm: The warm starts of the plan and of the target.
        evidence, block: What the monitor has found, and the samples since it last looked.
        informed: Whether the last input is known, and not a guess.
        advised: Whether the user has been told that R holds the target off.
        command: The chosen inputs before the last step, and those that it asked for.
        actuators, report: What read-backs had shown by the last step; and with the one since.
        dwells: How each on/off input stood before the one that acts now.
    """

    design: Design
    estimate: Estimate
    margins: list[Margin]
    reference: Lookahead
    forecast: Lookahead
    disturbance_channels: list[Channel]
    actuators: Actuators
    dwells: tuple[Dwell, ...]
    rules: Rules = NO_RULES
    command: tuple[Array, ...] | None = None
    report: Actuators | None = None
    inputs: Array | None = None
    warm: Any = None
    target_warm: Any = None
    step: Step | None = None
    evidence: Evidence = Evidence()
    block: Block = ()
    informed: bool = False
    advised: bool = False
    learning: Learning = Learning()


class Situation(NamedTuple):
    """An estimate in the user's units, which holds for any model of the plant.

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
    dynamics, times = design.dynamics, design.signals.times
    guess = dynamics.scales.input_mean.copy()
    guess[design.chosen] = design.u_reference
    estimate = unstarted(design.estimator, guess)
    dwells = (Dwell(),) * len(design.on_off.channels)
    if history is not None:
        estimate = replayed(design.estimator, estimate, history.u, history.y)
        for u in history.u[:-1, design.chosen] if dwells else ():
            dwells = design.on_off.after(dwells, u, design.inputs.box[:, 0])
    return LoopState(
        design=design,
        estimate=estimate,
        margins=design.feedback.start if design.feedback else [],
        reference=schedule(np.zeros((1, dynamics.n_outputs)), times, NOT_GIVEN),
        forecast=schedule(estimate.mean[None, design.forecast], times),
        disturbance_channels=[Channel()] * len(design.measured),
        actuators=Actuators.unknown(len(design.chosen)),
        dwells=dwells,
        evidence=Evidence(_thresholds(design), (Watch(),) * dynamics.n_outputs),
        informed=history is not None and len(history) > 0,
    )


def restarted(run: LoopState, history: Trajectory | None) -> LoopState:
    """A new run, which keeps only the reference in force and any tightened limits."""
    last, times = run.reference, run.design.signals.times
    reference = last if len(last.rows) == 1 else schedule(last.rows[:1], times)
    rules = Rules(tightened=run.rules.tightened)
    return begin(run.design, history)._replace(reference=reference, rules=rules)


def after_pause(run: LoopState, history: Trajectory, paused: int) -> LoopState:
    """The run, `paused` samples later, with its state estimated afresh from the `history`."""
    design, fresh = run.design, begin(run.design, history)
    dwells = fresh.dwells
    if dwells and run.informed and paused == len(history):  # no sample is unaccounted for
        dwells = run.dwells
        for u in [run.estimate.mean[design.applied], *history.u[:-1, design.chosen]]:
            dwells = design.on_off.after(dwells, u, design.inputs.box[:, 0])
    return fresh._replace(
        margins=run.margins,
        reference=later(run.reference, paused, design.signals.times),
        rules=run.rules.rest(paused),
        actuators=run.actuators,
        dwells=dwells,
        evidence=run.evidence,
        block=run.block,
        advised=run.advised,
        learning=run.learning._replace(reading=None, follows_on=False),
    )


def inherited(run: LoopState, other: LoopState) -> LoopState:
    """The run, with what another on the same plant has learnt. No setting is taken."""
    directions = other.design.problem.tightening.directions
    same_inputs = run.design.chosen == other.design.chosen
    return run._replace(
        margins=margins_for(run.design, directions, other.margins),
        rules=run.rules.as_far_as(other.rules),
        actuators=other.actuators if same_inputs else run.actuators,
        evidence=other.evidence._replace(thresholds=run.evidence.thresholds),
    )


def with_applied(run: LoopState, u: Array, commanded: Array | None = None) -> LoopState:
    """The run, told which input really acted after its last step, and on which command."""
    report = None
    if run.command is not None:
        previous, asked = run.command
        sent = asked if commanded is None else commanded
        report = run.actuators.after(run.design.inputs, previous, sent, u)
        if not np.array_equal(sent, asked):  # a command that was rounded is easily met
            report = report._replace(exact=run.actuators.exact)
        u = np.where(report.beside, sent, u)
    estimate = with_inputs(run.estimate, run.design.applied, u)
    return run._replace(estimate=estimate, informed=True, report=report)


def with_design(run: LoopState, design: Design) -> LoopState:
    """The run, carried over to other settings or to an updated model."""
    old, new = run.design, design
    if new.solver is old.solver:
        return run._replace(design=design)
    inputs, times, estimate = run.inputs, new.signals.times, run.estimate
    if inputs is not None:
        held = old.signals.interpolation.take(times, axis=0, mode="clip")
        inputs = (held @ inputs.reshape(len(old.signals.times), -1)).ravel()
    if new.estimator.fit is not old.estimator.fit:
        estimate = resumed(new, estimate, situation(run))
    return run._replace(
        design=design,
        estimate=estimate,
        margins=margins_for(new, old.problem.tightening.directions, run.margins),
        reference=schedule(run.reference.rows, times, run.reference.key),
        forecast=schedule(run.forecast.rows, times),
        inputs=inputs,
        evidence=run.evidence._replace(thresholds=_thresholds(design)),
        warm=None,
        target_warm=None,
    )


def with_options(run: LoopState, values: dict[str, Any]) -> LoopState:
    """The run with these options assigned. That ends a schedule of the same."""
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
    each = zip(design.problem.tightening.directions, design.feedback.start, strict=True)
    return [kept.get(tuple(h), start) if design.feedback.active else start for h, start in each]


def situation(run: LoopState) -> Situation:
    """The run's estimate, whose state must be a window."""
    estimator, z, m = run.design.estimator, run.estimate.mean, run.design.dynamics.n_inputs
    loads, past = estimator.loads @ z, run.design.dynamics.past
    u, y = (part.reshape(past, -1) for part in np.split((estimator.state @ z)[1:], [past * m]))
    point = (estimator.point @ z)[1:] + loads if estimator.has_loads else None
    return Situation(u + loads[:m], y + loads[m:], point, loads, z[-m:])


def resumed(design: Design, memory: Estimate, now: Situation) -> Estimate:
    """The estimate in this situation, with the sensors' `memory` and the count of samples kept.

    The point gives the loads, and the window is filtered again to find the state.
    """
    estimator, m = design.estimator, design.dynamics.n_inputs
    point = np.r_[now.u_past[0], now.y_past[0]] if now.point is None else now.point
    unloaded = point - now.loads
    estimate = at_rest(estimator, unloaded[:m], unloaded[m:], guessed=False)
    estimate.mean[:] += now.loads @ estimator.loads
    n, broad = len(estimator.fit.model.A), 0 * estimate.covariance
    broad[:n, :n] = estimate.covariance[:n, :n]
    trusting = [Channel(recent=ABSURD)] * len(memory.channels)
    estimate = estimate._replace(covariance=broad, samples=CONFIRMATIONS + 1, channels=trusting)
    estimate.mean[-m:] = now.u_past[0]
    following = np.vstack([now.u_past[1:], now.last_input])
    mean = replayed(estimator, estimate, following, now.y_past).mean
    return memory._replace(mean=mean, covariance=estimator.calm_covariance)


def _thresholds(design: Design) -> Thresholds | None:
    return None if design.dynamics.model is None else Thresholds.of(design)
