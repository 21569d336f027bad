"""Do the limits hold at the rate asked, when the plant does what its log never showed?

Each plant rides the limit y ≤ 1, with |u| ≤ 3, a reference of 1.2 and horizon 30. A change acts at
the input from step 200, and steps 300 to 1200 are scored. The need is the back-off at which the
measured output would cross as often as the level allows: its standard deviation times the normal
quantile. That deviation is taken from the same run without margin feedback, so that a back-off
which swings does not pass for a needed one.

Usage: python -m benchmarks.limits [--plants 6] [--confidence 0.95] [--weights]
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter
from scipy.stats import norm

import ddmpc
from benchmarks.plants import FAMILIES, NOISE_STD, closed_loop, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC

CHANGES = ("none", "load", "gain", "white noise", "drift", "process noise throughout")
STEPS, ONSET, SCORED = 1200, 200, slice(300, None)


def trial(family, change, index, confidence=0.95, seed=0, **options):
    """The share of violations, the back-off over the need, the share of plans not optimal, and the
    warnings, for one plant."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), index])
    plant, throughout = draw_plant(family, rng), change == "process noise throughout"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        log = open_loop_log(plant, rng, process_std=0.4 * throughout)
        predictor = ddmpc.MinMSEPredictor(log, horizon=30)
        limits = {"u_bounds": (-3, 3), "y_bounds": (None, 1), "confidence": confidence}
        controller = StochasticMPC(predictor, **limits, **options)
        plain = StochasticMPC(predictor, **limits, **options, margin_feedback=False)
    noise = rng.normal(size=(STEPS, len(plant)))
    noise[: 0 if throughout else ONSET] = 0
    added = {
        "load": 0.3 * (noise != 0),
        "white noise": 0.4 * noise,
        "process noise throughout": 0.4 * noise,
        "drift": lfilter([0.05], [1, -0.99], noise, axis=0),
    }.get(change, 0 * noise)

    def acting(k, u):
        return (1.3 if change == "gain" and k >= ONSET else 1) * u + added[k]

    y, _, statuses, said = closed_loop(plant, controller, 1.2, STEPS, rng, acting)
    y, steady = y[SCORED], closed_loop(plant, plain, 1.2, STEPS, rng, acting)[0][SCORED]
    need = norm.ppf(1 - (1 - confidence) / len(plant)) * np.sqrt(steady.var(axis=0) + NOISE_STD**2)
    return (
        (y > 1).any(axis=1).mean(),
        np.mean((1 - y.mean(axis=0)) / need),
        np.mean(statuses[SCORED] != "optimal"),
        len(caught) + len(said),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--confidence", type=float, default=0.95)
    parser.add_argument("--weights", action="store_true", help="give Q=1 and R=0.001")
    arguments = parser.parse_args()
    options = {"Q": 1, "R": 1e-3} if arguments.weights else {}
    print(
        "Means over the plants: violations, back-off over the need, plans not optimal, warnings\n"
    )
    print("| family |", " | ".join(CHANGES), "|\n|---|" + "---|" * len(CHANGES))
    everything = []
    for family in FAMILIES:
        results = Parallel(-1)(
            delayed(trial)(family, change, index, arguments.confidence, arguments.seed, **options)
            for change in CHANGES
            for index in range(arguments.plants)
        )
        everything += results
        means = np.reshape(results, (len(CHANGES), -1, 4)).mean(axis=1)
        cells = ("{:.1%}, {:.2f}, {:.0%}, {:.1f}".format(*row) for row in means)
        print(f"| {family} |", " | ".join(cells), "|", flush=True)
    print("\nThe worst single run: {:.1%}, {:.2f}, {:.0%}, {:.0f}".format(*np.max(everything, 0)))


if __name__ == "__main__":
    main()
