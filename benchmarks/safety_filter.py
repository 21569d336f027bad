"""The safety filter on the families of process plants, with |y| ≤ 1 and |u| ≤ 3.

The controller has its defaults and the usual log, whose inputs stay within ±1.5. Three agents:

- slamming: each input jumps between its bounds, and stays for 5 to 80 steps;
- gentle: sines that would take the outputs to 0.6, with a little noise on top;
- the controller itself, told to go beyond one limit and then the other, for the plain step.

    python benchmarks/safety_filter.py [plants a family] [seed] [family ...]
"""

import sys
import time
import warnings

import gymnasium as gym
import numpy as np
import pandas as pd
from plants import FAMILIES, MIXTURES, NOISE_STD, Simulator, draw_plant, open_loop_log, respond

import ddmpc
from ddmpc.controllers import StochasticMPC

STEPS, BOUND = 600, 3.0


class ProcessEnv(gym.Env):
    """One of the plants. It adds up the time that it takes itself."""

    def __init__(self, plant, steps=STEPS, bound=BOUND):
        self.plant, self.steps, self.seconds = plant, steps, 0.0
        self.action_space = gym.spaces.Box(-bound, bound, (len(plant[0]),), float)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(plant),), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.simulator = Simulator(self.plant, self.steps)
        return self._measured()

    def step(self, u):
        start = time.process_time()
        self.simulator.step(u)
        y, info = self._measured()
        self.seconds += time.process_time() - start
        return y, 0.0, False, False, info

    def _measured(self):
        y = self.simulator.y
        return y + NOISE_STD * self.np_random.normal(size=len(y)), {"y_true": y}


def filtered(plant, controller, actions, seed):
    """The true outputs, whether each action passed, and the mean time of the filter's step."""
    env = ddmpc.SafetyFilter(ProcessEnv(plant), controller)
    env.reset(seed=seed)
    start = time.process_time()
    infos = [env.step(action)[-1] for action in actions]
    seconds = time.process_time() - start - env.unwrapped.seconds
    passed = [np.array_equal(info["applied"], a) for info, a in zip(infos, actions, strict=True)]
    return np.array([info["y_true"] for info in infos]), passed, seconds / len(actions)


def plain_step(plant, controller, seed):
    """The mean time of the controller's own step, as a `Policy`."""
    env = ProcessEnv(plant)
    policy = ddmpc.Policy(
        controller, env, np.resize([1.2, -1.2], 6).repeat(100)[:, None] * np.ones(len(plant))
    )
    y, start = env.reset(seed=seed)[0], time.process_time()
    for _ in range(STEPS):
        y = env.step(policy(y))[0]
    return (time.process_time() - start - env.seconds) / STEPS


def trial(family, seed):
    rng = np.random.default_rng(seed)
    plant = draw_plant(family, rng)
    predictor, m = ddmpc.MinMSEPredictor(open_loop_log(plant, rng)), len(plant[0])
    controller = StochasticMPC(predictor, u_bounds=(-BOUND, BOUND), y_bounds=(-1, 1))
    signs = rng.choice([-1, 1]) * np.resize([BOUND, -BOUND], STEPS)
    slams = np.column_stack([signs.repeat(rng.integers(5, 81, STEPS))[:STEPS] for _ in range(m)])
    gentle = np.sin(np.outer(np.arange(STEPS), rng.uniform(0.02, 0.1, m)))
    gentle += 0.05 * rng.normal(size=gentle.shape)
    gentle *= min(0.6 / np.abs(respond(plant, gentle)).max(), 2)

    plain = plain_step(plant, controller, seed)
    y, _, slammed = filtered(plant, controller, slams, seed)
    _, passed, calm = filtered(plant, controller, gentle, seed)
    return {
        "family": family,
        "unfiltered": (np.abs(respond(plant, slams)) > 1).any(axis=1).mean(),
        "crossed": (np.abs(y) > 1).any(axis=1).mean(),
        "peak": np.abs(y).max(),
        "passed": np.mean(passed),
        "time, slamming": slammed / plain,
        "time, gentle": calm / plain,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", ddmpc.DDMPCWarning)
    count, first = map(int, (sys.argv[1:3] + ["5", "0"][len(sys.argv[1:3]) :]))
    families = sys.argv[3:] or FAMILIES + MIXTURES
    runs = pd.DataFrame(trial(each, first + i) for each in families for i in range(count))
    statistics = {"unfiltered": "mean", "crossed": ["mean", "max"], "peak": ["min", "max"]}
    statistics |= {"passed": "min", "time, slamming": ["median", "max"], "time, gentle": "median"}
    print(runs.groupby("family", sort=False).agg(statistics).round(3).to_string())
