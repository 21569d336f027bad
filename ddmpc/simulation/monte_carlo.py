"""Compare controllers over many data sets and noise seeds."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import chain, product
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Bounds, Seed, as_count, check_choice
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.linalg import single_thread
from ddmpc.simulation.comparison import Comparison
from ddmpc.simulation.experiment import collect
from ddmpc.simulation.interface import Interface, as_seed
from ddmpc.simulation.loop import simulate
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.parallel import run_jobs
from ddmpc.simulation.policy import Controller
from ddmpc.simulation.schedule import Rules, Schedule, Signal
from ddmpc.simulation.scoring import Scoring
from ddmpc.simulation.trial import Run, run_trial

EnvSource: TypeAlias = str | gym.Env | Callable[[], gym.Env]
DataSource: TypeAlias = int | Callable[[int], Trajectory] | Trajectory | Sequence[Trajectory]

_DEFAULT_DATASETS = 10


def compare(
    env: EnvSource,
    controllers: Mapping[str, Callable[[Trajectory], Controller]],
    *,
    data: DataSource,
    reference: Signal | None = None,
    steps: int,
    datasets: int | None = None,
    runs: int = 1,
    seed: Seed = 0,
    yardstick: str | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    y_bounds: Bounds | None = None,
    outputs: Outputs = None,
    options: dict[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    price: ArrayLike | None = None,
    limits: Bounds | None = None,
) -> Comparison:
    """Build every controller from every data set, and run it under several noise seeds.

    All controllers get the same data and the same noise, and are scored alike. A fit or run that
    fails is recorded, even if it kills its worker, and the others go on. Only the timings depend on
    the number of workers.

    Args:
        env: An id for `gym.make`, a function that makes the environment, or one to copy.
        controllers: For each name, a function from a data set to a controller.
        data: A number of samples to `collect`, a function from a seed to a data set, or a list
            of data sets.
        reference, price, limits: As in `simulate`. The cost includes the bill.
        steps: Length of each run.
        datasets: Number of data sets: 10 by default, or all of a list.
        runs: Number of noise seeds for each data set.
        seed: Seeds all data sets and runs.
        yardstick: The controller that costs are relative to; by default the first.
        Q: Output weight of the cost. This, `R` and `y_bounds` default to the yardstick's, or, if
            it has none, to those of the first controller that has.
        R: Input weight of the cost.
        y_bounds: The limits that violations are counted against.
        outputs: As in `collect`.
        options: Passed to `env.reset`.
        n_jobs: Number of workers, -1 for all cores. By default one, or whatever an enclosing
            `joblib.parallel_config` says, which is also how to run on a Dask cluster.
        progress: Whether to show a progress bar.
    """
    steps, runs = as_count(steps, "steps"), as_count(runs, "runs")
    _check_factories(controllers)
    yardstick = next(iter(controllers)) if yardstick is None else yardstick
    check_choice(yardstick, controllers, "yardstick")
    make_env, root = _env_factory(env), np.random.SeedSequence(as_seed(seed)).entropy

    def seed_for(*key: int) -> int:
        return int(np.random.SeedSequence(root, spawn_key=key).generate_state(1)[0] >> 1)

    probe = make_env()
    plant = Interface(probe, outputs)
    with closing(probe), single_thread():
        # A mistake in these would fail every run, so raise it now.
        n_y = len(plant.reset(0, options).y)
        if reference is not None:
            Schedule(reference, n_y, "reference", steps).at(0)
        shape = steps, len(plant.low), n_y
        Scoring.of(None, shape, Q, R, y_bounds, Rules(price, limits, shape))
        experiment = partial(collect, probe, outputs=outputs, options=options)
        logs = _data_sets(data, datasets, experiment, partial(seed_for, 0))

    settings: dict[str, Any] = {"Q": Q, "R": R, "y_bounds": y_bounds, "options": options}
    settings |= {"price": price, "limits": limits}
    loop = partial(simulate, reference=reference, steps=steps, outputs=outputs, **settings)
    blanks = [
        [Run(name, i, seed_for(1, i, j)) for j in range(runs)]
        for name in controllers
        for i in range(len(logs))
    ]
    jobs = [
        partial(run_trial, group, factory, log, make_env, loop)
        for group, (factory, log) in zip(blanks, product(controllers.values(), logs), strict=True)
    ]

    def lost(job: int, cause: Exception) -> list[Run]:
        error = (
            f"The worker died ({type(cause).__name__}), as from a crash or a lack of memory. "
            "Run this controller alone with n_jobs=1 to see why."
        )
        return [replace(blank, error=error) for blank in blanks[job]]

    with single_thread():  # Among threads, the first to finish would lift the limit for all.
        trials = run_jobs(jobs, n_jobs, "Comparing" if progress else None, lost)
    return Comparison(_score_alike(list(chain(*trials)), yardstick), yardstick, tuple(logs))


def _check_factories(controllers: Any) -> None:
    if not isinstance(controllers, Mapping) or not controllers:
        raise SettingError('controllers must be a dict like {"name": lambda data: controller}.')
    for name, factory in controllers.items():
        built = isinstance(factory, Controller) and not isinstance(factory, type)
        if not isinstance(name, str) or built or not callable(factory):
            raise UnsupportedError(
                "controllers must map names (strings) to functions that build a controller from "
                f"a data set, like lambda data: controller, but maps {name!r} to {factory!r}."
            )


def _env_factory(env: EnvSource) -> Callable[[], gym.Env]:
    if isinstance(env, str):
        try:
            with closing(gym.make(env)) as made:
                # By its spec, since a worker's registry lacks what this process has registered.
                return partial(gym.make, made.spec or env)
        except gym.error.Error as cause:
            raise SettingError(
                f"Cannot make {env!r}: {cause} The benchmarks are named like "
                "'ddmpc.envs:FourTank-v0'."
            ) from None
    return env if callable(env) else partial(copy.deepcopy, env)


def _data_sets(
    data: Any,
    count: int | None,
    experiment: Callable[[int, int], Trajectory],
    seed_for: Callable[[int], int],
) -> list[Trajectory]:
    count = None if count is None else as_count(count, "datasets")
    if isinstance(data, Trajectory | list | tuple):
        given = [data] if isinstance(data, Trajectory) else list(data)
        if len(given) < (count or 1):
            raise SettingError(f"data holds {len(given)} data set(s), but {count or 1} are needed.")
        logs = given[:count]
    else:
        make = data if callable(data) else partial(experiment, as_count(data, "data, as a length,"))
        logs = [make(seed_for(index)) for index in range(count or _DEFAULT_DATASETS)]
    return [Trajectory.concatenate(log) for log in logs]


def _score_alike(runs: list[Run], yardstick: str) -> tuple[Run, ...]:
    """All runs, with one controller's weights and one controller's limits in every rollout."""
    ranked = sorted(runs, key=lambda run: run.controller != yardstick)
    offers = [run.rollout.scoring for run in ranked if run.rollout is not None]
    if not offers:
        return tuple(runs)
    weights = next((scoring for scoring in offers if scoring.has_weights), offers[0])
    limits = next((scoring for scoring in offers if scoring.has_limits), weights)
    price = next((scoring.price for scoring in offers if scoring.price is not None), None)
    common = replace(weights, y_bounds=limits.y_bounds, y_polytope=limits.y_polytope, price=price)
    return tuple(
        run if run.rollout is None else replace(run, rollout=replace(run.rollout, scoring=common))
        for run in runs
    )
