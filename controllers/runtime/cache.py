"""The part of a saved controller that is private to a release: the step's state, as it is."""

import numpy as np

from ddmpc.arguments import as_count
from ddmpc.controllers.design import Design, Reserve
from ddmpc.controllers.estimator.models import FilterModel
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.runtime.records import like, plain
from ddmpc.controllers.runtime.state import LoopState
from ddmpc.controllers.step.advance import State, begin
from ddmpc.controllers.step.sqp import Warm
from ddmpc.identification.state_space import StateSpace
from ddmpc.storage import Section, array_in

_VERSION = 7  # raise this when a field of the state changes its meaning


def section(run: LoopState) -> Section:
    """The cache of this run."""
    fit = run.design.estimator.fit
    return {
        "version": _VERSION,
        "layout": _layout(run.design),
        "limits_with_rows": run.design.problem.tightening.used,
        "near": run.design.reserve.near,
        "fit": {**fit._asdict(), "model": vars(fit.model)},
        "advised": run.advised,
        "state": plain(_detached(run.state)),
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
    """The run with all that the cache holds. Its solver takes up the warm start afresh."""
    if cache["layout"] != _layout(run.design):
        return run
    fresh = begin(run.design.constants, run.design.settings)
    return run._replace(state=like(fresh, cache["state"]), advised=bool(cache["advised"]))


def _detached(state: State) -> State:
    """The state, with a warm start that no workspace holds. Only the fast solver's is kept."""
    warm = state.plan.warm
    warm = warm._replace(stamp=-bool(warm.stamp)) if isinstance(warm, Warm) else None
    return state._replace(plan=state.plan._replace(warm=warm))


def _layout(design: Design) -> list[int | str]:
    """What a cache must agree on with the design that is to use it."""
    tightening, sizes = design.problem.tightening, design.problem.cone_shape
    counts = int(tightening.live.sum()), design.estimator.size, *sizes
    return [*counts, *design.signals.times.tolist(), *tightening.steps.tolist(), *State._fields]
