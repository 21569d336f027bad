"""Log an experiment on an environment."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Seed, as_columns, as_count, as_min_runs
from ddmpc.data import Trajectory
from ddmpc.data.signal_matrix import MAX_VALUES
from ddmpc.errors import SettingError, UnsupportedError, warn
from ddmpc.simulation.driver import Agent, Controller, Driver, Reference, is_controller
from ddmpc.simulation.excitation import excite, overrides, switching
from ddmpc.simulation.interface import Interface, Reading, as_seed
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.policy import Policy
from ddmpc.simulation.recorder import Recorder
from ddmpc.simulation.safety import Guard, guard_for

# No stable or integrating plant grows by this factor between the halves of one experiment.
_DIVERGENCE = 1e4
# Samples. Each episode loses a window of past + horizon, often 40, which is then most of it.
_SHORT_EPISODE = 80


def collect(
    env: gym.Env,
    steps: int,
    seed: Seed = None,
    *,
    excitation: str = "prbs",
    hold: int = 1,
    amplitude: ArrayLike | None = None,
    center: ArrayLike | None = None,
    policy: Callable[[Any], ArrayLike] | Controller | None = None,
    outputs: Outputs = None,
    options: dict[str, Any] | None = None,
    on_off: Sequence[int | str] = (),
    min_run: int | Sequence[int] = 1,
) -> Trajectory:
    """`ddmpc.collect`, which documents it, for an experiment whose size is set in advance."""
    plant = Interface(env, outputs)
    steps, dither = log_length(steps, plant), policy is not None
    feedback = Feedback(policy, plant)
    signal_rng, env_rng = np.random.default_rng(as_seed(seed)).spawn(2)
    bounds = plant.low, plant.high
    if plant.binary and dither:
        signal = overrides(signal_rng, (steps, len(plant.low)), hold, amplitude)
    else:
        signal = excite(signal_rng, steps, bounds, excitation, hold, amplitude, center, dither)

    recorder = Recorder(plant, env_rng, options)
    switched = as_columns(on_off, recorder.labels["input_names"][: len(plant.low)], "on_off")
    if plant.binary and not dither and not switched and np.any(np.not_equal(min_run, 1)):
        switched = list(range(len(plant.low)))
    if switched and dither:
        raise SettingError("on_off cannot be added to a policy as dither. Let the policy switch.")
    for i, run in zip(switched, as_min_runs(min_run, len(switched)), strict=True):
        signal[:, i] = switching(signal_rng, steps, plant.low[i], plant.high[i], max(run, hold))
    feedback.reset()
    with recorder:
        for value in signal:
            feedback.excitation = value
            recorder.sample(feedback)

    data = recorder.log()
    ended = sum(sample < steps - 1 for sample in recorder.terminations)
    _check_episodes(np.bincount(recorder.episodes), ended, dither)
    _check_growth(data)
    return data


def log_length(steps: int, plant: Interface) -> int:
    """`steps`, if a log of that length can be fitted."""
    if (steps := as_count(steps, "steps")) > (most := MAX_VALUES // (len(plant.low) + 1)):
        raise SettingError(
            f"steps is {steps:,}, but a log of this plant can be fitted on at most {most:,}. "
            "A few thousand samples are usually enough."
        )
    return steps


class Feedback:
    """Adds the `excitation` to whichever kind of policy was given, within that policy's limits.

    Args:
        guard: The policy's, if it has been made already.
    """

    def __init__(
        self, policy: Any, plant: Interface, reference: Reference = None, guard: Guard | None = None
    ) -> None:
        self._plant, self._own, self.excitation = plant, None, np.zeros(len(plant.low))
        self.driver: Driver | None = None
        if isinstance(policy, Policy):  # It has its own outputs, and must hear of the dither.
            self.driver, self._own = policy._driver, policy._interface
        elif is_controller(policy) or Agent.accepts(policy):
            self.driver = Driver(policy, plant, reference)
        elif policy is not None:
            raise UnsupportedError(
                "policy must be a function from observation to action, an agent with predict, or a "
                f"controller with reset and act, not {policy!r}."
            )
        self._guard = guard
        if guard is None and self.driver is not None:
            self._guard = guard_for(self.driver.controller, (plant.low, plant.high))

    def reset(self, history: Trajectory | None = None, step: int = 0) -> None:
        """Start a new episode, or take over at this `step` of one."""
        if self.driver is not None:
            self.driver.reset(history)
            self.driver.step = step
        if self._guard is not None:
            self._guard.reset(history)

    def report(self, u: Array) -> None:
        """Tell the policy that the plant got `u` instead."""
        for part in (self.driver, self._guard):
            if part is not None:
                part.report(u)

    def act(self, reading: Reading) -> Array:
        """The admissible input for this sample."""
        if self.driver is None:
            return self._plant.admissible(self.excitation)
        if self._own is not None:
            reading = reading._replace(y=self._own.read(reading.observation, {}).y)
        u = self.driver.act(reading, self.excitation)
        if self._guard is not None and (safe := self._guard.admit(reading, u)) is not u:
            self.driver.report(u := self._plant.admissible(safe))
        return u


def _check_episodes(lengths: np.ndarray, terminations: int, dither: bool) -> None:
    # Episodes of one length were ended by a clock, whatever the environment calls it.
    if terminations >= max(2, lengths.sum() / _SHORT_EPISODE) and np.ptp(lengths[:-1]):
        remedy = "use a steadier policy=" if dither else "give a policy= that keeps the plant going"
        warn(
            f"{terminations} episodes ended early. One lasted {lengths.mean():.0f} steps on "
            f"average, which leaves few windows to fit on. Lower amplitude, or {remedy}."
        )


def _check_growth(data: Trajectory) -> None:
    y = data.y[max(data.spans, key=len)]
    if len(y) < 50:
        return
    peaks = [np.abs(part - y[0]).max() for part in np.array_split(y, 4)]
    if peaks[0] < peaks[1] < peaks[2] < peaks[3] and peaks[3] > _DIVERGENCE * peaks[1]:
        warn(
            f"The outputs grew to {peaks[3]:.3g}, so the plant looks unstable and the data is of "
            "little use. Log it under a stabilising policy=, or with less amplitude around it."
        )
