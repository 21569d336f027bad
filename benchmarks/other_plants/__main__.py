"""The controller with no settings, against PI and LQG tuned on the true plant.

Each run has a log of its own, and then a step toward a reference that lies beyond an output limit.
Errors are medians over the runs, as shares of the step. docs/other-plants.md gives the method.

Usage: python -m benchmarks.other_plants [--runs 10] [--seed 0] [plant ...]
"""

import argparse

import numpy as np
from joblib import Parallel, delayed

from benchmarks.other_plants import PLANTS
from benchmarks.other_plants.packages import Missing
from benchmarks.other_plants.rivals import tuned
from benchmarks.other_plants.scores import passed
from benchmarks.other_plants.trial import default_trial, rival_trial

COLUMNS = "plant, passed, settled, worst, rival, whole run, rival, most violations, warned"


def row(name, seeds):
    try:
        case = PLANTS[name]()
    except Missing as command:
        return f"| {name} | skipped: `{command}` |"
    ours, said = zip(*(default_trial(case, seed) for seed in seeds), strict=True)
    rivals = tuned(case)
    settled, whole = ([rival_trial(case, rival, seed) for seed in seeds] for rival in rivals)
    median, worst = np.median(ours, axis=0), np.max(ours, axis=0)
    cells = (
        name,
        f"{sum(map(passed, ours, settled))} of {len(seeds)}",
        f"{median[0]:.1%}",
        f"{worst[0]:.1%}",
        f"{np.median(settled, axis=0)[0]:.1%} {rivals[0][0].__name__}",
        f"{median[1]:.1%}",
        f"{np.median(whole, axis=0)[1]:.1%} {rivals[1][0].__name__}",
        f"{worst[2]:.1%}",
        str(sum(map(bool, said))),
    )
    return f"| {' | '.join(cells).replace('inf%', 'lost')} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", metavar="plant", help=", ".join(PLANTS))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    arguments = parser.parse_args()
    if unknown := set(arguments.plants) - set(PLANTS):
        parser.error(f"no plant {sorted(unknown)}; choose from {', '.join(PLANTS)}")
    seeds = range(arguments.seed, arguments.seed + arguments.runs)
    print(f"| {COLUMNS.replace(',', ' |')} |\n|" + "---|" * len(COLUMNS.split(",")))
    jobs = (delayed(row)(name, seeds) for name in arguments.plants or PLANTS)
    for line in Parallel(-1, return_as="generator")(jobs):
        print(line, flush=True)


if __name__ == "__main__":
    main()
