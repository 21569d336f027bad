"""The controller as a safety filter: the same step, with a cost on the first input alone."""

import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LTIEnv


@pytest.fixture(scope="module")
def controller():
    """For y⁺ = y + 0.1 u, with y ≤ 1."""
    log = ddmpc.collect(LTIEnv(1, 0.1, 1, noise_std=1e-3, u_bounds=(-1, 1)), 300, 0)
    return StochasticMPC(ddmpc.MinMSEPredictor(log, 2, 8), u_bounds=(-1, 1), y_bounds=(None, 1))


def test_an_integrator_gets_what_is_proposed_until_the_next_sample_would_cross(controller):
    guard, y, rng = controller.as_filter(), 0.0, np.random.default_rng(0)
    for _ in range(20):
        guard.u_reference = 0.8
        (u,) = guard.act(y + 1e-3 * rng.normal())
        assert u == pytest.approx(min(0.8, (1 - y) / 0.1), abs=0.005 if y < 0.85 else 0.1)
        y += 0.1 * u
    assert y == pytest.approx(1, abs=0.01)


def test_the_controller_itself_stays_as_it_was(controller, tmp_path):
    Q, u_reference, guard = controller.Q.copy(), controller.u_reference, controller.as_filter()
    guard.u_reference = 0.3
    assert Q.any() and (controller.Q == Q).all() and controller.u_reference is u_reference
    with pytest.raises(ddmpc.DDMPCError, match="Save the controller itself"):
        guard.save(tmp_path / "filter.ddmpc")
