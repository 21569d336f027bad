"""A running controller as the plain values of a saved file, and back.

docs/saving.md fixes the names of `settings` and `state`, which are in the user's units. The `cache`
is in today's own terms. It makes a run go on to the last digit, and a reader may ignore it.
"""

from dataclasses import fields
from typing import Any

import numpy as np

from ddmpc.arguments import Array, as_count, as_finite
from ddmpc.controllers.design import Design
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.back_off import CALM
from ddmpc.controllers.estimation.monitor import Evidence
from ddmpc.controllers.options import Options
from ddmpc.controllers.run import LoopState, begin
from ddmpc.controllers.schedule import schedule
from ddmpc.controllers.solvers.fast import Linearisation
from ddmpc.errors import UnsupportedError
from ddmpc.storage import Section, array_in

_CACHE = 2  # raise this when anything in the cache changes its meaning
_TERMS = ("extra_cost", "extra_constraints")
_SETTINGS = [field.name for field in fields(Options) if field.name not in _TERMS]
_SENSORS = ("missed", "recent_error", "wild_reading", "agreeing")
_LIMITS = ("back_off", "asked", "pending_error", "mean_square")


def run_section(run: LoopState) -> Section:
    """What defines the controller, given its predictor."""
    options = run.design.options
    if terms := [name for name in _TERMS if getattr(options, name) is not None]:
        raise UnsupportedError(
            f"Cannot save {' or '.join(terms)}: a file holds no code. Save controller.predictor, "
            "and build the controller again after loading it."
        )
    settings = {name: getattr(options, name) for name in _SETTINGS}
    return {"settings": settings, "state": _state(run), "cache": _cache(run)}


def run_from(section: Section, dynamics: Dynamics) -> LoopState:
    """The inverse of `run_section`."""
    settings = {name: value for name, value in section["settings"].items() if name in _SETTINGS}
    options = Options().changed(dynamics, disturbances=settings["disturbances"])
    cache = section.get("cache") or {}
    current = cache.get("version") == _CACHE
    keep = np.asarray(cache["limits_with_rows"], dtype=bool) if current else None
    design = Design(dynamics, options.changed(dynamics, **settings), keep)
    run = _with_state(begin(design, None), section["state"])
    return with_cache(run, cache) if current and cache["layout"] == _layout(design) else run


def with_cache(run: LoopState, cache: Section) -> LoopState:
    """The run with this warm start, which its solver takes up afresh."""
    problem, size = run.design.problem, len(run.estimate)
    (rows, n), p = problem.rows.shape, run.design.dynamics.n_outputs
    warm: Any = None
    if (saved := cache["warm_start"]) is not None:
        n *= bool(problem.tightening.live.any())
        shapes = (rows, n), (n, n), (len(problem.cones),)
        parts = zip(Linearisation._fields, shapes, strict=True)
        linear = Linearisation(*(array_in(saved, name, *shape) for name, shape in parts))
        warm = array_in(saved, "multipliers", rows), linear
    last, watched = cache["inputs"], cache["monitor"]
    batch = tuple(
        (array_in(s, "estimate", size), array_in(s, "error", p), list(map(int, s["set_aside"])))
        for s in watched["batch"]
    )
    width = run.design.dynamics.n_inputs + 2 * p
    evidence = run.evidence._replace(
        overloaded=int(watched["overloaded"]),
        recent=tuple((int(misses), int(counted)) for misses, counted in watched["recent"]),
        shifts=tuple(array_in(watched, "shifts", None, 2 * p)),
        rows=None if watched["rows"] is None else array_in(watched, "rows", None, width),
    )
    return run._replace(
        prices=array_in(cache, "prices", len(run.prices)),
        inputs=None if last is None else array_in(cache, "inputs", problem.signals.n_inputs),
        warm=warm,
        batch=batch,
        evidence=evidence,
        warned=bool(cache["warned"]),
    )


def _state(run: LoopState) -> Section:
    dynamics = run.design.dynamics
    m, p = dynamics.n_inputs, dynamics.n_outputs
    _, u, y, point, applied = np.split(
        run.estimate, [1, 1 + dynamics.past * m, dynamics.n_state, -m]
    )
    signals, plan = run.design.signals, None
    if run.inputs is not None:
        plan = {"steps": signals.times, "inputs": signals.unscaled(run.inputs)}
    return {
        "samples": run.samples,
        "u_past": u.reshape(-1, m),
        "y_past": y.reshape(-1, p),
        "last_input": applied,
        "last_input_known": run.informed,
        "operating_point": point if len(point) else None,
        "plan": plan,
        "reference": run.reference.rows,
        "forecast": run.forecast.rows,
        "sensors": _columns(_SENSORS, run.channels + run.gauges),
        "limits": {
            "directions": run.design.problem.tightening.directions,
            **_columns(_LIMITS, run.back_off),
        },
        "monitor": dict(zip(("alarm", "samples", "misses"), run.evidence, strict=False)),
        "unlearnt": {
            "u": np.reshape([row[0] for row in run.rows], (-1, m)),
            "y": np.reshape([row[1] for row in run.rows], (-1, p)),
            "follows_on": np.array([row[2] for row in run.rows] + [run.follows_on]),
            "last_reading": run.reading,
        },
    }


def _with_state(run: LoopState, state: Section) -> LoopState:
    design, dynamics = run.design, run.design.dynamics
    m, p, times = dynamics.n_inputs, dynamics.n_outputs, design.signals.times
    observed = design.options.disturbance_observer
    estimate: list[Any] = [
        [1.0],
        array_in(state, "u_past", dynamics.past, m),
        array_in(state, "y_past", dynamics.past, p),
        array_in(state, "operating_point", m + p) if observed else [],
        array_in(state, "last_input", m),
    ]
    directions = array_in(state["limits"], "directions", None, p)
    limits = [array_in(state["limits"], name, len(directions)).tolist() for name in _LIMITS]
    back_off = dict(zip(map(tuple, directions), zip(*limits, strict=True), strict=True))
    sensors = np.array([state["sensors"][name] for name in _SENSORS], dtype=float)
    sensors = sensors.reshape(len(_SENSORS), p + len(design.measured)).T.tolist()
    channels = [(as_count(int(k), "missed", 0), e, y, int(n)) for k, e, y, n in sensors]
    forecast = np.array(state["forecast"], dtype=float)
    as_finite(forecast[1:], "forecast")  # the first row is a reading, which may be missing
    monitor, unlearnt = state["monitor"], state["unlearnt"]
    *follows_on, next_follows_on = map(bool, unlearnt["follows_on"])
    rows = array_in(unlearnt, "u", None, m), array_in(unlearnt, "y", None, p), follows_on
    if (plan := state["plan"]) is not None:
        steps, inputs = array_in(plan, "steps", None), array_in(plan, "inputs", None, None)
        plan = design.signals.scaled(np.transpose([np.interp(times, steps, u) for u in inputs.T]))
    return run._replace(
        inputs=plan,
        estimate=np.concatenate(estimate, axis=None),
        samples=as_count(state["samples"], "samples", 0),
        informed=bool(state["last_input_known"]),
        reference=schedule(array_in(state, "reference", None, p), times),
        forecast=schedule(forecast.reshape(len(forecast), len(design.measured)), times),
        channels=channels[:p],
        gauges=channels[p:],
        back_off=[back_off.get(tuple(h), CALM) for h in design.problem.tightening.directions],
        evidence=Evidence(bool(monitor["alarm"]), int(monitor["samples"]), int(monitor["misses"])),
        rows=tuple(zip(*rows, strict=True)),
        reading=None if unlearnt["last_reading"] is None else array_in(unlearnt, "last_reading", p),
        follows_on=next_follows_on,
    )


def _cache(run: LoopState) -> Section:
    evidence, p = run.evidence, run.design.dynamics.n_outputs
    warm = None if run.warm is None else {"multipliers": run.warm[0], **run.warm[1]._asdict()}
    return {
        "version": _CACHE,
        "layout": _layout(run.design),
        "limits_with_rows": run.design.problem.tightening.used,
        "inputs": run.inputs,
        "prices": run.prices,
        "warm_start": warm,
        "warned": run.warned,
        "monitor": {
            "batch": [{"estimate": z, "error": e, "set_aside": out} for z, e, out in run.batch],
            "recent": evidence.recent,
            "overloaded": evidence.overloaded,
            "shifts": np.reshape(evidence.shifts, (-1, 2 * p)),
            "rows": evidence.rows,
        },
    }


def _layout(design: Design) -> list[int]:
    """What a cache must agree on with the design that is to use it."""
    tightening = design.problem.tightening
    return [int(tightening.live.sum()), *design.signals.times.tolist(), *tightening.steps.tolist()]


def _columns(names: tuple[str, ...], rows: list[Any]) -> dict[str, Array]:
    return dict(zip(names, np.reshape(rows, (-1, len(names))).T.astype(float), strict=True))
