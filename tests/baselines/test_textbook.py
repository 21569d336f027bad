"""The reduced problems against the published ones, written naively in cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space

from ddmpc import Trajectory
from ddmpc.controllers.baselines import DeePC, GammaDDPC, SubspaceMPC
from tests.support import STRONG_PLANT, signal_blocks, white_log

PAST, HORIZON, CHANNELS = 3, 5, 2
Q, R, LIMIT, REFERENCE = np.array([2.0, 0.5]), 0.05, 2.5, np.array([3.0, -1.0])
PROBLEM = {"Q": Q, "R": R, "u_bounds": (-1.5, 1.5), "y_bounds": (None, LIMIT)}


class Textbook:
    """A noisy log with an offset and unequal scales, and the problem at its last sample."""

    def __init__(self, affine):
        rng = np.random.default_rng(0)
        log = white_log(STRONG_PLANT, 90, 0.1, rng)
        self.log = log = Trajectory(log.u * [1.0, 2.0] + 0.2, log.y * [3.0, 0.7] + 0.5)
        pairs = Trajectory(log.u[:-1], log.y[1:])
        inputs, self.Yp, self.Yf = signal_blocks(pairs, PAST, HORIZON)
        self.Up, self.Uf = np.split(inputs, [PAST * CHANNELS])
        self.u_past, self.y_past = pairs.u[-PAST:].ravel(), pairs.y[-PAST:].ravel()
        if affine:
            self.Up = np.vstack([np.ones(inputs.shape[1]), self.Up])
            self.u_past = np.concatenate([[1.0], self.u_past])
        self.known = np.vstack([self.Up, self.Yp, self.Uf])

    def check(self, controller, u, y, penalty=0, constraints=()):
        error = y - np.tile(REFERENCE, HORIZON)
        cost = np.tile(Q, HORIZON) @ cp.square(error) + R * cp.sum_squares(u) + penalty
        limits = [cp.abs(u) <= 1.5, y <= LIMIT]
        program = cp.Problem(cp.Minimize(cost), [*limits, *constraints])
        program.solve(cp.CLARABEL, static_regularization_constant=1e-7)  # g is far from unique
        assert y.value.max() == pytest.approx(LIMIT, abs=1e-4)

        controller.reset(self.log[:-1])
        controller.act(self.log.y[-1], REFERENCE)
        assert controller.plan.status == "optimal"
        np.testing.assert_allclose(controller.plan.inputs.ravel(), u.value, atol=2e-4)
        np.testing.assert_allclose(controller.plan.outputs.ravel(), y.value, atol=2e-4)


@pytest.fixture(params=[False, True], ids=["linear", "affine"])
def affine(request):
    return request.param


def test_spc(affine):
    book, u = Textbook(affine), cp.Variable(HORIZON * CHANNELS)
    y = book.Yf @ np.linalg.pinv(book.known) @ cp.hstack([book.u_past, book.y_past, u])
    book.check(SubspaceMPC(book.log, PAST, HORIZON, affine=affine, **PROBLEM), u, y)


@pytest.mark.parametrize("lambda_y", [2.0, math.inf])
@pytest.mark.parametrize(("regularizer", "lambda_g"), [("l2", 5), ("projection", 5), ("l1", 1)])
def test_deepc(affine, regularizer, lambda_g, lambda_y):
    book = Textbook(affine)
    g = cp.Variable(book.known.shape[1])
    size = cp.norm1 if regularizer == "l1" else cp.sum_squares
    weighed = null_space(book.known).T @ g if regularizer == "projection" else g  # ‖(I − Π)g‖
    penalty, constraints = lambda_g * size(weighed), [book.Up @ g == book.u_past]
    if lambda_y == math.inf:
        constraints.append(book.Yp @ g == book.y_past)
    else:
        penalty += lambda_y * size(book.Yp @ g - book.y_past)
    own = {"lambda_g": lambda_g, "lambda_y": lambda_y, "regularizer": regularizer}
    controller = DeePC(book.log, PAST, HORIZON, affine=affine, **own, **PROBLEM)
    book.check(controller, book.Uf @ g, book.Yf @ g, penalty, constraints)


@pytest.mark.parametrize(("beta2", "beta3"), [(0, 0.3), (0.2, math.inf), (0.2, 0.3)])
def test_gamma_ddpc(affine, beta2, beta3):
    book = Textbook(affine)
    data = np.vstack([book.known, book.Yf]) / np.sqrt(book.known.shape[1])
    L, past = np.linalg.qr(data.T, mode="r").T, np.concatenate([book.u_past, book.y_past])
    first = np.linalg.solve(L[: len(past), : len(past)], past)
    second, third = cp.Variable(len(book.Uf)), cp.Variable(len(book.Yf))
    future = L[len(past) :] @ cp.hstack([first, second, third])
    penalty, constraints = beta2 * cp.sum_squares(second), []
    if beta3 == math.inf:
        constraints.append(third == 0)
    else:
        penalty += beta3 * cp.sum_squares(third)
    own = {"beta2": beta2, "beta3": beta3, "affine": affine}
    controller = GammaDDPC(book.log, PAST, HORIZON, **own, **PROBLEM)
    book.check(controller, future[: second.size], future[second.size :], penalty, constraints)
