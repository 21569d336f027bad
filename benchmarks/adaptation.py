"""What `adapt=Adaptation()` costs or gains, on random process plants that change or do not.

The reference steps every 60 samples, or stands still while a load drifts. A change comes at step
100. Each cell is the controller's own cost, of errors and moves, from step 300 on, over that of
the controller without `adapt`.

Usage: python -m benchmarks.adaptation [--plants 2] [--seed 0]
"""

import argparse
import copy
import warnings
from dataclasses import replace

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
        inputs = []

        def actuator(k, u, last):
            inputs.append(u)
            return run.actuator(k, u, last)

        recorded, noise = replace(run, actuator=actuator), np.random.default_rng(index)
        errors = simulate(plant, controller, recorded, STEPS, noise)[0][SCORED]
        moves = np.diff(inputs[SCORED], axis=0)
        return np.sum(errors @ controller.Q * errors) + np.sum(moves @ controller.R_move * moves)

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
