"""A wrapper that keeps a controller's limits, whatever an agent does."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.errors import ControlError, SettingError, UnsupportedError, collect_warnings
from ddmpc.simulation.driver import forecast_for
from ddmpc.simulation.interface import Interface, Reading
from ddmpc.simulation.outputs import Outputs

# Of an input's deviation in the log. Where a limit binds the backup plan, that plan's small cost
# pulls the first input off a safe proposal, and mostly by less than this.
_UNCHANGED = 2e-3
_ROUNDING = 1e-7  # likewise: too little to tell the estimator of
# An agent may press on a limit at every step, and arrive there as fast as the inputs allow. Margins
# for the whole risk would then be crossed at that rate on average. And since an error of the
# estimate lasts as long as a stay at the limit, single episodes have several times the average. So
# the margins take this share of the risk.
_RISK_SHARE = 0.1


class Guard:
    """A controller's filter, stepped with an environment's readings.

    Args:
        bounds: Those of the action space. A backup plan is worth nothing if it would be clipped.

    Attributes:
        controller: The result of `as_filter`.
    """

    def __init__(self, controller: Any, bounds: tuple[Array, Array]) -> None:
        self.controller = guard = copy.deepcopy(controller).as_filter()  # each may adapt its model
        log, measured = controller.predictor.data, list(controller.disturbances)
        names, (low, high) = np.delete(log.input_names, measured).tolist(), guard.u_bounds
        if len(names) != len(bounds[0]):
            raise SettingError(
                f"The controller chooses {len(names)} input(s), but the environment takes "
                f"{len(bounds[0])}."
            )
        if (low < bounds[0]).any() or (high > bounds[1]).any():
            sides = low.clip(*bounds), high.clip(*bounds)
            guard.u_bounds = [dict(zip(names, side.T, strict=True)) for side in sides]
        if controller.confidence is not None:
            with collect_warnings():  # the log need only support the level that was asked for
                guard.confidence = 1 - _RISK_SHARE * (1 - controller.confidence)
        deviations = np.delete(log.u.std(axis=0), measured)
        self._scale = np.where(deviations > 0, deviations, 1.0)
        self._at_rest = guard.u_reference
        self._last: Array | None = None

    def reset(self, history: Trajectory | None = None) -> None:
        """Start a new episode."""
        self.controller.u_reference = self._at_rest  # it is the guess of the input before the start
        self.controller.reset(history)
        self._last = None

    def admit(self, reading: Reading, proposal: Array) -> Array:
        """`proposal` itself if some plan after it keeps the limits, or else the nearest input."""
        guard = self.controller
        guard.u_reference = proposal
        u = guard.act(reading.y, 0.0, **forecast_for(guard, reading))
        change = max((np.abs(u - proposal) / self._scale).tolist())
        if change <= _UNCHANGED and self._within_limits(proposal):
            u = proposal
            if change > _ROUNDING:
                guard.report_applied(u, commanded=u)
        self._last = u
        return u

    def report(self, u: Array) -> None:
        """Say that the plant was sent `u`, and not what `admit` returned."""
        self.controller.report_applied(u, commanded=u)
        self._last = u

    def _within_limits(self, u: Array) -> bool:
        """Whether `u` keeps the limits on the inputs, which allow of no tolerance."""
        guard, move = self.controller, 0.0 if self._last is None else u - self._last
        for value, (low, high) in ((u, guard.u_bounds), (move, guard.du_bounds)):
            if low.ndim > 1:  # they vary along the horizon
                low, high = low[0], high[0]
            if np.count_nonzero((value < low) | (value > high)):
                return False
        return guard.u_polytope is None or bool(all(guard.u_polytope[0] @ u <= guard.u_polytope[1]))


def guard_for(controller: Any, bounds: tuple[Array, Array]) -> Guard | None:
    """A `Guard`, if `controller` can give one and has any limit besides the action's `bounds`."""
    if not hasattr(controller, "as_filter"):
        return None
    low, high = controller.u_bounds
    narrower = low.shape[-1] == len(bounds[0]) and np.any((low > bounds[0]) | (high < bounds[1]))
    finite = any(np.isfinite(side).any() for side in (*controller.y_bounds, *controller.du_bounds))
    ruled = controller.y_polytope or controller.u_polytope or max(controller.min_run, default=1) > 1
    return Guard(controller, bounds) if narrower or finite or ruled else None


class SafetyFilter(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Keeps a controller's limits on an environment, whatever actions it is given.

    An action passes unchanged if some plan after it keeps the limits at the controller's
    `confidence`. Otherwise it is replaced by the nearest one that has such a plan, with each input
    measured by its deviation in the log. The filter is the controller's own step with that cost,
    and starts afresh with each episode.

    Each step's `info` gains `"intervened"`, whether the action was replaced; `"applied"`, the
    action that the environment got; and `"filter_status"`, which is "relaxed" if no plan kept the
    limits, so that the one that exceeds them least was taken, and "failed" if the solver failed.

    Args:
        env: A gymnasium environment with Box, Discrete(2) or MultiBinary actions.
        controller: A `StochasticMPC`. Its limits, margins and estimator count; its weights do not.
            It is copied, and stays as it is.
        outputs: Which parts of an observation are the controller's outputs, as in `collect`.

    Attributes:
        controller: The copy. Assign its `y_bounds` or `confidence` to change them in a run.
    """

    def __init__(self, env: gym.Env, controller: Any, *, outputs: Outputs = None) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self, controller=controller, outputs=outputs, _disable_deepcopy=True
        )
        self._plant = plant = Interface(env, outputs)
        gym.Wrapper.__init__(self, env)
        if not hasattr(controller, "as_filter"):
            raise UnsupportedError(
                "A safety filter takes a StochasticMPC with the limits to keep, such as "
                f"StochasticMPC(MinMSEPredictor(data), y_bounds=...), not {controller!r}."
            )
        plant.admit(controller)
        if plant.binary and len(controller.on_off) < len(plant.low):
            raise SettingError(
                "The actions are 0 or 1, so the controller needs u_bounds=(0, 1) and "
                f"on_off={list(range(len(plant.low)))}."
            )
        self._guard = Guard(controller, (plant.low, plant.high))
        self.controller = self._guard.controller
        self._reading: Reading | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Reset the environment and the filter."""
        given: dict[str, Any] = {} if options is None else {"options": options}
        observation, info = self.env.reset(seed=seed, **given)
        reading, count = self._plant.read(observation, info), self.controller.predictor.n_outputs
        if len(reading.y) != count:
            raise SettingError(
                f"The controller has {count} output(s), but the observation gives "
                f"{len(reading.y)}. Pass the same outputs= as to collect."
            )
        self._reading = reading
        self._guard.reset()
        return observation, info

    def step(self, action: Any) -> Any:
        """Apply `action`, or the nearest one that is safe."""
        if self._reading is None:
            raise ControlError("Call reset before the first step.")
        plant = self._plant
        wanted = plant.admissible(plant.from_action(action, "the agent"))
        u = self._guard.admit(self._reading, wanted)
        plant.stop_on_faults(self.controller)
        u = u if u is wanted else plant.admissible(u)
        observation, reward, terminated, truncated, info = self.env.step(plant.action(u))
        self._reading = plant.read(observation, info)
        report = {
            "intervened": u.tolist() != wanted.tolist(),
            "applied": plant.action(u),
            "filter_status": str(self.controller.last_step.status),
        }
        return observation, reward, terminated, truncated, {**info, **report}
