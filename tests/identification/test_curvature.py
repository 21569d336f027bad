"""The nonlinearity test, on plants whose curve is known."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from benchmarks.plants import FAMILIES, draw_plant, open_loop_log
from tests.support import binomial_slack


def lag(u):
    return lfilter([0, 0, 0.2], [1, -0.8], u, axis=0)


def signals(inputs=1, samples=1000):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (samples // 5, inputs)).repeat(5, axis=0)
    return u, 0.01 * rng.normal(size=u.shape)


def curvature(u, y):
    return ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y)).plant_fit.curvature


@pytest.mark.parametrize(("unit", "zero"), [(1, 0), (1e3, 5e3)])
def test_a_valves_curve_is_found_and_simulated_in_any_units(unit, zero):
    u, noise = signals()
    y = lag(u + 0.2 * u**2) + noise
    found = curvature(zero + unit * u, zero + y / unit)
    assert found.terms[0][:2] == (0, (0, 0)) and found.share(np.ones(1), 10) > 0.8

    def settled(level):
        x = np.zeros(len(found.plant.model.A))
        for _ in range(100):
            x, output = found.step(x, unit * np.array([level - u.mean()]))
        return unit * output[0]

    assert settled(1) - 2 * settled(0) + settled(-1) == pytest.approx(0.4, rel=0.15)


def test_a_sensors_curve_is_put_down_to_its_own_output():
    u, noise = signals(inputs=2)
    found = curvature(u, lag(u) + [0, 0.2] * lag(u) ** 2 + noise)
    assert found.terms[0][:2] == (3, (3, 3))
    straight, curved = (found.share(h, 5) for h in np.eye(2))
    assert straight < 0.05 and curved > 0.5


def test_a_linear_plant_seldom_shows_any():
    rng, families = np.random.default_rng(0), FAMILIES * 2
    logs = (open_loop_log(draw_plant(family, rng), rng) for family in families)
    alarms = [bool(ddmpc.MinMSEPredictor(log).plant_fit.curvature.terms) for log in logs]
    assert np.mean(alarms) <= 0.05 + binomial_slack(0.05, len(families))


def test_missing_readings_neither_hide_a_curve_nor_stop_the_check():
    u, noise = signals()
    y = lag(np.tanh(2 * u)) + noise
    y[[*range(100, 1000, 97), 998, 999]] = np.nan
    codes = [finding.code for finding in ddmpc.diagnose(ddmpc.Trajectory(u, y)).findings]
    assert {"linearity.input", "linearity.plant"} <= set(codes)


@pytest.mark.campaign
def test_more_actuators_saturate_than_one_test_names():
    u, noise = signals(inputs=4, samples=1500)
    result = ddmpc.diagnose(ddmpc.Trajectory(u, lag(u.clip(-0.6, 0.6)) + noise))
    assert np.array([*result.actuator_ranges.values()]) == pytest.approx(
        np.tile([-0.6, 0.6], (4, 1)), abs=0.05
    )
