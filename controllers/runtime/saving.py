"""A running controller as the plain values of a saved file, and back.

docs/saving.md fixes the keys of `settings` and `state`, which are in the user's units. The `cache`
is in today's own terms. It makes a run go on to the last digit, and a reader may ignore it.
"""

import numpy as np

from ddmpc.arguments import Array, as_count, as_finite
from ddmpc.controllers.design import Design
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.runtime import cache
from ddmpc.controllers.runtime.adaptation import Learning, Row
from ddmpc.controllers.runtime.schedule import NOT_GIVEN, bound_rows, schedule
from ddmpc.controllers.runtime.state import (
    LoopState,
    begin,
    estimate_from,
    estimate_section,
    margins_for,
    with_rules,
)
from ddmpc.controllers.step.actuators import Dwell
from ddmpc.controllers.step.margins import Margin
from ddmpc.controllers.step.sensors import Sensor
from ddmpc.errors import UnsupportedError
from ddmpc.predictors import Predictor
from ddmpc.storage import Section, array_in

# Each key of the format, with the field that it holds.
_SETTINGS = {
    "disturbances": "disturbances",
    "Q": "Q",
    "R": "R",
    "R_move": "R_move",
    "Q_terminal": "Q_terminal",
    "u_reference": "u_reference",
    "u_bounds": "u_bounds",
    "du_bounds": "du_bounds",
    "y_bounds": "y_bounds",
    "y_polytope": "y_polytope",
    "y_priority": "y_priority",
    "confidence": "confidence",
    "scope": "scope",
    "terminal": "terminal",
    "offset_free": "offset_free",
    "disturbance_observer": "disturbance_observer",
    "margin_feedback": "margin_feedback",
    "reject_outliers": "reject_outliers",
    "solver": "solver",
    "time_limit": "time_limit",
    "max_dropped": "max_dropped",
}
_RULES = {
    "price": "price",
    "bill_weight": "bill_weight",
    "u_polytope": "u_polytope",
    "on_off": "on_off",
    "min_run": "min_run",
}
_SENSORS = {
    "missed": "missed",
    "recent_error": "recent",
    "wild_reading": "outlier",
    "agreeing": "agreeing",
}
_LIMITS = {
    "back_off": "back_off",
    "asked": "asked",
    "pending_error": "pending",
    "mean_square": "mean_square",
}


def run_section(run: LoopState) -> Section:
    """What defines the controller, given its predictor."""
    options = run.design.options
    if terms := options.own_terms:
        raise UnsupportedError(
            f"Cannot save {' or '.join(terms)}: a file holds no code. Save controller.predictor, "
            "and build the controller again after loading it."
        )
    settings = {key: getattr(options, field) for key, field in _SETTINGS.items()}
    rules = {key: getattr(options, field) for key, field in _RULES.items()}
    rules |= {
        "prices": run.rules.prices,
        "levels": run.rules.bounds,
        "dwells": np.array(run.state.actuation.dwells),
    }
    return {"settings": settings, "rules": rules, "state": _state(run), "cache": cache.section(run)}


def run_from(section: Section, dynamics: Dynamics, version: int) -> LoopState:
    """The inverse of `run_section`."""
    settings = {field: section["settings"][key] for key, field in _SETTINGS.items()}
    if ruled := version > 1 or "rules" in section:
        settings |= {field: section["rules"][key] for key, field in _RULES.items()}
    options = Options().changed(dynamics, disturbances=settings["disturbances"])
    kept = cache.usable(section.get("cache"))
    reserve = cache.reserve(kept) if kept else None
    design = Design(dynamics, options.changed(dynamics, **settings), reserve)
    run = _with_rules(design, section["rules"]) if ruled else begin(design, None)
    run = _with_state(run, section["state"])
    return cache.restored(run, kept) if kept else run


def _with_rules(design: Design, section: Section) -> LoopState:
    bounds = section["levels"]
    if bounds is not None:
        high, low = np.hsplit(np.asarray(bounds, dtype=float), 2)
        bounds = bound_rows((-low, high), design.dynamics.output_names)
    dwells = np.reshape(section["dwells"], (len(design.on_off.channels), 2)).tolist()
    run = begin(design, None)
    actuation = run.state.actuation._replace(dwells=[Dwell(int(on), int(k)) for on, k in dwells])
    run = run._replace(state=run.state._replace(actuation=actuation))
    return with_rules(run, run.rules.given(section["prices"], None, design)._replace(bounds=bounds))


def _state(run: LoopState) -> Section:
    design, state, learning = run.design, run.state, run.learning
    m, p, plan = design.dynamics.n_inputs, design.dynamics.n_outputs, None
    if state.plan.exists:
        plan = {"steps": design.signals.times, "inputs": design.signals.unscaled(state.plan.inputs)}
    assert state.evidence is not None
    directions, found = design.problem.tightening.directions, state.evidence.findings
    margins = state.margins or [Margin(0, 0, 0, 0)] * len(directions)
    return {
        "samples": state.estimate.samples,
        **estimate_section(design, state.estimate),
        "last_input_known": state.actuation.known,
        "plan": plan,
        "reference": run.reference.rows,
        "reference_given": run.reference.key != NOT_GIVEN,
        "forecast": run.forecast.rows,
        "sensors": _columns(_SENSORS, state.estimate.sensors + state.disturbance_sensors),
        "limits": {"directions": directions, **_columns(_LIMITS, margins)},
        "monitor": {
            "alarm": bool(found.faults.any()),
            "samples": found.samples,
            "misses": int(found.misses),
        },
        "unlearnt": {
            "u": np.reshape([row.u for row in learning.rows], (-1, m)),
            "y": np.reshape([row.y for row in learning.rows], (-1, p)),
            "follows_on": np.array(
                [*(row.follows_on for row in learning.rows), learning.follows_on]
            ),
            "last_reading": learning.reading,
            "candidate": learning.candidate and learning.candidate.to_section(),
            "record": learning.record,
        },
    }


def _with_state(run: LoopState, state: Section) -> LoopState:
    """A new run, with the records of its step filled from the `state` that any release stored."""
    design, dynamics, fresh = run.design, run.design.dynamics, run.state
    p, times = dynamics.n_outputs, design.signals.times
    sensors = np.array([state["sensors"][key] for key in _SENSORS], dtype=float)
    sensors = sensors.reshape(len(_SENSORS), p + len(design.measured)).T.tolist()
    channels = [Sensor(as_count(int(k), "missed", 0), e, y, int(n)) for k, e, y, n in sensors]
    samples = as_count(state["samples"], "samples", 0)
    memory = fresh.estimate._replace(samples=samples, sensors=channels[:p])
    directions = array_in(state["limits"], "directions", None, p)
    limits = [array_in(state["limits"], key, len(directions)).tolist() for key in _LIMITS]
    forecast = np.array(state["forecast"], dtype=float)
    as_finite(forecast[1:], "forecast")  # the first row is a reading, which may be missing
    if (plan := state["plan"]) is not None:
        steps, inputs = array_in(plan, "steps", None), array_in(plan, "inputs", None, None)
        plan = design.signals.scaled(np.transpose([np.interp(times, steps, u) for u in inputs.T]))
    counts = {key: as_count(state["monitor"][key], key, 0) for key in ("samples", "misses")}
    reference = array_in(state, "reference", None, p)
    given = state.get("reference_given", plan is not None or reference.any())
    assert fresh.evidence is not None
    restored = fresh._replace(
        estimate=estimate_from(state, design, memory),
        disturbance_sensors=channels[p:],
        margins=margins_for(design, directions, list(map(Margin, *limits))),
        plan=fresh.plan if plan is None else fresh.plan._replace(exists=True, inputs=plan),
        actuation=fresh.actuation._replace(known=bool(state["last_input_known"])),
        evidence=fresh.evidence._replace(
            findings=fresh.evidence.findings._replace(
                samples=counts["samples"], misses=counts["misses"]
            )
        ),
    )
    rows, started = (
        forecast.reshape(len(forecast), len(design.measured)),
        samples or plan is not None,
    )
    return run._replace(
        state=restored,
        reference=schedule(reference, design, None if given else NOT_GIVEN),
        forecast=schedule(rows, design, None if started else NOT_GIVEN, True),
        learning=_learning(state["unlearnt"], dynamics),
    )


def _learning(section: Section, dynamics: Dynamics) -> Learning:
    m, p = dynamics.n_inputs, dynamics.n_outputs
    *follows_on, next_follows_on = map(bool, section["follows_on"])
    columns = array_in(section, "u", None, m), array_in(section, "y", None, p), follows_on
    rows = tuple(Row(*row) for row in zip(*columns, strict=True))
    reading = None if section["last_reading"] is None else array_in(section, "last_reading", p)
    if section.get("candidate") is None:
        return Learning(rows, reading, next_follows_on)
    candidate = Predictor.from_section(section["candidate"])
    record = None if section["record"] is None else array_in(section, "record", None, 3, p)
    return Learning(rows, reading, next_follows_on, candidate, dynamics.fitted, record)


def _columns(keys: dict[str, str], rows: list[Sensor] | list[Margin]) -> dict[str, Array]:
    return {
        key: np.array([getattr(row, name) for row in rows], float) for key, name in keys.items()
    }
