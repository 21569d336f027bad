import numpy as np
import pytest

from ddmpc.controllers.step.residuals import BLOCK, WINDOW, residuals
from ddmpc.controllers.step.symptoms import LASTING, REGULAR


def of(innovations, readings=None):
    readings = innovations if readings is None else readings
    return residuals(np.c_[readings], np.c_[innovations], np.array([7.0]), 1.96)


@pytest.mark.parametrize("period", [*range(2, 14), 25, 40])
def test_a_sinusoid_of_any_period_is_regular_and_lasting(period):
    found = of(3 * np.cos(2 * np.pi * np.arange(WINDOW) / period + 0.3))
    assert found.regularity > REGULAR and found.lasting > LASTING


def test_noise_a_bias_and_a_resonance_that_rings_out_are_no_swing():
    rng, k = np.random.default_rng(0), np.arange(WINDOW)
    assert max(of(5 + 3 * rng.normal(size=WINDOW)).regularity for _ in range(200)) < REGULAR
    assert of(10 * 0.97**k * np.sin(k / 2)).lasting < LASTING


def test_readings_that_were_set_aside_count_for_nothing():
    readings, innovations = np.arange(WINDOW, dtype=float), np.full(WINDOW, 2.0)
    readings[-4:], innovations[-4:] = np.nan, 0
    found = of(innovations, readings)
    assert (found.reading, found.misses, found.power) == (readings[-BLOCK:-4].mean(), 6, 4)
    blind = of(np.zeros(WINDOW), np.full(WINDOW, np.nan))
    assert not blind.seen and not blind.still and blind.reading == 7
