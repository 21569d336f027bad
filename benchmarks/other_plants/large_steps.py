"""Whether the review foretells the overshoot of a large step on random, mildly nonlinear plants.

Each run that is told of it is repeated with the remedy, a ramp. docs/review.md gives the results.

Usage: python -m benchmarks.other_plants.large_steps [--runs 30] [--seed 0]
"""

import argparse

import numpy as np

from benchmarks.other_plants.case import Case, delayed, sampled
from benchmarks.other_plants.equations import UNIT_STEP
from benchmarks.other_plants.scores import CLOSE
from benchmarks.other_plants.trial import default_trial

KINDS = ("linear", "valve", "sensor", "bilinear", "unstable")
RAMP = 60  # samples; the plants settle in 20 to 100
COLUMNS = "plant, overshoot over 5%, foretold, false alarms, worst, worst missed, worst with a ramp"


def curved(kind, seed):
    """Two lags and a dead time, or an unstable pole.

    One gain changes by a factor of 0.7 to 2: over the step, or from rest to the valve's stop.
    """
    rng = np.random.default_rng([KINDS.index(kind), seed])
    slow, delay, amplitude = rng.uniform(5, 25), int(rng.integers(1, 6)), rng.uniform(0.3, 1)
    fast, bend = slow * rng.uniform(0.1, 0.5), np.log(2) * rng.uniform(-0.5, 1)
    settings = UNIT_STEP | {"amplitude": amplitude, "u_bounds": (-3, 3), "steps": 200}

    def curve(value, where):
        return np.expm1(bend * value) / bend if kind == where else value

    def derivative(x, u, w):
        if kind == "unstable":
            return [(curve(x[0], kind) + x[1]) / (2 * slow), (u[0] - x[1]) / 2]
        gain = np.exp(bend * x[0]) if kind == "bilinear" else 1
        return [(gain * x[1] - x[0]) / slow, (3 * curve(u[0] / 3, "valve") - x[1]) / max(fast, 1)]

    if kind == "unstable":
        delay, settings["feedback"] = 1, (3,)
    return Case(
        advance=delayed(sampled(derivative, 1, 1), delay),
        output=lambda x: curve(x[:1], "sensor"),
        guess=(np.zeros(2 + delay), [0]),
        hold=int(slow / 2),
        **settings,
    )


def is_foretold(trial):
    return any(finding.code == "limit.overshoot" for finding in trial.controller.review().findings)


def row(kind, seeds):
    runs = []
    for seed in seeds:
        trial = default_trial(case := curved(kind, seed), seed)
        told = is_foretold(trial)
        ramped = default_trial(case, seed, ramp=RAMP).overshoot if told else 0
        runs.append((trial.overshoot, told, ramped))
    overshoot, told, ramped = map(np.array, zip(*runs, strict=True))
    large = overshoot > CLOSE
    cells = (
        kind,
        f"{large.sum()} of {len(seeds)}",
        f"{np.sum(large & told)}",
        f"{np.sum(~large & told)}",
        *(f"{values.max(initial=0):.0%}" for values in (overshoot, overshoot[~told], ramped)),
    )
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    arguments = parser.parse_args()
    print(f"| {COLUMNS.replace(',', ' |')} |\n|" + "---|" * len(COLUMNS.split(",")))
    for kind in KINDS:
        print(row(kind, range(arguments.seed, arguments.seed + arguments.runs)), flush=True)


if __name__ == "__main__":
    main()
