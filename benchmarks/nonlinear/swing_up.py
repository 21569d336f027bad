"""Gymnasium's Pendulum-v1, from a log of random torques."""

import gymnasium as gym
import numpy as np

import ddmpc
from ddmpc.errors import collect_warnings


def pendulum_log(seed, samples=1000, noise=0.0):
    """Its outputs are (cos θ, sin θ, θ'). The `noise` is a share of each one's deviation."""
    with collect_warnings():
        log = ddmpc.collect(gym.make("Pendulum-v1"), samples, seed, excitation="uniform", hold=4)
    errors = noise * log.y.std(axis=0) * np.random.default_rng(seed).normal(size=log.y.shape)
    return log.with_samples(log.u, log.y + errors, log.breaks)
