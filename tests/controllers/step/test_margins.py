"""Limits hold at the rate asked, and say so when they cannot."""

import numpy as np
import pytest

import ddmpc
from benchmarks import limits
from benchmarks.plants import FAMILIES, closed_loop, open_loop_log
from benchmarks.soak import FAULTS, ROUND, soak
from ddmpc.controllers import StochasticMPC
from tests.support import binomial_slack, lag_loop, lag_predictor


@pytest.mark.campaign
def test_each_change_is_met_with_a_narrow_margin():
    results = [
        limits.trial(f, change, 0) for f, change in zip(FAMILIES[:6], limits.CHANGES, strict=True)
    ]
    violations, back_off, *_ = np.transpose(results)
    assert violations.max() <= 0.06 + binomial_slack(0.06, 900) and back_off.mean() <= 1.5


@pytest.mark.parametrize("confidence", [0.8, 0.99])
@pytest.mark.campaign
def test_the_rate_follows_the_level(confidence):
    rate, level = limits.trial("lag", "white noise", 0, confidence)[0], 1 - confidence
    assert rate == pytest.approx(level, abs=binomial_slack(level, 900) + level / 4)


@pytest.mark.parametrize("family", ["lag", "dead time", "inverse response"])
@pytest.mark.campaign
def test_a_healthy_loop_on_its_limit_raises_no_alarm(family):
    _, _, not_optimal, warnings = limits.trial(family, "none", 0)
    assert not_optimal <= 0.1 and not warnings


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
def test_the_margin_comes_with_rough_weather_and_goes_with_it():
    rough, rng = np.arange(1000) < 700, np.random.default_rng(2)
    loads = 0.6 * rng.normal(size=(1000, 1)) * rough[:, None]
    rates = {}
    for feedback in (False, True):
        controller = StochasticMPC(lag_predictor(1), y_bounds=(None, 1), margin_feedback=feedback)
        plans = []
        y = lag_loop(controller, 1, 1.2, 1000, loads, lambda c, s=plans: s.append(c.plan))
        rates[feedback] = (y[200:700] > 1).mean()
        margins = np.array([plan.margins[0, 0] for plan in plans])
        assert margins[-100:].mean() < margins[0] + 0.04
    assert rates[False] > 0.2 and rates[True] < 0.05 + binomial_slack(0.05, 500)
    assert margins[200:700].mean() > 0.1 > 2 * margins[0]


def test_noise_within_a_dead_time_shows_as_an_intrusion_and_leaves_the_plan_optimal():
    plant, rng = [[(np.r_[np.zeros(7), 0.1], [1, -0.9])]], np.random.default_rng(0)
    log, plans = open_loop_log(plant, rng, process_std=0.2), []
    controller = StochasticMPC(
        ddmpc.MinMSEPredictor(log), y_bounds=(None, 1), margin_feedback=False
    )

    def acting(k, u):
        plans.append(controller.plan)
        return u + 0.2 * rng.normal()

    closed_loop(plant, controller, 1.2, 800, rng, acting)
    nudged = [plan for plan in plans[50:] if plan.intrusions and plan.status == "optimal"]
    assert len(nudged) > 30
    shortfalls = []  # of the amount, which leaves out what an alert filter adds to the margin
    for plan in nudged:
        (intrusion,), center = plan.intrusions, plan.prediction.region().center
        assert intrusion.limit == "upper" and intrusion.steps[-1] < 10 and center.max() < 1.001
        shortfalls.append((center + plan.margins).max() - 1 - intrusion.amount)
    assert min(shortfalls) > -0.002 and np.median(shortfalls) < 0.002


def test_an_impossible_limit_is_reported_at_once_and_winds_nothing_up():
    controller = StochasticMPC(lag_predictor(1), u_bounds=(0, 2), y_bounds=(None, 1))
    seen = []

    def watch(controller):
        seen.append((controller.plan.status, controller.plan.back_off.max()))
        if len(seen) in (50, 350):
            controller.y_bounds = None, -1 if len(seen) == 50 else 1

    y = lag_loop(controller, 1, 1.2, 450, watch=watch)
    statuses, back_offs = zip(*seen, strict=True)
    assert set(statuses[50:350]) == {"relaxed"} and set(statuses[352:]) == {"optimal"}
    assert max(back_offs[300:360]) < 0.01 and y[400:].mean() > 0.95


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("form", ["bounds", "polytope"])
def test_the_lower_rank_gives_way(form, first, solver):
    gain, ranks = [[1], [1.2]], np.eye(2)[first]
    options = {"y_polytope": ([[100, 0], [0, -1]], [50, -1.2], ranks)}
    if form == "bounds":
        options = {"y_bounds": ([None, 1.2], [0.5, None]), "y_priority": ranks}
    controller = StochasticMPC(lag_predictor(gain), u_bounds=(-2, 2), solver=solver, **options)
    y = lag_loop(controller, gain, [0.5, 1.2], 40)[-10:].mean(axis=0)
    assert (0.4 < y[0] < 0.5) if first == 0 else (1.2 < y[1] < 1.32)
    assert controller.plan.status == "relaxed"
    assert max(controller.plan.relaxations, key=lambda r: len(r.steps)).channel == 1 - first


def test_a_load_is_absorbed_unless_the_observer_is_off():
    load = np.full((300, 1), 0.3)
    options = {"y_bounds": (None, 1), "margin_feedback": False}
    y = lag_loop(StochasticMPC(lag_predictor(1), 1, 1e-3, **options), 1, 1.2, 300, load)
    assert (y[100:] > 1).mean() < 0.05
    without = StochasticMPC(lag_predictor(1), 1, 1e-3, disturbance_observer=False, **options)
    with pytest.warns(ddmpc.DDMPCWarning, match="no longer matches"):
        assert (lag_loop(without, 1, 1.2, 300, load)[100:] > 1).mean() > 0.5


def test_spare_inputs_return_to_their_cheapest_split():
    gain, R = np.array([[1.0, 1.0]]), np.array([0.01, 0.04])
    controller, y = StochasticMPC(lag_predictor(gain), 1, R, offset_free=True), 0.0
    for k in range(400):
        controller.u_bounds = None, [0.1 if k < 100 else np.inf, np.inf]
        u = controller.act(y, 1)
        y += 0.2 * (u.sum() - y)
    np.testing.assert_allclose(u, [0.8, 0.2], atol=0.03)


@pytest.mark.parametrize("options", [{}, {"Q": 1, "R": 0.05, "offset_free": True}])
def test_a_running_plant_is_taken_over_without_a_bump(options):
    """It stands at 1 with an input of 0.4, where the log would have had 1."""
    controller = StochasticMPC(lag_predictor(1), **options)
    noise = 0.002 * np.random.default_rng(0).normal(size=60)
    controller.reset(ddmpc.Trajectory(np.full(60, 0.4), 1 + noise))
    assert controller.act(1, 1) == pytest.approx(0.4, abs=0.03)


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
@pytest.mark.campaign
def test_a_short_soak():
    faults, bad_inputs, recovered = zip(*soak(len(FAULTS) * ROUND), strict=True)
    assert faults == FAULTS and not any(bad_inputs) and all(recovered)


@pytest.mark.fixed_seeds  # on this plant the conic solver gives up as well
def test_ranked_limits_far_out_of_reach_still_get_a_plan():
    gain, statuses = np.random.default_rng(10).normal(size=(3, 2)), set()
    limits = {"y_bounds": ([10, -0.5, 12], [11, 0.5, 13]), "y_priority": [0, 1, 2]}
    controller = StochasticMPC(lag_predictor(gain), u_bounds=(-2, 2), **limits)
    lag_loop(controller, gain, [1, -1, 0.3], 15, watch=lambda c: statuses.add(c.plan.status))
    assert statuses == {"relaxed"}
    np.testing.assert_allclose(controller.plan.inputs[0], 2 * np.sign(gain[2]), atol=1e-3)
