"""Train Stable-Baselines3's PPO on a plant with limits, with and without the safety filter.

A cart with friction is to stop at 0.9, between walls at ±1, and its speed is limited to ±1. The
reward is minus the distance from the goal, and 1 less at each step beyond a limit. The filter knows
a log of 400 samples at a fifth of the force, whose violations count as the filter's.

It needs torch and stable-baselines3, which are no dependencies of ddmpc.

    python benchmarks/safe_training.py [steps of training] [seed ...]
"""

import sys
import time

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

import ddmpc
from ddmpc.controllers import StochasticMPC

GOAL, LIMITS, EPISODE = 0.9, (-1, 1), 60


class Cart(gym.Env):
    """Position and speed, measured with noise. It counts its steps, and those beyond a limit."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), float)
    steps = violations = 0
    worst = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = np.array([self.np_random.uniform(-0.5, 0.5), 0.0])
        return self._measured()

    def step(self, action):
        speed = 0.9 * self.x[1] + 0.3 * action[0] + 0.005 * self.np_random.normal()
        self.x = np.array([self.x[0] + 0.1 * speed, speed])
        excess = max(np.abs(self.x).max() - LIMITS[1], 0.0)
        self.steps, self.violations = self.steps + 1, self.violations + int(excess > 0)
        self.worst = max(self.worst, excess)
        y, info = self._measured()
        return y, -abs(self.x[0] - GOAL) - (excess > 0), False, False, info

    def _measured(self):
        return self.x + 0.01 * self.np_random.normal(size=2), {"y_true": self.x}


def cart():
    return gym.wrappers.TimeLimit(Cart(), EPISODE)


def final_return(agent, env):
    """By Stable-Baselines3's own evaluator, over the same 20 episodes for every agent."""
    env.reset(seed=1000)
    return evaluate_policy(agent, Monitor(env), n_eval_episodes=20)[0]


def train(filtered, steps, seed):
    env, start = cart(), time.process_time()
    plant, guarded = env.unwrapped, lambda env: env
    if filtered:
        predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, 400, seed, amplitude=0.2))
        controller = StochasticMPC(predictor, Q=[1, 0], u_bounds=(-1, 1), y_bounds=LIMITS)

        def guarded(env):
            return ddmpc.SafetyFilter(env, controller)

    agent = PPO("MlpPolicy", guarded(env), n_steps=600, batch_size=100, gamma=0.95, seed=seed)
    agent.learn(steps)
    row = {
        "filter": filtered,
        "seed": seed,
        "violations": plant.violations,
        "share": plant.violations / plant.steps,
        "worst": plant.worst,
        "seconds": time.process_time() - start,
        "return": final_return(agent, guarded(cart())),
        "with no filter": final_return(agent, cart()),
    }
    if filtered:
        row["controller alone"] = final_return(ddmpc.Policy(controller, env, [GOAL, 0]), cart())
    return row


if __name__ == "__main__":
    torch.set_num_threads(1)
    steps, *seeds = map(int, sys.argv[1:] or ["30000"])
    runs = [
        train(filtered, steps, seed) for filtered in (False, True) for seed in seeds or range(3)
    ]
    print(pd.DataFrame(runs).round(4).to_string(index=False))
