"""What `adapt=Adaptation()` costs or gains, on random process plants that change or do not.

The reference steps every 60 samples, or stands still while a load drifts. A change comes at step
100. Each cell is the squared error from step 300 on, over that of the controller without `adapt`.

Usage: python -m benchmarks.adaptation [--plants 2] [--seed 0]
"""

import argparse
import copy
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

import ddmpc
from benchmarks.faults import Run, simulate, stepping
from benchmarks.plants import FAMILIES, draw_plant, open_loop_log
from ddmpc.controllers import Adaptation, StochasticMPC

STEPS, SCORED = 700, slice(300, None)
CASES = {
    "unchanged": Run(reference=stepping),
    "drifting load": Run(load=lambda k, _: max(k - 100, 0) / 400),
    "gain doubled": Run(reference=stepping, actuator=lambda k, u, _: u * (1 + (k >= 100))),
}


def trial(family, index, seed=0, cases=CASES):
    """The ratio for each case, on one plant."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), index])
    plant = draw_plant(family, rng)

    def cost(run, adapt):
        controller = StochasticMPC(copy.copy(predictor), adapt=adapt)
        errors, _ = simulate(plant, controller, run, STEPS, np.random.default_rng(index))
        return np.sum(errors[SCORED] ** 2)

    with warnings.catch_warnings(action="ignore"):
        predictor = ddmpc.MinMSEPredictor(open_loop_log(plant, rng, 500))
        return [cost(run, Adaptation()) / cost(run, None) for run in cases.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| family |", " | ".join(CASES), "|\n|---|" + "--:|" * len(CASES))
    for family in FAMILIES:
        jobs = (delayed(trial)(family, index, arguments.seed) for index in range(arguments.plants))
        cells = (f"{ratio:.2f}" for ratio in gmean(Parallel(-1)(jobs)))
        print(f"| {family} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
