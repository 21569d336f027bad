"""The plants that are simulated here. Each function returns its `Case`."""

import numpy as np

from benchmarks.other_plants.case import Case, delayed, sampled

UNIT_STEP = {
    "start": (0,),
    "reference": (1.2,),
    "limit": 1,
    "u_bounds": (-2, 2),
    "amplitude": 1.5,
    "noise_std": 0.01,
}


def dead_time_40():
    """A lag of 10 samples behind a dead time of 40."""
    return Case(
        advance=delayed(sampled(lambda x, u, w: (u - x) / 10, 1), 40),
        output=lambda x: x[:1],
        guess=(np.zeros(41), [0]),
        hold=10,
        steps=600,
        **UNIT_STEP,
    )


def lags_2_and_500_in_series():
    return Case(
        advance=sampled(lambda x, u, w: [(x[1] - x[0]) / 500, (u[0] - x[1]) / 2], 1),
        output=lambda x: x[:1],
        guess=([0, 0], [0]),
        hold=100,
        samples=3000,
        steps=2000,
        **UNIT_STEP,
    )


def lags_2_and_500_in_parallel():
    """Half of the response is fast and half is slow, as with room air and walls."""
    return Case(
        advance=sampled(lambda x, u, w: [(u[0] - x[0]) / 500, (u[0] - x[1]) / 2], 1),
        output=lambda x: (x[:1] + x[1:]) / 2,
        guess=([0, 0], [0]),
        hold=100,
        samples=3000,
        steps=2000,
        **UNIT_STEP,
    )


def gas_blender():
    """Two feeds in mol/s fill a vented vessel. Outputs: a mole fraction, and the pressure in Pa."""

    def derivative(x, u, w):
        (fraction, pressure), per_mole = x, 8.314 * 300 / 0.5
        vented = np.sqrt(np.maximum(pressure - 1e5, 0) / 2e5) * 2
        feed = u[0] + u[1]
        return [(u[0] - fraction * feed) * per_mole / pressure, (feed - vented) * per_mole]

    return Case(
        advance=sampled(derivative, 3),
        output=lambda x: x,
        guess=([0.02, 3e5], [0.04, 2]),
        start=(0.02, 3e5),
        reference=(0.025, 3.3e5),
        limit=0.024,
        u_bounds=((0, 1), (0.08, 3)),
        noise_std=(5e-5, 300),
        amplitude=(0.015, 0.3),
        hold=5,
    )


def van_de_vusse():
    """A → B → C and 2A → D: the dilution rate in 1/h moves B with an inverse response."""

    def derivative(x, u, w):
        b, a = x
        return [50 * a - (100 + u[0]) * b, u[0] * (10 - a) - 50 * a - 10 * a**2]

    return Case(
        advance=sampled(derivative, 0.002),
        output=lambda x: x[:1],
        guess=([1, 2.5], [25]),
        start=(1.0,),
        reference=(1.12,),
        limit=1.1,
        u_bounds=(10, 50),
        noise_std=0.002,
        amplitude=10,
        hold=5,
    )


def ph():
    """Base in ml/s neutralises a buffered acid. The gain varies by a factor of two or more."""
    levels = np.linspace(2, 12, 2001)
    bound = (1 + 2 * 10 ** (levels - 10.25)) / (1 + 10 ** (6.35 - levels) + 10 ** (levels - 10.25))
    acid, buffer = 16.6, 0.55

    def derivative(x, u, w):
        flow = acid + buffer + u[0]
        return [
            (3e-3 * acid - 3e-2 * buffer - 3.05e-3 * u[0] - flow * x[0]) / 2900,
            (3e-2 * buffer + 5e-5 * u[0] - flow * x[1]) / 2900,
        ]

    def output(x):
        low, high = np.full_like(x[:1], 2), np.full_like(x[:1], 12)
        for _ in range(8):  # bisection on the charge balance, then a secant
            middle = (low + high) / 2
            above = balance(x, middle) > 0
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return low - balance(x, low) * (high - low) / (balance(x, high) - balance(x, low))

    def balance(x, level):
        return x[0] + 10 ** (level - 14) - 10**-level + x[1] * np.interp(level, levels, bound)

    return Case(
        advance=delayed(sampled(derivative, 10, 1), 2),
        output=output,
        guess=([-3e-4, 5.3e-4, 14.2, 14.2], [14.2]),
        start=(6.4,),
        reference=(7.1,),
        limit=7.0,
        u_bounds=(10, 17),
        noise_std=0.01,
        amplitude=1.5,
        hold=5,
    )


def quadruple_tank():
    """Johansson's rig with square-root outflows, in its non-minimum-phase setting; cm and V."""

    def derivative(x, u, w):
        out = [a * np.sqrt(2 * 981 * np.maximum(h, 0)) for a, h in zip(holes, x, strict=True)]
        left, right = 3.14 * u[0], 3.29 * u[1]
        return [
            (out[2] - out[0] + 0.43 * left) / 28,
            (out[3] - out[1] + 0.34 * right) / 32,
            (0.66 * right - out[2]) / 28,
            (0.57 * left - out[3]) / 32,
        ]

    holes = 0.071, 0.057, 0.071, 0.057
    return Case(
        advance=sampled(derivative, 10, 1),
        output=lambda x: x[:2],
        guess=([12.6, 13, 4.8, 4.9], [3.15, 3.15]),
        start=(12.5, 13),
        reference=(15.5, 15),
        limit=15,
        u_bounds=(0, 6),
        noise_std=0.03,
        amplitude=0.8,
        hold=6,
    )


def motor_with_friction():
    """A servo's angle in rad, from 1024 counts a turn. Dry friction takes 0.3 of its 6 V."""

    def derivative(x, u, w):
        return [x[1], (4 * (u[0] - 0.3 * np.tanh(x[1] / 0.05)) - x[1]) / 0.1]

    return Case(
        advance=sampled(derivative, 0.02, 4),
        output=lambda x: x[:1],
        guess=([0, 0], [0]),
        start=(0,),
        reference=(3.5,),
        limit=3,
        u_bounds=(-6, 6),
        noise_std=0,
        resolution=2 * np.pi / 1024,
        amplitude=2,
        hold=5,
    )


def heat_exchanger():
    """The flow through a steam-heated tube sets its outlet in °C, seen late by a noisy sensor.

    The inlet temperature wanders, and the sensor's noise is coloured.
    """

    def derivative(x, u, w):
        sensor, inlet, *cells = x
        upstream = [20 + inlet, *cells[:-1]]
        heating = [
            u[0] * (before - cell) / 6 + (120 - cell) / 30
            for before, cell in zip(upstream, cells, strict=True)
        ]
        return [(cells[-1] - sensor) / 8, 0.05 * w[0] - inlet / 100, *heating]

    return Case(
        advance=delayed(sampled(derivative, 2), 4),
        output=lambda x: x[:1],
        guess=([70, 0, 37, 51, 62, 70, 1, 1, 1, 1], [1]),
        start=(70,),
        reference=(80,),
        limit=78,
        u_bounds=(0.4, 1.8),
        noise_std=0.1,
        colour=0.8,
        n_disturbances=1,
        amplitude=0.3,
        hold=8,
    )


def drum_level():
    """Feedwater in % moves a boiler's level in mm: an integrator that first shrinks."""

    def derivative(x, u, w):
        _, shrink, feed, steam = x
        return [
            0.05 * (feed - 50 - steam),
            (2 * (feed - 50) - shrink) / 15,
            (u[0] - feed) / 5,
            0.05 * w[0] - steam / 200,
        ]

    return Case(
        advance=sampled(derivative, 3),
        output=lambda x: x[:1] - x[1:2],
        guess=([0, 0, 50, 0], [50]),
        start=(0,),
        reference=(60,),
        limit=50,
        u_bounds=(20, 80),
        noise_std=0.5,
        n_disturbances=1,
        feedback=(0.15,),
        amplitude=8,
        hold=10,
    )


def double_integrator():
    """A mass with position and speed sensors, logged under PD control."""
    return Case(
        advance=sampled(lambda x, u, w: [x[1], u[0]], 0.1, 1),
        output=lambda x: x,
        guess=([0, 0], [0]),
        feedback=(1, 1.4),
        hold=5,
        **UNIT_STEP | {"amplitude": 1},
    )


def levitation():
    """A ball under a magnet, unstable: the current in A sets the gap in mm. Logged under PD."""
    return Case(
        advance=sampled(lambda x, u, w: [x[1], 9810 * (1 - (10 * u[0] / x[0]) ** 2)], 0.005),
        output=lambda x: x,
        guess=([10, 0], [1]),
        start=(10,),
        reference=(11.2,),
        limit=11,
        u_bounds=(0, 2),
        noise_std=(0.01, 1),
        feedback=(-0.25, -0.004),
        amplitude=0.1,
        hold=5,
    )


def heated_rod():
    """One heater in W, and three thermocouples along the rod that read to 0.25 °C."""
    conduction = np.eye(8, k=1) + np.eye(8, k=-1)
    conduction = 0.4 * (conduction - np.diag(conduction.sum(axis=1))) - 0.02 * np.eye(8)
    heater = np.eye(8)[:, :1] * 0.2
    return Case(
        advance=sampled(lambda x, u, w: conduction @ (x - 20) + heater @ u, 2),
        output=lambda x: x[[1, 4, 7]],
        guess=(np.full(8, 45), [20]),
        start=(55,),
        reference=(67,),
        limit=65,
        u_bounds=(0, 50),
        noise_std=0.05,
        resolution=0.25,
        amplitude=10,
        hold=10,
    )


def furnace():
    """Four zones in a row, in K, each with a lagging heater in % and radiative losses."""
    conduction = np.eye(4, k=1) + np.eye(4, k=-1)
    conduction = 0.02 * (conduction - np.diag(conduction.sum(axis=1)))

    def derivative(x, u, w):
        zones, heaters = x[:4], x[4:]
        heating = conduction @ zones + 0.1 * heaters - 5 * (zones / 900) ** 4
        return np.concatenate([heating, (u - heaters) / 8])

    return Case(
        advance=sampled(derivative, 2, 1),
        output=lambda x: x[:4],
        guess=([900] * 4 + [50] * 4, [50] * 4),
        start=(900,) * 4,
        reference=(945, 930, 925, 920),
        limit=940,
        u_bounds=(0, 100),
        noise_std=0.3,
        amplitude=15,
        hold=8,
    )
