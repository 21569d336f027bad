"""The controller against the problem written out by hand, using only `predict`."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import chi2, norm

import ddmpc
from ddmpc.controllers import StochasticMPC
from tests.support import PLAIN, STRONG_PLANT, respond, signal_blocks, white_log

PAST, HORIZON, NOISE = 4, 6, 0.05
RADII = {
    "horizon": chi2.ppf(0.9, 12) ** 0.5,
    "step": norm.ppf(1 - 0.1 / 3),  # Boole's bound for three limits; the ellipse's is larger
    "constraint": norm.ppf(0.9),
}


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    plant = STRONG_PLANT
    data = white_log(plant, 150, NOISE, rng)
    recent = ddmpc.Trajectory(u := 0.2 * rng.normal(size=(PAST, 2)), respond(plant, u))
    return data, ddmpc.MinMSEPredictor(data, PAST, HORIZON, noise_std=NOISE), recent


def by_hand(data, predictor, recent, u):
    """The prediction, the centre and ‖g‖ for the planned inputs, from M x M formulas."""
    U, Yp, Yf = signal_blocks(data, PAST, HORIZON)
    U, gamma = np.vstack([np.ones(U.shape[1]), U]), predictor.gamma
    weight = gamma.T @ gamma
    penalty = NOISE**2 * (len(Yf) + np.trace(weight))
    kkt = np.block([[penalty * np.eye(U.shape[1]) + Yp.T @ weight @ Yp, U.T], [U, 0 * U @ U.T]])
    solution = np.linalg.inv(kkt)[: U.shape[1]]
    inputs = cp.hstack([np.r_[1, recent.u[:-1].ravel()], cp.vec(u, order="C"), u[-1]])
    from_inputs = solution[:, U.shape[1] :]
    g = solution[:, : U.shape[1]] @ Yp.T @ weight @ recent.y.ravel() + from_inputs @ inputs
    outputs, centers = [], []
    for step in range(HORIZON):
        later = from_inputs[:, 1 + 2 * (PAST + step + 1) :]
        causal = g - later @ np.linalg.pinv(later) @ g if later.size else g
        rows = slice(2 * step, 2 * step + 2)
        outputs.append(Yf[rows] @ causal)
        centers.append(Yf[rows] @ causal - gamma[rows] @ (Yp @ causal - recent.y.ravel()))
    return cp.vstack(outputs), cp.vstack(centers), g


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
@pytest.mark.parametrize("scope", RADII)
def test_solves_the_stated_problem(case, scope, solver, converged):
    data, predictor, recent = case
    Q, Q_end, R, R_move = (
        np.array([[2, 0.5], [0.5, 1]]),
        np.diag([5.0, 4]),
        np.diag([0.1, 0.02]),
        0.05,
    )
    reference, u_reference = np.linspace([0.5, -1], [2, -2], HORIZON), [0.1, -0.2]
    high, polytope = np.linspace([0.9, 5], [0.6, 5], HORIZON), (np.array([[0.5, -1]]), [0.9])

    u = cp.Variable((HORIZON, 2))
    y, center, g = by_hand(data, predictor, recent, u)
    initial = NOISE**2 * predictor.gamma @ predictor.gamma.T
    growing = initial + NOISE**2 * np.eye(2 * HORIZON)
    moves = cp.diff(cp.vstack([recent.u[-2:-1], u]))
    cost, limits = R_move * cp.sum_squares(moves), []
    for k in range(HORIZON):
        block, weight = (slice(2 * k, 2 * k + 2),) * 2, Q_end if k == HORIZON - 1 else Q
        cost += cp.quad_form(y[k] - reference[k], weight) + cp.quad_form(u[k] - u_reference, R)
        cost += np.trace(weight @ growing[block]) * cp.sum_squares(g)
        for h, level in ((np.array([1, 0]), high[k, 0]), (polytope[0][0], 0.9)):
            parts = cp.hstack(
                [np.sqrt(h @ growing[block] @ h) * g, [np.sqrt(h @ initial[block] @ h)]]
            )
            limits.append(h @ center[k] + RADII[scope] * cp.norm(parts) <= level)
    cp.Problem(cp.Minimize(cost), [*limits, cp.abs(u) <= 1.5, cp.abs(moves) <= 0.6]).solve(
        cp.CLARABEL
    )
    assert max(limit.dual_value for limit in limits) > 0.1

    controller = StochasticMPC(
        predictor, Q, R, u_bounds=(-1.5, 1.5), y_bounds=(None, high), confidence=0.9, scope=scope,
        solver=solver, du_bounds=(-0.6, 0.6), y_polytope=polytope, u_reference=u_reference,
        R_move=R_move, Q_terminal=Q_end, **PLAIN,
    )  # fmt: skip
    controller.reset(recent[:-1])
    controller.act(recent.y[-1], reference)
    plan = controller.plan
    assert plan.status == "optimal"
    np.testing.assert_allclose(plan.inputs, u.value, atol=1e-3)
    np.testing.assert_allclose(plan.outputs, y.value, atol=1e-3)
    np.testing.assert_allclose(plan.prediction.region().center, center.value, atol=1e-3)

    u_past = np.vstack([recent.u[:-1], plan.inputs[:1]])
    reported = predictor.predict(u_past, recent.y, plan.inputs[[1, 2, 3, 4, 5, 5]]).covariance
    np.testing.assert_allclose(plan.margins.ravel(), RADII[scope] * np.diag(reported) ** 0.5)


def test_relaxes_as_little_as_possible_and_says_where(case):
    data, predictor, recent = case
    u, slack = cp.Variable((HORIZON, 2)), cp.Variable(HORIZON, nonneg=True)
    center = by_hand(data, predictor, recent, u)[1]
    least = cp.Problem(cp.Minimize(cp.sum(slack)), [center[:, 1] <= -0.5 + slack, cp.abs(u) <= 0.2])
    assert least.solve(cp.CLARABEL) > 0.1

    controller = StochasticMPC(
        predictor,
        1,
        0.1,
        u_bounds=(-0.2, 0.2),
        y_bounds=(None, [9, -0.5]),
        confidence=None,
        **PLAIN,
    )
    controller.reset(recent[:-1])
    controller.act(recent.y[-1], 1e4)
    excess = np.maximum(controller.plan.prediction.region().center[:, 1] + 0.5, 0)
    assert excess.sum() == pytest.approx(least.value, rel=0.02)
    (relaxation,) = controller.plan.relaxations
    assert (controller.plan.status, relaxation.limit, relaxation.name) == ("relaxed", "upper", "y1")
    assert relaxation.amount == pytest.approx(excess.max())
    assert relaxation.steps == tuple(np.flatnonzero(excess > 1e-4))
    assert "upper limit on y1 gave way" in str(relaxation)
