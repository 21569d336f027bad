"""A sensor whose error wanders, against a load that moves the plant."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from benchmarks.back_off import trial
from benchmarks.plants import FAMILIES, draw_plant, open_loop_log, respond
from ddmpc import Trajectory
from ddmpc.data import SignalMatrix
from ddmpc.uncertainty.coloured_sensor import wandering_errors
from tests.support import binomial_slack

TWO_LAGS = [[([0, 0.1], np.poly([0.7, 0.6]))]]


def with_sensor(plant, rng, time, samples=4000):
    """A log whose sensor has a first-order error with a standard deviation of 0.1."""
    u, w = rng.normal(size=(2, samples, 1))
    pole = np.exp(-1 / time)
    error = lfilter([0.1 * np.sqrt(1 - pole**2)], [1, -pole], w, axis=0)
    return Trajectory(u, respond(plant, u) + error)


@pytest.mark.parametrize("time", [2, 8])
@pytest.mark.parametrize("unit", [1, 1e-6])
def test_the_size_and_the_speed_of_the_error_are_found(time, unit):
    log = with_sensor(TWO_LAGS, np.random.default_rng(0), time)
    [found] = wandering_errors(SignalMatrix(Trajectory(log.u, unit * log.y), 8, 10)).values()
    assert np.sqrt(found.variance) == pytest.approx(0.1 * unit, rel=0.25)
    assert found.time == pytest.approx(time, rel=0.5)


def test_the_band_holds_the_true_output_one_step_ahead():
    rng = np.random.default_rng(0)
    ratios, covered = np.transpose([trial(0.1, 0.9, 0, rng) for _ in range(15)])
    assert np.median(covered) > 0.92 and np.median(ratios) < 1.5


@pytest.mark.parametrize("process_std", [0, 0.4])
def test_white_noise_and_loads_are_seldom_taken_for_it(process_std):
    rng = np.random.default_rng(0)
    logs = [open_loop_log(draw_plant(f, rng), rng, process_std=process_std) for f in FAMILIES * 4]
    found = [bool(wandering_errors(SignalMatrix(log, 16, 30))) for log in logs]
    assert np.mean(found) <= 0.03 + binomial_slack(0.03, len(logs))


def test_the_diagnosis_says_what_is_allowed_for_and_what_cannot_be_told():
    def noise(log):
        [finding] = [f for f in ddmpc.diagnose(log, 8, 30).findings if f.topic == "noise"]
        return finding.message

    rng = np.random.default_rng(0)
    assert "may wander" in noise(with_sensor(TWO_LAGS, rng, 10))
    assert "taken for the plant's" in noise(with_sensor(TWO_LAGS, rng, 5000))
    assert "wander" not in noise(open_loop_log(TWO_LAGS, rng))
