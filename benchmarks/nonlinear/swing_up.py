"""Gymnasium's Pendulum-v1, swung up from a log of random torques, with the default settings.

Usage: python -m benchmarks.nonlinear.swing_up [--logs 5] [--episodes 6] [--seed 0] [--samples 1000]
                                               [--noise 0] [--speed LIMIT] [--linear]
"""

import argparse
from time import process_time
from typing import NamedTuple

import gymnasium as gym
import numpy as np

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import collect_warnings

UPRIGHT = 1, 0, 0


def pendulum_log(seed, samples=1000, noise=0.0):
    """Its outputs are (cos θ, sin θ, θ'). The `noise` is a share of each one's deviation."""
    with collect_warnings():
        log = ddmpc.collect(gym.make("Pendulum-v1"), samples, seed, excitation="uniform", hold=4)
    errors = noise * log.y.std(axis=0) * np.random.default_rng(seed).normal(size=log.y.shape)
    return log.with_samples(log.u, log.y + errors, log.breaks)


class Episode(NamedTuple):
    """The return, the true outputs, and the inputs."""

    reward: float
    y: np.ndarray
    u: np.ndarray

    @property
    def is_up(self):
        """Whether it stayed within 15° of the top for its last second."""
        return bool(self.y[-20:, 0].min() > np.cos(np.radians(15)))


def episode(controller, seed, noise=0.0, steps=200, start=None):
    """From the environment's own random start, or from this (θ, θ')."""
    env, rng, rows = gym.make("Pendulum-v1"), np.random.default_rng(seed), []
    y, std = env.reset(seed=seed)[0], noise * controller.predictor.scales.output_std
    if start is not None:
        env.unwrapped.state = np.array(start, float)
        y = np.array([np.cos(start[0]), np.sin(start[0]), start[1]])
    controller.reset()
    for _ in range(steps):
        u = controller.act(y + std * rng.normal(size=3), UPRIGHT)
        y, reward, *_ = env.step(np.float32(u))
        rows.append((reward, y, u))
    rewards, outputs, inputs = map(np.array, zip(*rows, strict=True))
    return Episode(rewards.sum(), outputs, inputs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=5)
    parser.add_argument("--episodes", type=int, default=6, help="for each log")
    parser.add_argument("--seed", type=int, default=0, help="of the first log")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--noise", type=float, default=0.0, help="a share of each output's spread")
    parser.add_argument("--speed", type=float, default=np.inf, help="a limit on |θ'|, in rad/s")
    parser.add_argument("--linear", action="store_true", help="use MinMSEPredictor")
    given = parser.parse_args()
    kind = ddmpc.MinMSEPredictor if given.linear else ddmpc.NonlinearPredictor
    limit, runs, seconds = np.array([np.inf, np.inf, given.speed]), [], 0.0
    for seed in range(given.seed, given.seed + given.logs):
        with collect_warnings() as said:
            predictor = kind(pendulum_log(seed, given.samples, given.noise))
            controller = StochasticMPC(predictor, u_bounds=(-2, 2), y_bounds=(-limit, limit))
            seeds, started = 1000 * (seed + 1) + np.arange(given.episodes), process_time()
            own = [episode(controller, int(each), given.noise) for each in seeds]
        runs, seconds = runs + own, seconds + process_time() - started
        returns = [round(run.reward) for run in own]
        print(f"log {seed}: horizon {predictor.horizon}, returns {returns}, {len(said)} warnings")
    returns, speeds = [run.reward for run in runs], np.abs([run.y[:, 2] for run in runs])
    print(
        f"median {np.median(returns):.0f}, mean {np.mean(returns):.0f}, worst {min(returns):.0f}; "
        f"{sum(run.is_up for run in runs)} of {len(runs)} end upright; "
        f"{np.mean(speeds > given.speed):.1%} of steps over the limit, at most {speeds.max():.1f} "
        f"rad/s; {1e3 * seconds / speeds.size:.1f} ms a step"
    )


if __name__ == "__main__":
    main()
