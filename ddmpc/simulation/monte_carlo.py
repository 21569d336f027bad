"""Compare controllers over many data sets and noise seeds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Bounds, Seed
from ddmpc.errors import SettingError
from ddmpc.linalg import single_thread
from ddmpc.simulation.case import Case, is_lengths
from ddmpc.simulation.checkpoint import Checkpoint
from ddmpc.simulation.driver import Reference
from ddmpc.simulation.interface import as_seed
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.parallel import run_jobs
from ddmpc.simulation.sources import DataSource, EnvSource
from ddmpc.simulation.sweep import Sweep
from ddmpc.simulation.trial import Run

_OF_THE_STUDY = ("env", "seed", "checkpoint", "n_jobs", "progress")


def compare(
    env: EnvSource | Sequence[EnvSource] | Mapping[str, EnvSource],
    controllers: Mapping[str, Any],
    *,
    data: DataSource | Sequence[int] | Mapping[str, Any],
    reference: Reference | Mapping[str, Reference] = None,
    steps: int | Mapping[str, int] | None = None,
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
    score: str = "cost",
    checkpoint: str | PathLike[str] | None = None,
) -> Any:
    """Build every controller from every data set, and run it under several noise seeds.

    All controllers get the same data and the same noise, and are scored alike. A fit or run that
    fails is recorded, even if it kills its worker, and the others go on. Only the timings depend on
    the number of workers.

    Args:
        env: An id for `gym.make`, a function that makes the environment, or one to copy. For
            several, a list of those, or a dict by name. Any argument that describes the runs may
            then be a dict with a value for each name; in a list, the names are the ids.
        controllers: For each name, a function from a data set to a controller or an agent. An
            agent may also stand there itself: a function of the observation, or an object with
            Stable-Baselines3's `predict`.
        data: A number of samples to `collect`, a list of such numbers, a function from a seed to a
            data set, or a list of data sets.
        reference, price, limits: As in `simulate`. The cost includes the bill.
        steps: Length of each run; by default the environment's time limit.
        datasets: Number of data sets: 10 by default, or all of a list.
        runs: Number of noise seeds for each data set.
        seed: Seeds all data sets and runs.
        yardstick: The controller that the others are measured against; by default the first.
        Q: Output weight of the cost. This, `R` and `y_bounds` default to the yardstick's, or, if
            it has none, to those of the first controller that has.
        R: Input weight of the cost.
        y_bounds: The limits that violations are counted against.
        outputs: As in `collect`.
        options: Passed to `env.reset`.
        n_jobs: Number of workers, -1 for all cores. By default one, or whatever an enclosing
            `joblib.parallel_config` says, which is also how to run on a Dask cluster.
        progress: Whether to show a progress bar.
        score: With "cost", an episode that ends early has failed. With "reward" it has not, and the
            controllers are ranked by the environment's return.
        checkpoint: A folder that keeps each finished run. A run is taken from there if its
            environment, controller, data, seed and settings are the same, code included. The files
            are pickles, so use no folder from a stranger.

    Returns:
        A `Comparison`, or a `Sweep` of them for a list or a dict of environments or of lengths.
    """
    given = {name: value for name, value in locals().items() if name not in _OF_THE_STUDY}
    if checkpoint is not None and seed is None:
        raise SettingError("checkpoint needs a seed: with seed=None no run would ever come again.")
    kept = None if checkpoint is None else Checkpoint.open(checkpoint)
    root, sources = np.random.SeedSequence(as_seed(seed)).entropy, _named(env)
    with single_thread():  # Among threads, the first to finish would lift the limit for all.
        cases = {
            name: Case(source, _arguments_for(name, list(sources), given), root, kept)
            for name, source in sources.items()
        }
        trials = [trial for case in cases.values() for trial in case.trials]

        def lost(job: int, cause: Exception) -> list[Run]:
            error = (
                f"The worker died ({type(cause).__name__}), as from a crash or a lack of memory. "
                "Run this controller alone with n_jobs=1 to see why."
            )
            return [replace(blank, error=error) for blank in trials[job].blanks]

        results = iter(run_jobs(trials, n_jobs, "Comparing" if progress else None, lost))
    made = [
        comparison
        for name, case in cases.items()
        for comparison in case.comparisons(name, list(islice(results, len(case.trials))))
    ]
    if None in sources and not is_lengths(data):
        return made[0]
    return Sweep({(c.env, round(sum(map(len, c.data)) / len(c.data))): c for c in made})


def _named(env: Any) -> dict[str | None, EnvSource]:
    """The environments by name. One that is given alone has the name None."""
    if not isinstance(env, Mapping | list | tuple):
        return {None: env}
    named = dict(env) if isinstance(env, Mapping) else {_name(each): each for each in env}
    if not named or len(named) < len(env) or not all(isinstance(n, str) and n for n in named):
        raise SettingError(
            'Several environments need a name each, and no name twice: env={"name": env, ...}.'
        )
    return named


def _name(source: EnvSource) -> str:
    if isinstance(source, str):
        return source
    if callable(source):
        return getattr(source, "__name__", "").strip("<>")
    return getattr(getattr(source, "spec", None), "id", type(source).__name__)


def _arguments_for(
    name: str | None, names: list[str | None], given: dict[str, Any]
) -> dict[str, Any]:
    """The arguments for one environment, from those that may have a value for each."""
    own = dict(given)
    for argument, value in given.items():
        if isinstance(value, Mapping) and value.keys() & names:
            if value.keys() != set(names):
                raise SettingError(
                    f"{argument} must have a value for each of {names}, but has {list(value)}."
                )
            own[argument] = value[name]
    return own
