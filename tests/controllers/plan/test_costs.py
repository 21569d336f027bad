"""Prices, and schedules of prices and limits."""

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest

import ddmpc
from benchmarks import operating_rules
from ddmpc import SettingError
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import House, LTIEnv
from tests.support import PLAIN, binomial_slack, lag_loop, lag_predictor

COUPLED = [[1, 0.4], [-0.3, 1]]


@pytest.fixture(scope="module")
def store():
    """A slow lag, whose plan reaches far beyond its horizon of 10."""
    env = LTIEnv(0.97, 0.03, 1, noise_std=0.005, u_bounds=(0, 2), initial_state=0.5)
    return env, ddmpc.MinMSEPredictor(ddmpc.collect(env, 1200, 0, hold=10), 8, 10)


def test_a_price_schedule_is_the_cvxpy_term(converged):
    rng, predictor = np.random.default_rng(0), lag_predictor(COUPLED)
    common = {"Q": 2, "R": 0.1, "u_bounds": (-1, 1), "y_bounds": (None, 0.6)} | PLAIN
    for _ in range(5):
        price, y = rng.uniform(-1, 2, (10, 2)), rng.uniform(-0.3, 0.3, 2)
        ours = StochasticMPC(predictor, **common)
        theirs = StochasticMPC(
            predictor, extra_cost=lambda u, y, price=price: cp.sum(cp.multiply(price, u)), **common
        )
        ours.act(y, 0.7, price=price), theirs.act(y, 0.7)
        assert ours.plan.solver == "daqp"
        np.testing.assert_allclose(ours.plan.inputs, theirs.plan.inputs, atol=2e-3)


def test_a_price_is_traded_against_a_given_Q_in_its_units():
    """The least of Q·(2u − 1)² + price·u is at y = 1 − price/(4Q)."""
    controller = StochasticMPC(lag_predictor(2), Q=5, price=4, u_bounds=(-2, 2))
    y = lag_loop(controller, 2, 1, 150)
    assert y[75:].mean() == pytest.approx(0.8, abs=0.02)
    assert controller.plan.target.y == pytest.approx(0.8, abs=0.02)


def test_with_the_default_Q_a_price_shares_out_spare_inputs_and_leaves_the_reference():
    controller = StochasticMPC(lag_predictor([[1, 1]]), price=[300, 100], u_bounds=(0, 0.7))
    y = lag_loop(controller, [[1, 1]], 1, 200)
    assert y[100:].mean() == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(controller.plan.target.u, [0.3, 0.7], atol=0.04)


def test_the_currency_changes_nothing(store):
    env, predictor = store
    price = 1 + (np.arange(100) % 40 > 25)
    inputs = [
        ddmpc.simulate(
            env,
            StochasticMPC(predictor, Q=0, u_bounds=(0, 2), y_bounds=(0.5, 1)),
            None,
            100,
            0,
            price=price * currency,
        ).u
        for currency in (1, 1e-6, 1e7)
    ]
    np.testing.assert_allclose(inputs[1:], [inputs[0]] * 2, atol=1e-5)


def test_a_peak_far_beyond_the_horizon_is_bought_ahead_for(store):
    env, predictor = store
    price = np.where((np.arange(100) >= 45) & (np.arange(100) < 65), 10.0, 1.0)
    controller = StochasticMPC(predictor, Q=0, u_bounds=(0, 2), y_bounds=(0.5, 1.2))
    run = ddmpc.simulate(env, controller, None, 100, 0, price=price)
    assert run.u[45:65].mean() < 0.03 and run.violation_rate <= 0.05
    assert run.bill == pytest.approx(price @ run.u[:, 0]) and run.bill < 0.45 * 0.5 * price.sum()


def test_a_warm_up_longer_than_the_horizon_starts_in_time_and_no_sooner(store):
    """From 0.5 to 1.5 takes 36 steps at full power. The schedule is given once."""
    env, predictor = store
    controller = StochasticMPC(predictor, Q=0, price=1, u_bounds=(0, 2))
    low, y, outputs = np.r_[np.full(79, 0.5), 1.5], env.reset(seed=0)[0], []
    for k in range(100):
        y, *_, info = env.step(controller.act(y, y_bounds=None if k else (low, None)))
        outputs.append(info["y_true"][0])
    assert min(outputs[79:]) > 1.49 and max(outputs[:30]) < 0.6
    controller.y_bounds = 0.2, None
    controller.act(y)
    assert controller.plan.target.y < 0.3


@pytest.mark.parametrize("pole", [1.0, 1.05])
def test_the_bill_alone_does_not_let_a_plant_without_a_rest_run_off(pole):
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(800):
        y = x + 0.01 * rng.normal()
        rows.append((-0.5 * y + rng.uniform(-1, 1), y))
        x = pole * x + 0.2 * rows[-1][0]
    predictor = ddmpc.CausalPredictor(ddmpc.Trajectory(*np.transpose(rows)))
    env = LTIEnv(pole, 0.2, 1, noise_std=0.01, u_bounds=(-1, 1))
    controller = StochasticMPC(predictor, Q=0, u_bounds=(-1, 1), y_bounds=(-1, 1))
    run = ddmpc.simulate(env, controller, None, 300, 0, price=2 + np.sin(np.arange(300) / 8))
    assert run.violation_rate <= 0.05 and np.abs(run.y_true).max() < 1.05
    assert run.bill < 0 and not controller.monitor.faults


@pytest.mark.campaign
@pytest.mark.parametrize("plant", operating_rules.PRICED)
def test_the_bill_is_that_of_a_linear_programme_on_the_true_model(plant):
    ratio, run = operating_rules.priced_trial(operating_rules.PRICED[plant](), 0)
    assert 0.99 < ratio < 1.03
    assert run.violation_rate < 0.05 + binomial_slack(0.05, len(run))


def test_a_target_that_cvxpy_terms_would_move_is_unknown():
    controller = StochasticMPC(lag_predictor(1), extra_cost=lambda u, y: cp.sum(u))
    controller.act(0, 1)
    assert np.isnan(controller.plan.target.u).all() and np.isnan(controller.plan.target.y).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"price": [1, np.nan]}, "price"),
        ({"price": np.ones((5, 3))}, r"price must be a scalar, 2 value\(s\)"),
        ({"price": {"gas": 1}}, "gas|u0|u1"),
        ({"price": 2, "y_bounds": 1}, "a pair"),
        ({"y_bounds": ([[0, 0], [0, 2]], 1)}, "no value at row 1"),
        ({"y_bounds": (None, [1, np.nan])}, "no value at row 0"),
    ],
)
def test_a_bad_schedule_is_refused_and_changes_nothing(keywords, message):
    controller, twin = (StochasticMPC(lag_predictor(COUPLED), Q=1, price=0.1) for _ in "ab")
    with pytest.raises(SettingError, match=message):
        controller.act([0, 0], 1, **keywords)
    np.testing.assert_array_equal(controller.act([0, 0], 1), twin.act([0, 0], 1))


def test_a_schedule_is_not_taken_for_a_setting():
    with pytest.raises(SettingError, match=r"goes to act\(y, price"):
        StochasticMPC(lag_predictor(1), price=np.ones(24))


@pytest.mark.campaign
@pytest.mark.filterwarnings("ignore::ddmpc.DDMPCWarning")
@pytest.mark.parametrize("heat", [lambda u: 0.7 * u, lambda u: 1.4 * u, lambda u: np.sqrt(1.2 * u)])
def test_the_band_holds_and_money_is_saved_when_the_heat_pump_is_not_the_log_s(heat):
    house = House(u_bounds=(0, 5))
    log = ddmpc.collect(house, 1500, 0, excitation="multilevel", center=1.1)
    controller = StochasticMPC(
        ddmpc.MinMSEPredictor(log), Q=0, u_bounds=(0, 3), disturbances=house.disturbances
    )
    plant = gym.wrappers.TransformAction(house, heat, None)
    run = ddmpc.simulate(plant, controller, None, 480, 1, price=house.price, limits=house.comfort)
    assert run.violation_rate < 0.05 + binomial_slack(0.05, 480)
    assert run.bill < 0.9 * run.u.sum() * house.price[:480].mean()
