"""A gymnasium environment seen as a plant: float64 vectors in and out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import FLOAT, Array, Seed, as_array, as_count, is_finite_vector
from ddmpc.errors import ControlError, DataError, UnsupportedError
from ddmpc.simulation.outputs import OutputPicker, Outputs
from ddmpc.simulation.wrappers import in_observed_units

# Environments write "no bound" as infinity, or as the largest number that float32 holds.
_UNBOUNDED = 1e30
_NONE = np.empty(0)


class Reading(NamedTuple):
    """What an environment reports at one sample. `y_true` is `info["y_true"]`, as it came."""

    observation: Any
    y: Array
    y_true: Array | None
    forecast: Array | None
    reward: float
    ended: bool
    terminated: bool = False  # ended by the plant's own doing, and not by a time limit

    @property
    def disturbance(self) -> Array:
        """The measured disturbances that act during the next step; empty if there are none."""
        return _NONE if self.forecast is None else self.forecast[0].copy()


class Interface:
    """Checks an environment's spaces, and translates its observations and actions."""

    def __init__(self, env: gym.Env, outputs: Outputs = None) -> None:
        space = _action_space(env)
        self._env, self._dtype, self._shape = env, space.dtype, space.shape
        self._pick = OutputPicker(getattr(env, "observation_space", None), outputs)
        low, high = (side.astype(np.float64).ravel() for side in (space.low, space.high))
        self.low = np.where(low < -_UNBOUNDED, -np.inf, low)
        self.high = np.where(high > _UNBOUNDED, np.inf, high)
        core: Any = getattr(env, "unwrapped", env)
        self._live = core if hasattr(core, "make_safe") else None
        self._representable = core.representable if self._live is env else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """A live plant is left with its safe input, however a run ends."""
        if self._live is not None:
            self._live.make_safe()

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
        if type(reward) is not float:
            reward = float(np.asarray(reward).sum())
        reading = self.read(observation, info, reward, bool(terminated or truncated))
        return reading._replace(terminated=True) if terminated else reading

    def read(
        self, observation: Any, info: Mapping[str, Any], reward: float = 0.0, ended: bool = False
    ) -> Reading:
        """Copy what matters out of an observation and its info, which may be reused later."""
        y, y_true, forecast = self._pick(observation), info.get("y_true"), info.get("disturbance")
        if y_true is not None:
            y_true = as_array(y_true, 'info["y_true"]', DataError)
        if forecast is not None:
            forecast = as_array(forecast, 'info["disturbance"]', DataError)
            # Other environments use this key for other things; only a table is a forecast.
            forecast = forecast if forecast.ndim == 2 and forecast.size else None
        return Reading(observation, y, y_true, forecast, reward, ended)

    def true_outputs(
        self, reported: Sequence[Array | None], y: Array, observation: Any
    ) -> Array | None:
        """The noise-free `y`, from each step's `Reading.y_true`; `y` itself where that is None.

        A value shaped like an `observation` is picked from as that is.
        """
        shape = observation.shape if isinstance(observation, np.ndarray) else None
        picked, unknown = not self._pick.takes_all, np.full(y.shape[1], np.nan)

        def as_outputs(value: Array | None) -> Array:
            if value is None:
                return unknown
            value = self._pick(value) if picked and value.shape == shape else value.ravel()
            return value if len(value) == len(unknown) else unknown

        rows = np.array([as_outputs(value) for value in reported])
        given = None if np.isnan(rows).all() else rows
        y_true = in_observed_units(self._env, reported, given, y, self._pick)
        return None if y_true is None else np.where(np.isnan(y_true), y, y_true)

    def as_input(self, value: Any, source: str) -> Array:
        """What `source` returned, as a finite vector with one entry per action."""
        if is_finite_vector(value, len(self.low)):
            return value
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
        return self.rounded(self.clip(u))

    def rounded(self, u: Array) -> Array:
        """`u` at the precision of the action space, or of a live plant's actuators."""
        if self._representable:
            return self._representable(u)
        return u if self._dtype == FLOAT else u.astype(self._dtype).astype(np.float64)

    def clip(self, u: Array) -> Array:
        """The nearest input within the action space, as a fresh array."""
        return np.minimum(np.maximum(u, self.low), self.high)

    def action(self, u: Array) -> NDArray[Any]:
        """An admissible input as a fresh member of the action space."""
        return u.astype(self._dtype).reshape(self._shape)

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
