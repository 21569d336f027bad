"""Plants of kinds that the first eighteen lack. Each function returns its `Case`."""

import numpy as np
from scipy.signal import tf2ss

from benchmarks.other_plants.case import Case, delayed, sampled
from benchmarks.other_plants.equations import UNIT_STEP


def flexible_transmission():
    """Three pulleys on elastic belts, with two lightly damped modes, as in the PyDeePC example."""
    a, b, c, _ = tf2ss([0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642])
    return Case(
        advance=lambda x, u, w: a @ x + b @ u,
        output=lambda x: c @ x,
        guess=(np.zeros(4), [0]),
        hold=2,
        **UNIT_STEP | {"amplitude": 0.3},
    )


def wood_berry():
    """A distillation column, in minutes: each of its four paths has a dead time of its own."""
    gains, poles = (
        np.array([12.8, -18.9, 6.6, -19.4]),
        np.exp(-1 / np.array([16.7, 21, 10.9, 14.4])),
    )
    drive, lags = np.diag(gains * (1 - poles)), np.diag(poles)

    def advance(x, u, w):
        paths, reflux, steam = np.split(x, [4, 11])
        late = np.array([reflux[0], steam[2], reflux[6], steam[2]])
        return np.concatenate([lags @ paths + drive @ late, u[:1], reflux[:-1], u[1:], steam[:-1]])

    return Case(
        advance=advance,
        output=lambda x: x[[0, 2]] + x[[1, 3]],
        guess=(np.zeros(14), [0, 0]),
        start=(0, 0),
        reference=(1.2, 0.5),
        limit=1,
        u_bounds=(-0.5, 0.5),
        noise_std=0.02,
        amplitude=0.1,
        hold=10,
    )


def batch_reactor():
    """Walsh and Ye's reactor: unstable, with two inputs and half of its states unmeasured."""
    a = np.array(
        [
            [1.178, 0.001, 0.511, -0.403],
            [-0.051, 0.661, -0.011, 0.061],
            [0.076, 0.335, 0.56, 0.382],
            [0, 0.335, 0.089, 0.849],
        ]
    )
    b = np.array([[0.004, -0.087], [0.467, 0.001], [0.213, -0.235], [0.213, -0.016]])
    return Case(
        advance=lambda x, u, w: a @ x + b @ u,
        output=lambda x: np.array([x[0] + x[2] - x[3], x[1]]),
        guess=(np.zeros(4), [0, 0]),
        start=(0, 0),
        reference=(1.2, 0.5),
        limit=1,
        u_bounds=(-4, 4),
        noise_std=0.01,
        feedback=((0, 1), (-2, 0)),
        amplitude=0.5,
        hold=3,
    )


def room_with_thermostat():
    """A radiator in % heats air and heavy walls, in °C. The log is the thermostat's, undithered."""

    def derivative(x, u, w):
        air, walls, radiator, weather = x
        return [
            (0.12 * radiator + walls - air + 0.2 * (5 + weather - air)) / 20,
            (air - walls + 0.25 * (5 + weather - walls)) / 300,
            (u[0] - radiator) / 8,
            0.03 * w[0] - weather / 500,
        ]

    def thermostat():
        on = False

        def switch(y):
            nonlocal on
            on = y[0] < (20.5 if on else 19.5)
            return [100.0 * on]

        return switch

    return Case(
        advance=sampled(derivative, 2, 1),
        output=lambda x: x[:1],
        guess=([20, 17, 50, 0], [50]),
        start=(20,),
        reference=(22.4,),
        limit=22,
        u_bounds=(0, 100),
        noise_std=0.03,
        n_disturbances=1,
        make_policy=thermostat,
        amplitude=50,
        hold=1,
    )


def valve_with_backlash():
    """A valve in % with 2% of play sets a flow. The play creeps shut over a hundred samples."""
    flow = sampled(lambda x, u, w: (0.4 * u - x) / 6, 1)

    def advance(x, u, w):
        stem = np.clip(x[1:] + (u - x[1:]) / 100, u - 1, u + 1)
        return np.concatenate([flow(x[:1], stem, w), stem])

    return Case(
        advance=delayed(advance, 1),
        output=lambda x: x[:1],
        guess=([20, 50, 50], [50]),
        start=(20,),
        reference=(26,),
        limit=25,
        u_bounds=(0, 100),
        noise_std=0.05,
        amplitude=10,
        hold=8,
    )


def aeration_basin():
    """Air sets the dissolved oxygen in mg/l, under a load that cycles, with a noisy probe."""

    def derivative(x, u, w):
        oxygen, load, trend = x
        uptake = (30 + load) * oxygen / (0.4 + oxygen)
        return [u[0] * (9 - oxygen) - uptake, 1.05 * trend, 2 * w[0] - 1.05 * load - 0.03 * trend]

    return Case(
        advance=sampled(derivative, 0.04),
        output=lambda x: x[:1],
        guess=([3, 0, 0], [4.4]),
        start=(3,),
        reference=(1.8,),
        limit=2,
        u_bounds=(1, 8),
        noise_std=0.1,
        n_disturbances=1,
        amplitude=1.2,
        hold=5,
        steps=600,
    )
