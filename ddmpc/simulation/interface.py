"""A gymnasium environment seen as a plant: float64 vectors in and out."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from ddmpc.arguments import FLOAT, Array, Seed, as_array, as_count, is_finite_vector
from ddmpc.errors import ControlError, DataError, SettingError, UnsupportedError
from ddmpc.simulation.outputs import OutputPicker, Outputs
from ddmpc.simulation.wrappers import in_observed_units, step_time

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
    replaced: Array | None = None  # the input that acted instead of the one sent

    @property
    def disturbance(self) -> Array:
        """The measured disturbances that act during the next step; empty if there are none."""
        return _NONE if self.forecast is None else self.forecast[0].copy()


class Interface:
    """Checks an environment's spaces, and translates its observations and actions.

    Attributes:
        low, high: The bounds on the inputs.
        binary: Whether the actions are `Discrete(2)` or `MultiBinary`: inputs that are 0 or 1.
        live: The plant, if it runs in real time.
    """

    def __init__(self, env: gym.Env, outputs: Outputs = None) -> None:
        space = _action_space(env)
        self._env, self._dtype, self._shape = env, space.dtype, space.shape or ()
        self._pick = OutputPicker(getattr(env, "observation_space", None), outputs)
        self.binary = not isinstance(space, gym.spaces.Box)
        self._off = int(getattr(space, "start", 0))  # the action for the input 0
        sides = (space.low, space.high) if isinstance(space, gym.spaces.Box) else (0, 1)
        low, high = (np.full(self._shape, side, dtype=np.float64).ravel() for side in sides)
        self.low = np.where(low < -_UNBOUNDED, -np.inf, low)
        self.high = np.where(high > _UNBOUNDED, np.inf, high)
        core: Any = getattr(env, "unwrapped", env)
        self._acting: Array | None = None
        self.live = core if hasattr(core, "make_safe") else None
        self._representable = core.representable if self.live is env else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """A live plant is left with its safe input, however a run ends."""
        if self.live is not None:
            self.live.make_safe()

    def admit(self, controller: Any) -> None:
        """Refuse a live plant to a controller that is unsound, or whose log has another rate."""
        if self.live is None or not hasattr(controller, "sample_time"):
            return
        if hasattr(controller, "check"):
            controller.check()
        if not (logged := controller.sample_time):
            return
        if not np.isclose(actual := step_time(self._env) or logged, logged, 0.01, 0):
            raise SettingError(
                f"The plant has a sample time of {actual:g} s, but the controller's log has "
                f"{logged:g} s. Run the plant at the log's rate, or record a log at this one."
            )

    def stop_on_faults(self, controller: Any) -> None:
        """End a run on a live plant whose sensor is frozen, or which is running away."""
        if self.live is not None and hasattr(controller, "monitor"):
            for fault in controller.monitor.faults:
                # A measured disturbance that stands still is made up for by the estimated load.
                at_output = fault.output in controller.predictor.output_names
                if at_output and fault.name in ("frozen_sensor", "runaway"):
                    raise ControlError(fault.message)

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
        if info.get("intervened") is True and "applied" in info:
            reading = reading._replace(replaced=self._replacement(info["applied"]))
        if self.live is not None:  # After a write that failed, the one before it still acts.
            if self.live.written:
                self._acting = u if reading.replaced is None else reading.replaced
            else:
                reading = reading._replace(replaced=self._acting)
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

    def _replacement(self, action: Any) -> Array:
        layer = self._env
        while isinstance(layer, gym.Wrapper) and not hasattr(layer, "controller"):
            if isinstance(layer, gym.ActionWrapper):
                raise UnsupportedError(
                    f"{type(layer).__name__} lies outside the safety filter, so the input that was "
                    "applied is not known in its terms. Put the SafetyFilter around it."
                )
            layer = layer.env
        return self.from_action(action, "the safety filter")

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

    def from_action(self, action: Any, source: str) -> Array:
        """The input that a member of the action space stands for; the inverse of `action`."""
        return self.as_input(action, source) - self._off

    def admissible(self, u: Array) -> Array:
        """The input that the environment really gets: clipped, and rounded to its precision."""
        return self.rounded(self.clip(u))

    def rounded(self, u: Array) -> Array:
        """`u` at the precision of the action space, or of a live plant's actuators."""
        if self.binary:
            return (u > 0.5).astype(np.float64)
        if self._representable:
            return self._representable(u)
        return u if self._dtype == FLOAT else u.astype(self._dtype).astype(np.float64)

    def clip(self, u: Array) -> Array:
        """The nearest input within the action space, as a fresh array."""
        return np.minimum(np.maximum(u, self.low), self.high)

    def action(self, u: Array) -> Any:
        """An admissible input as a fresh member of the action space."""
        action = u.astype(self._dtype).reshape(self._shape)
        return action + self._off if self.binary else action

    def labels(self, first: Reading) -> dict[str, Any]:
        """The sample time and channel names, as far as the environment declares them."""
        core = getattr(self._env, "unwrapped", self._env)
        inputs = getattr(core, "input_names", None)
        outputs = self._pick.names(first.observation, getattr(core, "output_names", None))
        n_inputs = len(self.low) + len(first.disturbance)
        if inputs is None or len(inputs) != n_inputs:
            inputs = [f"u{channel}" for channel in range(n_inputs)]
        return {
            "sample_time": step_time(self._env),
            "input_names": tuple(inputs),
            "output_names": tuple(outputs or (f"y{channel}" for channel in range(len(first.y)))),
        }


def as_seed(seed: Seed) -> int | None:
    """A seed in the form that `env.reset` takes."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    return None if seed is None else as_count(seed, "seed", minimum=0)


def _action_space(env: Any) -> gym.Space:
    if isinstance(env, gym.vector.VectorEnv):
        raise UnsupportedError(
            "A vector environment holds several plants, and a controller runs one. Pass a single "
            "environment from gym.make; compare runs many in parallel."
        )
    if isinstance(env, type) or not all(hasattr(env, a) for a in ("reset", "step", "action_space")):
        raise UnsupportedError(f"env must be an environment, as gym.make returns, not {env!r}.")
    space = env.action_space
    if isinstance(space, gym.spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return space
    if isinstance(space, gym.spaces.MultiBinary) or getattr(space, "n", None) == 2:
        return space
    message = f"The action space must be a Box of floats, Discrete(2) or MultiBinary, not {space}."
    if isinstance(space, gym.spaces.Discrete):
        low, high, action = space.start, space.start + space.n - 1, "int(np.rint(u[0]))"
        box = f"{low}, {high}, (1,)"
    elif isinstance(space, gym.spaces.MultiDiscrete):
        first, last = space.start.tolist(), (space.start + space.nvec - 1).tolist()
        box, action = f"np.float32({first}), np.float32({last})", "np.rint(u).astype(int)"
    else:
        raise UnsupportedError(f"{message} Map a Box to it with gym.wrappers.TransformAction.")
    raise UnsupportedError(
        f"{message} If the actions are levels of an input, in order, use "
        f"gym.wrappers.TransformAction(env, lambda u: {action}, gym.spaces.Box({box})). If they "
        "are separate switches, map MultiBinary to them in the same way."
    )
