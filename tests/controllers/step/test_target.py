"""The steady-state target, against the program written out on the true gain."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.step.target import target
from ddmpc.controllers.target.steady_state import TargetProblem
from tests.support import lag_loop, lag_predictor

GAIN = np.array([[1.0, 0.6], [-0.4, 1.0], [0.7, 0.9]])


def test_it_is_the_best_steady_state_that_the_limits_allow():
    rng, Q = np.random.default_rng(0), np.array([1.0, 3.0, 0.5])
    controller = StochasticMPC(lag_predictor(GAIN, 1e-3), Q, confidence=None)
    for _ in range(20):
        reference, high, most = (
            rng.uniform(-1.5, 1.5, 3),
            rng.uniform(0.1, 1, 3),
            rng.uniform(0.3, 1),
        )
        controller.y_bounds, controller.u_bounds = (None, high), (-most, most)
        controller.reset()
        controller.act(np.zeros(3), reference)
        u = cp.Variable(2)
        cost = cp.Minimize(Q @ cp.square(GAIN @ u - reference))
        cp.Problem(cost, [GAIN @ u <= high, cp.abs(u) <= most]).solve(cp.CLARABEL)
        np.testing.assert_allclose(controller.plan.target.u, u.value, atol=0.01)
        np.testing.assert_allclose(controller.plan.target.y, GAIN @ u.value, atol=0.01)


def test_the_last_active_set_is_used_only_while_it_holds():
    rng, limits = np.random.default_rng(0), {"u_bounds": (-1, 1), "y_bounds": ([-1, 0.2, -1], 0.6)}
    controller = StochasticMPC(lag_predictor(GAIN), **limits)
    controller.act(np.zeros(3), 0)
    design, given = controller._run.design, controller.last_step.solution.instance.given.copy()
    problem, levels, reused = design.target, design.settings.last_levels, 0
    for reference in np.cumsum(0.2 * rng.normal(size=(300, 3)), axis=0):
        given[design.signals.reference_at][-3:], law = reference, problem.solver._law
        warm, cold = (
            target(problem, given, levels),
            TargetProblem(design.steady_states, design.problem),
        )
        np.testing.assert_allclose(
            np.hstack(warm), np.hstack(target(cold, given, levels)), atol=1e-7
        )
        reused += problem.solver._law is law
    assert 100 < reused < 299


@pytest.mark.parametrize("far", [2, 50])
def test_a_reference_far_beyond_its_limit_leaves_the_other_output_alone(far):
    controller = StochasticMPC(lag_predictor(GAIN[:2]), y_bounds=(None, [0.8, None]))
    y = lag_loop(controller, GAIN[:2], [far, 0.3], 200)[100:]
    np.testing.assert_allclose(y.mean(axis=0), [0.78, 0.3], atol=0.02)


@pytest.mark.parametrize("Q", [1e-8, 1e-3, 0.1, 2, 20])
@pytest.mark.parametrize("reference", [0.3, 0.7])
def test_with_a_price_and_any_Q_the_loop_rests_at_the_cheapest_steady_state(Q, reference):
    rng, pole = np.random.default_rng(0), 0.93
    u = rng.uniform(0, 1, 140).repeat(5)
    y = 0.5 + lfilter([0, 0, 1 - pole], [1, -pole], u - 0.5) + 0.02 * rng.normal(size=700)
    predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y))
    controller = StochasticMPC(predictor, Q=Q, price=1, u_bounds=(0, 1), y_bounds=(0.6, None))
    y, inputs = 0.5, [0.5]
    for _ in range(250):
        inputs.append(controller.act(y + 0.02 * rng.normal(), reference)[0])
        y = pole * y + (1 - pole) * inputs[-2]
    best = max(reference - 1 / (2 * Q), 0.6)  # of Q·(y − reference)² + u, where y = u
    assert np.mean(inputs[120:]) == pytest.approx(best, abs=0.03)
