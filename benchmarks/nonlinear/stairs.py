"""Stairs of set points over the range of a log, with no warning of the next."""

from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

import ddmpc
from benchmarks.other_plants.case import Rig
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import collect_warnings

SHARES = 0.55, 0.65, 0.75, 0.85, 0.95, 0.8, 0.6, 0.45, 0.35, 0.25, 0.15, 0.05, 0.2, 0.4  # quantiles
LENGTH = 60  # samples of each stair


def set_points(case, log):
    """Steady outputs. With several inputs, each is two stairs behind the one before."""
    if log.n_inputs == 1 and case.feedback is not None:
        return np.quantile(log.y, SHARES, axis=0)
    points, calm = [], np.zeros(case.n_disturbances)
    for k in range(len(SHARES)):
        u = np.array([np.quantile(u, SHARES[k - 2 * i]) for i, u in enumerate(log.u.T)])
        x = case.rest[0]
        for _ in range(400):
            x = case.advance(x, u, calm)
        points.append(case.output(x))
    low, high = np.quantile(log.y, [0.02, 0.98], axis=0)
    return np.clip(points, low, high)


def run(case, controller, points, seed, length=LENGTH):
    """The true outputs after each input, the inputs, and the time of each step."""
    rig = Rig(replace(case, steps=length * len(points)))
    y, rows = rig.reset(seed=1000 + seed)[0], []
    for point in points.repeat(length, axis=0):
        started = perf_counter()
        u = controller.act(y, point)
        elapsed = perf_counter() - started
        y = rig.step(u)[0]
        rows.append((rig.truth, u, elapsed))
    return tuple(map(np.array, zip(*rows, strict=True)))


def best_run(case, points, Q, R_move):
    """MPC on the true model and state, with no noise: each stair's optimum, 100 samples long."""
    (x, u, _), calm, rows = case.rest, np.zeros(case.n_disturbances), []
    low, high = (np.tile(np.broadcast_to(b, u.shape), 100) for b in case.u_bounds)

    def residuals(plans):
        inputs = (low[:, None] + (high - low)[:, None] * plans).reshape(100, len(u), -1)
        state, outputs = x[:, None] + 0 * plans[0], []
        for row in inputs:
            state = case.advance(state, row, calm)
            outputs.append(case.output(state) - point[:, None])
        moves = np.diff(inputs, axis=0, prepend=u[None, :, None] + 0 * inputs[:1])
        return np.vstack([*np.sqrt(Q) @ np.array(outputs), *np.sqrt(R_move) @ moves])

    def jacobian(plan):
        columns = residuals(np.c_[plan, plan[:, None] + 1e-6 * np.eye(len(plan))])
        return (columns[:, 1:] - columns[:, :1]) / 1e-6

    for point in points:  # noqa: B007
        start = ((np.tile(u, 100) - low) / (high - low)).clip(0.01, 0.99)
        plan = least_squares(
            lambda p: residuals(p[:, None])[:, 0], start, jacobian, (0, 1), ftol=1e-5
        ).x
        for u in (low + (high - low) * plan).reshape(100, -1)[:LENGTH]:
            x = case.advance(x, u, calm)
            rows.append((case.output(x), u))
    return tuple(map(np.array, zip(*rows, strict=True)))


def cost(case, y, u, points, Q, R_move):
    errors, moves = y - points.repeat(LENGTH, axis=0), np.diff(u, axis=0, prepend=[case.rest[1]])
    return np.sum(errors @ Q * errors) + np.sum(moves @ R_move * moves)


class Trial(NamedTuple):
    """Costs over the least, under the nonlinear controller's weights, and its other results.

    Attributes:
        violations: Its rate between two limits that cut the highest and the lowest stairs short.
        step_time: Its median over the linear controller's.
        outputs: Its own, and the linear controller's.
    """

    cost: float
    linear_cost: float
    violations: float
    step_time: float
    alarms: int
    outputs: tuple


def trial(case, predictor, seed):
    log, bounds = predictor.data, {"u_bounds": case.u_bounds}
    points = set_points(case, log)
    with collect_warnings() as said:
        ours = StochasticMPC(predictor, **bounds)
        runs = [run(case, ours, points, seed)]
    with collect_warnings():
        linear = StochasticMPC(ddmpc.MinMSEPredictor(log), ours.Q, R_move=ours.R_move, **bounds)
        runs.append(run(case, linear, points, seed))
        levels, free = np.sort(points[:, 0]), np.full(log.n_outputs - 1, np.inf)
        room = 0.1 * log.y[:, 0].std()  # the plant starts within the limits
        low = min(levels[1:3].mean(), case.start[0] - room)
        high = max(levels[-3:-1].mean(), case.start[0] + room)
        ours.y_bounds = np.r_[low, -free], np.r_[high, free]
        ours.reset()
        limited = run(case, ours, points, seed)[0][:, 0]
    weights = ours.Q, ours.R_move
    least = cost(case, *best_run(case, points, *weights), points, *weights)
    return Trial(
        *(cost(case, y, u, points, *weights) / least for y, u, _ in runs),
        np.mean((limited < low) | (limited > high)),
        np.median(runs[0][2]) / np.median(runs[1][2]),
        len(said),
        (runs[0][0], runs[1][0]),
    )
