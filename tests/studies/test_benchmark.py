"""A slice of `ddmpc compare all`, and the four-tank against its optimum."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import norm

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS
from ddmpc.studies.benchmark import report
from ddmpc.studies.benchmark.lineup import CURVES, LINEUP, YARDSTICK
from ddmpc.studies.benchmark.runs import Budget, run_benchmark

DEFAULT, RIVAL = "min-MSE 95%", "N4SID 2σ"
BUDGET = Budget(datasets=3, runs=1, search_datasets=1, slow_datasets=0, seed=0, jobs=1)
TANK = TASKS["FourTank-v0"]


def optimum(task):
    """The least cost of the task, with the plant known and no noise."""
    env = task.make_env()
    x, u = cp.Variable((task.steps, len(env.A))), cp.Variable((task.steps, env.B.shape[1]))
    y = x @ env.C.T
    errors = y - np.tile(task.reference, (task.steps, 1))
    constraints = [x[0] == 0, x[1:] == x[:-1] @ env.A.T + u[:-1] @ env.B.T]
    constraints += [cp.abs(u) <= task.u_bounds[1]]
    constraints += [y <= task.y_bounds[1]] if task.y_bounds[1] else []
    cost = task.Q * cp.sum_squares(errors) + task.R * cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), constraints).solve()


def yardstick_run(task):
    task = replace(task, noise_std=0.0)
    return ddmpc.simulate(
        task.make_env(), LINEUP[YARDSTICK](task, None), task.reference, task.steps, 0
    )


@pytest.fixture(scope="module")
def results():
    return {key: run_benchmark(task, [RIVAL, DEFAULT], BUDGET, len) for key, task in TASKS.items()}


@pytest.mark.campaign
def test_the_default_is_cheaper_than_n4sid_backed_off_by_twice_the_noise(results):
    cheaper = []
    for plant, both in results.items():
        rival, ours = (np.array([run.rollout.cost for run in own.runs]) for own in both.values())
        # Some leads are 1% of the cost, so so few logs can only show that one is not lost.
        saved = rival - ours
        cheaper += [plant] * bool(saved.mean() > -2 * saved.std(ddof=1) / np.sqrt(len(saved)))
    assert len(cheaper) >= 6, cheaper


@pytest.mark.campaign
@pytest.mark.parametrize("plant", TASKS)
def test_the_default_keeps_its_level_and_raises_no_alarm(plant, results):
    summary, runs, _ = results[plant][DEFAULT]
    assert summary.violation_rate <= 0.05
    assert summary.failures == summary.failed_steps == 0
    assert summary.relaxed_steps <= 0.1 * len(runs) * TASKS[plant].steps
    assert not any(run.warnings for run in runs)


@pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)
def test_the_yardstick_settles_within_half_of_the_task(task):
    run = yardstick_run(task)
    y = run.y_true[:, np.diag(run.scoring.Q) > 0]
    assert np.abs(y[task.steps // 2 :] - y[-1]).max() < 0.01 * np.abs(y[-1] - y[0]).max()


@pytest.mark.parametrize("name", ["FourTank-v0", "FlexibleTransmission-v0", "WoodBerry-v0"])
def test_the_yardstick_is_the_optimum(name):
    assert yardstick_run(TASKS[name]).cost == pytest.approx(optimum(TASKS[name]), rel=2e-3)


@pytest.mark.parametrize("limit", [None, 0.7])
@pytest.mark.campaign
def test_the_four_tank_at_horizon_10_is_near_its_optimum_and_never_drains(limit):
    task = replace(TANK, noise_std=0.002, y_bounds=(None, limit))
    best = optimum(task)
    for seed in range(2):
        predictor = ddmpc.MinMSEPredictor(task.collect(seed), horizon=10)
        controller = StochasticMPC(
            predictor, task.Q, task.R, u_bounds=task.u_bounds, y_bounds=task.y_bounds
        )
        run = ddmpc.simulate(task.make_env(), controller, task.reference, 1000, 100 + seed)
        assert run.scoring.costs(run.u, run.y_true, run.reference)[:200].sum() <= 1.08 * best
        assert run.y_true[100:, 0].min() > 0.6


def test_a_rival_is_backed_off_on_both_sides_and_plans_for_the_long_run():
    task = TASKS["Boeing747-v0"]
    published, best = (LINEUP[name](task, task.collect(0)) for name in (RIVAL, "N4SID long-run 1σ"))
    for controller, inward in ((published, 0.4), (best, 0.2)):
        low, high = (side[-1] for side in controller.y_bounds)
        assert high == pytest.approx(-low) == [25 - inward, 15 - inward]
        controller.act([0, 0], task.reference)
    assert published.plan.target is None and best.plan.target is not None


def test_the_cost_at_a_rate_is_that_of_the_margin_which_gives_it():
    points = [(1 + 0.1 * margin, norm.sf(margin)) for margin in (3, 2, 1, 0)]
    assert report.cost_at_rate(points, 0.05, 4000) == pytest.approx(1 + 0.1 * norm.isf(0.05))
    assert np.isnan(report.cost_at_rate(points[2:], 0.05, 4000))
    assert np.isnan(report.cost_at_rate(points[:2], 0.05, 4000))
    assert 1.0 < report.cost_at_rate([(1.4, 0.0), (1.0, 0.5)], 0.05, 4000) < 1.4


@pytest.mark.campaign
def test_a_curve_is_reported_and_a_lost_loop_is_counted_off_the_scale():
    names = [YARDSTICK, *CURVES["N4SID long-run"], RIVAL]
    own = run_benchmark(TANK, names, BUDGET._replace(datasets=2), len)
    costs = [own[name].summary.relative_cost for name in CURVES["N4SID long-run"]]
    assert min(costs) < report.equal_rate_costs(own)["N4SID long-run"] < max(costs)
    (axis,) = report.figure({"FourTank": own}).axes
    assert axis.get_ylim()[1] < 1.5 < own[RIVAL].summary.relative_cost
    assert "1 more" in axis.get_title()
