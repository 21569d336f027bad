"""The environments and the data sets of a comparison, from the forms in which they are given."""

import copy
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from ddmpc.arguments import Array, as_count
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError, collect_warnings, warn
from ddmpc.simulation.checkpoint import Checkpoint
from ddmpc.simulation.excitation import excite
from ddmpc.simulation.experiment import collect
from ddmpc.simulation.global_state import GlobalState, SeedGlobals
from ddmpc.simulation.interface import Interface
from ddmpc.simulation.loop import run_length
from ddmpc.simulation.outputs import Outputs

EnvSource: TypeAlias = str | gym.Env | Callable[[], gym.Env]
DataSource: TypeAlias = int | Callable[[int], Trajectory] | Trajectory | Sequence[Trajectory]

_DEFAULT_DATASETS = 10


class Environment:
    """An environment that has been tried twice with one seed, to see whether its noise repeats.

    Attributes:
        make: Makes a new one. If it draws from global state, that is behind `SeedGlobals`.
        name: Its id, or else the name of its class.
        shape: The (steps, inputs, outputs) of a run.
        first: A first `Reading`.
        paired: Whether one seed gives one run.
        identity: What tells it from any other environment, for a checkpoint.
    """

    def __init__(
        self, source: EnvSource, steps: int | None, outputs: Outputs, options: dict[str, Any] | None
    ) -> None:
        self._outputs, self._options, self.make = outputs, options, _factory(source)
        state = GlobalState(0)
        with state:
            env = self.make()
        with closing(env):
            plant, steps = Interface(env, outputs), run_length(env, steps)
            with state:
                self.first = plant.reset(0, options)
                response = self._response(env, steps)
        core = getattr(env, "unwrapped", env)
        self.name = getattr(getattr(env, "spec", None), "id", type(core).__name__)
        self.shape = steps, len(plant.low), len(self.first.y)
        self._uses_globals = state.used
        if state.used and isinstance(env, gym.Env):
            self.make = partial(_with_seeded_globals, self.make)
            with closing(self.make()) as seeded:
                response = self._response(seeded, steps)
        with closing(self.make()) as again:
            repeats = np.array_equal(response, self._response(again, steps), equal_nan=True)
        self.paired = repeats and plant.live is None
        # Of an instance, the copy after its trial: what the caller's last run left is no setting.
        given = source if callable(source) else env
        self.identity = given, type(core), response if self.paired else None

    def data_sets(
        self, data: Any, count: int | None, seed_for: Callable[[int], int], kept: Checkpoint | None
    ) -> list[Trajectory]:
        """The logs that `data` and `datasets` of `compare` stand for."""
        count = None if count is None else as_count(count, "datasets")
        if isinstance(data, Trajectory | list | tuple):
            given = [data] if isinstance(data, Trajectory) else list(data)
            if len(given) < (count or 1):
                raise SettingError(
                    f"data holds {len(given)} data set(s), but {count or 1} are needed."
                )
            return [Trajectory.concatenate(log) for log in given[:count]]
        seeds = map(seed_for, range(count or _DEFAULT_DATASETS))
        if callable(data):
            return [Trajectory.concatenate(self._called(data, seed)) for seed in seeds]
        samples = as_count(data, "data, as a length,")
        with collect_warnings() as doubts:
            logs = [self._collected(samples, seed, kept) for seed in seeds]
        if doubts:  # The logs are alike, and so is what is wrong with them.
            warn(doubts[0])
        return logs

    def _called(self, function: Callable[[int], Any], seed: int) -> Any:
        if not self._uses_globals:
            return function(seed)
        with GlobalState(seed):
            return function(seed)

    def _collected(self, samples: int, seed: int, kept: Checkpoint | None) -> Trajectory:
        if kept is not None and (log := kept.load(("log", samples, seed))) is not None:
            return log
        with closing(self.make()) as env:
            log = collect(env, samples, seed, outputs=self._outputs, options=self._options)
        if kept is not None:
            kept.save(("log", samples, seed), log)
        return log

    def _response(self, env: gym.Env, steps: int) -> Array:
        """The outputs and rewards under a fixed, small input. A live plant is left alone."""
        plant, rows = Interface(env, self._outputs), []
        if plant.live is None:
            rng, bounds = np.random.default_rng(0), (plant.low, plant.high)
            middle = excite(rng, 1, bounds, "uniform", 1, 0.0, None, dither=False)
            dither = excite(rng, steps, bounds, "uniform", 1, None, None, dither=True)
            with np.errstate(all="ignore"), suppress(Exception):  # it may not bear an open loop
                reading = plant.reset(0, self._options)
                for u in middle + dither:
                    reading = plant.step(plant.admissible(u))
                    rows.append([*reading.y, reading.reward])
                    if reading.ended:
                        break
        return np.array(rows)


def _factory(env: EnvSource) -> Callable[[], gym.Env]:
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


def _with_seeded_globals(make: Callable[[], gym.Env]) -> gym.Env:
    with GlobalState(0):  # a plant that is drawn when it is made is the same in every run
        return SeedGlobals(make())
