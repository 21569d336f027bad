"""Nonlinear plants, each logged over a wide range. The method was developed on `SEEN` alone."""

from dataclasses import replace

import numpy as np

import ddmpc
from benchmarks.other_plants import equations
from benchmarks.other_plants.case import Case, Rig, sampled

SAMPLES, NOISE = 1500, 0.01  # the second of each output's standard deviation in the log


def plant(advance, guess, start, u_bounds, hold, output=lambda x: x[:1], **more):
    """A `Case` whose log spans its bounds. Stairs take the place of its step."""
    low, high = np.array(u_bounds, float)
    step = {"reference": 1.1 * np.array(start), "limit": 1.1 * start[0], "noise_std": 0}
    more = {"amplitude": (high - low) / 2} | step | more
    return Case(
        advance=advance,
        output=output,
        guess=guess,
        start=start,
        u_bounds=u_bounds,
        hold=hold,
        **more,
    )


def widened(case, u_bounds, hold):
    return plant(case.advance, case.guess, case.start, u_bounds, hold, case.output)


def ph():
    return widened(equations.ph(), (11, 17), 15)


def van_de_vusse():
    return widened(equations.van_de_vusse(), (10, 50), 12)


def equal_percentage_valve():
    """The flow grows by 4% for each per cent of travel, and heats a lagging tank."""
    advance = sampled(lambda x, u, w: [(x[1] - x[0]) / 12, (50 ** (u[0] / 100) - x[1]) / 2], 1)
    return plant(advance, ([10, 10], [60]), (10,), (20, 100), 15)


def quadruple_tank():
    return widened(equations.quadruple_tank(), (1.5, 4.8), 15)


def conical_silo():
    """An integrator: the net feed fills a cone, whose level rises ever more slowly."""
    advance = sampled(lambda x, u, w: [0.03 * u[0] / (0.3 + np.maximum(x[0], 0)) ** 2], 1)
    return plant(advance, ([1], [0]), (1,), (-2, 2), 30, feedback=(2.5,), amplitude=1.5)


def exothermic_reactor():
    """Seborg's stirred tank on its cool branch: the coolant in K sets the reactor's temperature."""

    def derivative(x, u, w):
        rate = 7.2e10 * np.exp(-8750 / x[0]) * x[1]
        return [350 - x[0] + 209.2 * rate + 2.092 * (u[0] - x[0]), 1 - x[1] - rate]

    return plant(sampled(derivative, 0.1), ([318, 0.92], [296]), (318,), (285, 302), 15)


def gas_blender():
    return widened(equations.gas_blender(), ((0.01, 1), (0.08, 3)), 15)


def pendulum():
    """A torque swings a damped pendulum out by up to about 75°."""
    advance = sampled(lambda x, u, w: [x[1], u[0] - np.sin(x[0]) - 0.8 * x[1]], 0.3)
    return plant(advance, ([0.1, 0], [0.1]), (0.1,), (-0.85, 0.85), 15)


def radiant_heater():
    """The power goes with the voltage squared, and the losses with the fourth power of kelvins."""

    def derivative(x, u, w):
        return [(x[1] - x[0]) / 4, 0.006 * u[0] ** 2 - 30 * ((x[1] / 900) ** 4 - 0.012)]

    return plant(sampled(derivative, 1), ([800, 800], [55]), (800,), (20, 90), 20)


def chemostat():
    """Monod's growth: the dilution rate sets the substrate that is left."""

    def derivative(x, u, w):
        growth = 0.5 * x[0] / (1 + x[0])
        return [u[0] * (5 - x[0]) - 2 * growth * x[1], (growth - u[0]) * x[1]]

    return plant(sampled(derivative, 0.5), ([1, 2], [0.25]), (1,), (0.08, 0.36), 20)


SEEN = {
    f.__name__: f for f in (ph, van_de_vusse, equal_percentage_valve, quadruple_tank, conical_silo)
}
UNSEEN = {
    f.__name__: f for f in (exothermic_reactor, gas_blender, pendulum, radiant_heater, chemostat)
}
PLANTS = SEEN | UNSEEN


def record(case, seed, samples=SAMPLES, share=1.0):
    """A log of random levels over this `share` of the range."""
    _, u0, y0 = case.rest
    options = {"center": np.mean(np.array(case.u_bounds, float), axis=0) + 0 * u0}
    if case.feedback is not None:
        options = {"policy": lambda y: u0 - np.atleast_2d(case.feedback) @ (y - y0)}
    rig = Rig(replace(case, samples=samples))
    amplitude = share * case.amplitude
    return ddmpc.collect(
        rig, samples, seed, excitation="uniform", hold=case.hold, amplitude=amplitude, **options
    )


def noisy(name):
    """The plant of this name, with its sensors' noise."""
    case = PLANTS[name]()
    return replace(case, noise_std=NOISE * record(case, 0).y.std(axis=0))
