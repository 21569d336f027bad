"""Log an experiment, within limits on the outputs if there are any."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc import simulation
from ddmpc.arguments import Bounds, Seed
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError
from ddmpc.learning.exploration import Explorer
from ddmpc.learning.refits import Refits
from ddmpc.simulation import Controller
from ddmpc.simulation.experiment import log_length
from ddmpc.simulation.interface import Interface, as_seed
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.recorder import Recorder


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
    y_bounds: Bounds | None = None,
    known: Mapping[Any, Any] | None = None,
) -> Trajectory:
    """Excite an environment with random inputs and log what it does.

    Row k holds the observation from before action k, and that action as it was really applied:
    clipped to the action space and rounded to its precision. Measured disturbances, row 0 of
    `info["disturbance"]`, follow as the last input columns. When an episode ends the environment
    is reset, and the trajectory gets a break. An error or an interrupt carries the samples so far
    as its attribute `log`.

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
            actions, the share `amplitude` is drawn at random instead, by default a fifth. The
            dither of a `StochasticMPC` keeps that controller's limits.
        outputs: Which parts of an observation are the outputs; all by default. An index, slice
            or dict key, a list of those, or a function of the observation. A tuple in the list
            is a path: `[(0, 2)]` picks `observation[0][2]`.
        options: Passed to `env.reset`.
        on_off: Names or indices of actions that only switch between their bounds, at random.
        min_run: The fewest samples between two switches of those; a scalar, or one each.
        y_bounds: Limits on the outputs. The experiment then starts very small around `center`,
            where the plant must rest within them. It grows, up to `amplitude`, as a model fitted on
            the way allows, and chooses its own signal.
        known: What is known of the plant, for that model; as in `MinMSEPredictor`.
    """
    if y_bounds is None:
        if known is not None:
            raise SettingError("known is for the model that keeps y_bounds. Give those too.")
        given = {
            name: value for name, value in locals().items() if name not in ("y_bounds", "known")
        }
        return simulation.collect(**given)
    if excitation != "prbs" or hold != 1 or np.size(on_off) or np.any(np.not_equal(min_run, 1)):
        raise SettingError(
            "With y_bounds the experiment chooses its own signal, which starts small. Leave out "
            "excitation, hold, on_off and min_run."
        )
    plant = Interface(env, outputs)
    steps = log_length(steps, plant)
    signal_rng, env_rng = np.random.default_rng(as_seed(seed)).spawn(2)
    with Refits(apart=plant.live is not None) as refits:
        recorder = Recorder(plant, env_rng, options)
        explorer = Explorer(
            recorder, refits, signal_rng, y_bounds, known, center, amplitude, policy
        )
        with recorder:
            for _ in range(steps):
                recorder.sample(explorer)
    return recorder.log()
