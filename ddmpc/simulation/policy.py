"""A controller as a policy, for other people's loops and evaluators."""

import copy
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, iterate
from numpy.typing import ArrayLike

from ddmpc.arguments import Bounds, as_count
from ddmpc.data import Trajectory
from ddmpc.simulation.driver import Controller, Driver, Reference
from ddmpc.simulation.interface import Interface
from ddmpc.simulation.outputs import Outputs


class Policy:
    """A controller as a function from an environment's observation to its action.

    It counts steps and the controller has memory, so call `reset` at the start of each episode, or
    tell `predict` of it.

    Args:
        controller: Anything with `reset` and `act`.
        env: The environment whose spaces the observations and actions belong to.
        reference: As in `simulate`. None leaves the reference to the controller.
        outputs: As in `collect`.
        price, limits: As in `simulate`.
        episode_steps: For an evaluator that never says when an episode starts: the number of calls
            of `predict` in one. pcgym's is such, and on its environments this is `env.N`.
    """

    def __init__(
        self,
        controller: Controller,
        env: gym.Env,
        reference: Reference = None,
        outputs: Outputs = None,
        *,
        price: ArrayLike | None = None,
        limits: Bounds | None = None,
        episode_steps: int | None = None,
    ) -> None:
        self.controller = controller
        self._interface = Interface(env, outputs)
        self._space = getattr(env, "observation_space", None)
        self._driver = Driver(controller, self._interface, reference, 1, price, limits)
        self._others: list[Driver] = []  # for the further environments of a batch
        core: Any = getattr(env, "unwrapped", env)
        if episode_steps is None and type(core).__module__.startswith("pcgym"):
            episode_steps = core.N
        self._length = None if episode_steps is None else as_count(episode_steps, "episode_steps")
        self._started = False

    def reset(self, history: Trajectory | None = None) -> None:
        """Reset the controller, and go back to the start of the schedules."""
        self._driver.reset(history)
        self._others, self._started = [], True

    def __call__(self, observation: Any, info: Mapping[str, Any] | None = None) -> Any:
        """The action. `info` is needed only for the forecast of measured disturbances."""
        self._started = True
        return self._action(self._driver, observation, info or {})

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """(action, None), as Stable-Baselines3's evaluators expect.

        Args:
            observation: One, or a batch from a vector environment. Each environment of a batch
                has its own copy of the controller, and the actions are a batch too.
            state, deterministic: Not used.
            episode_start: Whether this is the first observation of an episode; one per environment.
        """
        if not self._started:
            self.reset()
        count = _batch_size(self._space, observation)
        batch = [observation]
        if count is not None and self._space is not None:
            batch = list(iterate(batch_space(self._space, count), observation))
        while len(self._others) < len(batch) - 1:
            self._others.append(copy.deepcopy(self._driver, {id(self._interface): self._interface}))
            self._others[-1].reset()
        starts = np.broadcast_to(False if episode_start is None else episode_start, len(batch))
        actions = []
        for driver, one, start in zip([self._driver, *self._others], batch, starts, strict=False):
            if start or (episode_start is None and driver.step == self._length):
                driver.reset()
            actions.append(self._action(driver, one, {}))
        return actions[0] if count is None else np.stack(actions), None

    def _action(self, driver: Driver, observation: Any, info: Mapping[str, Any]) -> Any:
        return self._interface.action(driver.act(self._interface.read(observation, info)))


def _batch_size(space: gym.Space | None, observation: Any) -> int | None:
    """The number of observations, or None for a single one."""
    while isinstance(space, gym.spaces.Dict | gym.spaces.Tuple):
        key: Any = next(iter(space.keys())) if isinstance(space, gym.spaces.Dict) else 0
        space, observation = space[key], observation[key]
    shape = getattr(space, "shape", None)
    batched = shape is not None and np.ndim(observation) and np.shape(observation)[1:] == shape
    return len(observation) if batched else None
