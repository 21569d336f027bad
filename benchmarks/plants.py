"""Families of process plants, and plants that mix their traits, with a sample time of 1."""

import warnings

import numpy as np
import scipy.signal
from scipy.signal import lfilter

from ddmpc import Trajectory

FAMILIES = ("lag", "slow", "dead time", "inverse response", "ringing", "integrator", "coupled")
MIXTURES = ("two traits", "three traits", "coupled with dead times", "spare input")
NOISE_STD = 0.02


def draw_plant(family, rng):
    """A matrix of discrete transfer functions, each as (numerator, denominator).

    The family may also name the traits to mix, as in "integrator + dead time".
    """

    def sampled(numerator, denominator, delay=0):
        b, a, _ = scipy.signal.cont2discrete((numerator, denominator), 1)
        return np.r_[np.zeros(delay), b[0]], a

    def lags(*ranges):
        return np.polymul(*([rng.uniform(*ends), 1] for ends in ranges))

    def mixed(traits):
        w, numerator, denominator = between(0.1, 0.6), [1], lags((3, 15), (1, 5))
        if "integrator" in traits:
            denominator = np.polymul([between(1, 8), 1], [1 / between(0.02, 0.1), 0])
        elif "slow" in traits:
            denominator = lags((60, 150), (2, 10))
        if "ringing" in traits:
            denominator = np.polymul(denominator, [w**-2, 2 * between(0.03, 0.15) / w, 1])
        if "inverse response" in traits:
            numerator = [-between(4, 15), 1]
        return sampled(numerator, denominator, rng.integers(5, 16) * ("dead time" in traits))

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
        case "two traits":
            return [[mixed(rng.choice(FAMILIES[1:6], 2, replace=False))]]
        case "three traits":
            return [[mixed(rng.choice(FAMILIES[1:6], 3, replace=False))]]
        case "spare input":
            return [[draw_plant(kind, rng)[0][0] for kind in rng.choice(FAMILIES[:5], 2)]]
        case _ if " + " in family:
            return [[mixed(family.split(" + "))]]
    delay = (lambda: 0) if family == "coupled" else lambda: rng.integers(0, 11)
    own = [sampled([1], [between(4, 10), 1], delay()) for _ in "ab"]
    cross = [sampled([between(0.3, 0.8)], [between(12, 30), 1], delay()) for _ in "ab"]
    return [[own[0], cross[0]], [cross[1], own[1]]][:: rng.choice([1, -1])]


def respond(plant, u):
    """The noise-free outputs, from rest."""
    return np.column_stack([sum(map(lambda g, x: lfilter(*g, x), row, u.T)) for row in plant])


def open_loop_log(plant, rng, samples=1000, hold=5, noise_std=NOISE_STD, process_std=0.0):
    """Inputs uniform within ±1.5. Process noise is white, and acts at the input."""
    u = rng.uniform(-1.5, 1.5, (samples, len(plant[0]))).repeat(hold, axis=0)[:samples]
    y = respond(plant, u + process_std * rng.normal(size=u.shape) if process_std else u)
    return Trajectory(u, y + noise_std * rng.normal(size=y.shape))


class Simulator:
    """A plant that is stepped one sample at a time, from rest."""

    def __init__(self, plant, steps):
        impulse = np.eye(steps + 1)[0]
        self._responses = np.array([[lfilter(*g, impulse)[:0:-1] for g in row] for row in plant])
        self._inputs, self._k = np.zeros((len(plant[0]), steps)), 0
        self.y = np.zeros(len(plant))

    def step(self, u):
        self._inputs[:, self._k], self._k = u, self._k + 1
        recent = self._responses[..., -self._k :]
        self.y = np.einsum("ijk,jk->i", recent, self._inputs[:, : self._k])


def closed_loop(plant, controller, reference, steps, rng, acting=None, noise_std=NOISE_STD):
    """The true outputs, the inputs, the statuses and the warnings of a run from rest.

    `acting(k, u)` is what reaches the plant, if that is not u.
    """
    simulator, rows = Simulator(plant, steps), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k in range(steps):
            u = controller.act(simulator.y + noise_std * rng.normal(size=len(plant)), reference)
            rows.append((simulator.y, u, controller.last_step.status))
            simulator.step(u if acting is None else acting(k, u))
    return *map(np.array, zip(*rows, strict=True)), [str(w.message) for w in caught]
