"""Compare controllers over many data sets and noise seeds."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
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
from ddmpc.simulation.policy import Controller
from ddmpc.simulation.schedule import Schedule, Signal
from ddmpc.simulation.scoring import Scoring
from ddmpc.simulation.trial import Run, Trial, run_trial

EnvSource: TypeAlias = str | gym.Env | Callable[[], gym.Env]
DataSource: TypeAlias = int | Callable[[int], Trajectory] | Trajectory | Sequence[Trajectory]

_DEFAULT_DATASETS = 10


def compare(
    env: EnvSource,
    controllers: Mapping[str, Callable[[Trajectory], Controller]],
    *,
    data: DataSource,
    reference: Signal,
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
) -> Comparison:
    """Build every controller from every data set, and run it under several noise seeds.

    All controllers get the same data and the same noise, and are scored alike. A fit or run that
    fails is recorded, and the others go on. Only the timings depend on the number of workers.

    Args:
        env: An id for `gym.make`, a function that makes the environment, or one to copy.
        controllers: For each name, a function from a data set to a controller.
        data: A number of samples to `collect`, a function from a seed to a data set, or a list
            of data sets.
        reference: As in `simulate`.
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
        Schedule(reference, n_y, "reference", steps).at(0)
        Scoring.of(None, (steps, len(plant.low), n_y), Q, R, y_bounds)
        experiment = partial(collect, probe, outputs=outputs, options=options)
        logs = _data_sets(data, datasets, experiment, partial(seed_for, 0))

    settings: dict[str, Any] = {"Q": Q, "R": R, "y_bounds": y_bounds, "options": options}
    loop = partial(simulate, reference=reference, steps=steps, outputs=outputs, **settings)
    jobs = [
        ([Run(name, i, seed_for(1, i, j)) for j in range(runs)], factory, log, make_env, loop)
        for name, factory in controllers.items()
        for i, log in enumerate(logs)
    ]
    trials = _execute(jobs, n_jobs, progress)
    return Comparison(_score_alike(trials, yardstick), yardstick, tuple(logs))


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


def _execute(jobs: list[tuple[Any, ...]], n_jobs: int | None, progress: bool) -> list[Trial]:
    import joblib
    from rich.console import Console
    from rich.progress import track

    if n_jobs is not None and n_jobs not in range(-1024, 0):
        as_count(n_jobs, "n_jobs, unless -1 for all cores,")
    # Only a progress bar needs results one by one, which not every back end can give.
    pool = joblib.Parallel(n_jobs, return_as="generator" if progress else "list")
    # Workers that are threads of this process would leave these two settings changed.
    with single_thread(), warnings.catch_warnings():
        trials = pool(joblib.delayed(run_trial)(*job) for job in jobs)
        if progress:
            trials = track(trials, "Comparing", len(jobs), console=Console(stderr=True))
        return list(trials)


def _score_alike(trials: list[Trial], yardstick: str) -> tuple[Run, ...]:
    """All runs, with one controller's weights and one controller's limits in every rollout."""
    runs = [run for trial in trials for run in trial.runs]
    offers = [
        (trial.has_weights, run.rollout.scoring)
        for trial in sorted(trials, key=lambda trial: trial.runs[0].controller != yardstick)
        for run in trial.runs
        if run.rollout is not None
    ]
    if not offers:
        return tuple(runs)
    weights = next((scoring for own, scoring in offers if own), offers[0][1])
    limits = next((scoring for _, scoring in offers if scoring.has_limits), weights)
    common = replace(weights, y_bounds=limits.y_bounds, y_polytope=limits.y_polytope)
    return tuple(
        run if run.rollout is None else replace(run, rollout=replace(run.rollout, scoring=common))
        for run in runs
    )
