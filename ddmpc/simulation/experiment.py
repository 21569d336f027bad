"""Log an experiment on an environment."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Seed, as_columns, as_count, as_min_runs
from ddmpc.data import Trajectory
from ddmpc.data.signal_matrix import MAX_VALUES
from ddmpc.errors import DataError, SettingError, UnsupportedError, warn
from ddmpc.simulation.driver import Agent, Controller, Driver, is_controller
from ddmpc.simulation.excitation import excite, overrides, switching
from ddmpc.simulation.interface import Interface, Reading, as_seed
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.policy import Policy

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
    """Excite an environment with random inputs and log what it does.

    Row k holds the observation from before action k, and that action as it was really applied:
    clipped to the action space and rounded to its precision. Measured disturbances, row 0 of
    `info["disturbance"]`, follow as the last input columns. When an episode ends the environment
    is reset, and the trajectory gets a break.

    Args:
        env: A gymnasium environment with Box actions. Those of Discrete(2) or MultiBinary are
            inputs that are 0 or 1.
        steps: Number of samples.
        seed: Seeds the excitation and the environment, as independent streams.
        excitation: "prbs" at center ± amplitude, which has the most power for its size;
            "uniform" within that range, which also shows a plant's nonlinearity in the input;
            "multilevel", random levels within that range that last 1, 2, 4, ... holds, up to a
            sixteenth of the experiment, for a plant of unknown speed; or "gaussian" with the
            amplitude as its standard deviation.
        hold: Samples for which each random value is held. Slow plants gain from more than 1.
        amplitude: A scalar or one per action. By default as much as the action space allows
            (half of that for "gaussian"), 1 where it is unbounded, and a tenth with a policy.
        center: By default the middle of the action space, and zero with a policy.
        policy: A function from observation to action, an agent or a controller. The excitation is
            added to its action as dither, which lets an unstable plant be logged. Of binary
            actions, the share `amplitude` is drawn at random instead, by default a fifth.
        outputs: Which parts of an observation are the outputs; all by default. An index, slice
            or dict key, a list of those, or a function of the observation. A tuple in the list
            is a path: `[(0, 2)]` picks `observation[0][2]`.
        options: Passed to `env.reset`.
        on_off: Names or indices of actions that only switch between their bounds, at random.
        min_run: The fewest samples between two switches of those; a scalar, or one each.
    """
    steps = as_count(steps, "steps")
    plant = Interface(env, outputs)
    if steps > (most := MAX_VALUES // (len(plant.low) + 1)):
        raise SettingError(
            f"steps is {steps:,}, but a log of this plant can be fitted on at most {most:,}. "
            "A few thousand samples are usually enough."
        )
    feedback = _Feedback(policy, plant)
    signal_rng, env_rng = np.random.default_rng(as_seed(seed)).spawn(2)
    bounds, dither = (plant.low, plant.high), policy is not None
    if plant.binary and dither:
        signal = overrides(signal_rng, (steps, len(plant.low)), hold, amplitude)
    else:
        signal = excite(signal_rng, steps, bounds, excitation, hold, amplitude, center, dither)

    inputs, measurements, episodes, terminations = [], [], [], 0
    reading, episode = plant.reset(as_seed(env_rng), options), 0
    labels = plant.labels(reading)
    switched = as_columns(on_off, labels["input_names"][: len(plant.low)], "on_off")
    if plant.binary and not dither and not switched and np.any(np.not_equal(min_run, 1)):
        switched = list(range(len(plant.low)))
    if switched and dither:
        raise SettingError("on_off cannot be added to a policy as dither. Let the policy switch.")
    for i, run in zip(switched, as_min_runs(min_run, len(switched)), strict=True):
        signal[:, i] = switching(signal_rng, steps, plant.low[i], plant.high[i], max(run, hold))
    feedback.reset()
    with plant:
        for value in signal:
            if reading.ended:
                terminations += reading.terminated
                reading, episode = plant.reset(as_seed(env_rng), options), episode + 1
                feedback.reset()
            u, before = feedback.act(reading, value), reading
            reading = plant.step(u)
            if reading.replaced is not None:
                feedback.report(u := reading.replaced)
            inputs.append(np.concatenate([u, before.disturbance]))
            measurements.append(before.y)
            episodes.append(episode)

    data = assemble(np.array(inputs), np.array(measurements), np.array(episodes), labels)
    _check_episodes(np.bincount(episodes), terminations, dither)
    _check_growth(data)
    return data


class _Feedback:
    """Adds the excitation to whichever kind of policy was given."""

    def __init__(self, policy: Any, plant: Interface) -> None:
        self._plant, self._own = plant, None
        self._driver: Driver | None = None
        if isinstance(policy, Policy):  # It has its own outputs, and must hear of the dither.
            self._driver, self._own = policy._driver, policy._interface
        elif is_controller(policy) or Agent.accepts(policy):
            self._driver = Driver(policy, plant, reference=None)
        elif policy is not None:
            raise UnsupportedError(
                "policy must be a function from observation to action, an agent with predict, or a "
                f"controller with reset and act, not {policy!r}."
            )

    def reset(self) -> None:
        if self._driver is not None:
            self._driver.reset()

    def report(self, u: Array) -> None:
        if self._driver is not None:
            self._driver.report(u)

    def act(self, reading: Reading, excitation: Array) -> Array:
        if self._driver is None:
            return self._plant.admissible(excitation)
        if self._own is not None:
            reading = reading._replace(y=self._own.read(reading.observation, {}).y)
        return self._driver.act(reading, excitation)


def assemble(u: Array, y: Array, episodes: np.ndarray, labels: dict[str, Any]) -> Trajectory:
    """The finite rows, with a break at each new episode and each missing row."""
    kept = np.flatnonzero(np.isfinite(y).all(axis=1) & np.isfinite(u).all(axis=1))
    if not len(y):
        raise DataError("No sample has been taken yet.")
    if not len(kept):
        raise DataError(f"All {len(y)} observations contain NaN or infinity. Check outputs=.")
    if len(kept) < len(y):
        warn(
            f"{len(y) - len(kept)} of {len(y)} observations contain NaN or infinity. They are "
            "left out, and the data is split into experiments there."
        )
    breaks = 1 + np.flatnonzero((np.diff(kept) > 1) | (np.diff(episodes[kept]) > 0))
    return Trajectory(u[kept], y[kept], breaks=breaks, **labels)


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
