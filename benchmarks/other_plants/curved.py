"""Random, mildly nonlinear plants, each with a step that may go well beyond its log."""

import numpy as np

from benchmarks.other_plants.case import Case, delayed, sampled
from benchmarks.other_plants.equations import UNIT_STEP

KINDS = ("linear", "valve", "sensor", "bilinear", "unstable")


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
