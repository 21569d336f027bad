"""One plant's comparison: search the weights, then run everything on other seeds."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from ddmpc.controllers.baselines import WeightSearch, search_weights
from ddmpc.envs import Task
from ddmpc.errors import ControlError
from ddmpc.simulation import compare
from ddmpc.simulation.summary import Summary
from ddmpc.simulation.trial import Run
from ddmpc.studies.benchmark.lineup import GRIDS, LINEUP, SLOW, YARDSTICK, family_of

_SEARCH_OFFSET = 1_000_000  # from the comparison's seed to the search's


class Budget(NamedTuple):
    """How much is run. The slow controller gets the first `slow_datasets`, and one to search on."""

    datasets: int
    runs: int
    search_datasets: int
    slow_datasets: int
    seed: int
    jobs: int


class Result(NamedTuple):
    """How one controller did, and its weights if it has any."""

    summary: Summary
    runs: list[Run]
    search: WeightSearch | None


def run_benchmark(
    task: Task, names: Sequence[str], budget: Budget, announce: Callable[[str], object]
) -> dict[str, Result]:
    """Compare the controllers `names`, the yardstick among them, and `announce` each stage."""
    plant = task.name.removesuffix("-v0")
    settings: dict[str, Any] = {
        key: getattr(task, key) for key in ("reference", "steps", "Q", "R", "y_bounds")
    }
    settings |= {"data": task.collect, "n_jobs": budget.jobs}
    searches, factories = {}, {}
    for name in names:
        if (family := family_of(name)) not in searches:
            announce(f"{plant}: searching for {family}")
            searches[family] = _search(task, family, budget, settings)
        search = searches[family]
        factories[name] = partial(LINEUP[name], task, **(search.weights if search else {}))

    rounds = [([name for name in names if name != SLOW], budget.datasets)]
    if SLOW in names:  # on the first of the same logs, so its cost is relative to those runs
        rounds.insert(0, ([YARDSTICK, SLOW], budget.slow_datasets))
    results = {}
    for group, datasets in rounds:
        announce(f"{plant}: running {SLOW if SLOW in group else 'the comparison'}")
        controllers = {name: factories[name] for name in group}
        comparison = compare(
            task.make_env,
            controllers,
            datasets=datasets,
            runs=budget.runs,
            seed=budget.seed,
            **settings,
        )
        for name in group:
            summary = comparison.summary[name]
            results[name] = Result(summary, comparison.runs_of(name), searches[family_of(name)])
    return {name: results[name] for name in names}


def _search(task: Task, name: str, budget: Budget, settings: dict[str, Any]) -> WeightSearch | None:
    if (grid := GRIDS.get(name)) is None:
        return None
    build, seed = partial(LINEUP[name], task), budget.seed + _SEARCH_OFFSET
    datasets = 1 if name == SLOW else budget.search_datasets
    try:
        return search_weights(task.make_env, build, grid, seed=seed, datasets=datasets, **settings)
    except ControlError:  # no weights work: let the comparison record why, and go on
        return WeightSearch({key: values[-1] for key, values in grid.items()}, math.inf, ())
