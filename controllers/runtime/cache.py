"""The part of a saved controller that is private to a release: the step's state, as it is."""

from typing import Any

import numpy as np

from ddmpc.arguments import as_count
from ddmpc.controllers.design import Design, Reserve
from ddmpc.controllers.runtime.records import like, plain
from ddmpc.controllers.runtime.state import LoopState
from ddmpc.controllers.step.advance import State, begin
from ddmpc.controllers.step.nonlinear import Iterate
from ddmpc.controllers.step.sqp import Warm
from ddmpc.storage import Section

_VERSION = 9  # raise this when a field of the state changes its meaning


def section(run: LoopState) -> Section:
    """The cache of this run."""
    return {
        "version": _VERSION,
        "layout": _layout(run.design),
        "limits_with_rows": run.design.problem.tightening.used,
        "near": run.design.reserve.near,
        "advised": run.advised,
        "state": plain(_detached(run.state)),
    }


def usable(cache: Section | None) -> Section | None:
    """The cache, if this release wrote it."""
    return cache if cache and cache.get("version") == _VERSION else None


def reserve(cache: Section) -> Reserve:
    """What gives a design the rows that the saved one had."""
    rows = np.asarray(cache["limits_with_rows"], dtype=bool)
    return Reserve(rows, as_count(cache["near"], "near", 0))


def restored(run: LoopState, cache: Section) -> LoopState:
    """The run with all that the cache holds. Its solver takes up the warm start afresh."""
    if cache["layout"] != _layout(run.design):
        return run
    fresh = begin(run.design.constants, run.design.settings)
    return run._replace(state=like(fresh, cache["state"]), advised=bool(cache["advised"]))


def _detached(state: State) -> State:
    """The state, with a warm start that no workspace holds. Only the fast solver's is kept."""

    def unheld(warm: Any) -> Any:
        if isinstance(warm, Iterate):
            return warm._replace(solver=unheld(warm.solver))
        return warm._replace(stamp=-bool(warm.stamp)) if isinstance(warm, Warm) else None

    return state._replace(plan=state.plan._replace(warm=unheld(state.plan.warm)))


def _layout(design: Design) -> list[int | str]:
    """What a cache must agree on with the design that is to use it."""
    tightening, sizes = design.problem.tightening, design.problem.cone_shape
    counts = int(tightening.live.sum()), design.estimator.size, *sizes
    fields = State._fields + Iterate._fields * bool(design.linearisation)
    return [*counts, *design.signals.times.tolist(), *tightening.steps.tolist(), *fields]
