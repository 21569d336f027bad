"""Many channels and noisy sensors: controlgym's convection-diffusion-reaction plant.

The field obeys ∂x/∂t = 0.002 ∂²x/∂z² − 0.1 ∂x/∂z + 0.1 x on a ring, so its mean grows. It has 200
states, 8 inputs and 10 sensors, and each episode of 100 samples starts from a bump. The parameters
and the cost, Σ ‖x‖² + ‖u‖², are the defaults of controlgym 1.0.0 (Zhang, Mao, Mowlavi, Benosman and
Başar), whose readings arrive a sample late. Each sensor stands for 20 states, so every controller
is given Q = 20 and R = 1.

A log is 20 episodes of what `collect` does by default. Each rival has the settings of its grid with
the least cost on the first log, over the episodes that it is scored on.

Usage: python -m benchmarks.convection [--logs 3] [--episodes 5] [--seed 0] [--no-rivals]
"""

import argparse
import warnings
from itertools import product

import gymnasium as gym
import numpy as np
from scipy.linalg import circulant

import ddmpc
from ddmpc.controllers import DeePC, IdentifiedMPC, StochasticMPC, SubspaceMPC

STATES, INPUTS, OUTPUTS = 200, 8, 10
SAMPLE_TIME, NOISE_STD, STEPS = 0.1, 0.5, 100
Q, R = STATES / OUTPUTS, 1

RIVALS = {
    "N4SID": (IdentifiedMPC, {"past": (4, 8, 12, 16), "horizon": (10,), "order": (15, 20)}),
    "SPC": (SubspaceMPC, {"past": (4, 8, 12, 16), "horizon": (5, 10)}),
    "DeePC": (
        DeePC,
        {
            "past": (2, 4),
            "horizon": (10,),
            "lambda_g": (1e2, 1e4, 1e5, 1e6, 1e7),
            "lambda_y": (1, 10, 1e2, 1e3),
            "affine": (False,),
        },
    ),
}


class Convection(gym.Env):
    """The equation is solved exactly over a sample, one spatial frequency at a time."""

    action_space = gym.spaces.Box(-np.inf, np.inf, (INPUTS,), float)
    observation_space = gym.spaces.Box(-np.inf, np.inf, (OUTPUTS,), float)

    def __init__(self):
        k = 2 * np.pi * np.arange(STATES // 2 + 1)
        self.A = circulant(np.fft.irfft(np.exp(SAMPLE_TIME * (0.1 - 0.1j * k - 0.002 * k**2))))
        self.B = np.kron(np.eye(INPUTS), np.pad(np.ones(20), (2, 3))).T

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        height, width = self.np_random.uniform((0.9, 0.04), (1.1, 0.06))
        self.x, self._k = height / np.cosh((np.arange(STATES) / STATES - 0.5) / width), 0
        return self._read(), {}

    def step(self, action):
        y, cost = self._read(), self.x @ self.x + action @ action
        self.x, self._k = self.A @ self.x + self.B @ action, self._k + 1
        return y, -cost, False, self._k == STEPS, {}

    def _read(self):
        return self.x[:: STATES // OUTPUTS] + NOISE_STD * self.np_random.normal(size=OUTPUTS)


def log(seed):
    return ddmpc.collect(Convection(), 20 * STEPS, seed)


def cost(controller, episodes):
    """The mean over episodes, which are the same for every controller."""
    env = Convection()
    try:
        runs = [ddmpc.simulate(env, controller, 0, STEPS, seed=1000 + i) for i in range(episodes)]
    except ddmpc.ControlError:
        return np.inf
    return -np.mean([run.rewards.sum() for run in runs])


def at_its_best(kind, grid, logs, episodes):
    """A rival's cost on each log, and its settings."""

    def costs(settings, logs):
        return [cost(kind(data, Q=Q, R=R, **settings), episodes) for data in logs]

    candidates = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    best = min(candidates, key=lambda settings: costs(settings, logs[:1]))
    return costs(best, logs), best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=3)
    parser.add_argument("--episodes", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0, help="of the first log")
    parser.add_argument("--no-rivals", action="store_true", help="skip their search")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ddmpc.DDMPCWarning)
    logs, means = [log(arguments.seed + i) for i in range(arguments.logs)], {}

    def report(name, costs, settings):
        means[name], each = np.mean(costs), ", ".join(f"{value:.0f}" for value in costs)
        settings = ", ".join(f"{key}={value}" for key, value in settings.items())
        print(f"| {name} | {means[name]:.0f} | {each} | {settings} |", flush=True)

    print("| controller | cost | on each log | settings |\n|---|--:|--:|---|")
    predictors = [ddmpc.MinMSEPredictor(data) for data in logs]
    for name, settings in {"default": {}, "no estimator": {"disturbance_observer": False}}.items():
        ours = [StochasticMPC(predictor, Q, R, **settings) for predictor in predictors]
        report(name, [cost(controller, arguments.episodes) for controller in ours], settings)
    if not arguments.no_rivals:
        for name, rival in RIVALS.items():
            report(name, *at_its_best(*rival, logs, arguments.episodes))
        best = min(RIVALS, key=means.get)
        print(f"\nThe default costs {means['default'] / means[best]:.2f} times what {best} does.")


if __name__ == "__main__":
    main()
