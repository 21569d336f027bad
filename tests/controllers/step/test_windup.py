"""An actuator that sticks unreported leaves nothing wound up for when it comes back."""

from functools import cache

import numpy as np
import pytest

import ddmpc
from benchmarks import faults
from benchmarks.plants import open_loop_log
from ddmpc.controllers import StochasticMPC

pytestmark = pytest.mark.filterwarnings("ignore:The plant no longer matches")
DELAYED, LAG, NONE = ([0] * 11 + [0.15], [1, -0.85]), ([0, 0.2], [1, -0.8]), ([0], [1])
PLANTS = {"one loop": [[DELAYED]], "two loops": [[DELAYED, NONE], [NONE, LAG]]}


@cache
def predictor(name):
    return ddmpc.MinMSEPredictor(open_loop_log(PLANTS[name], np.random.default_rng(0)))


def errors_of(name, steps, **run):
    controller, rng = StochasticMPC(predictor(name)), np.random.default_rng(1)
    return faults.simulate(PLANTS[name], controller, faults.Run(**run), steps, rng)


def step_at_110(k):
    return 0.8 * (k >= 110)


@pytest.mark.parametrize("length", [70, 130, 250])
@pytest.mark.parametrize("y_bounds", [(None, None), (None, 1)])
def test_the_output_does_not_overshoot_after_an_outage_behind_a_dead_time(length, y_bounds):
    errors, _ = errors_of(
        "one loop",
        250 + length,
        reference=step_at_110,
        actuator=lambda k, u, last: last if 0 <= k - 100 < length else u,
        y_bounds=y_bounds,
    )
    assert errors[110:].max() < 0.1 and np.abs(errors[-20:]).max() < 0.05


@pytest.mark.parametrize("position", [0.2, 0.3, 0.4, 0.5])
def test_a_valve_that_comes_back_is_noticed_wherever_it_was_stuck(position):
    errors, _ = errors_of(
        "one loop",
        750,
        reference=step_at_110,
        actuator=lambda k, u, _: np.minimum(u, position) if k < 350 else u,
    )
    assert np.abs(errors[-50:]).max() < 0.05


def test_the_other_loop_is_still_controlled_and_the_fault_stays_named():
    controller, rng = StochasticMPC(predictor("two loops")), np.random.default_rng(1)
    run = faults.Run(
        reference=step_at_110,
        actuator=lambda k, u, _: u * [0, 1],
        load=lambda k, _: np.array([0, 0.5 * (k > 300)]),
    )
    errors, _ = faults.simulate(PLANTS["two loops"], controller, run, 500, rng)
    assert np.abs(errors[-100:, 1]).max() < 0.05 and 0.3 < controller.plan.inputs[0, 0] < 1
    assert controller.monitor.faults == (("dead_input", "y0"),)


def test_a_wide_dead_zone_is_still_crossed():
    errors, _ = errors_of(
        "one loop", 500, reference=step_at_110, actuator=lambda k, u, _: u - np.clip(u, -1, 1)
    )
    assert np.abs(errors[-50:]).max() < 0.05
