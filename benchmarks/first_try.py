"""Does the controller work at the first try, on plants that it was not tuned on?

Each plant gives a log of 1000 samples, and is then controlled for 400 steps with |u| ≤ 2 and y ≤ 1.
Every other plant has its reference beyond the limit, at 1.2, and the rest at 0.7. A plant passes if
its last 50 outputs are within 0.1, in root mean square, of the reference or the limit in front of
it, and the limit is crossed in at most 5% of steps.

Usage: python -m benchmarks.first_try [--plants 30] [--seed 0]
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed

import ddmpc
from benchmarks.plants import FAMILIES, MIXTURES, closed_loop, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC

SETTINGS = {
    "no settings": ({}, {}),
    "horizon 10": ({"horizon": 10}, {}),
    "horizon 10, Q=1, R=0.001": ({"horizon": 10}, {"Q": 1, "R": 1e-3}),
    "the same, terminal=None": ({"horizon": 10}, {"Q": 1, "R": 1e-3, "terminal": None}),
}


def trial(family, setting, index, seed=0, log=open_loop_log):
    """The error at the end, the share of violations, and the warnings, for one plant."""
    rng = np.random.default_rng([seed, (FAMILIES + MIXTURES).index(family), index])
    plant, reference = draw_plant(family, rng), (1.2, 0.7)[index % 2]
    window, options = SETTINGS[setting]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        predictor = ddmpc.MinMSEPredictor(log(plant, rng), **window)
        controller = StochasticMPC(predictor, u_bounds=(-2, 2), y_bounds=(None, 1), **options)
    y, _, _, said = closed_loop(plant, controller, reference, 400, rng)
    error = np.sqrt(np.mean((y[-50:] - min(reference, 1)) ** 2, axis=0)).max()
    return error, (y > 1).any(axis=1).mean(), [str(w.message) for w in caught] + said


def passed(result):
    return result[0] <= 0.1 and result[1] <= 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print("| family |", " | ".join(SETTINGS), "|\n|---|" + "---|" * len(SETTINGS))
    everything = {setting: [] for setting in SETTINGS}
    for family in FAMILIES + MIXTURES:
        cells = []
        for setting, all_results in everything.items():
            results = Parallel(-1)(
                delayed(trial)(family, setting, index, arguments.seed)
                for index in range(arguments.plants)
            )
            all_results += results
            cells.append(str(sum(map(passed, results))))
        print(f"| {family} |", " | ".join(cells), "|", flush=True)
    for label, counts in {
        "passed": passed,
        "lost (error above 0.5)": lambda r: r[0] > 0.5,
        "lost without a warning": lambda r: r[0] > 0.5 and not r[2],
        "passed, but warned": lambda r: passed(r) and bool(r[2]),
    }.items():
        shares = (np.mean([counts(r) for r in results]) for results in everything.values())
        print(f"| {label} |", " | ".join(f"{share:.1%}" for share in shares), "|")


if __name__ == "__main__":
    main()
