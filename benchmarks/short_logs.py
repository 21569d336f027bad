"""Control from the logs that people have, beside control from a rich log of the same plant.

A short log has 240 samples under a drift: four moves of each input, of 0.2 to 0.6, or a PRBS of
±0.3 that is held for 6. The score is the summed absolute error over steps to 0.5, beyond a limit
of 1, and to 0.2, over that of a controller which is built from the usual log of 1000 samples.

Usage: python -m benchmarks.short_logs [--plants 6] [--seed 0] [--drift 1]
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.signal import lfilter
from scipy.stats import gmean

import ddmpc
from benchmarks.plants import FAMILIES, NOISE_STD, Simulator, draw_plant, open_loop_log, respond
from ddmpc.controllers import StochasticMPC

KINDS, SAMPLES = ("four moves", "PRBS"), 240
REFERENCES = np.repeat([0.5, 1.2, 0.2], 150)


def short_log(plant, kind, rng, size):
    """The drift has a memory of 100 samples, and `size` times the sensor's standard deviation."""
    inputs = len(plant[0])
    if kind == "PRBS":
        u = 0.3 * rng.choice([-1.0, 1.0], (SAMPLES // 6, inputs)).repeat(6, axis=0)
    else:
        times = ((np.arange(4) + rng.uniform(0.2, 0.8, (inputs, 4))) * SAMPLES / 4.5).astype(int)
        moves = rng.uniform(0.2, 0.6, (inputs, 4)) * (-1) ** np.arange(4)
        u = np.sum((np.arange(SAMPLES)[:, None, None] >= times) * moves, axis=2)
    drift, noise = NOISE_STD * rng.normal(size=(2, SAMPLES, len(plant)))
    drift = lfilter([size * np.sqrt(1 - 0.99**2)], [1, -0.99], drift, 0)
    return ddmpc.Trajectory(u, respond(plant, u) + noise + drift)


def summed_error(plant, log):
    """Also the share of steps over the limit. A log that is refused scores as doing nothing."""
    simulator, rng, outputs = Simulator(plant, len(REFERENCES)), np.random.default_rng(1), []
    with warnings.catch_warnings(action="ignore"):
        try:
            predictor = ddmpc.MinMSEPredictor(log)
            controller = StochasticMPC(predictor, u_bounds=(-3, 3), y_bounds=(None, 1))
            for reference in REFERENCES:
                outputs.append(simulator.y)
                reading = simulator.y + NOISE_STD * rng.normal(size=len(plant))
                simulator.step(controller.act(reading, reference))
        except ddmpc.DDMPCError:
            outputs = np.zeros((len(REFERENCES), len(plant)))
    errors = outputs - np.minimum(REFERENCES, 1)[:, None]
    return np.abs(errors).sum(), np.mean(np.max(outputs, axis=1) > 1)


def trial(family, index, seed=0, drift=1.0):
    """For each kind of short log, its error over the rich log's, and its violations."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), index])
    plant = draw_plant(family, rng)
    rich = summed_error(plant, open_loop_log(plant, rng))[0]
    return np.array([summed_error(plant, short_log(plant, k, rng, drift)) for k in KINDS]) / [
        rich,
        1,
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--drift", type=float, default=1.0, help="in sensor deviations")
    arguments = parser.parse_args()
    print("The error over that from a rich log, and the share of steps over the limit\n")
    print("| family |", " | ".join(KINDS), "|\n|---|" + "--:|" * len(KINDS))
    everything = []
    for family in FAMILIES:
        jobs = (
            delayed(trial)(family, index, arguments.seed, arguments.drift)
            for index in range(arguments.plants)
        )
        everything += (results := Parallel(-1)(jobs))
        ratios, over = np.transpose(results, (2, 1, 0))
        cells = (f"{gmean(a):.2f}, {b.mean():.1%}" for a, b in zip(ratios, over, strict=True))
        print(f"| {family} |", " | ".join(cells), "|", flush=True)
    ratios, over = np.transpose(everything, (2, 1, 0))
    print(f"\nGeometric mean {gmean(ratios, None):.2f}, worst {ratios.max():.1f}.", end=" ")
    print(f"Over the limit in {over.mean():.1%} of steps, and in the worst run {over.max():.0%}.")


if __name__ == "__main__":
    main()
