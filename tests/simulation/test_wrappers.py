"""Wrappers leave info["y_true"] alone, whether they change the units or spoil the sensor."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import DelayObservation, NormalizeObservation, TransformObservation
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from ddmpc import DDMPCWarning, simulate
from ddmpc.envs import TASKS
from ddmpc.simulation.wrappers import in_observed_units
from tests.simulation.doubles import Dropping, Scripted

STEPS = 60


def plant(**settings):
    return TASKS["FourTank-v0"].make_env(**settings)


def run(env, **settings):
    return simulate(env, Scripted([[1.0, 0.5]]), 0, STEPS, 0, **settings)


def transformed(function, env=None):
    return TransformObservation(env or plant(), function, None)


class Stepwise(gym.Wrapper):
    """Not an ObservationWrapper: it changes what step and reset return, knowing the step."""

    def __init__(self, env, change, convert=False):
        super().__init__(env)
        self.change, self.convert = change, convert

    def reset(self, **settings):
        self.k = 0
        return self.apply(*self.env.reset(**settings))

    def step(self, action):
        self.k += 1
        y, *rest, info = self.env.step(action)
        y, info = self.apply(y, info)
        return y, *rest, info

    def apply(self, y, info):
        truth = self.change(self.k, info["y_true"]) if self.convert else info["y_true"]
        return self.change(self.k, y), {"y_true": truth}


class Faulty(gym.ObservationWrapper):
    def __init__(self, env, change):
        super().__init__(env)
        self.change, self.k = change, -1

    def observation(self, y):
        self.k += 1
        return self.change(self.k, y)


@pytest.mark.parametrize("noise_std", [0, 0.01])
@pytest.mark.parametrize(
    "function",
    [
        lambda y: 4 * y,
        lambda y: 1.02 * y,
        lambda y: y + 273.15,
        lambda y: y * [1, 100],
        lambda y: y[::-1],
        lambda y: y[1:],
        lambda y: np.exp(y).astype(np.float32),
    ],
)
def test_a_change_of_units_reaches_the_noise_free_output(function, noise_std):
    expected = [function(y) for y in run(plant()).y_true]
    assert_allclose(run(transformed(function, plant(noise_std=noise_std))).y_true, expected)


def test_the_score_is_the_same_in_other_units():
    plain = run(plant(), y_bounds=(None, 0.5))
    stacked = transformed(lambda y: {"cm": 2 * y}, Dropping(transformed(lambda y: 2 * y), {7}))
    wrapped = run(stacked, y_bounds=(None, 2.0), outputs="cm")
    assert wrapped.violation_rate == plain.violation_rate > 0.1
    assert wrapped.cost == pytest.approx(16 * plain.cost)


def test_what_a_wrapper_has_converted_is_not_converted_again():
    converted = Stepwise(transformed(lambda y: 4 * y), lambda k, y: y)
    converted.apply = lambda y, info: (y, {"y_true": 4 * info["y_true"]})
    for env in (converted, Stepwise(plant(), lambda k, y: 4 * y, convert=True)):
        assert_allclose(run(env).y_true, 4 * run(plant()).y_true)


@pytest.mark.parametrize("kind", [Faulty, Stepwise])
@pytest.mark.parametrize("fault", ["noise", "bias", "gain", "stuck", "drift", "spike"])
def test_a_sensors_fault_does_not(kind, fault):
    rng = np.random.default_rng(0)
    change = {
        "noise": lambda k, y: y + 0.1 * rng.standard_normal(2),
        "bias": lambda k, y: y + (k > 8),
        "gain": lambda k, y: y * (1 + (k > 15)),
        "stuck": lambda k, y: y if k < 10 else np.full(2, 0.3),
        "drift": lambda k, y: y + 0.0002 * k**2,
        "spike": lambda k, y: y + 50 * (k == 30),
    }[fault]
    assert_array_equal(run(kind(plant(), change)).y_true, run(plant()).y_true)


def test_nor_does_coloured_noise_that_a_loop_follows():
    for noise in lfilter([0.04], [1, -0.9], np.random.default_rng(0).normal(size=(30, 100, 1)), 1):
        y_true = 1 - 0.9 * np.roll(noise, 1)
        env = Stepwise(plant(), None)
        assert in_observed_units(env, list(y_true), y_true, y_true + noise, None) is y_true


@pytest.mark.parametrize("noise_std", [0, 0.01])
@pytest.mark.parametrize("delay", [1, 2, 10])
def test_nor_does_a_delay(delay, noise_std):
    delayed = DelayObservation(plant(noise_std=noise_std), delay)
    assert_array_equal(run(delayed).y_true, run(plant()).y_true)


@pytest.mark.parametrize(
    "wrap",
    [
        NormalizeObservation,
        lambda env: Stepwise(env, lambda k, y: 4 * y),
        lambda env: Stepwise(env, lambda k, y: y + 273.15),
    ],
)
def test_units_that_cannot_be_followed_are_scored_as_measured(wrap):
    with pytest.warns(DDMPCWarning, match="other units"):
        rollout = run(wrap(plant()))
    assert rollout.y_true is None
    assert rollout.cost == pytest.approx(np.sum(rollout.y**2))
