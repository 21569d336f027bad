"""Does a limit hold at the level asked at every step, while the output arrives at it?

Each run has a plant and a log of its own. It starts from rest, with y ≤ 1, |u| ≤ 3 and a reference
of 1.2. The table gives the share of runs that are over the limit at the worst of 150 steps, and how
far inside it they end, in sensor deviations. A rich log is the usual one. A weak one has 400
samples of a white input within ±0.5.

Usage: python -m benchmarks.arrival [--runs 100] [--seed 0] [--matrix auto] [FAMILY ...]
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import binom

import ddmpc
from benchmarks.plants import FAMILIES, NOISE_STD, closed_loop, draw_plant, open_loop_log, respond
from ddmpc.controllers import StochasticMPC

STEPS, LEVEL = 150, 0.95
SETTINGS = [(log, noise) for log in ("rich", "weak") for noise in ("learnt", "given")]


def trial(family, log, noise, index, seed=0, matrix="auto"):
    """The highest output at each step."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), index])
    plant = draw_plant(family, rng)
    if log == "rich":
        data = open_loop_log(plant, rng)
    else:
        u = rng.uniform(-0.5, 0.5, (400, len(plant)))
        data = ddmpc.Trajectory(u, respond(plant, u) + NOISE_STD * rng.normal(size=u.shape))
    with warnings.catch_warnings(action="ignore"):
        noise_std = NOISE_STD if noise == "given" else None
        predictor = ddmpc.MinMSEPredictor(data, noise_std=noise_std, matrix=matrix)
        controller = StochasticMPC(predictor, u_bounds=(-3, 3), y_bounds=(None, 1))
    return closed_loop(plant, controller, 1.2, STEPS, rng)[0].max(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=FAMILIES)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--matrix", default="auto")
    parser.add_argument("--settings", type=int, nargs="*", default=range(len(SETTINGS)))
    arguments = parser.parse_args()
    settings = [SETTINGS[k] for k in arguments.settings]
    titles = (f"{log} log, noise {noise}" for log, noise in settings)
    print("| family |", " | ".join(titles), "|\n|---|" + "--:|" * len(settings))
    for family in arguments.families:
        cells = []
        for setting in settings:
            y = Parallel(-1)(
                delayed(trial)(family, *setting, index, arguments.seed, arguments.matrix)
                for index in range(arguments.runs)
            )
            inside = np.median(1 - np.array(y)[:, -20:]) / NOISE_STD
            cells.append(f"{np.mean(np.greater(y, 1), axis=0).max():.0%}, {inside:.1f}")
        print(f"| {family} |", " | ".join(cells), "|", flush=True)
    chance = binom.ppf(1 - 0.05 / STEPS, arguments.runs, 1 - LEVEL) / arguments.runs
    print(f"\nAt a true {1 - LEVEL:.0%}, chance allows {chance:.0%} at the worst step.")


if __name__ == "__main__":
    main()
