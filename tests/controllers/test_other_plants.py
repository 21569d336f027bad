"""A slice of `benchmarks.other_plants`, and the faults that such plants have shown."""

from dataclasses import replace

import numpy as np
import pytest

import ddmpc
from benchmarks.other_plants import PLANTS, packages
from benchmarks.other_plants.case import Case, sampled
from benchmarks.other_plants.equations import UNIT_STEP
from benchmarks.other_plants.rivals import tuned
from benchmarks.other_plants.scores import ALLOWED, CLOSE
from benchmarks.other_plants.trial import default_trial, rival_trial
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.model.noise_floor import with_noise_floor
from ddmpc.controllers.model.tail import Tail
from ddmpc.controllers.model.window import dynamics_of


def case_of(name):
    try:
        return PLANTS[name]()
    except packages.Missing as command:
        pytest.skip(str(command))


def cart_pole():
    """Exact sensors on a slightly nonlinear, unstable plant with a right-half-plane zero."""

    def derivative(x, u, w):
        swing = 20 * np.sin(x[1]) - 2 * np.cos(x[1]) * u[0]
        return [x[2], x[3], u[0], swing]

    return Case(
        advance=sampled(derivative, 0.04, 1),
        output=lambda x: x,
        guess=(np.zeros(4), [0]),
        start=(0,),
        reference=(0.24,),
        limit=0.2,
        u_bounds=(-10, 10),
        noise_std=0,
        feedback=(-3, -25, -4, -5.5),
        amplitude=1,
        hold=1,
        samples=400,
    )


def shaken_chain():
    """Exact sensors on three of six lags in a row, with process noise at the second."""
    flow = 0.3 * (np.eye(6, k=-1) - np.eye(6))
    push, shake = 0.3 * np.eye(6)[:, :1], 0.02 * np.eye(6)[:, 1:2]
    return Case(
        advance=sampled(lambda x, u, w: flow @ x + push @ u + shake @ w, 1),
        output=lambda x: x[[2, 4, 5]],
        guess=(np.zeros(6), [0]),
        n_disturbances=1,
        hold=5,
        **UNIT_STEP | {"noise_std": 0},
    )


@pytest.mark.parametrize(
    "name",
    [
        "pcgym_cstr",
        "mujoco_pendulum",
        "dead_time_40",
        "lags_2_and_500_in_series",
        "gas_blender",
        "quadruple_tank",
        "motor_with_friction",
        "double_integrator",
        "heated_rod",
    ],
)
@pytest.mark.campaign
def test_it_settles_at_the_limit_with_no_settings(name):
    (settled, _, violations), said, *_ = default_trial(case_of(name), seed=1)
    assert settled <= CLOSE and violations <= ALLOWED and not said


@pytest.mark.parametrize("seed", range(3))
def test_a_pole_stays_up_on_exact_sensors_while_its_cart_rides_a_limit(seed):
    (settled, _, _), said, *_ = default_trial(cart_pole(), seed)
    assert settled <= 0.01 and not said


def test_exact_sensors_under_process_noise_settle_at_the_limit():
    runs = [default_trial(shaken_chain(), seed).scores for seed in range(3)]
    settled, _, violations = np.mean(runs, axis=0)
    assert settled <= CLOSE and violations <= ALLOWED


def test_the_rivals_are_tuned_to_near_what_the_input_bounds_allow():
    case = replace(PLANTS["double_integrator"](), steps=100)
    # At full thrust and then full braking, the mean error over the 14 samples is a half.
    fastest = 2 * np.sqrt(1 / 2) / 0.1 / 2 / case.steps
    assert fastest <= rival_trial(case, tuned(case)[1], seed=0)[1] <= 1.5 * fastest


def test_the_noise_floor_is_a_ridge_regression_on_the_past_outputs():
    data = shaken_chain().log(0)
    predictor = ddmpc.SubspacePredictor(data, past=3, horizon=1)
    dynamics = with_noise_floor(dynamics_of(predictor))
    rows = np.arange(2, len(data) - 1)[:, None]
    y_past = data.y[rows + np.arange(-2, 1)].reshape(len(rows), -1)
    regressors = np.hstack([np.ones_like(rows), data.u[rows + np.arange(-2, 2), 0], y_past])
    noise = np.r_[np.zeros(5), np.tile(0.05 * dynamics.step_std, 3)]
    gram = regressors.T @ regressors + len(rows) * np.diag(noise**2)
    ridge = np.linalg.solve(gram, regressors.T @ data.y[rows[:, 0] + 1]).T[:, 5:]
    assert np.abs(predictor.model.gain[:, 5:] - ridge).max() > 1
    np.testing.assert_allclose(dynamics.model.gain[:, 5:], ridge, atol=0.1)


@pytest.mark.parametrize("noise_std", [0, 1e-4, 0.01])
def test_a_linear_plant_with_only_sensor_noise_gets_no_floor(noise_std):
    data = replace(PLANTS["heated_rod"](), noise_std=noise_std, resolution=0).log(0)
    predictor = ddmpc.MinMSEPredictor(data, 8, 10)
    assert dynamics_of(predictor).model.error_model is predictor.model.error_model


def test_the_tail_shows_what_it_takes_to_catch_a_falling_pole():
    """To catch a pole that leans forward, the cart must move forward, by the true dynamics."""
    case = cart_pole()
    a, b, _, _ = case.linearised(*case.rest[:2])
    linear = replace(case, advance=lambda x, u, w: a @ x + b @ u)
    dynamics = dynamics_of(ddmpc.MinMSEPredictor(linear.log(0), 1, 10))
    tail, lean = Tail(dynamics, [0]), np.array([0, 0.01, 0, 0])
    state = np.r_[0, 0, a @ lean][:, None]
    y = tail.outputs(state, np.zeros((tail.length - 10, 1)))[0].reshape(-1, 4)
    x = np.vstack([a @ lean, y])
    pushes = np.linalg.lstsq(b, (x[1:] - x[:-1] @ a.T).T)[0]
    np.testing.assert_allclose(x[1:], x[:-1] @ a.T + (b @ pushes).T, atol=1e-6)
    assert np.abs(y[-1, 1]) < 1e-5 and y[-1, 0] > 0.01


def test_a_dear_gain_margin_is_traded_against_speed():
    """On an integrator with an inverse response, a margin of 1.7 costs three times the error."""
    case = PLANTS["drum_level"]()
    data = [case.log(seed) for seed in range(3)]
    weights = [StochasticMPC(ddmpc.MinMSEPredictor(d)).R_move[0, 0] * d.u.var() for d in data]
    assert min(weights) > 1 and max(weights) < 1000


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr(packages, "find_spec", lambda name: None)
    with pytest.raises(packages.Missing, match="pip install --no-deps controlgym"):
        PLANTS["controlgym_psm"]()


def test_an_unstable_plant_that_its_bounds_cannot_hold_draws_a_warning():
    case = Case(
        advance=lambda x, u, w: 1.05 * x + 0.1 * u,
        output=lambda x: x,
        guess=([0], [0]),
        feedback=(2,),
        hold=5,
        **UNIT_STEP | {"u_bounds": (-0.4, 0.4), "amplitude": 0.1},
    )
    (settled, _, _), said, *_ = default_trial(case, seed=0)
    assert settled > 1 and "running away" in said[0]


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.campaign
def test_a_wandering_output_is_not_taken_for_a_response(seed):
    case = Case(
        advance=lambda x, u, w: 0.95 * x + 0.05 * w,
        output=lambda x: x,
        guess=([0], [0]),
        n_disturbances=1,
        hold=5,
        **UNIT_STEP,
    )
    with pytest.warns(ddmpc.DDMPCWarning) as caught:
        StochasticMPC(ddmpc.MinMSEPredictor(case.log(seed)))
    assert "predicts nothing" in str(caught[-1].message)
