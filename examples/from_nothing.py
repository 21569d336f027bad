"""From no log at all: a level loop within its limits, and a pendulum that is swung up."""

import gymnasium as gym
import numpy as np

import ddmpc
from ddmpc.envs import LTIEnv

# An integrator, which the whole flow would take over its limit in two samples.
tank = LTIEnv(1, 0.05, 1, noise_std=0.01, u_bounds=(-10, 10))
level = ddmpc.learn(tank, 300, seed=0, reference=0.5, y_bounds=(-1, 1))
peak = np.abs(level.predictor.data.y).max()
print(f"While it was learnt, the level stayed within ±{peak:.2f}.")
print(ddmpc.simulate(tank, level, 0.5, steps=60, seed=1))

pendulum, upright = gym.make("Pendulum-v1"), [1, 0, 0]  # cos θ, sin θ, θ'
swing = ddmpc.learn(pendulum, 1000, seed=0, reference=upright)
returns = [ddmpc.simulate(pendulum, swing, upright, seed=seed).reward for seed in range(5)]
print(f"Q from the reward: {np.diag(swing.Q).round(2)}. Returns: {np.round(returns)}.")
