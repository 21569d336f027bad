"""Loads against a PI loop, a wrong model, and riding a limit, on random process plants.

The controller has its defaults and |u| ≤ 3. docs/closed-loop-results.md gives the three methods.

Usage: python -m benchmarks.loads [--plants 6] [--seed 0]
"""

import argparse
import warnings
from itertools import product
from types import SimpleNamespace

import numpy as np
from joblib import Parallel, delayed
from scipy.stats import gmean

import ddmpc
from benchmarks.plants import FAMILIES, NOISE_STD, closed_loop, draw_plant, open_loop_log
from ddmpc.controllers import StochasticMPC

LOADS = ("input step", "output step", "input ramp")
WRONG = ("gain halved", "gain +60%", "delay +2")
RIDING = ("distance", "violations", "moves")
PEAK, U_MAX = 1.6, 3
_Z = np.exp(1j * np.geomspace(1e-4, np.pi, 600))


class PI:
    """One loop for each output, with the largest integral gain that the sensitivity peak allows.

    It is tuned on the true plant. Coupled loops are tuned one by one and then detuned together.
    """

    last_step = SimpleNamespace(status="optimal")

    def __init__(self, plant):
        def at(g):
            return np.polyval(g[0][::-1], 1 / _Z) / np.polyval(g[1][::-1], 1 / _Z)

        response = np.array([[at(g) for g in row] for row in plant]).transpose(2, 0, 1)
        self._pairs = np.abs(response[0]).argmax(axis=1)
        response = response[..., self._pairs]
        wide = np.r_[0, np.geomspace(1e-2, 1e2, 60)], np.geomspace(1e-4, 10, 150)
        self._gains = np.hstack(
            [
                _best(response[:, i, i, None, None], np.ones((2, 1)), *wide)
                for i in range(len(plant))
            ]
        )
        if len(plant) > 1:
            self._gains = _best(response, self._gains, *[np.geomspace(0.2, 1.5, 25)] * 2)
        self.reset()

    def reset(self):
        self._integral = np.zeros(len(self._pairs))

    def act(self, y, reference):
        u, (proportional, integral) = np.zeros(len(y)), self._gains * (reference - y)
        self._integral = np.clip(self._integral + integral, -U_MAX, U_MAX)
        u[self._pairs] = np.clip(proportional + self._integral, -U_MAX, U_MAX)
        return u


def _best(response, gains, proportional, integral):
    """The multiples of `gains` with the most integral action, of those that are stable enough."""
    for i, p in product(integral[::-1], proportional):
        law = p * gains[0] + i * gains[1] / (1 - 1 / _Z[:, None])
        difference = np.eye(len(law.T)) + response * law[:, None]
        single = len(law.T) == 1
        least = np.abs(difference) if single else np.linalg.svd(difference, compute_uv=False)
        if least.min() >= 1 / PEAK:
            # Nyquist's criterion: the phase regains a quarter turn for each integrator.
            phase = np.unwrap(np.angle(np.linalg.det(difference)))
            if phase[-1] - phase[0] > 0:
                return gains * [[p], [i]]
    raise ValueError("no PI loop meets the peak")


def summed_error(plant, controller, steps, start, at_input, at_output=0.0, gain=1.0):
    """Of the noise-free outputs from `start` on, about a reference of 0.5."""
    controller.reset()
    offsets = np.broadcast_to(at_output, steps)

    class Offset:
        last_step, k = property(lambda _: controller.last_step), -1

        def act(self, y, reference):
            self.k += 1
            return controller.act(y + offsets[self.k], reference)

    rng = np.random.default_rng(1)
    y = closed_loop(plant, Offset(), 0.5, steps, rng, lambda k, u: gain * (u + at_input[k]))[0]
    return np.abs(y + offsets[:, None] - 0.5)[start:].sum()


def load_errors(plant, controller):
    k = np.arange(700) - 400
    loads = (0.4 * (k >= 0), 0.0), (0 * k, 0.25 * (k >= 0)), (0.4 * np.clip(k / 60, 0, 1), 0.0)
    return np.array([summed_error(plant, controller, 700, 400, *load) for load in loads])


def wrong_model_errors(plant, controller):
    late = [[(np.r_[0, 0, b], a) for b, a in row] for row in plant]
    load, cases = 0.3 * (np.arange(600) >= 300), ((plant, 0.5), (plant, 1.6), (late, 1.0))
    return np.array([summed_error(g, controller, 600, 0, load, gain=gain) for g, gain in cases])


def riding(plant, controller):
    """The distance from y ≤ 1 in sensor deviations, the violations, and the moves over usual."""
    controller.y_bounds, runs = (None, 1), []
    for reference in (1.2, 0.5):
        controller.reset()
        y, u, *_ = closed_loop(plant, controller, reference, 900, np.random.default_rng(2))
        runs.append((y[300:], np.diff(u[300:], axis=0).std()))
    (y, on), (_, off) = runs
    return (1 - y.mean()) / NOISE_STD, (y > 1).any(axis=1).mean(), on / off


def trial(family, index, seed=0):
    """Rows for the loads, the wrong models and riding a limit, on one plant."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), index])
    plant = draw_plant(family, rng)
    with warnings.catch_warnings(action="ignore"):
        predictor = ddmpc.MinMSEPredictor(open_loop_log(plant, rng))
        controller = StochasticMPC(predictor, u_bounds=(-U_MAX, U_MAX))
    loads = load_errors(plant, controller) / load_errors(plant, PI(plant))
    return loads, wrong_model_errors(plant, controller), riding(plant, controller)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    columns = LOADS + WRONG + RIDING
    print("| family |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    form, rows = "| {} |" + " {:.2f} |" * 3 + " {:.1f} |" * 3 + " {:.2f} | {:.1%} | {:.1f} |", []
    for family in FAMILIES:
        jobs = (delayed(trial)(family, index, arguments.seed) for index in range(arguments.plants))
        loads, wrong, ride = np.swapaxes(Parallel(-1)(jobs), 0, 1)
        rows.append([*gmean(loads), *gmean(wrong), *ride.mean(axis=0)])
        print(form.format(family, *rows[-1]), flush=True)
    table = np.array(rows)
    print(form.format("mean", *gmean(table[:, :6]), *table[:, 6:].mean(axis=0)))
    print(f"\nLoads: {gmean(table[:, :3], None):.2f} of the PI loop's error, on average.")


if __name__ == "__main__":
    main()
