import numpy as np
import pytest

from ddmpc import Trajectory
from ddmpc.predictors.drift import carry_over
from tests.support import respond, stable_plant

PAST, SAMPLES = 6, 400


def logs(seed, gains=1.0, offsets=0.0, noise=0.02):
    """A rich log, and a faint one at a set-point after the plant has drifted."""
    rng = np.random.default_rng(seed)
    plant = stable_plant(rng, 3, 2, 2)
    rich, faint = rng.normal(size=(2, SAMPLES, 2))
    faint = 1 + 0.2 * faint
    old, new = respond(plant, rich), respond(plant, faint * gains) + offsets
    noises = noise * rng.normal(size=(2, SAMPLES, 2))
    return plant, Trajectory(rich, old + noises[0]), Trajectory(faint, new + noises[1])


def carried(old, new):
    return carry_over(old, new, np.ones(len(new)), PAST)


@pytest.mark.parametrize("seed", range(4))
def test_the_old_log_becomes_one_of_the_drifted_plant(seed):
    gains, offsets = np.array([1.3, 0.7]), np.array([0.0, 0.4])
    plant, old, new = logs(seed, gains, offsets)

    def error(log):
        return np.sqrt(np.mean((log.y - respond(plant, log.u * gains) - offsets)[100:] ** 2))

    assert error(carried(old, new)) < 0.1 < error(old) / 2


@pytest.mark.parametrize("seed", range(4))
def test_without_noise_the_gains_are_exact(seed):
    """An offset is then no contradiction: the past outputs of each window reveal it."""
    _, old, new = logs(seed, [1.3, 0.7], [0.0, 0.4], noise=0)
    gains = old.u.std(axis=0) / carried(old, new).u.std(axis=0)
    np.testing.assert_allclose(gains, [1.3, 0.7], atol=1e-4)


def test_an_unchanged_plant_keeps_its_log():
    pairs = [logs(seed)[1:] for seed in range(40)]
    assert sum(carried(old, new) is not old for old, new in pairs) <= 1


def test_too_few_new_samples_change_nothing():
    _, old, new = logs(0, gains=2.0)
    assert carried(old, new[:PAST]) is old


def test_units_and_offsets_change_nothing_else():
    _, old, new = logs(0, gains=1.3)

    def converted(log):
        return Trajectory((log.u + 7) * [1e5, 1e-3], (log.y - 300) * [1e-6, 1e4])

    expected, found = converted(carried(old, new)), carried(converted(old), converted(new))
    np.testing.assert_allclose(found.u, expected.u, rtol=1e-5)
    np.testing.assert_allclose(found.y, expected.y, rtol=1e-5)
