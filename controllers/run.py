"""The step of a built controller: check the measurement, update the estimates, solve.

Everything here is a function from one immutable `LoopState` to the next. A controller keeps the
result with a single assignment, so a step that is interrupted leaves no trace.
"""

import logging
from math import inf, nan
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimation.adaptation import Row
from ddmpc.controllers.estimation.back_off import CALM, BackOff
from ddmpc.controllers.estimation.monitor import Evidence, Sample
from ddmpc.controllers.estimation.sensors import UNSEEN, Channel
from ddmpc.controllers.schedule import Lookahead, following, schedule
from ddmpc.controllers.solvers.qp import SolverFailure
from ddmpc.controllers.step import Step
from ddmpc.data import Trajectory
from ddmpc.errors import ControlError, SettingError, warn

logger = logging.getLogger(__name__)

OUTVOTED = 3  # a jump this soon after the start says that the first reading was the wrong one
_FAR = 4.0  # of the log's standard deviations: beyond all that it has seen


class LoopState(NamedTuple):
    """The state of a controller between two steps.

    Attributes:
        estimate: The observer's. Its last entries are the inputs last applied, or a guess.
        samples: Measurements taken in since the start; none yet means that the state is void.
        channels, gauges: The checks' memory of each output, and of each measured disturbance.
        prices: What the last plan paid per step for each limit; see `Problem`.
        inputs: The scaled inputs of the last plan, or None before the first.
        warm: The solver's warm start.
        batch: The samples that the monitor has yet to weigh.
        informed: Whether the last input is known, and not a guess.
        warned: Whether the user has been told that R holds the target off, or of a runaway.
        rows: The samples that the predictor has yet to learn from.
        reading: The last measurement if it was whole, and `follows_on` whether the one before was.
    """

    design: Design
    estimate: Array
    samples: int
    channels: list[Channel]
    back_off: list[BackOff]
    reference: Lookahead
    forecast: Lookahead
    prices: Array
    gauges: list[Channel]
    inputs: Array | None = None
    warm: Any = None
    step: Step | None = None
    batch: tuple[Sample, ...] = ()
    evidence: Evidence = Evidence()
    informed: bool = False
    warned: bool = False
    rows: tuple[Row, ...] = ()
    reading: Array | None = None
    follows_on: bool = False


def begin(design: Design, history: Trajectory | None) -> LoopState:
    """A new run, which has seen the `history` if there is one."""
    dynamics, observer, times = design.dynamics, design.observer, design.signals.times
    m, p = dynamics.n_inputs, dynamics.n_outputs
    estimate = np.zeros(len(observer.transition))
    estimate[-m:] = dynamics.scales.input_mean
    estimate[design.applied] = design.u_reference
    samples, channels = 0, [UNSEEN] * p
    if history is not None:
        for u, y in zip(history.u, history.y, strict=True):
            estimate, samples, channels, *_ = _observe(design, estimate, samples, channels, y, u)
            estimate[-m:] = u
    return LoopState(
        design,
        estimate,
        samples,
        channels,
        [CALM] * len(design.problem.tightening.scale),
        schedule(np.zeros((1, p)), times),
        schedule(estimate[None, -m:][:, design.measured], times),
        np.zeros(len(design.problem.tightening.scale)),
        [UNSEEN] * len(design.measured),
        informed=history is not None and len(history) > 0,
    )


def advance(run: LoopState, y: Array, reference: Any, disturbance: Any) -> LoopState:
    """The run after the measurement `y`. Its `step` has the input to apply."""
    design, estimate, samples, channels, back_off, targets, forecast = run[:7]
    dynamics, problem, times = design.dynamics, design.problem, design.signals.times
    targets = following(targets, reference, times, dynamics.output_names, "reference")
    if reference is None and run.inputs is None:
        check_default_reference(design)
    gauges, ahead = run.gauges, forecast.preview
    held: list[int] = []
    if design.measured or disturbance is not None:
        forecast = next_forecast(design, forecast, disturbance, not samples and run.inputs is None)
        gauges, held, ahead = _screen_forecast(design, gauges, forecast, estimate[design.forecast])
        if not samples:
            estimate = _with_inputs(estimate, design.forecast, ahead[: len(gauges)])

    new, seen, channels, set_aside, error = _observe(design, estimate, samples, channels, y)
    extra, blind_std = [0.0] * len(back_off), None
    if set_aside:
        require_sensors(design, channels)
        blind_std = design.sensors.added_std(channels)
        extra = (design.radius * np.abs(problem.tightening.directions) @ blind_std).tolist()
    if design.feedback is not None and run.inputs is not None:
        errors = problem.tightening.directions.dot(error).tolist()
        back_off = design.feedback.update(back_off, _excesses(design, y, set_aside), errors)
        extra = [blind + limit[0] for blind, limit in zip(extra, back_off, strict=True)]
    batch, evidence = run.batch, run.evidence
    if design.test is not None and samples >= dynamics.past and len(set_aside) < len(y):
        batch += ((estimate, error, set_aside),)
        if len(batch) == design.test.batch:
            saturated = design.saturated(estimate[design.applied])
            batch, evidence = (), design.test.weigh(evidence, batch, saturated)

    if seen <= 1:  # the input at rest is a guess, and must not make the first move break a limit
        previous = (estimate if run.informed else new)[design.applied]
        new[design.applied] = np.clip(previous, *design.inputs.box[:, 0])
    previous, last = new[design.applied], run.inputs
    if last is None:
        last = design.signals.scaled(np.clip(previous, *design.inputs.box))
    rates, widened = design.inputs.feasible_rates(previous)
    given = np.concatenate(
        (
            new,
            ahead,
            targets.preview,
            design.u_reference,
            last,
            extra,
            run.prices,
        )
    )
    instance = problem.instance(given, rates, previous)

    started, limit = perf_counter(), design.options.time_limit or inf
    try:
        x, multipliers, warm = design.solver.solve(instance, run.warm, started + limit)
        elapsed, failed = perf_counter() - started, False
        if elapsed > limit:
            raise SolverFailure("the time limit was reached")
    except SolverFailure as failure:
        if run.step is None or not run.step.failed:
            logger.warning("Carrying on with the last good plan: %s.", failure)
        rest = design.signals.unscaled(problem.shift @ last)
        x = design.signals.scaled(design.inputs.clip(rest, previous))
        x, multipliers, warm = np.pad(x, (0, dynamics.n_latent)), None, None
        elapsed, failed = perf_counter() - started, True

    u = design.first_input(x, previous)
    new[design.applied] = u
    if design.measured:
        new[design.forecast] = ahead[: len(gauges)]
    solver = design.solver.name
    step = Step(
        design,
        instance,
        x,
        u,
        previous,
        failed,
        set_aside,
        blind_std,
        back_off,
        widened,
        solver,
        elapsed,
        held,
    )
    inputs = x[: len(last)]
    prices = run.prices if multipliers is None else problem.steady_prices.dot(multipliers)
    return LoopState(
        design,
        new,
        seen,
        channels,
        back_off,
        targets,
        forecast,
        prices,
        gauges,
        inputs,
        warm,
        step,
        batch,
        evidence,
        True,
        *run[-4:],
    )


def next_forecast(design: Design, last: Lookahead, disturbance: Any, first: bool) -> Lookahead:
    """The measured disturbances for this step, which the `first` step of a run must be given."""
    if not design.measured:
        raise SettingError("A disturbance was given, but the controller has disturbances=().")
    if disturbance is None and first:
        raise SettingError("The first act() needs disturbance=, the measured disturbances now.")
    times, names = design.signals.times, design.measured_names
    return following(last, disturbance, times, names, "disturbance", readings=1)


def with_applied(run: LoopState, u: Array) -> LoopState:
    """The run, told which input really acted after its last step."""
    return run._replace(estimate=_with_inputs(run.estimate, run.design.applied, u), informed=True)


def with_design(run: LoopState, design: Design) -> LoopState:
    """The run, carried over to other settings or to an updated model."""
    old, new = run.design, design
    if new.solver is old.solver:
        return run._replace(design=design)
    inputs, times = run.inputs, new.signals.times
    if inputs is not None:
        held = old.signals.interpolation.take(times, axis=0, mode="clip")
        inputs = (held @ inputs.reshape(len(old.signals.times), -1)).ravel()
    kept = {
        tuple(h): q for h, q in zip(old.problem.tightening.directions, run.back_off, strict=True)
    }
    directions = new.problem.tightening.directions
    return run._replace(
        design=design,
        back_off=[kept.get(tuple(h), CALM) if new.feedback else CALM for h in directions],
        reference=schedule(run.reference.rows, times),
        forecast=schedule(run.forecast.rows, times),
        prices=np.zeros(len(directions)),
        inputs=inputs,
        warm=None,
    )


def _observe(
    design: Design,
    estimate: Array,
    samples: int,
    channels: list[Channel],
    y: Array,
    logged: Array | None = None,
) -> tuple[Array, int, list[Channel], list[int], Array]:
    """Take in `y`: the new estimate, samples and channels, those set aside, and the innovation.

    Args:
        logged: The input in the same row, if `y` comes from a history.
    """
    observer = design.observer
    expected = observer.expected.dot(estimate) if samples else design.dynamics.scales.output_mean
    error = y - expected
    channels, set_aside, jumped = design.sensors.screen(channels, y.tolist(), error.tolist())
    if set_aside:
        error[set_aside] = 0
    if not samples or (jumped and samples <= OUTVOTED):
        # Nothing is known of the past, so take the plant to have been at rest.
        rest, guess = expected + error, estimate[-design.dynamics.n_inputs :]
        u = observer.resting_input(guess, rest) if logged is None else logged
        return observer.start(u, rest), int(len(set_aside) < len(y)), channels, set_aside, error
    if jumped:
        estimate = estimate + observer.jump[:, jumped] @ error[jumped]
        error[jumped] = 0
    update = observer.advance if logged is None else observer.catch_up
    return update(estimate, error, samples), samples + 1, channels, set_aside, error


def _screen_forecast(
    design: Design, gauges: list[Channel], forecast: Lookahead, last: Array
) -> tuple[list[Channel], list[int], Array]:
    """The gauges, those set aside, and the preview with each of those held at its `last` value.

    That may last for any time, since the disturbance observer makes up for what is missed.
    """
    now, first = forecast.rows[0], design.dynamics.n_outputs
    gauges, held, _ = design.sensors.screen(gauges, now.tolist(), (now - last).tolist(), first)
    if not held:
        return gauges, held, forecast.preview
    ahead = forecast.preview.reshape(-1, len(now)).copy()
    ahead[:, held] = last[held]
    return gauges, held, ahead.ravel()


def _excesses(design: Design, y: Array, set_aside: list[int]) -> list[float]:
    """hᵀy − b for each limit; NaN where it involves a reading that was set aside."""
    directions = design.problem.tightening.directions
    if not set_aside:
        return (directions.dot(y) - design.problem.next_levels).tolist()
    seen = np.delete(directions, set_aside, axis=1) @ np.delete(y, set_aside)
    return np.where(
        directions[:, set_aside].any(axis=1), nan, seen - design.problem.next_levels
    ).tolist()


def check_default_reference(design: Design) -> None:
    scales, names = design.dynamics.scales, design.dynamics.output_names
    far = (np.abs(scales.output_mean) > _FAR * scales.output_std) & (scales.output_std > 0)
    if (far := far & np.any(np.asarray(design.options.Q), axis=0)).any():
        warn(
            f"No reference was given, so {names[far.argmax()]!r} is steered toward zero, though "
            f"its log lies about {scales.output_mean[far.argmax()]:.4g}. Pass reference= to act()."
        )


def require_sensors(design: Design, channels: list[Channel]) -> None:
    limit, names = design.options.max_dropped, design.dynamics.output_names
    if lost := [name for name, channel in zip(names, channels, strict=True) if channel[0] > limit]:
        raise ControlError(
            f"{limit + 1} readings in a row of {lost} were missing or wild, more than "
            f"max_dropped={limit}. Check the sensor, then reset()."
        )


def _with_inputs(estimate: Array, where: NDArray[np.intp], values: Array) -> Array:
    estimate = estimate.copy()
    estimate[where] = values
    return estimate
