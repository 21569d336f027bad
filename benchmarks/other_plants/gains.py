"""How often the review finds a gain with no sign, or inputs that fight, on random plants.

Usage: python -m benchmarks.other_plants.gains [--runs 20] [--seed 0]
"""

import argparse

import numpy as np

import ddmpc
from benchmarks.plants import FAMILIES, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import collect_warnings

# The factor on each path from an input (column) to an output (row).
PLANTS = {
    "one input": [[1]],
    "two heaters": [[1, 0.5]],
    "heater and cooler": [[1, -0.5]],
    "an input with no effect": [[1, 0]],
    "two outputs": [[1, 0.5], [-0.5, 1]],
    "two outputs with one steady state": [[1, 0.5], [1, 0.5]],
}
CODES = ("gain.sign", "gain.combination"), ("inputs.opposed",)


def findings(factors, seed):
    """Whether each of `CODES` is found, and anything else. The inputs run from 0 to 3."""
    rng = np.random.default_rng(seed)

    def path(factor):
        numerator, denominator = draw_plant(rng.choice(FAMILIES[:5]), rng)[0][0]
        return factor * numerator, denominator

    log = open_loop_log([[path(factor) for factor in row] for row in factors], rng)
    with collect_warnings():
        predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(log.u + 1.5, log.y))
        found = StochasticMPC(predictor, u_bounds=(0, 3)).review().findings
    table = np.reshape([each.code in codes for each in found for codes in CODES], (-1, len(CODES)))
    return *table.any(axis=0), not table.any(axis=1).all()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0, help="of the first run")
    arguments = parser.parse_args()
    seeds = range(arguments.seed, arguments.seed + arguments.runs)
    print("| plant | no sign | inputs fight | other findings |\n|---|---|---|---|")
    for name, factors in PLANTS.items():
        counts = np.sum([findings(factors, seed) for seed in seeds], axis=0)
        print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)


if __name__ == "__main__":
    main()
