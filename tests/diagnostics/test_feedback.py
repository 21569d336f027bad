import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks.feedback import alarm_rate
from benchmarks.logs import under_pi
from benchmarks.plants import FAMILIES, draw_plant, open_loop_log
from ddmpc import Trajectory
from ddmpc.envs import TASKS
from ddmpc.identification.feedback import detect_feedback
from ddmpc.identification.lags import Lags
from tests.support import binomial_slack


@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.campaign
def test_coloured_inputs_seldom_pass_for_feedback(feedthrough):
    signals = ["PRBS held for 5", "first-order, pole 0.95", "fourth-order low-pass"]
    rates = [
        alarm_rate(20, seed, samples=300, signal=signal, feedthrough=feedthrough)
        for seed, signal in enumerate(signals)
    ]
    assert np.mean(rates) <= 0.02 + binomial_slack(0.02, 60)


def test_an_output_that_jumps_with_a_switch_is_no_thermostat():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(20):
        u = np.sign(rng.normal(size=80)).repeat(5)
        y = lfilter([0, 0, 0.9], [1, -0.1], u) - 0.6 * u + 0.05 * rng.normal(size=len(u))
        alarms += detect_feedback(Lags(Trajectory(u, y))).found.any()
    assert alarms <= 2  # at a level of 1%, more have a chance of 0.001


@pytest.mark.parametrize("law", ["proportional", "proportional, one sample late", "PI"])
def test_a_controller_is_mostly_found(law):
    assert alarm_rate(25, samples=400, law=law) >= 0.9 - binomial_slack(0.9, 25)


def test_of_the_benchmark_logs_only_the_stabilised_one_has_feedback():
    for task in TASKS.values():
        found = detect_feedback(Lags(task.collect(0))).found.any()
        assert found == (task.feedback is not None), task.name


@pytest.mark.parametrize("late", [False, True])
def test_set_point_steps_without_dither_are_feedback_and_no_feedthrough(late):
    rng = np.random.default_rng(0)
    logs = [under_pi(draw_plant(family, rng), rng, late).log for family in FAMILIES * 2]
    results = [detect_feedback(Lags(log)) for log in logs]
    assert sum(result.found.all() for result in results) >= 0.9 * len(logs)
    assert not any(result.feedthrough or result.undithered.any() for result in results)


def test_steps_that_are_logged_with_noise_are_seldom_feedback():
    rng, alarms = np.random.default_rng(0), 0
    for family in FAMILIES * 2:
        log = open_loop_log(draw_plant(family, rng), rng, hold=50)
        noisy = Trajectory(log.u + 0.02 * rng.normal(size=log.u.shape), log.y)
        alarms += detect_feedback(Lags(noisy)).found.any()
    assert alarms <= 2


@pytest.mark.parametrize("digits", [16, 7])
@pytest.mark.parametrize("seed", range(3))
def test_dither_is_seen_on_exact_sensors(seed, digits):
    """Outputs that nearly decide each other get huge weights, but pass on no rounding."""
    rng, x, rows = np.random.default_rng(seed), np.zeros(2), []
    for _ in range(400):
        u = -12 * x[0] - 3 * x[1] + rng.uniform(-1, 1)
        rows.append([u, *x])
        x = x + 0.04 * np.array([x[1], 20 * np.sin(x[0]) + 2 * np.cos(x[0]) * u])
    u, y = np.hsplit(np.round(rows, digits), [1])
    assert not detect_feedback(Lags(Trajectory(u, y))).undithered.any()


@pytest.mark.parametrize("step", [0.5, 0.01, 0.001])
def test_the_step_of_a_rounded_channel_is_found(step):
    u, y = np.random.default_rng(0).normal(size=(2, 600))
    lags = Lags(Trajectory(u, step * np.round(y / step)))
    assert lags.is_rounded.tolist() == [False, True]
    assert lags.resolution[1] * lags.std[1] == pytest.approx(step)
