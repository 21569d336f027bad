"""References, standing limits and pauses: nothing is lost or lifted in silence."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from ddmpc import SettingError, Trajectory
from ddmpc.controllers import Adaptation, StochasticMPC
from tests.controllers.oven import at_rest, drive, make, oven


def test_the_reference_outlasts_a_reset_and_a_file_and_so_does_the_lack_of_one(tmp_path):
    controller = make()
    controller.save(tmp_path / "new")
    controller.act(50, 55)
    controller.reset()
    controller.save(tmp_path / "reset")
    for each in controller, StochasticMPC.load(tmp_path / "reset"):
        assert drive(each, 50)[1][-1] == pytest.approx(55, abs=0.3)
    with pytest.raises(SettingError, match="No reference was given"):
        StochasticMPC.load(tmp_path / "new").act(50)


@pytest.mark.parametrize("schedule", [(45, None), (None, None), (45, [58] * 3 + [np.inf])])
def test_a_standing_limit_holds_wherever_a_schedule_has_none(schedule):
    controller = make(y_bounds=(None, 60))
    controller.act(50, 70, y_bounds=(40, 65))
    assert 59 < drive(controller, 40, y_bounds=schedule)[1].max() < 60.1


def test_a_schedule_that_crosses_a_standing_limit_is_refused():
    with pytest.raises(SettingError, match="low is 65 and high is 60"):
        make(y_bounds=(None, 60)).act(50, 50, y_bounds=(65, None))


@pytest.mark.parametrize("schedule", [None, (None, [61, 60])])
def test_tightened_limits_hold_on_top_and_widen_nothing(schedule):
    controller = make(y_bounds=(40, 60))
    y = drive(controller, 1, 70, y_bounds=schedule)[1][-1]
    for high, held_at in (55, 55), (90, 60), (10, 40), (None, 60):
        controller.tighten((None, high))
        y = drive(controller, 40, 70, y=y)[1][-1]
        assert y == pytest.approx(held_at, abs=0.7) and ("upper", "y0") in controller.plan.active
    drive(controller, 40, 50, y=y)
    assert controller.plan.active == ()


@pytest.mark.parametrize(("paused", "expected"), [(None, 60), (0, 50)])
def test_schedules_move_on_through_a_pause(paused, expected):
    controller = make(price=1)
    controller.act(50, [50] * 55 + [60], y_bounds=(None, [51] * 55 + [70]))
    controller.resume(at_rest([50] * 60, 50), paused=paused)
    assert drive(controller, 25)[1][-1] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize(
    ("since", "still_on"),
    [([0] * 59 + [100], 7), ([0, 100, 100, 100], 5), ([100] * 2, 0), (None, 8)],
)
def test_switches_during_a_pause_count_toward_a_minimum_run(since, still_on):
    controller = make(on_off=[0], min_run=8)
    assert (drive(controller, 12, 110, y=100.0)[0] == 100).all()
    if since is None:
        controller.take_over(100, 100)
    else:
        controller.resume(at_rest(since, 100))
    assert drive(controller, 10, 0, y=100.0)[0].argmin() == still_on


@pytest.mark.parametrize("reading", [np.inf, -np.inf, 1.7e308, 1e101])
def test_a_controller_saved_after_a_wild_reading_goes_on_alike(reading, tmp_path):
    controller = make()
    for y in 50, 50.1, 49.9, reading:
        controller.act(y, 55)
    controller.save(tmp_path / "rig")
    loaded = StochasticMPC.load(tmp_path / "rig")
    assert np.array_equal(drive(loaded, 12)[0], drive(controller, 12)[0])


def test_eight_on_off_inputs_have_no_more_ways_to_switch_than_one():
    rng = np.random.default_rng(0)
    u = rng.uniform(0, 1, (300, 8))
    y = lfilter([0, 0.1], [1, -0.5], u.sum(axis=1)) + rng.normal(0, 0.01, 300)
    predictor = ddmpc.MinMSEPredictor(Trajectory(u, y), 2, 8)
    controller = StochasticMPC(predictor, u_bounds=(0, 1), on_off=range(8))
    assert 2**controller._run.design.on_off.decisions.size <= 256


def test_an_endless_minimum_run_is_refused():
    with pytest.raises(SettingError, match="at most 100,000"):
        make(on_off=[0], min_run=10**9)


def test_what_is_inherited_is_what_was_learnt_and_no_setting():
    old = StochasticMPC(oven.__wrapped__(), y_bounds=(None, 75), adapt=Adaptation(every=20))
    drive(old, 45, 60, y_bounds=(None, [70] * 100))
    new = make(u_bounds=(0, 65), y_bounds=(None, 55), adapt=Adaptation(every=20))
    new.inherit(old)
    assert new.monitor.samples == old.monitor.samples > 0 and new.predictor is old.predictor
    new.take_over(50, 50)
    commands, y = drive(new, 40, 70)
    assert commands.max() <= 65 and 54 < y.max() < 55.1
    with pytest.raises(ddmpc.DataError, match="another log"):
        StochasticMPC(oven(1)).inherit(old)
