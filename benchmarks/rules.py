"""What each deciding constant of the step earns: it is switched off, and the same loops run again.

The loops ride a limit on five linear plants and a curved valve, the last with both predictors. The
table has the situation that suffers most in each of three scores, and by how much. The monitor's
constants are judged by benchmarks/faults.py.

Usage: python -m benchmarks.rules [NAME ...]
"""

import sys
import warnings
from dataclasses import replace
from math import inf
from unittest import mock

import numpy as np

import ddmpc
from benchmarks.faults import Run, simulate
from benchmarks.plants import NOISE_STD, draw_plant, open_loop_log, respond
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.step import actuators, estimate, margins, sensors

STEPS, FAMILIES = 500, ("lag", "dead time", "ringing", "integrator", "coupled")
# Each constant, with its module and the value at which it does nothing.
OFF = {
    "GATE": (estimate, inf),
    "LARGEST_DRIFT": (estimate, inf),
    "BLIND": (estimate, 0.0),
    "FADING": (sensors, 0.0),
    "RATE": (margins, 0.0),
    "GRACE": (margins, 0.0),
    "AWAY": (margins, inf),
    "ORDINARY": (margins, 1.0),
    "NOISY": (margins, 1.0),
    "LEAST_OWN": (margins, 1e-6),
    "EXPLAINED": (margins, inf),
    "CREDIT": (margins, 1.0),
    "LASTING": (margins, 0.0),
    "PLAY": (actuators, 0.0),
    "EXACT": (actuators, 1),
}


def glitches(k, y, last, rng):
    return y + 5 if k % 97 == 50 else y * np.nan if k % 60 > 52 else y


def held_for_a_while(k, u, last):
    return last if 200 < k < 260 else u


SITUATIONS = {
    "calm": Run(),
    "load steps": Run(load=lambda k, _: 0.4 * (k // 125 % 2)),
    "drift": Run(load=lambda k, _: 0.3 * np.sin(k / 40)),
    "rough": Run(load=lambda k, rng: rng.normal(0, 0.4) * (100 < k < 350)),
    "noisy sensor": Run(sensor=lambda k, y, _, rng: y + rng.normal(0, 0.05, len(y))),
    "wrong gain": Run(reference=lambda k: 1.2 - (k // 100 % 2), actuator=lambda k, u, _: 1.4 * u),
    "overpowered": Run(load=lambda k, _: 4.5 * (150 < k < 200)),
    "impossible limit": Run(
        y_bounds=(None, -0.5),
        reference=lambda k: 0.0,
        u_bounds=(-3, 3),
        load=lambda k, _: 2.7 * (k < 200),
    ),
    "glitches": Run(sensor=glitches, load=lambda k, _: 0.3 * (k // 175 % 2)),
    "coarse valve": Run(actuator=lambda k, u, _: np.round(u + 0.03, 1), reported=True),
    "valve reads high": Run(actuator=lambda k, u, _: u + 0.06, reported=True),
    "sticky valve": Run(
        actuator=lambda k, u, last: np.where(abs(u - last) < 0.008, last, u), reported=True
    ),
    "stepped valve": Run(actuator=lambda k, u, _: np.round(u, 1), reported=True),
    "violent load": Run(load=lambda k, _: 2 * np.sin(k / 3) * (100 < k < 300)),
    "manual": Run(actuator=held_for_a_while, load=lambda k, _: -0.3 * (k > 210), reported=True),
}


def valve(u):
    """An equal-percentage one, whose gain grows fourfold across the log."""
    return 2 * np.expm1(u / 2)


def loops():
    """Each plant with its controller, and the situations that it meets."""
    for seed, family in enumerate(FAMILIES):
        plant = draw_plant(family, rng := np.random.default_rng(seed))
        yield plant, StochasticMPC(ddmpc.MinMSEPredictor(open_loop_log(plant, rng))), SITUATIONS
    plant, u = draw_plant("lag", rng), rng.uniform(-1.5, 1.5, (100, 1)).repeat(10, axis=0)
    log = ddmpc.Trajectory(u, respond(plant, valve(u)) + NOISE_STD * rng.normal(size=u.shape))
    for kind in (ddmpc.MinMSEPredictor, ddmpc.NonlinearPredictor):
        curved = {
            f"valve, {kind.__name__}, {name}": replace(run, actuator=lambda k, u, _: valve(u))
            for name, run in (("load steps", SITUATIONS["load steps"]), ("far", FAR))
        }
        yield plant, StochasticMPC(kind(log)), curved


FAR = Run(reference=lambda k: 3.5, y_bounds=(None, 3.0))


def scores(cases):
    """By situation: the mean distance from the best output, the share over the limit, and the peak.

    The first and the last are means of logarithms over the plants.
    """
    found = {}
    for plant, controller, situations in cases:
        for name, run in situations.items():
            if run.y_bounds[1] is None:
                wanted = run.reference if name == "wrong gain" else lambda k: 1.2
                run = replace(run, reference=wanted, y_bounds=(None, 1.0))
            errors, _ = simulate(plant, controller, run, STEPS, np.random.default_rng(0))
            references, limit = np.c_[[run.reference(k) for k in range(STEPS)]], run.y_bounds[1]
            y, best = (errors + references)[50:], np.minimum(references, limit)[50:]
            peak = max(y.max() - limit, NOISE_STD)
            row = np.log(np.abs(y - best).mean()), (y > limit).mean(), np.log(peak)
            found.setdefault(name, []).append(row)
    return {name: np.mean(rows, axis=0) for name, rows in found.items()}


def main():
    warnings.simplefilter("ignore")
    cases = list(loops())
    usual = scores(cases)
    print("| off | distance | over the limit | peak | best change of distance |")
    print("|---" * 5 + "|")
    for name in sys.argv[1:] or OFF:
        with mock.patch.object(OFF[name][0], name, OFF[name][1]):
            changes = np.array([*scores(cases).values()]) - [*usual.values()]
        changes[:, ::2] = np.expm1(changes[:, ::2])
        places = [*zip(changes.argmax(axis=0), range(3), strict=True), (changes[:, 0].argmin(), 0)]
        cells = [f"{changes[i, j]:+.1%} {list(usual)[i]}" for i, j in places]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
