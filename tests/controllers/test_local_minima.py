"""A nonlinear plan at an extremum, in a poor local minimum, and near an unstable point."""

import pickle
from functools import cache

import numpy as np
import pytest

from benchmarks.nonlinear.swing_up import UPRIGHT, episode, pendulum_log
from ddmpc import NonlinearPredictor, Trajectory
from ddmpc.controllers import StochasticMPC

pytestmark = pytest.mark.filterwarnings("ignore:The plant has left the range")


def lag_behind(curve):
    """The predictor of y⁺ = 0.8 y + 0.2 curve(u), for |u| ≤ 1, and a loop on that plant."""
    rng = np.random.default_rng(0)
    u, y = rng.uniform(-1, 1, 120).repeat(5), np.zeros(600)
    for k in range(599):
        y[k + 1] = 0.8 * y[k] + 0.2 * curve(u[k])

    def follow(controller, start, reference, steps):
        rows = [(start, curve(start))]
        controller.reset(Trajectory(*np.transpose(rows * 30)))
        for _ in range(steps):
            (u,) = controller.act(rows[-1][1] + 0.003 * rng.normal(), reference)
            rows.append((u, 0.8 * rows[-1][1] + 0.2 * curve(u)))
        return np.transpose(rows)

    return NonlinearPredictor(Trajectory(u, y + 0.003 * rng.normal(size=600))), follow


def test_it_settles_at_an_extremum():
    predictor, follow = lag_behind(np.square)
    u, y = follow(StochasticMPC(predictor, u_bounds=(-1, 1)), 0.8, -0.1, 80)
    assert np.abs(u[40:]).max() < 0.15 and y[-1] < 0.02


@pytest.mark.campaign
def test_it_leaves_a_local_minimum_unless_a_limit_is_in_the_way():
    """From u = 0.7, the output falls to −0.28 at 0.41, and must rise to 0.28 on its way to −1."""
    predictor, follow = lag_behind(lambda u: 2 * u**3 - u)
    for rates in ((None, None), (-0.3, 0.3)):
        controller = StochasticMPC(predictor, u_bounds=(-1, 1), du_bounds=rates)
        u, y = follow(controller, 0.7, -0.7, 150)
        assert y[-1] == pytest.approx(-0.7, abs=0.03)
    assert np.abs(np.diff(u)).max() <= 0.3 + 1e-9
    controller = StochasticMPC(
        predictor, u_bounds=(-1, 1), du_bounds=(-0.05, 0.05), y_bounds=(None, 0.05)
    )
    u, y = follow(controller, 0.7, -0.7, 150)
    assert y.max() < 0.06 and u[-1] == pytest.approx(6**-0.5, abs=0.1)


@cache
def pendulum():
    return NonlinearPredictor(pendulum_log(0))


@pytest.mark.campaign
@pytest.mark.filterwarnings("ignore:.*keeps swinging")  # as it does, under the limit
def test_a_pendulum_that_hangs_still_is_swung_up_within_a_limit_on_its_speed():
    free = episode(StochasticMPC(pendulum(), u_bounds=(-2, 2)), 0, start=(np.pi, 0))
    assert free.is_up and free.reward > -450
    limit = np.array([np.inf, np.inf, 5.0])  # too slow to reach the top, which takes 6.3 or so
    controller = StochasticMPC(pendulum(), u_bounds=(-2, 2), y_bounds=(-limit, limit))
    speeds = np.abs(episode(controller, 0, start=(np.pi, 0)).y[:, 2])
    assert np.abs(free.y[:, 2]).max() > 6 and speeds.max() > 3 and np.mean(speeds > 5) <= 0.05


@pytest.mark.campaign
def test_a_swing_goes_on_from_a_file(tmp_path):
    controller = StochasticMPC(pendulum(), u_bounds=(-2, 2))
    y = episode(controller, 0, steps=20, start=(2.5, 0)).y[-1]
    controller.save(tmp_path / "swing.ddmpc")
    others = StochasticMPC.load(tmp_path / "swing.ddmpc"), pickle.loads(pickle.dumps(controller))
    u = controller.act(y, UPRIGHT)
    for other in others:
        np.testing.assert_allclose(other.act(y, UPRIGHT), u, atol=1e-6)
        np.testing.assert_allclose(other.plan.inputs, controller.plan.inputs, atol=1e-4)
