"""Read-backs: a valve that follows is controlled as usual, and an override is named."""

import numpy as np
import pytest

from tests.controllers.oven import drive, make

VALVES = {
    "1% high": lambda u: u + 1,
    "4% high": lambda u: u + 4,
    "3% low": lambda u: u - 3,
    "whole percents": round,
    "5% too much": lambda u: 1.05 * u,
}


@pytest.mark.parametrize("rate", [0.2, np.inf])
@pytest.mark.parametrize("valve", VALVES)
def test_a_valve_that_reads_back_beside_its_command_is_controlled(valve, rate):
    controller = make(du_bounds=(-rate, rate))
    commands, y = drive(controller, 150, 55.5, VALVES[valve])
    assert np.abs(y[-30:] - 55.5).max() < 0.25 and not controller.overridden
    assert np.abs(np.diff(commands[3:])).max() <= rate + 1e-9


def test_a_read_back_that_lags_leaves_the_command_calm():
    position = [50.0]

    def valve(u):
        position.append(0.8 * position[-1] + 0.2 * u)
        return position[-1]

    commands, y = drive(make(du_bounds=(-0.4, 0.4)), 150, 56.5, valve)
    assert np.abs(y[-30:] - 56.5).max() < 0.05 and np.ptp(commands[-30:]) < 0.2


@pytest.mark.parametrize("rate", [0.2, 5])
def test_an_override_is_named_and_the_hand_back_keeps_the_rate_limit(rate):
    controller = make(du_bounds=(-rate, rate))
    y = drive(controller, 10, 60, float)[1][-1]
    commands, y = drive(controller, 30, 60, lambda u: 30.0, y)
    assert controller.overridden == ("u0",) and np.abs(commands[1:] - 30).max() <= rate + 1e-9
    drive(controller, 2, 60, float, y[-1])
    assert not controller.overridden


def test_a_command_that_was_never_sent_is_not_built_upon():
    controller = make(du_bounds=(-0.2, 0.2))
    controller.take_over(50, 50)
    for _ in range(8):
        assert controller.act(50, 60) == pytest.approx(50.2)
        controller.report_applied(50, commanded=50)
    assert not controller.overridden
