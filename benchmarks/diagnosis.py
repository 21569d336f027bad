"""How often the diagnosis names what is wrong with a log, and how often it faults a clean one.

Usage: python -m benchmarks.diagnosis [--plants 200]
"""

import numpy as np
import scipy.signal
from scipy.signal import lfilter

from ddmpc import Trajectory

FAMILIES = ("lag", "slow", "dead time", "inverse response", "ringing", "integrator", "coupled")
NOISE_STD = 0.02


def draw_plant(family, rng):
    """A matrix of discrete transfer functions, each as (numerator, denominator)."""

    def sampled(numerator, denominator, delay=0):
        b, a, _ = scipy.signal.cont2discrete((numerator, denominator), 1)
        return np.r_[np.zeros(delay), b[0]], a

    def lags(*ranges):
        return np.polymul(*([rng.uniform(*ends), 1] for ends in ranges))

    between = rng.uniform
    match family:
        case "lag":
            return [[sampled([1], lags((5, 30), (1, 5)))]]
        case "slow":
            return [[sampled([1], lags((60, 150), (2, 10)))]]
        case "dead time":
            return [[sampled([1], [between(5, 20), 1], rng.integers(5, 16))]]
        case "inverse response":
            return [[sampled([-between(4, 15), 1], lags((8, 20), (3, 8)))]]
        case "ringing":
            w = between(0.1, 0.6)
            return [[sampled([w**2], [1, 2 * between(0.03, 0.15) * w, w**2])]]
        case "integrator":
            return [[sampled([between(0.02, 0.1)], [between(1, 8), 1, 0])]]
    own = [sampled([1], [between(4, 10), 1]) for _ in "ab"]
    cross = [sampled([between(0.3, 0.8)], [between(12, 30), 1]) for _ in "ab"]
    return [[own[0], cross[0]], [cross[1], own[1]]][:: rng.choice([1, -1])]


def respond(plant, u):
    return np.column_stack([sum(map(lambda g, x: lfilter(*g, x), row, u.T)) for row in plant])


def open_loop_log(plant, rng, samples=1000, hold=5, noise_std=NOISE_STD):
    """Inputs uniform within ±1.5."""
    u = rng.uniform(-1.5, 1.5, (samples, len(plant))).repeat(hold, axis=0)[:samples]
    return Trajectory(u, respond(plant, u) + noise_std * rng.normal(size=u.shape))


def pi_log(plant, rng, samples=1000, late=False):
    """One loop under PI control with set-point steps and no dither, half of them with a load.

    The gain is a third of that at which the loop turns unstable, and at most 3.
    """
    b, a = plant[0][0]
    rate, delay = 1 / rng.uniform(15, 60), [0] * late + [1]
    law = np.convolve([1 + rate, -1], delay)

    def characteristic(gain):
        return np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), gain * np.convolve(b, law))

    stable = [g for g in np.geomspace(0.01, 9, 30) if max(abs(np.roots(characteristic(g)))) < 1]
    gain = min(max(stable, default=0.01) / 3, 3) if abs(sum(a)) > 1e-9 else stable[-1] / 2
    set_point = rng.uniform(-1, 1, samples).repeat(rng.integers(50, 250))[:samples]
    load = rng.integers(2) * lfilter([0.02], [1, -0.95], rng.normal(size=samples))
    disturbance = lfilter(b, a, load) + NOISE_STD * rng.normal(size=samples)
    u = lfilter(gain * np.convolve(law, a), characteristic(gain), set_point - disturbance)
    return Trajectory(u, lfilter(b, a, u) + disturbance)
