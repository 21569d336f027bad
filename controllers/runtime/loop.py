"""The step of a built controller: estimate, find the target, plan."""

import logging
from time import perf_counter
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimator.filter import observe, with_inputs
from ddmpc.controllers.estimator.outliers import Channel, screen
from ddmpc.controllers.health.monitor import weighed
from ddmpc.controllers.health.symptoms import BLOCK
from ddmpc.controllers.runtime.actuators import HELD
from ddmpc.controllers.runtime.planning import Known, solve
from ddmpc.controllers.runtime.schedule import NOT_GIVEN, Lookahead, following
from ddmpc.controllers.runtime.state import LoopState
from ddmpc.controllers.step import Step
from ddmpc.errors import ControlError, SettingError

logger = logging.getLogger(__name__)

# Of the log's standard deviations. A signal that keeps to one side of zero, and fills its range,
# has its mean √3 of them away.
_NEAR_ZERO = 1.5


def advance(run: LoopState, y: Array, reference: Any, disturbance: Any) -> LoopState:
    """The run after the measurement `y`. Its `step` has the input, unless a sensor is lost."""
    design, estimate, forecast, rules = run.design, run.estimate, run.forecast, run.rules
    if any(rows is not None for rows in rules):
        design, rules = design.scheduled(*rules.in_force(design)), rules.rest()
    problem, signals = design.problem, design.signals
    names = design.dynamics.output_names
    wanted = following(run.reference, reference, signals.times, names, "reference")
    if wanted.key == NOT_GIVEN:
        check_default_reference(design)
    sensors, ahead = run.disturbance_channels, forecast.preview
    held: list[int] = []
    if design.measured or disturbance is not None:
        first = not estimate.samples and run.inputs is None
        forecast = next_forecast(design, forecast, disturbance, first)
        sensors, held, ahead = _screened(design, sensors, forecast, estimate.mean[design.forecast])
        if not estimate.samples:
            estimate = with_inputs(estimate, design.forecast, ahead[: len(sensors)])

    before = estimate.mean
    estimate, seen = observe(design.estimator, estimate, y)
    z, margins = estimate.mean, run.margins
    # The input at rest is a guess, and must not make the first move break a limit.
    if estimate.samples <= 1:
        previous = (before if run.informed else z)[design.applied]
        z[design.applied] = np.clip(previous, *design.inputs.box[:, 0])
    novelty = design.estimator.novelty(z)
    if design.feedback is not None:
        margins = design.feedback.update(margins, y, seen, estimate, problem.next_levels, novelty)
    previous, last, dwells = z[design.applied], run.inputs, run.dwells
    if dwells and run.informed:
        dwells = design.on_off.after(dwells, previous, design.inputs.box[:, 0])
    if seen.set_aside and max(c.missed for c in estimate.channels) > design.options.max_dropped:
        z[design.forecast] = ahead[: len(sensors)]
        return run._replace(
            estimate=estimate,
            reference=wanted,
            forecast=forecast,
            disturbance_channels=sensors,
            command=None,
            report=None,
            dwells=dwells,
            rules=rules,
        )

    if last is None:
        last = signals.scaled(np.clip(previous, *design.inputs.box))
    added = [m.back_off + m.widening for m in margins] or [0.0] * len(problem.next_levels)
    known = Known(z, ahead, wanted.preview, design.u_reference, design.prices, last, added)
    actuators = run.report or run.actuators.unreported()
    ignored, steady_from = actuators.ignored.tolist(), max(wanted.held, design.settled)
    started, now = perf_counter(), design.inputs.leeway(previous, dwells)
    solved = solve(design, known, steady_from, now, started, run.warm, run.target_warm)
    u = design.inputs.first(solved.x, now)
    if (stuck := HELD in ignored) and min(ignored) < HELD:
        # The others plan around the held inputs, which keep their command to show their return.
        free = np.less(ignored, HELD)
        around = design.holding(free, previous)
        if around.inputs.nearest(previous, around.inputs.box[:, 0]) is not None:
            rest = around.inputs.leeway(previous, dwells)
            solved = solve(around, known, steady_from, rest, started, solved.warm, run.target_warm)
            mixed = np.where(free, around.inputs.first(solved.x, rest), u)
            within = design.inputs.nearest(mixed, np.where(free, mixed, now.box[:, 0]))
            u, now = u if within is None else within, rest
    elapsed = perf_counter() - started
    if solved.failure and not (run.step and run.step.failed):
        logger.warning("Carrying on with the last good plan: %s.", solved.failure)

    z[design.applied] = u
    if design.measured:
        z[design.forecast] = ahead[: len(sensors)]
    step = Step(
        design=solved.design if design.linearisation else design,
        instance=solved.instance,
        x=solved.x,
        u=u,
        leeway=now,
        failed=solved.failure is not None,
        set_aside=seen.set_aside,
        held=held,
        margins=margins,
        reference=wanted.preview[-len(y) :],
        target=solved.aim.values,
        solver=design.solver.name,
        solve_time=elapsed,
    )
    evidence, block = run.evidence, run.block
    if evidence.thresholds is not None and estimate.samples > 1:
        block = (*block, (y.tolist(), seen, novelty))
        if len(block) == BLOCK:
            evidence, block = weighed(evidence, block, step, steady_from > 0, stuck), ()
    return LoopState(
        design=run.design,
        estimate=estimate,
        margins=margins,
        reference=wanted,
        forecast=forecast,
        disturbance_channels=sensors,
        actuators=actuators,
        dwells=dwells,
        rules=rules,
        command=(previous, u),
        inputs=solved.x[: len(last)],
        warm=solved.warm,
        target_warm=solved.aim.warm,
        step=step,
        evidence=evidence,
        block=block,
        informed=True,
        advised=run.advised,
        learning=run.learning,
    )


def next_forecast(design: Design, last: Lookahead, disturbance: Any, first: bool) -> Lookahead:
    """The measured disturbances for this step, which the `first` step of a run must be given."""
    if not design.measured:
        raise SettingError("A disturbance was given, but the controller has disturbances=().")
    if disturbance is None and first:
        raise SettingError("The first act() needs disturbance=, the measured disturbances now.")
    times, names = design.signals.times, design.measured_names
    return following(last, disturbance, times, names, "disturbance", readings=1)


def _screened(
    design: Design, sensors: list[Channel], forecast: Lookahead, last: Array
) -> tuple[list[Channel], list[int], Array]:
    """The sensors, those set aside, and the preview with each of those held at its `last` value.

    That may last for any time, since the estimated load makes up for what is missed.
    """
    now, p, estimator = forecast.rows[0], design.dynamics.n_outputs, design.estimator
    readings = now.tolist(), (now - last).tolist(), estimator.gates[p:], estimator.scales[p:]
    sensors = [channel for channel, _ in map(screen, sensors, *readings)]
    if not (held := [i for i, channel in enumerate(sensors) if channel.missed]):
        return sensors, held, forecast.preview
    ahead = forecast.preview.reshape(-1, len(now)).copy()
    ahead[:, held] = last[held]
    return sensors, held, ahead.ravel()


def check_default_reference(design: Design) -> None:
    """Refuse zero, which stands in for a reference that was not given, unless the log is near."""
    scales, names = design.dynamics.scales, design.dynamics.output_names
    far = (np.abs(scales.output_mean) > _NEAR_ZERO * scales.output_std) & (scales.output_std > 0)
    if (far := far & np.any(np.asarray(design.options.Q), axis=0)).any():
        raise SettingError(
            f"No reference was given for {names[far.argmax()]!r}, whose log lies about "
            f"{scales.output_mean[far.argmax()]:.4g}. Pass reference= to act(), even if it is zero."
        )


def lost_sensors(design: Design, channels: list[Channel]) -> ControlError:
    """The error for outputs that have been set aside for longer than `max_dropped` allows."""
    limit, names = design.options.max_dropped, design.dynamics.output_names
    lost = [name for name, each in zip(names, channels, strict=True) if each.missed > limit]
    return ControlError(
        f"At least {limit + 1} readings in a row of {lost} were missing or outliers, more than "
        f"max_dropped={limit}. Check the sensor. Keep calling act(), and report_applied() for what "
        "you apply meanwhile: control resumes with the first good readings."
    )
