"""Which loops settle when the plant is no longer the one that was logged.

The plants have every combination of an integrator, a dead time, an inverse response and a
resonance. The controller has its defaults and |u| ≤ 3. The reference steps to 0.5, and a load of
0.3 reaches the input at sample 300. A loop has settled if, over the last 200 of 900 samples, the
RMS error of the noise-free output is within a tenth of the step and the input stays off its bounds.
A loop that has not may only be slow, so it is judged again on a run of 3000.

Usage: python -m benchmarks.wrong_model [--plants 2] [--seed 0] [--only "dead time"] [--pi]
"""

import argparse
import warnings
from itertools import combinations

import numpy as np
from joblib import Parallel, delayed

import ddmpc
from benchmarks.loads import PI, U_MAX
from benchmarks.plants import closed_loop, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC

TRAITS = ("integrator", "dead time", "inverse response", "ringing")
COMBINATIONS = [" + ".join(traits) for n in range(1, 5) for traits in combinations(TRAITS, n)]
CHANGES = {  # the factor on the gain, and the extra samples of delay
    "as logged": (1, 0),
    "gain halved": (0.5, 0),
    "gain +60%": (1.6, 0),
    "delay +2": (1, 2),
}
REFERENCE, LOAD, LENGTHS, TAIL = 0.5, 0.3, (900, 3000), 200


def plant_and_log(family, index, seed=0):
    rng = np.random.default_rng([seed, COMBINATIONS.index(family), index])
    plant = draw_plant(family, rng)
    return plant, open_loop_log(plant, rng)


def run(plant, controller, gain, delay, steps=LENGTHS[0]):
    """The noise-free outputs and the inputs, on the changed plant."""
    changed = [[(gain * np.r_[np.zeros(delay), b], a) for b, a in row] for row in plant]
    controller.reset()
    rng = np.random.default_rng(1)
    y, u, *_ = closed_loop(
        changed, controller, REFERENCE, steps, rng, lambda k, u: u + LOAD * (k >= 300)
    )
    return y, u


def verdict(plant, controller, gain, delay):
    """Whether it settles, the tail's RMS error over the step, and its share of saturated inputs."""
    for steps in LENGTHS:
        try:
            y, u = (signal[-TAIL:] for signal in run(plant, controller, gain, delay, steps))
        except ddmpc.ControlError:
            return False, np.inf, np.nan
        error = np.sqrt(np.mean((y / REFERENCE - 1) ** 2))
        saturated = np.mean(np.abs(u) > 0.999 * U_MAX)
        if error <= 0.1 and not saturated:
            return True, error, saturated
    return False, error, saturated


def trial(family, index, seed=0, pi=False):
    """The verdict for each change, on one plant."""
    plant, log = plant_and_log(family, index, seed)
    with warnings.catch_warnings(action="ignore"):
        controller = (
            PI(plant) if pi else StochasticMPC(ddmpc.MinMSEPredictor(log), u_bounds=(-U_MAX, U_MAX))
        )
    return [verdict(plant, controller, *change) for change in CHANGES.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=2, help="of each family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the families whose name holds this")
    parser.add_argument("--pi", action="store_true", help="a PI loop tuned on the logged plant")
    arguments = parser.parse_args()
    families = [family for family in COMBINATIONS if arguments.only in family]
    if not families:
        parser.error(f"no family's name holds {arguments.only!r}; choose from {COMBINATIONS}")
    print("| family | plants |", " | ".join(CHANGES), "|\n|---|" + "--:|" * (1 + len(CHANGES)))
    form, counts, unsettled = "| {} |" + " {} |" * (1 + len(CHANGES)), [], []
    for family in families:
        jobs = (
            delayed(trial)(family, index, arguments.seed, arguments.pi)
            for index in range(arguments.plants)
        )
        settled, error, saturated = np.moveaxis(Parallel(-1)(jobs), -1, 0)
        counts.append([arguments.plants, *np.count_nonzero(settled, axis=0)])
        print(form.format(family, *counts[-1]), flush=True)
        unsettled += [
            f"- {family}, plant {i}, {list(CHANGES)[j]}: an error of {error[i, j]:.0%} of the "
            f"step, and on a bound in {saturated[i, j]:.0%} of samples"
            for i, j in np.argwhere(settled == 0)
        ]
    print(form.format("all", *np.sum(counts, axis=0)))
    print(f"\n{len(unsettled)} loops do not settle.", *unsettled, sep="\n")


if __name__ == "__main__":
    main()
