"""One environment's part of a comparison: its checked settings, its jobs, and their results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ddmpc.arguments import as_count, check_choice
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.simulation.checkpoint import Checkpoint
from ddmpc.simulation.comparison import Comparison
from ddmpc.simulation.driver import ReferenceSource, has_predict, is_controller
from ddmpc.simulation.loop import simulate
from ddmpc.simulation.schedule import Rules
from ddmpc.simulation.scoring import Scoring
from ddmpc.simulation.sources import Environment, EnvSource
from ddmpc.simulation.trial import Run, Trial

_OF_A_RUN = ("reference", "outputs", "options", "Q", "R", "y_bounds", "price", "limits")


class Case:
    """All controllers on one environment. A mistake that would fail every run is raised here.

    Args:
        given: The arguments of `compare` that may differ between environments.
        root: The entropy of all seeds. A data set's or a run's depends on its number alone, so a
            study with more of either has the same first ones.

    Attributes:
        logs: The data sets, for each length of log.
        trials: The jobs for the runs that the checkpoint does not hold.
    """

    def __init__(
        self, source: EnvSource, given: Mapping[str, Any], root: Any, kept: Checkpoint | None
    ) -> None:
        self._controllers, self._score = _checked(given["controllers"]), given["score"]
        self._yardstick = given["yardstick"]
        if self._yardstick is None:
            self._yardstick = next(iter(self._controllers))
        check_choice(self._yardstick, self._controllers, "yardstick")
        check_choice(self._score, ("cost", "reward"), "score")
        self._root, self._runs = root, as_count(given["runs"], "runs")
        self.env = env = Environment(source, given["steps"], given["outputs"], given["options"])
        ReferenceSource(given["reference"], env.shape[0]).now(env.first, 0)
        rules = Rules(given["price"], given["limits"], env.shape)
        Scoring.of(None, env.shape, given["Q"], given["R"], given["y_bounds"], rules)

        settings = {name: given[name] for name in _OF_A_RUN}
        settings["steps"] = env.shape[0]
        self._simulate = partial(simulate, **settings)
        self._kept: dict[str, Checkpoint | None] = dict.fromkeys(self._controllers)
        if kept is not None:
            # A native solver inside it cannot be read, but shows in a response that repeats.
            kept = kept.given(env.identity, "env", strict=not env.paired)
            kept = kept.given([given["outputs"], given["options"]], "outputs or options")
            for name, entry in self._controllers.items():
                self._kept[name] = kept.given([settings, name, entry], f"the controller {name!r}")
        sources = given["data"] if is_lengths(given["data"]) else [given["data"]]
        seed_for = partial(self._seed, 0)
        self.logs = [env.data_sets(each, given["datasets"], seed_for, kept) for each in sources]
        self.trials: list[Trial] = []
        # For each length, a group of runs for each controller and data set. It holds those that
        # are finished, and the number of the trial for the others.
        self._groups = [
            [self._group(name, i, log) for name in self._controllers for i, log in enumerate(logs)]
            for logs in self.logs
        ]

    def comparisons(self, name: str | None, results: Sequence[list[Run]]) -> list[Comparison]:
        """One for each length of log, given the result of each of the `trials`."""
        made, name = [], name or self.env.name
        for logs, groups in zip(self.logs, self._groups, strict=True):
            runs = []
            for finished, trial in groups:
                fresh = iter(() if trial is None else results[trial])
                runs += [self._judged(run or next(fresh)) for run in finished]
            scored, paired = _score_alike(runs, self._yardstick), self.env.paired
            made.append(Comparison(scored, self._yardstick, tuple(logs), self._score, paired, name))
        return made

    def _seed(self, *key: int) -> int:
        return int(np.random.SeedSequence(self._root, spawn_key=key).generate_state(1)[0] >> 1)

    def _group(self, name: str, index: int, log: Trajectory) -> tuple[list[Run | None], int | None]:
        blanks = [Run(name, index, self._seed(1, index, j)) for j in range(self._runs)]
        if (kept := self._kept[name]) is not None:
            labels = log.breaks, log.sample_time, log.input_names, log.output_names
            kept = kept.given([index, log.u, log.y, labels], "data")
        finished = [None if kept is None else kept.load(blank.seed) for blank in blanks]
        if not (missing := [b for b, run in zip(blanks, finished, strict=True) if run is None]):
            return finished, None
        entry, env = self._controllers[name], self.env
        self.trials.append(Trial(missing, entry, log, env.make, self._simulate, env.first, kept))
        return finished, len(self.trials) - 1

    def _judged(self, run: Run) -> Run:
        if self._score == "reward" or run.rollout is None or not run.rollout.ended_early:
            return run
        error = f'The episode ended early, after {len(run.rollout)} steps; see score="reward".'
        return replace(run, error=error)


def is_lengths(data: Any) -> bool:
    """Whether `data` lists several lengths of log, and not data sets."""
    listed = isinstance(data, list | tuple | range) or (type(data) is np.ndarray and data.ndim == 1)
    if not listed or not len(data) or not all(isinstance(n, int | np.integer) for n in data):
        return False
    if len(set(data)) < len(data):
        raise SettingError(f"data lists a length twice: {data}. For more logs, raise datasets.")
    return True


def _checked(controllers: Any) -> Mapping[str, Any]:
    if not isinstance(controllers, Mapping) or not controllers:
        raise SettingError('controllers must be a dict like {"name": lambda data: controller}.')
    for name, entry in controllers.items():
        usable = not is_controller(entry) and (callable(entry) or has_predict(entry))
        if not isinstance(name, str) or not usable:
            raise UnsupportedError(
                "controllers must map names (strings) to functions that build a controller from "
                "a data set, like lambda data: controller, or to agents, but maps "
                f"{name!r} to {entry!r}."
            )
    return controllers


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
