"""Between `act` and the step: the schedules that it is given, and what is said of its result."""

import logging
from math import inf
from time import perf_counter
from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.health.monitor import warn_of_new_faults
from ddmpc.controllers.last_step import Step
from ddmpc.controllers.runtime.schedule import NO_RULES, NOT_GIVEN, following
from ddmpc.controllers.runtime.state import LoopState, with_rules
from ddmpc.controllers.runtime.unread import Unread, first_bounds, first_rows
from ddmpc.controllers.step.advance import advance
from ddmpc.controllers.step.sensors import Sensor
from ddmpc.errors import ControlError, SettingError

logger = logging.getLogger(__name__)

# Of the log's standard deviations. A signal that keeps to one side of zero, and fills its range,
# has its mean √3 of them away.
_NEAR_ZERO = 1.5


def scheduled(
    run: LoopState, reference: Any, disturbance: Any, price: Any, y_bounds: Any
) -> LoopState:
    """The run with its schedules as they stand at this step, for these arguments of `act`."""
    design, names = run.design, run.design.dynamics.output_names
    constant = reference is None or (
        type(reference) is np.ndarray and reference.shape == (len(names),)
    )
    if run.unread or not constant or not (disturbance is price is y_bounds is None):
        given = {
            "reference": reference,
            "disturbance": disturbance,
            "price": price,
            "y_bounds": y_bounds,
        }
        run, given = _visible(run, given)
        reference, disturbance, price, y_bounds = given.values()
        if price is not None or y_bounds is not None:
            run = with_rules(run, run.rules.given(price, y_bounds, run.design))
        design = run.design
    wanted, forecast = following(run.reference, reference, design, names, "reference"), run.forecast
    if wanted.key == NOT_GIVEN:
        _check_default_reference(design)
    if design.measured:
        if disturbance is None and forecast.key == NOT_GIVEN:
            raise SettingError("The first act() needs disturbance=, the measured disturbances now.")
        forecast = following(
            forecast, disturbance, design, design.measured_names, "disturbance", True
        )
    elif disturbance is not None:
        raise SettingError("A disturbance was given, but the controller has disturbances=().")
    if wanted is run.reference and forecast is run.forecast:
        return run
    return run._replace(reference=wanted, forecast=forecast)


def stepped(run: LoopState, y: Array) -> LoopState:
    """The `scheduled` run after the measurement y. Its `step` is new, unless a sensor is lost."""
    design, last, reference, forecast, rules, unread, step, advised, learning = run
    settings, limit = design.settings, design.options.time_limit
    if rules is not NO_RULES:
        settings, rules = design.scheduled(*rules.in_force(design)), rules.rest()
    started = perf_counter()
    state, solution = advance(
        design.constants,
        settings,
        last,
        y,
        reference.preview,
        forecast.preview,
        reference.constant_from,
        started + limit if limit else inf,
    )
    if solution is not None:
        if not solution.solved and (step is None or step.solution.solved):
            logger.warning("Carrying on with the last good plan: %s.", design.solver.failure)
        sensors = state.estimate.sensors + state.disturbance_sensors
        step = Step(
            design,
            settings,
            solution,
            state.margins,
            sensors,
            design.solver.name,
            perf_counter() - started,
        )
        if state.evidence is not None and not state.evidence.unseen:
            warn_of_new_faults(design, last.evidence, state.evidence)
    return LoopState(design, state, reference, forecast, rules, unread, step, advised, learning)


def read_in_full(run: LoopState, *names: str) -> LoopState:
    """The run with all rows of these schedules, or of all, where the last step left some unread."""
    design, unread = run.design, dict(run.unread or {})
    for name in names or list(unread):
        if (whole := unread.pop(name, Unread()).whole) is None:
            continue
        if name == "reference":
            outputs = design.dynamics.output_names
            run = run._replace(reference=following(run.reference, whole, design, outputs, name))
        elif name == "disturbance":
            measured = design.measured_names
            run = run._replace(
                forecast=following(run.forecast, whole, design, measured, name, True)
            )
        else:
            price, y_bounds = (whole, None) if name == "price" else (None, whole)
            prices, bounds, _ = NO_RULES.given(price, y_bounds, design).rest()
            rows = {"prices": prices} if name == "price" else {"bounds": bounds}
            run = with_rules(run, run.rules._replace(**rows))
    return run._replace(unread=unread)


def lost_sensors(design: Design, sensors: list[Sensor]) -> ControlError:
    """The error for outputs that have been set aside for longer than `max_dropped` allows."""
    limit, names = design.options.max_dropped, design.dynamics.output_names
    lost = [name for name, each in zip(names, sensors, strict=True) if each.missed > limit]
    return ControlError(
        f"At least {limit + 1} readings in a row of {lost} were missing or outliers, more than "
        f"max_dropped={limit}. Check the sensor. Keep calling act(), and report_applied() for what "
        "you apply meanwhile: control resumes with the first good readings."
    )


def _visible(run: LoopState, given: dict[str, Any]) -> tuple[LoopState, dict[str, Any]]:
    """The run and the arguments, with each schedule that comes again cut to what the plan can see.

    A long schedule is read and checked in full when it first comes. If the next step is given
    another, that is likely to go on. So its other rows are read only once a step is given none.
    """
    design = run.design
    if run.unread and (ended := [name for name in run.unread if given[name] is None]):
        run = read_in_full(run, *ended)
    count = max(design.signals.length, design.dynamics.n_inputs, design.dynamics.n_outputs)
    unread = {}
    for name, whole in given.items():
        cut = whole is None or (first_bounds if name == "y_bounds" else first_rows)(whole, count)
        if whole is None or cut is whole:
            continue
        if run.unread and name in run.unread:
            given[name], unread[name] = cut, Unread(whole)
        else:
            unread[name] = Unread()
    return run._replace(unread=unread) if unread or run.unread else run, given


def _check_default_reference(design: Design) -> None:
    """Refuse zero, which stands in for a reference that was not given, unless the log is near."""
    scales, names = design.dynamics.scales, design.dynamics.output_names
    far = (np.abs(scales.output_mean) > _NEAR_ZERO * scales.output_std) & (scales.output_std > 0)
    if (far := far & np.any(np.asarray(design.options.Q), axis=0)).any():
        raise SettingError(
            f"No reference was given for {names[far.argmax()]!r}, whose log lies about "
            f"{scales.output_mean[far.argmax()]:.4g}. Pass reference= to act(), even if it is zero."
        )
