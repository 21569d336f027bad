"""A linear time-invariant plant as a gymnasium environment."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import (
    Array,
    Bounds,
    as_bounds,
    as_finite,
    as_psd,
    as_std,
    is_finite_vector,
    per_channel,
)
from ddmpc.data import Trajectory
from ddmpc.envs.disturbances import Forecast
from ddmpc.envs.plant import as_plant
from ddmpc.errors import SettingError
from ddmpc.simulation.schedule import Schedule, Signal

# An episode terminates at a state this large, while its squares are still finite.
_DIVERGED = 1e100
_RENDERED_STEPS = 100


class LTIEnv(gym.Env):
    """A discrete-time linear plant with Gaussian noise.

    `step(action)` clips the action to `u_bounds`, and then, with u = (action + input disturbance,
    measured disturbance),

        x ← A x + B u + process noise
        y_true = C x + D u + output disturbance

    It returns y_true + noise, the reward −‖y_true − reference‖²_Q − ‖action‖²_R, and y_true in
    `info["y_true"]`. The noise depends on the seed alone, never on the actions.

    With sensor noise alone this is the plant (1) of Yin, Iannelli and Smith, except that D acts one
    sample later: a measurement cannot depend on an action that is chosen after seeing it.

    The reference and the disturbances are each a scalar, one value per channel, a (time, channel)
    table whose last row is held, or a function of the step.

    Args:
        A, B, C, D: The state-space matrices. D is zero unless given.
        noise_std: Standard deviation of the sensor noise, a scalar or one per output.
        process_noise_std: Standard deviation of the noise added to each state at each step.
        initial_state: The state after `reset`.
        u_bounds: (low, high) of the action space; unbounded by default.
        reference: The reward's target.
        Q: The reward's output weight.
        R: The reward's input weight.
        input_disturbance: Unmeasured, added to the action.
        output_disturbance: Unmeasured, added to the output.
        measured_disturbance: What the last columns of B follow in place of an action; it takes
            as many columns as it has channels. It may also be an object whose `draw(rng)` returns
            a new signal for each episode.
        forecast: Rows of `info["disturbance"]`, the exact future of the measured disturbance.
            Row 0 acts during the next step.
        sample_time: Seconds per step.
        input_names: One per column of B.
        output_names: One per row of C.
        render_mode: "rgb_array" makes `render` draw the recent outputs and actions. `gym.make`
            builds "human" and "rgb_array_list" on it.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012
    action_space: gym.spaces.Box

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        noise_std: ArrayLike = 0.0,
        process_noise_std: ArrayLike = 0.0,
        initial_state: ArrayLike = 0.0,
        u_bounds: Bounds | None = None,
        reference: Signal = 0.0,
        Q: ArrayLike = 1.0,
        R: ArrayLike = 0.0,
        input_disturbance: Signal = 0.0,
        output_disturbance: Signal = 0.0,
        measured_disturbance: Signal | Any | None = None,
        forecast: int = 128,
        sample_time: float | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        render_mode: str | None = None,
    ) -> None:
        self.A, self.B, self.C, self.D = as_plant(A, B, C, D)
        order, (n_y, n_inputs) = len(self.A), self.D.shape
        measured = measured_disturbance
        self._forecast = None if measured is None else Forecast(measured, forecast)
        n_u = n_inputs - (self._forecast.channels if self._forecast else 0)
        if n_u < 1:
            raise SettingError(
                f"measured_disturbance has {n_inputs - n_u} channel(s) and B has {n_inputs} "
                "column(s), which leaves no action. Signals are shaped (time, channel)."
            )
        if render_mode not in (None, "rgb_array"):
            raise SettingError(f"render_mode must be None or 'rgb_array', not {render_mode!r}.")
        self.disturbances = tuple(range(n_u, n_inputs))
        self.noise_std = as_std(noise_std, n_y)
        self.process_noise_std = as_std(process_noise_std, order, "process_noise_std")
        self.initial_state = per_channel(initial_state, order, "initial_state")
        self.Q, self.R = as_psd(Q, n_y, "Q"), as_psd(R, n_u, "R")
        self._reference = Schedule(reference, n_y, "reference")
        self._input_disturbance = Schedule(input_disturbance, n_u, "input_disturbance")
        self._output_disturbance = Schedule(output_disturbance, n_y, "output_disturbance")

        u, y = np.zeros((n_inputs, n_inputs)), np.zeros((n_inputs, n_y))
        labels = Trajectory(u, y, sample_time, input_names=input_names, output_names=output_names)
        self.sample_time = labels.sample_time
        self.input_names, self.output_names = labels.input_names, labels.output_names
        self.action_space = gym.spaces.Box(*as_bounds(u_bounds, n_u, "u_bounds"), dtype=np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (n_y,), dtype=np.float64)
        self.render_mode = render_mode
        self.state = self.initial_state.copy()
        self._step = 0
        self._recent: deque[Array] = deque(maxlen=_RENDERED_STEPS)

    @classmethod
    def from_system(cls, system: Any, sample_time: float | None = None, **settings: Any) -> LTIEnv:
        """The environment of a scipy or python-control state space or transfer function.

        A continuous system needs `sample_time`, and is discretised by zero-order hold.
        `settings` are the constructor's keywords.
        """
        from ddmpc.envs.systems import discretise  # scipy.signal is slow to import.

        plant, sample_time = discretise(system, sample_time)
        return cls(*plant, sample_time=sample_time, **settings)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Go back to the initial state, or to `options["initial_state"]`."""
        start = (options or {}).get("initial_state", self.initial_state)
        self.state = per_channel(start, len(self.A), "initial_state")
        super().reset(seed=seed)
        self._step = 0
        self._recent.clear()
        if self._forecast:
            self._forecast.restart(np.random.default_rng(self.np_random.integers(2**63)))
        noise = self.np_random.standard_normal(len(self.C))
        return self._observe(np.zeros(self.B.shape[1]), np.full(len(self.R), np.nan), noise)

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply `action` for one sample, and return the measurement after it has acted."""
        space, step, order = self.action_space, self._step, len(self.A)
        if not is_finite_vector(action, len(self.R)):
            action = as_finite(action, "action").ravel()
            if len(action) != len(self.R):
                raise SettingError(
                    f"action must have {len(self.R)} value(s), but has {len(action)}."
                )
        applied = np.minimum(np.maximum(action, space.low), space.high)
        u = self._input_disturbance.added_to(applied, step)
        if self._forecast:
            u = np.concatenate([u, self._forecast.rows[0]])
            self._forecast.advance()
        noise = self.np_random.standard_normal(order + len(self.C))
        # The matrices are read anew at each step, since users change them to change the plant.
        self.state = self.A.dot(self.state) + self.B.dot(u) + self.process_noise_std * noise[:order]
        self._step = step + 1
        y, info = self._observe(u, applied, noise[order:])
        error = info["y_true"] - self._reference.at(step + 1)
        reward = -float(error.dot(self.Q).dot(error) + applied.dot(self.R).dot(applied))
        return y, reward, math.hypot(*self.state.tolist()) > _DIVERGED, False, info

    def render(self) -> Any:
        """The last 100 outputs and actions as a (height, width, 3) uint8 image."""
        if self.render_mode is None:
            return None
        from ddmpc.envs.rendering import draw_frame

        names = self.output_names, self.input_names[: len(self.R)]
        return draw_frame(self._recent, self._step, *names)

    def _observe(self, u: Array, applied: Array, noise: Array) -> tuple[Array, dict[str, Any]]:
        y_true = self._output_disturbance.added_to(
            self.C.dot(self.state) + self.D.dot(u), self._step
        )
        y = y_true + self.noise_std * noise
        info = {"y_true": y_true}
        if self._forecast:
            info["disturbance"] = self._forecast.rows.copy()
        if self.render_mode:
            self._recent.append(np.concatenate([y, applied]))
        return y, info
