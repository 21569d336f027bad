"""The part of a saved controller that is private to a release."""

from typing import Any

import numpy as np

from ddmpc.arguments import Array, as_count
from ddmpc.controllers.design import Design, Reserve
from ddmpc.controllers.estimator.filter import Innovation
from ddmpc.controllers.estimator.models import FilterModel
from ddmpc.controllers.health.faults import faults_of
from ddmpc.controllers.health.symptoms import BLOCK, Watch
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.runtime.actuators import Actuators
from ddmpc.controllers.runtime.state import LoopState
from ddmpc.controllers.solvers.fast import Linearisation, Warm
from ddmpc.identification.state_space import StateSpace
from ddmpc.storage import Section, array_in

_VERSION = 6  # raise this when anything in the cache changes its meaning


def section(run: LoopState) -> Section:
    """The cache of this run."""
    estimate, evidence, fit = run.estimate, run.evidence, run.design.estimator.fit
    warm = run.warm
    return {
        "version": _VERSION,
        "layout": _layout(run.design),
        "limits_with_rows": run.design.problem.tightening.used,
        "near": run.design.reserve.near,
        "fit": {**fit._asdict(), "model": vars(fit.model)},
        "mean": estimate.mean,
        "covariance": estimate.covariance,
        "drift": np.array(estimate.drift),
        "inputs": run.inputs,
        "warm_start": warm and {"multipliers": warm.multipliers, **warm.linear._asdict()},
        "advised": run.advised,
        "levels": np.array([margin.level for margin in run.margins]),
        "familiar": np.array([margin.familiar for margin in run.margins]),
        "command": None if run.command is None else np.array(run.command),
        "report": None if run.report is None else np.array(run.report),
        "actuators": np.array(run.actuators),
        "monitor": {
            "watches": np.array([[*w[:-2], *w.counts, w.raised] for w in evidence.watches], float),
            "block": [
                {"y": _used(y, out), "error": e, "variance": np.array(s), "set_aside": out}
                for y, (e, s, _, out), _ in run.block
            ],
            "novelty": np.array([novelty for *_, novelty in run.block]),
            "reference": evidence.reference,
            "recent": evidence.recent,
        },
    }


def usable(cache: Section | None) -> Section | None:
    """The cache, if this release wrote it."""
    return cache if cache and cache.get("version") == _VERSION else None


def design_parts(cache: Section, dynamics: Dynamics) -> tuple[Reserve, FilterModel]:
    """The arguments of `Design` that spare it a fit, and give it the same rows."""
    fit, m, p = cache["fit"], dynamics.n_inputs, dynamics.n_outputs
    n = len(array_in(fit, "first_covariance", None, None))
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "offset": (n + p,)}
    shapes |= {"noise": (n + p, n + p), "state_covariance": (n, n)}
    rows = np.asarray(cache["limits_with_rows"], dtype=bool)
    return Reserve(rows, as_count(cache["near"], "near", 0)), FilterModel(
        StateSpace(**{name: array_in(fit["model"], name, *shapes[name]) for name in shapes}),
        array_in(fit, "rest", n, 1 + m + p),
        array_in(fit, "first_covariance", n, n),
        array_in(fit, "to_window", None, n),
        array_in(fit, "least_noise", p),
    )


def restored(run: LoopState, cache: Section) -> LoopState:
    """The run with all that the cache holds. Its solvers take up their warm starts afresh."""
    design, problem, watched = run.design, run.design.problem, cache["monitor"]
    if cache["layout"] != _layout(design):
        return run
    (rows, n), p, m = problem.rows.shape, design.dynamics.n_outputs, len(design.chosen)
    warm: Any = None
    if (saved := cache["warm_start"]) is not None:
        n *= bool(problem.tightening.live.any())
        parts = zip(Linearisation._fields, [(rows, n), (n, n), (len(problem.cones),)], strict=True)
        linear = Linearisation(*(array_in(saved, name, *shape) for name, shape in parts))
        warm = Warm(array_in(saved, "multipliers", rows), linear)
    watches = tuple(map(_watch, np.reshape(watched["watches"], (p, -1)).tolist()))
    block = tuple(
        (
            array_in(s, "y", p).tolist(),
            Innovation(
                array_in(s, "error", p),
                array_in(s, "variance", p).tolist(),
                np.zeros(0),
                list(map(int, s["set_aside"])),
            ),
            float(novelty),
        )
        for s, novelty in zip(watched["block"][: BLOCK - 1], watched["novelty"], strict=True)
    )
    for name in ("actuators", "report"):
        if cache.get(name) is not None:
            saved = {name: Actuators(*array_in(cache, name, len(Actuators._fields), m))}
            run = run._replace(**saved)
    return run._replace(
        estimate=run.estimate._replace(
            mean=array_in(cache, "mean", len(run.estimate.mean)),
            covariance=array_in(cache, "covariance", *run.estimate.covariance.shape),
            drift=array_in(cache, "drift", p).tolist(),
        ),
        inputs=None if cache["inputs"] is None else array_in(cache, "inputs", len(problem.shift)),
        margins=[
            margin._replace(level=float(level), familiar=float(seen))
            for margin, level, seen in zip(
                run.margins, cache["levels"], cache["familiar"], strict=True
            )
        ],
        warm=warm,
        target_warm=None,
        advised=bool(cache["advised"]),
        command=None if cache["command"] is None else tuple(array_in(cache, "command", 2, m)),
        block=block,
        evidence=run.evidence._replace(
            watches=watches,
            reference=watched["reference"],
            faults=faults_of([watch.raised for watch in watches], design.dynamics.output_names),
            recent=tuple(map(int, watched["recent"])),
        ),
    )


def _used(readings: list[float], set_aside: list[int]) -> Array:
    """The readings, with zero for those that were set aside, which may be infinite."""
    return np.array([0.0 if i in set_aside else y for i, y in enumerate(readings)])


def _watch(row: list[float]) -> Watch:
    blank = Watch()
    first, counts = len(blank) - 2, row[len(blank) - 2 : -1]
    kinds: list[Any] = list(map(type, blank[:first]))
    scalars = [kind(x) for kind, x in zip(kinds, row, strict=False)]
    counted = tuple(int(count) for count, _ in zip(counts, blank.counts, strict=True))
    return Watch(*scalars)._replace(counts=counted, raised=int(row[-1]))


def _layout(design: Design) -> list[int]:
    """What a cache must agree on with the design that is to use it."""
    tightening = design.problem.tightening
    return [int(tightening.live.sum()), *design.signals.times.tolist(), *tightening.steps.tolist()]
