"""The automatic past and horizon, judged by the step response of the chained predictor.

Usage: python -m benchmarks.window_choice [--plants 20]
"""

import argparse
import warnings
from functools import partial

import numpy as np

import ddmpc
from benchmarks.plants import FAMILIES, draw_plant, open_loop_log, respond

STEPS = 200


def delayed(family, least, most, rng):
    """A plant of this family, with `least` to `most` samples of dead time in place of its own."""
    [[(numerator, denominator)]] = draw_plant(family, rng)
    delay = np.zeros(1 + rng.integers(least, most + 1))
    return [[(np.r_[delay, np.trim_zeros(numerator, "f")], denominator)]]


def stiff(_):
    poles = np.exp(-1 / np.array([2, 500]))
    return [[([0, np.prod(1 - poles)], np.poly(poles))]]


PLANTS = {name: partial(draw_plant, name) for name in (*FAMILIES, "coupled with dead times")} | {
    "dead time 40": partial(delayed, "dead time", 40, 40),
    "dead time 90": partial(delayed, "dead time", 90, 90),
    "slow, dead time 10 to 40": partial(delayed, "slow", 10, 40),
    "time constants 2 and 500": stiff,
}


def trial(draw, samples, rng):
    """The past, the horizon, and the relative error of the response to a step in every input."""
    plant = draw(rng)
    predictor = ddmpc.MinMSEPredictor(open_loop_log(plant, rng, samples))
    step, rest = np.ones((STEPS, len(plant))), np.zeros((predictor.past, len(plant)))
    truth = respond(plant, step)
    response = predictor.simulate(rest, rest, step) - predictor.simulate(rest, rest, 0 * step)
    error = np.linalg.norm(response - truth) / np.linalg.norm(truth)
    return predictor.past, predictor.horizon, error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=20)
    plants = parser.parse_args().plants
    warnings.simplefilter("ignore", ddmpc.DDMPCWarning)
    print("| plant | past | horizon | error: median, worst | from 200 samples |")
    print("|---" * 5 + "|")
    for name, draw in PLANTS.items():
        rng = np.random.default_rng(100)
        long, short = (np.array([trial(draw, n, rng) for _ in range(plants)]) for n in (1000, 200))
        window = (f"{length:.0f}" for length in np.median(long[:, :2], axis=0))
        errors = (f"{np.median(run[:, 2]):.1%}, {run[:, 2].max():.1%}" for run in (long, short))
        print("|", " | ".join([name, *window, *errors]), "|", flush=True)
