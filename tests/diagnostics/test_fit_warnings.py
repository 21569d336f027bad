"""What a fit warned of can be asked for later, as can whether a controller was running."""

from functools import partial

import numpy as np
import pytest

import ddmpc
from benchmarks import logs
from benchmarks.plants import FAMILIES, draw_plant, open_loop_log
from ddmpc import Trajectory
from ddmpc.errors import collect_warnings
from ddmpc.screening.fit_warnings import fit_warnings, inputs_under_feedback
from tests.support import binomial_slack

PLANT = [[([0, 0.1], [1, -0.9])]]


@pytest.mark.parametrize("kind", [ddmpc.MinMSEPredictor, ddmpc.CausalPredictor])
def test_a_loaded_predictor_repeats_what_its_fit_said(kind, tmp_path):
    with collect_warnings() as said:
        predictor = kind(logs.noisy_sines(PLANT, np.random.default_rng(0)).log, 3, 6)
    predictor.save(tmp_path / "p.ddmpc")
    assert "excitation.sines" in [finding.code for finding in said]
    assert fit_warnings(ddmpc.Predictor.load(tmp_path / "p.ddmpc")) == said


def test_a_past_that_misses_the_dead_time_is_named():
    log = open_loop_log([[([0] * 13 + [0.5], [1, -0.5])]], np.random.default_rng(0), hold=1)
    (finding,) = fit_warnings(ddmpc.MinMSEPredictor(log, 4, 6, matrix="hankel"))
    assert finding.numbers == {"dead_time": 12, "past": 4}
    assert fit_warnings(ddmpc.MinMSEPredictor(log)) == []


def share_under_feedback(make):
    rng = np.random.default_rng(0)
    cases = [make(draw_plant(family, rng), rng) for family in FAMILIES * 3]
    return np.mean([inputs_under_feedback(case.log) == ("u0",) for case in cases]), len(cases)


@pytest.mark.parametrize(
    ("make", "rate"),
    [
        (logs.thermostat, 0.85),
        (logs.under_pi, 0.95),
        pytest.param(logs.fridge, 0.9, marks=pytest.mark.campaign),
        pytest.param(logs.servo, 0.99, marks=pytest.mark.campaign),
        pytest.param(partial(logs.servo, late=True), 0.99, marks=pytest.mark.campaign),
    ],
)
def test_a_controller_is_found(make, rate):
    share, count = share_under_feedback(make)
    assert share >= rate - binomial_slack(rate, count)


@pytest.mark.parametrize(
    "make",
    [
        logs.two_levels,
        logs.pulsed,
        pytest.param(partial(logs.fridge, timer=True), marks=pytest.mark.campaign),
    ],
)
def test_switching_by_hand_or_by_a_timer_is_no_controller(make):
    share, count = share_under_feedback(make)
    assert share <= 0.02 + binomial_slack(0.02, count)


def test_only_the_input_that_a_thermostat_switches_is_named():
    rng = np.random.default_rng(0)
    y, heater, rows = 0.0, 1.0, []
    for weather in rng.uniform(-0.2, 0.2, 40).repeat(25):
        heater = float(y < 0.4 or (heater and y < 0.6))
        rows.append((weather, heater, y))
        y += 0.05 * (heater + weather - y)
    u, y = np.hsplit(np.array(rows), [2])
    log = Trajectory(u, y, input_names=["weather", "heater"])
    assert inputs_under_feedback(log) == ("heater",)
    assert inputs_under_feedback(log[:10]) == ()


def test_a_square_wave_with_rows_left_out_is_no_controller():
    u = np.sign(np.sin(np.arange(1000) / 6.1 + 0.1))[:, None]
    log = Trajectory(u, logs.respond(PLANT, u))
    assert inputs_under_feedback(Trajectory.concatenate([log[:400], log[407:]])) == ()
