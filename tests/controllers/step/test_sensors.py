"""Sensor faults are handled channel by channel."""

import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import Adaptation, StochasticMPC
from tests.support import lag_loop, lag_predictor

TWO = np.eye(2)


def settled(**options):
    controller = StochasticMPC(lag_predictor(TWO), u_bounds=(-2, 2), y_bounds=(None, 1), **options)
    lag_loop(controller, TWO, [0.5, 0.5], 60)
    return controller


@pytest.mark.parametrize("bad", [85, -9999, 9.9e37, 1e308, -np.inf, np.ma.masked])
def test_a_bad_reading_acts_as_a_missing_one(bad):
    faulty, missing = settled(), settled()
    for _ in range(5):  # a code that repeats is still no jump
        np.testing.assert_array_equal(faulty.act([0.52, bad]), missing.act([0.52, np.nan]))
        assert faulty.plan.set_aside == ("y1",) and faulty.plan.dropped


def test_a_masked_array_is_understood():
    masked = np.ma.masked_array([0.52, 0.6], [False, True])
    np.testing.assert_array_equal(settled().act(masked), settled().act([0.52, np.nan]))


def test_wild_readings_are_believed_on_request():
    controller = settled(reject_outliers=False)
    assert controller.act([0.5, 85])[1] == pytest.approx(-2) and not controller.plan.dropped


def test_a_wild_first_reading_is_outvoted():
    controller = StochasticMPC(lag_predictor(1), u_bounds=(-2, 2))
    y = lag_loop(controller, 1, 0.5, 60, sense=lambda k, y: y if k else y + 85)
    assert np.abs(y).max() < 1.5 and y[-10:].mean() == pytest.approx(0.5, abs=0.05)


def test_margins_widen_for_the_blind_channel_alone_and_narrow_again():
    controller = settled()
    before, margins = controller.plan.margins[0], []
    for _ in range(8):
        controller.act([0.5, np.nan])
        margins.append(controller.plan.margins[0])
    assert (np.diff(np.array(margins)[:, 1]) > 0).all() and margins[-1][1] > 1.1 * before[1]
    np.testing.assert_allclose(margins[-1][0], before[0], rtol=0.05)
    for k in range(20):  # a load may have come unseen, and takes some readings to rule out
        controller.act(0.5 + np.full(2, 0.005 * (-1) ** k))
    assert (controller.plan.margins[0] < 1.05 * before).all()


def test_the_healthy_channel_keeps_its_estimate_and_its_monitor():
    controller = settled(max_dropped=1000)
    controller.reset()
    load = np.outer(np.arange(300) > 60, [0.6, 0])
    y = lag_loop(
        controller, TWO, [0.9, 0], 300, load, sense=lambda k, y: [y[0], np.nan if k > 20 else y[1]]
    )
    assert y[-50:, 0].mean() == pytest.approx(0.9, abs=0.02) and controller.monitor.samples > 250
    with pytest.warns(ddmpc.DDMPCWarning, match="no longer matches"):
        for noise in 0.15 * np.random.default_rng(0).normal(size=100):
            controller.act([0.9 + noise, np.nan])


def test_alternating_and_slow_sensors_work():
    controller = StochasticMPC(lag_predictor(TWO), max_dropped=4)
    y = lag_loop(
        controller,
        TWO,
        [0.5, -0.5],
        300,
        np.full((300, 2), 0.2),
        sense=lambda k, y: np.where([k % 2 == 0, k % 5 == 1], y, np.nan),
    )
    np.testing.assert_allclose(y[-50:].mean(axis=0), [0.5, -0.5], atol=0.05)


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
@pytest.mark.parametrize("jump", [1.5, 20])
def test_a_true_jump_is_followed_within_a_few_samples(jump):
    controller, dropped = StochasticMPC(lag_predictor(1)), []
    y = lag_loop(
        controller,
        1,
        0,
        200,
        watch=lambda c: dropped.append(c.plan.dropped),
        sense=lambda k, y: y + jump * (k >= 50),
    )
    assert np.flatnonzero(dropped).tolist() == [50, 51]
    assert y[-20:].mean() == pytest.approx(-jump, abs=0.05)


def test_a_wild_reading_is_never_learnt():
    predictor = ddmpc.MinMSEPredictor(lag_predictor(1).data, 4, 10)
    controller = StochasticMPC(predictor, u_bounds=(-2, 2), adapt=Adaptation())
    y = lag_loop(controller, 1, 0.7, 150, sense=lambda k, y: 85 if k == 50 else y)
    assert predictor.data.y.max() < 2 and np.abs(y[30:] - 0.7).max() < 0.06


@pytest.mark.parametrize(
    ("options", "stops"),
    [
        ({"Q": [1, 0]}, False),
        ({"Q": [1, 0], "y_bounds": (None, [1, np.inf])}, False),
        ({"Q": [1, 0], "y_bounds": (None, 1)}, True),
        ({"Q": [1, 0], "y_polytope": ([[1, 1]], [2])}, True),
        ({"Q": [1, 1e-3]}, True),
    ],
)
def test_a_lost_output_stops_control_only_if_it_has_a_weight_or_a_limit(options, stops):
    gain = [[1], [0.5]]
    controller = StochasticMPC(lag_predictor(gain), u_bounds=(-2, 2), **options)
    loads = 0.3 * (np.arange(600) > 300)

    def sense(k, y):
        return [y[0], np.nan if k > 20 else y[1]]

    if stops:
        with pytest.raises(ddmpc.ControlError, match="y1"):
            lag_loop(controller, gain, 0.5, 600, loads, sense=sense)
    else:
        y = lag_loop(controller, gain, 0.5, 600, loads, sense=sense)
        assert np.abs(y[-200:, 0] - 0.5).max() < 0.05 and controller.plan.set_aside == ("y1",)


def test_an_operator_takes_a_lost_output_out_of_service_by_lifting_its_limit():
    controller = settled(Q=[1, 0], max_dropped=0)
    with pytest.raises(ddmpc.ControlError):
        controller.act([0.5, np.nan])
    controller.y_bounds = None, [1, np.inf]
    assert controller.act([0.5, np.nan])[0] == pytest.approx(0.5, abs=0.1)
