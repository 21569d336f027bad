"""Seeds for code that draws from the global generators of NumPy and of `random`, as pcgym does."""

import random
import threading
from typing import Any

import gymnasium as gym
import numpy as np

_lock = threading.RLock()  # the global generators belong to the whole process


class GlobalState:
    """A state of the global generators that is in force only inside `with`, and lasts between."""

    def __init__(self, seed: int | None) -> None:
        numpy = np.random.RandomState(np.random.MT19937(seed)).get_state()
        self._first = self._state = numpy, random.Random(seed).getstate()

    @property
    def used(self) -> bool:
        """Whether anything has been drawn from it."""
        (before, python_before), (now, python_now) = self._first, self._state
        return python_now != python_before or not all(map(np.array_equal, before, now))

    def __enter__(self) -> None:
        _lock.acquire()
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()
        _lock.release()

    def _swap(self) -> None:
        numpy, python = self._state
        self._state = np.random.get_state(), random.getstate()  # noqa: NPY002
        np.random.set_state(numpy)  # noqa: NPY002
        random.setstate(python)


class SeedGlobals(gym.Wrapper):
    """Makes `reset(seed=...)` decide the noise of an environment that draws from global state.

    The environment gets global generators of its own. So what an agent draws from `numpy.random`
    or `random` does not change the noise, and the caller's state stays as it was.
    """

    def __init__(self, env: gym.Env, seed: int | None = None) -> None:
        super().__init__(env)
        self.globals = GlobalState(seed)

    def reset(self, *, seed: int | None = None, **keywords: Any) -> Any:
        """Reset the environment. With a seed, its global generators start from that."""
        if seed is not None:
            self.globals = GlobalState(seed)
        with self.globals:
            return self.env.reset(seed=seed, **keywords)

    def step(self, action: Any) -> Any:
        """Step the environment."""
        with self.globals:
            return self.env.step(action)
