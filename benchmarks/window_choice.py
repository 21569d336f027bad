"""The automatic past and horizon, judged by the step response of the chained predictor."""

import argparse
import warnings

import numpy as np
import scipy.signal

import ddmpc

STEPS, NOISE = 200, 0.02


def path(numerator, denominator, dead_time=0):
    """A transfer function in s, sampled at 1, as a function from input to output."""
    b, a, _ = scipy.signal.cont2discrete((numerator, denominator), 1)
    return lambda u: scipy.signal.lfilter(np.r_[np.zeros(int(dead_time)), b[0]], a, u)


def lags(a, b=0):
    return np.polymul([a, 1], [b, 1])


def ringing(frequency, damping):
    return path(frequency**2, [1, 2 * damping * frequency, frequency**2])


def coupled(size, draw, dead_time):
    def entry(own):
        gain, lag = (1, draw(4, 10)) if own else (draw(0.3, 0.8), draw(12, 30))
        return path(gain, lags(lag), draw(0, dead_time))

    return [[entry(i == j) for j in range(size)] for i in range(size)]


FAMILIES = {
    "two lags": lambda draw: [[path(1, lags(draw(5, 30), draw(1, 5)))]],
    "slow": lambda draw: [[path(1, lags(draw(60, 150), draw(2, 10)))]],
    "inverse response": lambda draw: [[path([-draw(4, 15), 1], lags(draw(8, 20), draw(3, 8)))]],
    "ringing": lambda draw: [[ringing(draw(0.1, 0.6), draw(0.03, 0.15))]],
    "integrator": lambda draw: [[path(draw(0.02, 0.1), [draw(1, 8), 1, 0])]],
    "dead time 5 to 15": lambda draw: [[path(1, lags(draw(5, 20)), draw(5, 16))]],
    "dead time 40": lambda draw: [[path(1, lags(draw(5, 20)), 40)]],
    "dead time 90": lambda draw: [[path(1, lags(draw(5, 20)), 90)]],
    "slow, dead time 10 to 40": lambda draw: [[path(1, lags(draw(60, 150), 5), draw(10, 41))]],
    "time constants 2 and 500": lambda _: [[path(1, lags(2, 500))]],
    "2x2": lambda draw: coupled(2, draw, 0),
    "3x3, dead times up to 12": lambda draw: coupled(3, draw, 13),
}


def respond(plant, u):
    return np.column_stack([sum(g(v) for g, v in zip(row, u.T, strict=True)) for row in plant])


def trial(family, samples, rng):
    """The past, the horizon, and the relative error of the response to a step in every input."""
    plant = family(rng.uniform)
    u = rng.uniform(-1.5, 1.5, (samples // 5, len(plant))).repeat(5, axis=0)
    log = ddmpc.Trajectory(u, respond(plant, u) + NOISE * rng.normal(size=u.shape))
    predictor, step = ddmpc.MinMSEPredictor(log), np.ones((STEPS, len(plant)))
    rest, truth = np.zeros((predictor.past, len(plant))), respond(plant, step)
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
    for name, family in FAMILIES.items():
        rng = np.random.default_rng(100)
        long, short = (
            np.array([trial(family, n, rng) for _ in range(plants)]) for n in (1000, 200)
        )
        window = (f"{length:.0f}" for length in np.median(long[:, :2], axis=0))
        errors = (f"{np.median(run[:, 2]):.1%}, {run[:, 2].max():.0%}" for run in (long, short))
        print("", name, *window, *errors, "", sep=" | ")
