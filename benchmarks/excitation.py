"""Which excitation of `collect` gives a controller that works at the first try?

The plants, the loop and the pass mark are those of `first_try`. Only the log
differs: it is taken by `collect` over the full range of the inputs, ±2.

Usage: python -m benchmarks.excitation [--plants 30] [--samples 1000 200] [--seed 0]
"""

import argparse
from functools import partial
from itertools import product

import gymnasium as gym
import numpy as np
from scipy.stats import binomtest

import ddmpc
from benchmarks.first_try import passed, trial
from benchmarks.plants import FAMILIES, MIXTURES, NOISE_STD, Simulator

KINDS = ("prbs", "multilevel")


class Plant(gym.Env):
    def __init__(self, plant, steps):
        self.action_space = gym.spaces.Box(-2, 2, (len(plant[0]),), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(plant),), np.float64)
        self._at_rest = partial(Simulator, plant, steps)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self._simulator = self._at_rest()
        return self._measure(), {}

    def step(self, action):
        self._simulator.step(action)
        return self._measure(), 0.0, False, False, {}

    def _measure(self):
        return self.np_random.normal(self._simulator.y, NOISE_STD)


def collected(plant, rng, samples, excitation):
    return ddmpc.collect(Plant(plant, samples), samples, rng, excitation=excitation)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=30, help="of each family")
    parser.add_argument("--samples", type=int, nargs="+", default=[1000, 200])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    plants = list(product(FAMILIES + MIXTURES, range(args.plants)))
    print(f"Of {len(plants)} plants; p is that of a sign test on those where the two differ.\n")
    print("| samples | setting | prbs passes | multilevel passes | p |\n" + "|---" * 5 + "|")
    for samples, setting in product(args.samples, ["no settings", "horizon 10"]):
        logs = [partial(collected, samples=samples, excitation=kind) for kind in KINDS]
        prbs, multilevel = np.array(
            [[passed(trial(f, setting, k, args.seed, log)) for f, k in plants] for log in logs]
        )
        differing = int(np.sum(prbs != multilevel))
        p = binomtest(int(np.sum(multilevel > prbs)), differing).pvalue if differing else 1
        print(
            f"| {samples} | {setting} | {prbs.sum()} | {multilevel.sum()} | {p:.2g} |", flush=True
        )


if __name__ == "__main__":
    main()
