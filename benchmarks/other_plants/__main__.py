"""The controller with no settings, against PI and LQG tuned on the true plant.

Each run has a log of its own, and then a step toward a reference that lies beyond an output limit.
Errors are medians over the runs, as shares of the step. docs/other-plants.md gives the method.

Usage: python -m benchmarks.other_plants [--runs 10] [--seed 0] [--nonlinear] [--fresh] [plant ...]
"""

import argparse

import numpy as np
from joblib import Parallel, delayed

import ddmpc
from benchmarks.other_plants import AWKWARD, FIRST, FRESH, PLANTS
from benchmarks.other_plants.packages import Missing
from benchmarks.other_plants.rivals import tuned
from benchmarks.other_plants.scores import passed
from benchmarks.other_plants.trial import default_trial, rival_trial

COLUMNS = (
    "plant, passed, settled, worst, rival, whole run, rival, most violations, "
    "silent failures, flagged passes"
)


def row(name, seeds, kind):
    """The plant's line of the table, and for each run whether it passed, warned, had a finding."""
    try:
        case = (PLANTS | FRESH)[name]()
    except Missing as command:
        return f"| {name} | skipped: `{command}` |", np.zeros((0, 3), bool)
    trials, rivals = [default_trial(case, seed, kind=kind) for seed in seeds], tuned(case)
    settled, whole = ([rival_trial(case, rival, seed) for seed in seeds] for rival in rivals)
    ours = [trial.scores for trial in trials]
    verdicts = np.array(
        [
            (passed(t.scores, rival), bool(t.warnings), bool(t.controller.review().findings))
            for t, rival in zip(trials, settled, strict=True)
        ]
    )
    good, warned, found = verdicts.T
    median, worst = np.median(ours, axis=0), np.max(ours, axis=0)
    cells = (
        name,
        f"{good.sum()} of {len(seeds)}",
        f"{median[0]:.1%}",
        f"{worst[0]:.1%}",
        f"{np.median(settled, axis=0)[0]:.1%} {rivals[0][0].__name__}",
        f"{median[1]:.1%}",
        f"{np.median(whole, axis=0)[1]:.1%} {rivals[1][0].__name__}",
        f"{worst[2]:.1%}",
        str(np.sum(~good & ~warned & ~found)),
        str(np.sum(good & found)),
    )
    return f"| {' | '.join(cells).replace('inf%', 'lost')} |", verdicts


def summary(label, verdicts):
    good, warned, found = np.vstack(verdicts).T
    return (
        f"{label}: {good.sum()} of {len(good)} pass, of which {np.sum(good & found)} have a "
        f"finding and {np.sum(good & warned)} a warning. Of the other {np.sum(~good)}, "
        f"{np.sum(~good & ~warned & ~found)} have neither."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", metavar="plant", help=", ".join(PLANTS))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    parser.add_argument("--workers", type=int, default=-1, help="by default one per core")
    parser.add_argument("--nonlinear", action="store_true", help="with NonlinearPredictor")
    parser.add_argument("--fresh", action="store_true", help=f"instead, {', '.join(FRESH)}")
    arguments = parser.parse_args()
    plants = FRESH if arguments.fresh else PLANTS
    if unknown := set(arguments.plants) - set(plants):
        parser.error(f"no plant {sorted(unknown)}; choose from {', '.join(plants)}")
    seeds = range(arguments.seed, arguments.seed + arguments.runs)
    print(f"| {COLUMNS.replace(',', ' |')} |\n|" + "---|" * len(COLUMNS.split(",")))
    names, verdicts = arguments.plants or plants, {}
    kind = ddmpc.NonlinearPredictor if arguments.nonlinear else ddmpc.MinMSEPredictor
    rows = Parallel(arguments.workers, return_as="generator")(
        delayed(row)(n, seeds, kind) for n in names
    )
    for name, (line, runs) in zip(names, rows, strict=True):
        verdicts[name] = runs
        print(line, flush=True)
    print()
    for label, group in {"First": FIRST, "Awkward": AWKWARD, "All": plants}.items():
        if runs := [verdicts[name] for name in names if name in group]:
            print(summary(label, runs))


if __name__ == "__main__":
    main()
