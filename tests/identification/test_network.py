"""The nonlinear model's derivatives, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from ddmpc import Trajectory
from ddmpc.identification.nonlinear.fit import Fit, Problem, _dips
from ddmpc.identification.nonlinear.network import Network
from ddmpc.identification.nonlinear.noise import model_of
from ddmpc.identification.nonlinear.segments import Segments


def random_fit(rng, dips=False):
    """Three states, two inputs and two outputs, on two experiments of unlike lengths."""
    data = Trajectory(rng.normal(size=(150, 2)), rng.normal(size=(150, 2)), breaks=[57])
    shapes = (3, 6), (5, 6), (3, 5), (2, 4), (3, 2, 3)
    network = Network(*(0.25 * rng.normal(size=shape) for shape in shapes))
    network.curves[:2, :, 0] = [[-1.5 * dips], [1]]
    log = Segments(data, 2)
    problem = Problem(log, np.array([0, 2]), network, rng.uniform(0.5, 1, 3), np.array([0.1, 0.3]))
    return Fit(problem, None, rng.normal(size=(log.y.shape[1], 3)))


def test_the_jacobian_is_that_of_the_errors():
    fit = random_fit(np.random.default_rng(0))
    problem = fit.problem

    def errors(change):
        moved = Fit(problem, change[3:] / problem.units, fit.firsts + change[:3])
        return -(moved.errors * problem.weights).ravel()

    expected = approx_fprime(np.zeros(3 + len(fit.theta)), errors, 1e-7)
    fit._jacobian(columns := np.zeros((*fit.errors.shape, expected.shape[1] + 1)))
    np.testing.assert_allclose(columns[..., :-1].reshape(expected.shape), expected, atol=1e-4)


def test_the_penalty_on_a_curve_that_turns_back_has_the_right_derivatives():
    fit = random_fit(np.random.default_rng(0), dips=True)
    network, v = fit.network, fit.network.reading(fit.states[1:])

    def shortfalls(curves):
        return _dips(replace(network, curves=curves.reshape(3, 2, 3)), v, 100)[:, -1]

    rows = _dips(network, v, 100)
    expected = -approx_fprime(network.curves.ravel(), shortfalls, 1e-7)
    assert len(rows) > 5
    np.testing.assert_allclose(rows[:, :-1], expected, atol=1e-4)


@pytest.mark.parametrize("size", [0.3, 3, 30])
def test_the_slopes_are_the_derivatives_within_the_log_and_beyond(size):
    rng = np.random.default_rng(1)
    model, z = model_of(random_fit(rng)), size * rng.choice([-1, 1], 5)
    for function, point in (model.advance, z), (model.output, z[:3]):
        expected = approx_fprime(point, lambda p, f=function: f(p)[0], 1e-7)
        np.testing.assert_allclose(function(point)[1], expected, atol=1e-5)
    if size == 30:
        np.testing.assert_allclose(model.advance(z)[1], model.z_slopes)
