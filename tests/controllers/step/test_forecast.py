"""Measured disturbances: which readings are believed, and what the plan sees of a forecast."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.runtime.schedule import schedule
from tests.support import lag_predictor


def measuring(mean=0.0, unit=1.0):
    """A controller whose log has the disturbance within mean ± unit."""
    data = lag_predictor([[1, 0.5]]).data
    log = ddmpc.Trajectory(data.u * [1, unit] + [0, mean], data.y)
    return StochasticMPC(ddmpc.MinMSEPredictor(log, 6, 10), disturbances=[1], max_dropped=100)


def held(controller, readings):
    """At which of these readings the disturbance is set aside."""
    controller.reset()
    steps = []
    for k, reading in enumerate(readings):
        controller.act(0, 0, disturbance=reading)
        steps += [k] * ("u1" in controller.plan.set_aside)
    return steps


@pytest.mark.parametrize("bad", [np.nan, -9999, 9.9e37, np.ma.masked])
def test_a_bad_measured_disturbance_is_held_at_its_last_value(bad, tmp_path):
    faulty, sound = (StochasticMPC(lag_predictor([[1, 0.5]]), disturbances=[1]) for _ in "ab")
    for k in range(40):
        broken = 10 <= k < 30  # longer than max_dropped
        u = faulty.act(0.1, 0.1, disturbance=bad if broken else 0.4)
        assert u == pytest.approx(sound.act(0.1, 0.1, disturbance=0.4), abs=1e-7)
        assert faulty.plan.set_aside == ("u1",) * broken and faulty.plan.dropped == broken
        if k == 20:
            faulty.save(tmp_path / "rig.ddmpc")
            faulty = StochasticMPC.load(tmp_path / "rig.ddmpc")
    with pytest.raises(ddmpc.SettingError, match="disturbance contains NaN"):
        faulty.act(0.1, disturbance=[0.4, np.nan])  # a forecast has no sensor to blame


def test_a_step_far_beyond_the_log_is_fed_forward_at_once():
    controller = measuring()
    assert not held(controller, [0, 0, 20]) and controller.plan.inputs[0, 0] < -5
    assert not held(controller, [0, 0, 20, 20, 20, 20, 0])


def test_a_trip_to_zero_is_believed_however_steady_the_log_was():
    assert not held(measuring(mean=100, unit=0.2), [100, 100, 0, 0, 0])


def test_a_fault_code_is_set_aside_unless_it_is_a_usual_value():
    assert held(measuring(500, 500), [500, 500, *[-9999] * 12, 500]) == list(range(2, 14))
    assert not held(measuring(500, 500), [500, 500, 999, 999, 999])


def test_a_jump_that_is_hardly_possible_needs_three_readings_that_vary():
    assert held(measuring(), [0, 0, 400.1, 399.9, 400, 400.2]) == [2, 3]


def seen(design, rows):
    """The forecast that the plan works with, at every step."""
    preview = schedule(np.c_[rows], design, measured=True).preview
    return design.signals.interpolation @ preview


def test_a_short_event_counts_with_its_true_size_wherever_it_lies():
    design = measuring()._run.design
    length = design.signals.length
    for k in range(length):
        assert seen(design, np.eye(length + 5)[k]).sum() == pytest.approx(1)


def test_the_last_row_is_held_unless_the_forecast_keeps_coming_back():
    design = measuring()._run.design
    step, draws = np.arange(30) == 29, np.arange(30) % 10 == 9
    assert seen(design, 1.0 * step)[-1] == pytest.approx(1)
    assert seen(design, 1.0 * draws)[-1] == pytest.approx(3 / 29)


def test_short_draws_from_a_tank_cost_what_a_linear_programme_needs():
    rng, keep, steps = np.random.default_rng(1), 0.997, 200
    heat, draw = rng.uniform(0, 1, 1000), (rng.random(1000) < 0.05) * rng.uniform(4, 12, 1000)
    readings = lfilter([0, 1], [1, -keep], heat - draw) + rng.normal(0, 0.1, 1000)
    predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(np.c_[heat, draw], readings))
    controller = StochasticMPC(predictor, Q=0, u_bounds=(0, 3), y_bounds=(25, 55), disturbances=[1])
    clock = np.arange(steps + 160) % 80
    price, draw = np.where(abs(clock - 45) < 5, 0.1, 0.3), 9.0 * np.isin(clock, [22, 67])
    tank, bill = 40.0, 0.0
    for k in range(steps):
        ahead = {"price": price[k : k + 160], "disturbance": draw[k : k + 160]}
        (u,) = controller.act(tank + rng.normal(0, 0.1), **ahead)
        tank, bill = keep * tank + u - draw[k], bill + price[k] * u
        assert tank > 24.7
    effect = np.tril(keep ** np.subtract.outer(np.arange(steps), np.arange(steps)))
    free = 40 * keep ** np.arange(1, steps + 1) - effect @ draw[:steps]
    room = np.r_[54.7 - free, free - np.r_[np.full(steps - 1, 25.3), tank]]
    assert bill < 1.1 * linprog(price[:steps], np.r_[effect, -effect], room, bounds=(0, 3)).fun
