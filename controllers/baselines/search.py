"""A search for a controller's weights, by closed-loop runs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddmpc.errors import ControlError, SettingError
from ddmpc.simulation import Controller, Rollout, compare
from ddmpc.simulation.monte_carlo import EnvSource
from ddmpc.simulation.trial import Run

_NEGLIGIBLE = 1e-3  # share of the score


class WeightSearch(NamedTuple):
    """What `search_weights` found.

    Attributes:
        weights: The best value for each name.
        score: Their mean cost, with no credit for crossing a bound.
        at_edge: The weights whose best value ends their list and beats its neighbour by over 0.1%,
            so that a wider list may do better. Zero and infinity are not edges.
    """

    weights: dict[str, float]
    score: float
    at_edge: tuple[str, ...]


def search_weights(
    env: EnvSource,
    build: Callable[..., Controller],
    grid: Mapping[str, Sequence[float]],
    *,
    seed: int,
    **settings: Any,
) -> WeightSearch:
    """The best weights on a grid, by trying all values of one weight at a time until none moves.

    A controller that ignores a bound tracks better than one that keeps it. So an output beyond its
    bound is scored as at the bound, with twice the excess added to its error. Adding it once is not
    enough, since crossing one bound also helps the other outputs and the inputs.

    Args:
        env: As in `compare`.
        build: Makes a controller, called as build(data, **weights).
        grid: The values to try for each weight, in order. The search starts from the middle ones.
        seed: Seeds data and noise. Judge the result on another seed.
        settings: For `compare`: data, reference, steps, datasets, n_jobs and so on.
    """
    lists = list(grid.values()) if isinstance(grid, Mapping) else []
    if not lists or not all(np.ndim(values) == 1 and len(values) for values in lists):
        raise SettingError(f'grid must list values, like {{"lambda_g": [0.1, 1, 10]}}, not {grid}.')
    scores: dict[tuple[int, ...], float] = {}

    def weights(point: tuple[int, ...]) -> dict[str, float]:
        return {name: values[i] for (name, values), i in zip(grid.items(), point, strict=True)}

    def line(point: tuple[int, ...], axis: int, size: int) -> list[tuple[int, ...]]:
        return [(*point[:axis], index, *point[axis + 1 :]) for index in range(size)]

    sizes = [len(values) for values in lists]
    best, previous, error = tuple(size // 2 for size in sizes), None, None
    while best != previous:
        previous = best
        for axis, size in enumerate(sizes):
            if new := [point for point in line(best, axis, size) if point not in scores]:
                candidates = {str(point): partial(build, **weights(point)) for point in new}
                result = compare(env, candidates, seed=seed, **settings)
                scores |= {point: _score(result.runs_of(str(point))) for point in new}
                error = next((run.error for run in result.failures), error)
            best = min([best, *line(best, axis, size)], key=scores.__getitem__)
    if not np.isfinite(scores[best]):
        raise ControlError(f"The controller failed with all the weights tried, as in: {error}")

    at_edge = []
    for axis, ((name, value), size) in enumerate(zip(weights(best).items(), sizes, strict=True)):
        if size > 1 and best[axis] in (0, size - 1) and value not in (0, np.inf):
            neighbour = line(best, axis, size)[1 if best[axis] == 0 else -2]
            if scores[neighbour] > (1 + _NEGLIGIBLE) * scores[best]:
                at_edge.append(name)
    return WeightSearch(weights(best), scores[best], tuple(at_edge))


def _score(runs: list[Run]) -> float:
    costs = [np.inf if run.error or not run.rollout else _cost(run.rollout) for run in runs]
    return float(np.mean(costs))


def _cost(rollout: Rollout) -> float:
    y = rollout.y if rollout.y_true is None else rollout.y_true
    within = np.clip(y, *rollout.scoring.y_bounds)
    error = within - rollout.reference
    return replace(rollout, y_true=within + np.copysign(2 * (y - within), error)).cost
