"""A cause is stated only if it beats the innocent explanation, and still is where it does."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from benchmarks import logs
from ddmpc import DDMPCWarning, Trajectory
from ddmpc.screening import unscreened
from ddmpc.screening.fit_warnings import fit_warnings
from ddmpc.screening.spikes import find_input_spikes

ROWS = np.arange(1000)
SHORT_RUNS = Path(__file__).with_name("short_runs.csv")


def lag(u, pole=0.8, delay=1):
    return lfilter([0] * delay + [1 - pole], [1, -pole], u)


def signals(hold=5, noise_std=0.01):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, len(ROWS)).repeat(hold)[ROWS]
    return u, noise_std * rng.normal(size=len(ROWS))


def damage(u, y):
    return [f.message for f in ddmpc.diagnose(Trajectory(u, y)).findings if f.rows]


def test_a_smooth_curve_is_no_saturation_and_its_departure_is_measured():
    u, noise = signals()
    result = ddmpc.diagnose(Trajectory(u, lag(np.tanh(3 * u)) + noise))
    (finding,) = (f for f in result.findings if f.code == "linearity.input")
    departure = np.sqrt(1 - np.corrcoef(u, np.tanh(3 * u))[0, 1] ** 2)
    assert finding.numbers["departure"] == pytest.approx(departure, abs=0.05)
    assert not result.actuator_ranges
    clipped = ddmpc.diagnose(Trajectory(u, lag(u.clip(-0.5, 0.5)) + noise))
    assert clipped.actuator_ranges["u0"] == pytest.approx((-0.5, 0.5), abs=0.03)


@pytest.mark.campaign
def test_a_swept_curve_is_neither_saturation_nor_feedback():
    ramp = np.abs(ROWS % 400 - 200) / 250
    result = ddmpc.diagnose(Trajectory(np.sqrt(ramp).round(3), ramp + signals()[1] / 30))
    assert not result.actuator_ranges and not result.feedback


def test_edges_that_come_early_or_late_are_no_spikes():
    u, noise = signals(hold=50, noise_std=0.002)
    y = lag(u[np.maximum(ROWS - 2 - ROWS // 50 % 3, 0)], 0.7) + noise
    assert not damage(u, y)
    assert "spike in row 430" in damage(u, y + 0.5 * (ROWS == 430))[0]


def test_an_input_at_rest_is_not_frozen_unless_the_plant_goes_on_moving():
    u, noise = signals(noise_std=0.002)
    rested, load = np.where((ROWS >= 400) & (ROWS < 600), 0.3, u), (ROWS >= 450) & (ROWS < 520)
    assert not damage(rested, lag(rested + load) + noise)
    assert "'u0' is frozen at 0.3 in rows 400 to 599" in damage(rested, lag(u) + noise)[0]


@pytest.mark.parametrize("limit", [np.inf, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_loop_at_a_fixed_set_point_shows_only_its_controller(seed, limit):
    y = total = 0.0
    rows = [(0.0, 0.0)]
    for load in 5 * lag(np.random.default_rng(seed).normal(size=len(ROWS)), 0.95):
        total -= 0.05 * y
        rows.append((np.clip(total - 0.8 * y, -limit, limit), y))
        y += (2 * (rows[-2][0] + load) - y) / 15
    log = Trajectory(*np.round(rows, 2).T)
    result = ddmpc.diagnose(log)
    assert result.feedback and result.verdict == "unusable"
    with pytest.raises(ddmpc.DataError, match=r"shows the controller.*unscreened"):
        ddmpc.MinMSEPredictor(log)
    with ddmpc.screening.unscreened():
        predictor = ddmpc.MinMSEPredictor(log)
    assert [finding.code for finding in fit_warnings(predictor)] == ["feedback.undithered"]


def test_a_raw_matrix_is_refused_where_feedback_biases_it():
    rng = np.random.default_rng(0)
    load = lfilter([1], [1, -0.9], rng.normal(size=len(ROWS)))
    u = lfilter([1, -0.8], [1, -0.5], 0.3 * rng.normal(size=len(ROWS)) - 1.5 * load)
    log = Trajectory(u, lag(u) + load)
    with pytest.raises(ddmpc.DataError, match=r'under feedback.*matrix="posterior"'):
        ddmpc.MinMSEPredictor(log, 4, 10, matrix="hankel")
    with pytest.warns(DDMPCWarning, match="with feedthrough=False"):  # u_k answers the load at once
        ddmpc.MinMSEPredictor(log, 4, 10)
    assert fit_warnings(ddmpc.CausalPredictor(log, 4, 10, feedthrough=False)) == []


def test_a_curved_resistance_is_feedthrough_and_no_controller():
    rng = np.random.default_rng(0)
    u = lfilter([1], [1, -0.8], (rng.random(len(ROWS)) < 0.3) * rng.normal(0, 2, len(ROWS)))
    log = Trajectory(
        u.round(3), (3.3 - 0.012 * u - 0.004 * np.tanh(u) - lag(u, 0.9) / 100).round(4)
    )
    assert not ddmpc.diagnose(log).feedback
    assert ddmpc.CausalPredictor(log, 4, 10).feedthrough


class Overshooting(ddmpc.Predictor):
    """Least squares, with too much weight on the past outputs."""

    def estimate(self, queries, outputs):
        gain = np.linalg.lstsq(queries, outputs)[0].T
        gain[:, -self.past :] *= 3
        return gain


def test_a_fit_that_diverges_on_its_own_log_is_refused():
    u, noise = signals()
    log = Trajectory(u, lag(u, 0.95) + noise)
    with pytest.raises(ddmpc.DataError, match=r"diverges on its own log.*unscreened"):
        Overshooting(log, 2, 10)
    with unscreened():
        predictor = Overshooting(log, 2, 10)
    assert "diverges on its own log" in fit_warnings(predictor)[0]
    assert fit_warnings(ddmpc.MinMSEPredictor(log, 2, 10)) == []


@pytest.mark.campaign
def test_a_quiet_servo_is_under_feedback():
    rng = np.random.default_rng(0)
    cases = [logs.servo(None, rng) for _ in range(3)]
    assert all(ddmpc.diagnose(case.log[:1000]).feedback for case in cases)


def test_a_level_that_an_experiment_opens_with_is_no_spike():
    """Three runs of `ddmpc run` on the example server. Each starts with the heater at its bound."""
    with pytest.warns(DDMPCWarning, match="3 experiments"):
        log = ddmpc.read_log(SHORT_RUNS, ["heater", "ambient"], "oven")
    assert not find_input_spikes(log).any()
