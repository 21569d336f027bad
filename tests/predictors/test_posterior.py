"""The default predictor against the paper's Algorithm 1, and what the one fit can be told."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from ddmpc import MinMSEPredictor, Trajectory
from ddmpc.controllers import StochasticMPC
from tests.support import binomial_slack

PAST, HORIZON = 6, 8


def lag(u, gain=1.0, pole=0.85, delay=1):
    return lfilter([0] * delay + [gain * (1 - pole)], [1, -pole], u)


def steps(rng, samples, hold=8):
    return rng.uniform(-1, 1, samples // hold + 1).repeat(hold)[:samples]


def drawn_windows(predictor, count, rng):
    """Each has its own first state, inputs, noise and error of the model, as the fit expects."""
    plant, expected = predictor.plant_fit.plant, predictor.plant_fit.expectation
    model, times = plant.model, np.arange(PAST + HORIZON)
    doubt = expected.doubt(times[:, None] - times)[..., 0]
    errors = rng.multivariate_normal(0 * times, doubt, count, method="eigh").T
    errors += plant.noise_root[0, 0] * rng.normal(size=errors.shape)
    u, y = rng.normal(size=errors.shape), []
    # The first state is the filter's error. It is unknown whatever the inputs are.
    x = expected.first_state @ rng.normal(size=(len(model.A), count))
    for u_k, e in zip(u, errors, strict=True):
        y.append(model.offset[-1] + model.C[0] @ x + model.D[0, 0] * u_k + e)
        x = model.offset[:-1, None] + model.A @ x + model.B * u_k + model.K * e
    return plant.mean[0] + plant.unit[0] * u, plant.mean[1] + plant.unit[1] * np.array(y)


def test_it_is_algorithm_1_on_many_windows_drawn_from_the_fit():
    rng = np.random.default_rng(0)
    u = steps(rng, 200)
    log = Trajectory(u + 3, lag(lag(u), pole=0.5) + 0.05 * rng.normal(size=200) - 7)
    predictor, count = MinMSEPredictor(log, PAST, HORIZON), 100_000
    inputs, outputs = drawn_windows(predictor, count, rng)

    # Algorithm 1, written out: g = argmin ‖Γ(Y_p g − y_ini)‖² + λ‖g‖² with U g = u, where
    # λ = σ²(L' + tr ΓᵀΓ) and Γ is that of the subspace predictor. g lies in the span of Z's rows.
    Z = np.vstack([np.ones(count), inputs, outputs])
    root = np.linalg.cholesky(Z @ Z.T)
    U, Y_p, Y_f = np.vsplit(root, [1 + PAST + HORIZON, 1 + 2 * PAST + HORIZON])
    gamma = (Y_f @ np.linalg.pinv(np.vstack([U, Y_p])))[:, -PAST:]
    weight = 0.05**2 * (HORIZON + np.sum(gamma**2))
    hessian = Y_p.T @ gamma.T @ gamma @ Y_p + weight * np.eye(len(root))
    kkt = np.block([[hessian, U.T], [U, np.zeros((len(U), len(U)))]])
    for now in range(20, 180, 20):
        query = log.u[now - PAST : now], log.y[now - PAST : now], log.u[now : now + HORIZON]
        right = np.r_[Y_p.T @ gamma.T @ gamma @ query[1].ravel(), 1, *query[0], *query[2]]
        paper = Y_f @ np.linalg.solve(kkt, right)[: len(root)]
        # A regression on `count` windows errs by about σ·√(regressors/count).
        np.testing.assert_allclose(predictor.predict(*query).y.ravel(), paper, atol=0.005)


def two_inputs(seed, samples=240, gains=(1.0, 0.0), noise=0.05):
    rng = np.random.default_rng(seed)
    u = np.column_stack([steps(rng, samples), steps(rng, samples)])
    y = lag(u[:, 0], gains[0]) + lag(u[:, 1], gains[1], 0.6) + noise * rng.normal(size=samples)
    return Trajectory(u, y, input_names=["pump", "fan"], output_names=["level"])


def test_an_input_that_is_known_to_do_nothing_has_no_gain_at_all():
    predictor = MinMSEPredictor(two_inputs(0), known={("fan", "level"): 0})
    review = StochasticMPC(predictor).review()
    assert review.gains[0, 1] == 0 and review.gains[0, 0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_gain_that_the_log_cannot_show_keeps_its_known_sign(seed):
    log = two_inputs(seed, gains=(1, 0.003))
    for sign in "+-":
        gain = StochasticMPC(MinMSEPredictor(log, known={(1, 0): sign})).review().gains[0, 1]
        assert gain * float(f"{sign}1") > 0


def test_a_known_integrator_has_its_pole_at_one():
    rng = np.random.default_rng(0)
    u = steps(rng, 150)
    log = Trajectory(u, 0.05 * np.cumsum(lag(u, pole=0.5)) + 0.05 * rng.normal(size=150))
    poles = MinMSEPredictor(log, known={0: "integrates"}).to_state_space().poles
    assert np.abs(poles - 1).min() < 1e-4


@pytest.mark.parametrize(
    "known", [{("pump", "level"): "-"}, {("pump", "level"): 0}, {"level": "integrates"}]
)
def test_a_log_that_contradicts_what_is_known_is_refused(known):
    rng = np.random.default_rng(0)
    u = steps(rng, 400)
    y = lag(u) + 0.02 * rng.normal(size=400)
    log = Trajectory(u, y, input_names=["pump"], output_names=["level"])
    with pytest.raises(ddmpc.DataError, match=r"contradicts known.*'level'"):
        MinMSEPredictor(log, known=known)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": {("pump", "flow"): 0}}, "flow"),
        ({"known": {("pump", "level"): "up"}}, "up"),
        ({"known": {(0, 0): "+"}, "matrix": "hankel"}, "posterior"),
        ({"gamma": "smm", "matrix": "posterior"}, "gamma"),
    ],
)
def test_settings_that_make_no_sense_are_refused(options, message):
    with pytest.raises(ddmpc.SettingError, match=message):
        MinMSEPredictor(two_inputs(0), **options)


def test_what_is_known_survives_saving_and_updates(tmp_path):
    MinMSEPredictor(two_inputs(0), known={("fan", "level"): 0}).save(tmp_path / "saved")
    loaded = ddmpc.Predictor.load(tmp_path / "saved")
    loaded.update(two_inputs(1))
    assert not loaded.to_state_space().B[:, 1].any()


def test_one_reading_in_five_gives_the_gain_and_leaves_the_other_output_alone():
    rng = np.random.default_rng(0)
    u = steps(rng, 800, 17)
    y = np.column_stack([lag(u, pole=0.6), lag(u, 2, 0.9, 6)]) + 0.02 * rng.normal(size=(800, 2))
    missing = np.outer(np.arange(800) % 5 > 0, [False, True])
    log = Trajectory(u, np.where(missing, np.nan, y), missing=missing)
    response = MinMSEPredictor(log).plant_fit.plant.step_response(60)[0][..., 0]
    truth = np.column_stack([lag(np.ones(60), pole=0.6), lag(np.ones(60), 2, 0.9, 6)])
    np.testing.assert_allclose(response, truth, atol=0.06)


@pytest.mark.campaign
def test_the_error_bar_of_a_gain_holds_the_truth():
    """On short logs under a drift."""
    hits = []
    for rng in np.random.default_rng(0).spawn(60):
        u, pole = steps(rng, 200, 20), rng.uniform(0.7, 0.95)
        noise, drift = 0.05 * rng.normal(size=(2, 200))
        y = lag(u, 1, pole, rng.integers(1, 6)) + noise + lfilter([0.3], [1, -0.97], drift)
        with ddmpc.errors.collect_warnings():
            review = StochasticMPC(MinMSEPredictor(Trajectory(u, y))).review()
        hits.append(abs(review.step_response[99] - 1) < review.step_band[99])
    assert np.mean(hits) >= 0.95 - binomial_slack(0.95, len(hits))


@pytest.mark.campaign
@pytest.mark.parametrize("noise", [{"noise_std": 0.01}, {}], ids=["given", "learnt"])
def test_the_level_holds_at_every_step_of_an_arrival(noise):
    env, over = ddmpc.envs.TASKS["FourTank-v0"].make_env(noise_std=0.01), []
    for seed in range(20):
        data = ddmpc.collect(env, 400, seed, excitation="uniform", hold=1, amplitude=2)
        predictor = MinMSEPredictor(data, 8, 20, **noise)
        controller = StochasticMPC(predictor, 3, 1e-4, u_bounds=(-2, 2), y_bounds=(None, 0.7))
        over.append(ddmpc.simulate(env, controller, [0.65, 0.77], 60, seed).y_true[:, 1] - 0.7)
    assert np.mean(np.greater(over, 0), axis=0).max() <= 0.25  # chance, at the worst of 60 steps
    assert np.median(np.array(over)[:, -1]) > -0.05
