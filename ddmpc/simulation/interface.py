"""A gymnasium environment seen as a plant: float64 vectors in and out."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array, Seed, as_array, as_count
from ddmpc.errors import ControlError, DataError, UnsupportedError
from ddmpc.simulation.outputs import OutputPicker, Outputs

# Environments write "no bound" as infinity, or as the largest number that float32 holds.
_UNBOUNDED = 1e30


class Reading(NamedTuple):
    """What an environment reports at one sample."""

    observation: Any
    y: Array
    y_true: Array | None
    forecast: Array | None
    reward: float
    ended: bool

    @property
    def disturbance(self) -> Array:
        """The measured disturbances that act during the next step; empty if there are none."""
        return np.empty(0) if self.forecast is None else self.forecast[0].copy()


class Interface:
    """Checks an environment's spaces, and translates its observations and actions."""

    def __init__(self, env: gym.Env, outputs: Outputs = None) -> None:
        self._env, self._space = env, _action_space(env)
        self._pick = OutputPicker(getattr(env, "observation_space", None), outputs)
        low, high = (
            side.astype(np.float64).ravel() for side in (self._space.low, self._space.high)
        )
        self.low = np.where(low < -_UNBOUNDED, -np.inf, low)
        self.high = np.where(high > _UNBOUNDED, np.inf, high)

    def reset(self, seed: int | None, options: dict[str, Any] | None = None) -> Reading:
        """Start an episode. `options` is passed only if given, as some environments refuse it."""
        given: dict[str, Any] = {} if options is None else {"options": options}
        result = self._env.reset(seed=seed, **given)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
            raise UnsupportedError(
                "env.reset must return (observation, info), as gymnasium's environments do."
            )
        return self.read(*result)

    def step(self, u: Array) -> Reading:
        """Apply an input that has been through `admissible`."""
        observation, reward, terminated, truncated, info = self._env.step(self.action(u))
        return self.read(
            observation, info, float(np.asarray(reward).sum()), bool(terminated or truncated)
        )

    def read(
        self, observation: Any, info: Mapping[str, Any], reward: float = 0.0, ended: bool = False
    ) -> Reading:
        """Copy what matters out of an observation and its info, which may be reused later."""
        y, y_true, forecast = self._pick(observation), info.get("y_true"), info.get("disturbance")
        if y_true is not None:
            y_true = as_array(y_true, 'info["y_true"]', DataError)
            if isinstance(observation, np.ndarray) and y_true.shape == observation.shape:
                y_true = self._pick(y_true)
            y_true = y_true.ravel() if y_true.size == y.size else None
        if forecast is not None:
            forecast = as_array(forecast, 'info["disturbance"]', DataError)
            # Other environments use this key for other things; only a table is a forecast.
            forecast = forecast if forecast.ndim == 2 and forecast.size else None
        return Reading(observation, y, y_true, forecast, reward, ended)

    def as_input(self, value: Any, source: str) -> Array:
        """What `source` returned, as a finite vector with one entry per action."""
        u = as_array(value, f"The input from {source}", ControlError).ravel()
        if u.shape != self.low.shape:
            raise ControlError(
                f"{source.capitalize()} returned {u.size} input(s), but the environment takes "
                f"{self.low.size}. Measured disturbances are not chosen: if the data has any, "
                "name their columns in the controller's disturbances."
            )
        if not np.isfinite(u).all():
            raise ControlError(f"{source.capitalize()} returned the input {u}; it must be finite.")
        return u

    def admissible(self, u: Array) -> Array:
        """The input that the environment really gets: clipped, and rounded to its precision."""
        return np.clip(u, self.low, self.high).astype(self._space.dtype).astype(np.float64)

    def action(self, u: Array) -> NDArray[Any]:
        """An admissible input as a fresh member of the action space."""
        return u.astype(self._space.dtype).reshape(self._space.shape)

    def labels(self, first: Reading) -> dict[str, Any]:
        """The sample time and channel names, as far as the environment declares them."""
        core = getattr(self._env, "unwrapped", self._env)
        inputs = getattr(core, "input_names", None)
        outputs = self._pick.names(first.observation, getattr(core, "output_names", None))
        n_inputs = len(self.low) + len(first.disturbance)
        if inputs is None or len(inputs) != n_inputs:
            inputs = [f"u{channel}" for channel in range(n_inputs)]
        return {
            "sample_time": getattr(core, "sample_time", None) or None,
            "input_names": tuple(inputs),
            "output_names": tuple(outputs or (f"y{channel}" for channel in range(len(first.y)))),
        }


def as_seed(seed: Seed) -> int | None:
    """A seed in the form that `env.reset` takes."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    return None if seed is None else as_count(seed, "seed", minimum=0)


def _action_space(env: Any) -> gym.spaces.Box:
    if isinstance(env, gym.vector.VectorEnv):
        raise UnsupportedError(
            "A vector environment holds several plants, and a controller runs one. Pass a single "
            "environment from gym.make; compare runs many in parallel."
        )
    if isinstance(env, type) or not all(hasattr(env, a) for a in ("reset", "step", "action_space")):
        raise UnsupportedError(f"env must be an environment, as gym.make returns, not {env!r}.")
    space = env.action_space
    if not isinstance(space, gym.spaces.Box) or not np.issubdtype(space.dtype, np.floating):
        raise UnsupportedError(
            f"The action space must be a Box of floats, but is {space}. Use a continuous version "
            "of the environment, or a gymnasium.ActionWrapper that maps a Box to its actions."
        )
    return space
