"""Plants that no linear model resembles, such as a pendulum that swings full circle."""

import numpy as np
import pytest

import ddmpc
from benchmarks import plants
from benchmarks.nonlinear.swing_up import pendulum_log
from ddmpc import NonlinearPredictor, Trajectory
from ddmpc.identification.nonlinear.measured import MeasuredState
from ddmpc.identification.nonlinear.regression import Regression
from ddmpc.identification.nonlinear.segments import Segments


def test_the_held_out_error_is_that_of_least_squares_on_the_other_groups():
    rng = np.random.default_rng(0)
    data = Trajectory(rng.normal(size=(300, 1)), rng.normal(size=(300, 2)), breaks=[130])
    log, errors = Segments(data, 3), []
    every = log.rows[log.mask[..., 0] > 0]

    def lagged(k):
        return np.c_[data.y[k], data.y[k - 1], data.u[k - 2], data.u[k - 3], np.ones(len(k))]

    for group in log.groups:
        own = np.unique(log.rows[:, group])
        others = np.setdiff1d(every, own)
        weights = np.linalg.lstsq(lagged(others), data.y[others + 1])[0]
        errors.append(data.y[own + 1] - lagged(own) @ weights)
    expected = np.sqrt(np.mean(np.vstack(errors) ** 2, axis=0))
    np.testing.assert_allclose(Regression(data, log, np.array([2]), 2).linear_errors, expected)


@pytest.mark.parametrize("family", plants.FAMILIES)
def test_a_linear_plant_is_not_called_nonlinear(family):
    rng = np.random.default_rng(0)
    log = plants.open_loop_log(plants.draw_plant(family, rng), rng, process_std=0.5)
    assert not MeasuredState(log.standardised(), 19).is_nonlinear


def test_a_state_off_the_circle_does_not_run_away():
    log = pendulum_log(0)
    network = MeasuredState(log.standardised(), 0)._start.network()
    mean, std = log.y.mean(axis=0), log.y.std(axis=0)
    x = (log.y * [1.05, 1.05, 1] - mean) / std
    y = network.run(x, np.zeros((5, len(x), 1)))[-1] * std + mean
    assert np.median(np.abs(np.hypot(y[:, 0], y[:, 1]) - 1)) < 0.05


@pytest.mark.campaign
@pytest.mark.parametrize(("noise", "least_fit"), [(0, 80), (0.05, 70)])
def test_a_pendulum_that_swings_full_circle_is_learnt(noise, least_fit):
    """Ten samples ahead, a linear predictor's fit of the cosine is under 25%."""
    predictor = NonlinearPredictor(pendulum_log(0, noise=noise))
    result = ddmpc.validate(predictor, pendulum_log(1, 2000, noise))
    assert predictor.is_nonlinear and result.fit[9].min() > least_fit and result.coverage > 0.88


@pytest.mark.campaign
def test_without_its_speed_the_pendulum_is_said_not_to_be_learnt():
    log = pendulum_log(0)
    with pytest.warns(ddmpc.DDMPCWarning, match="nonlinear, and was not learnt"):
        NonlinearPredictor(Trajectory(log.u, log.y[:, :2], breaks=log.breaks))
