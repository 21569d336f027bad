"""A first-order oven with its controller, for tests that drive one by hand."""

from functools import cache

import numpy as np
from scipy.signal import lfilter

import ddmpc
from ddmpc import Trajectory
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import collect_warnings


@cache
def oven(seed=0):
    """y⁺ = 0.9 y + 0.1 u, logged about 50."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(20, 80, 80).repeat(6)
    y = 50 + lfilter([0, 0.1], [1, -0.9], u - 50) + rng.normal(0, 0.05, len(u))
    return ddmpc.MinMSEPredictor(Trajectory(u, y), 4, 10)


def make(**options):
    return StochasticMPC(oven(), **{"u_bounds": (0, 100)} | options)


def drive(controller, steps, reference=None, valve=None, y=50.0, **first):
    """The commands and the outputs. A `valve` is a function of the command, and is read back."""
    rng, commands, outputs = np.random.default_rng(1), [], []
    for k in range(steps):
        with collect_warnings():
            (u,) = controller.act(y + rng.normal(0, 0.05), reference, **(first if not k else {}))
        commands.append(u)
        if valve:
            controller.report_applied(u := valve(u))
        outputs.append(y := 0.9 * y + 0.1 * u)
    return np.array(commands), np.array(outputs)


def at_rest(u, y):
    return Trajectory(np.asarray(u, float), np.full(len(u), float(y)))
