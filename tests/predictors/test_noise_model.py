import pickle
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from scipy.signal import lfilter

import ddmpc
from ddmpc import Trajectory
from ddmpc.data import SignalMatrix
from ddmpc.predictors import (
    MinMSEPredictor,
    NoiseModel,
    SMMPredictor,
    SubspacePredictor,
    WassersteinPredictor,
    gamma_from_model,
)
from ddmpc.screening.analysis import unscreened
from ddmpc.uncertainty.error_model import LeverageErrorModel
from tests.support import fresh_query, respond, signal_blocks, stable_plant, white_log

PAST, HORIZON, LENGTH, OUTPUTS = 2, 3, 5, 2
PREDICTORS = [MinMSEPredictor, SubspacePredictor, SMMPredictor, WassersteinPredictor]
# w(t) = Σ_k TAPS[k]·e(t − k): coloured, correlated, of unequal levels and not reversible in time.
TAPS = np.array([[[0.2, 0.0], [0.3, 0.1]], [[0.1, -0.1], [0.0, 0.4]], [[0.0, 0.1], [0.2, 0.1]]])
LAGS = np.array([sum(TAPS[k + lag] @ TAPS[k].T for k in range(3 - lag)) for lag in range(3)])


def noise_filter(samples, taps=TAPS):
    """The matrix that turns unit white noise into `samples` samples of the noise."""
    return sum(np.kron(np.eye(samples, samples + 2, 2 - k), tap) for k, tap in enumerate(taps))


def over(samples, taps=TAPS):
    return noise_filter(samples, taps) @ noise_filter(samples, taps).T


def sigma_y(experiments, stride, covariance=over):
    """Σ_Y, by picking each column's samples out of the covariance of its whole experiment."""
    blocks = []
    for data in experiments:
        starts = np.arange(0, len(data) - LENGTH + 1, stride)
        picked = (OUTPUTS * starts[:, None] + np.arange(OUTPUTS * LENGTH)).ravel()
        blocks.append(covariance(len(data))[np.ix_(picked, picked)])
    return scipy.linalg.block_diag(*blocks)


def blocks(experiments, matrix):
    parts = [signal_blocks(data, PAST, HORIZON, matrix) for data in experiments]
    return [np.hstack(part) for part in zip(*parts, strict=True)]


def best_g(U, Yp, query, gamma, full, std):
    """Proposition 1 with Σ_Y written out, and outputs in units of `std`."""
    u_past, y_past, u = query
    count, scale = U.shape[1], np.tile(std, HORIZON)[:, None]
    to_error = np.hstack([-gamma, np.eye(len(gamma))]) / scale
    trace = sum(np.kron(np.eye(count), r) @ full @ np.kron(np.eye(count), r).T for r in to_error)
    g = cp.Variable(count)
    cost = cp.sum_squares(gamma / scale @ (Yp @ g - y_past.ravel()))
    cost += cp.quad_form(g, cp.psd_wrap((trace + trace.T) / 2))
    inputs = np.r_[u_past.ravel(), u.ravel(), 1][: len(U)]
    cp.Problem(cp.Minimize(cost), [U @ g == inputs]).solve(cp.CLARABEL)
    return g.value


def theorem(g, gamma, full, initial):
    combine = np.hstack([-gamma, np.eye(len(gamma))]) @ np.kron(g, np.eye(OUTPUTS * LENGTH))
    return combine @ full @ combine.T + gamma @ initial @ gamma.T


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    plant = stable_plant(rng, 3, 1, OUTPUTS)
    logs = {
        "hankel": [white_log(plant, samples, 0.2, rng) for samples in (22, 3, 17)],
        "page": [white_log(plant, samples, 0.2, rng) for samples in (80, 62)],
    }
    return plant, logs, fresh_query(plant, PAST, HORIZON, 0.2, rng).arguments


def forms(name, experiments, stride):
    """A noise model, with its Σ_Y and Σ_yini."""
    if name == "autocovariance":
        return NoiseModel(autocovariance=LAGS), sigma_y(experiments, stride), over(PAST)
    if name == "full":
        rng = np.random.default_rng(1)
        root = rng.normal(size=sigma_y(experiments, stride).shape)
        full = 0.1 * root @ root.T / len(root)
        return NoiseModel(full=full, online=NoiseModel(full=over(PAST))), full, over(PAST)
    pole = 0.6 if name == "pole" else 0.0

    def covariance(samples):
        return np.kron(scipy.linalg.toeplitz(pole ** np.arange(samples)), LAGS[0])

    noise = NoiseModel(covariance=LAGS[0], pole=pole, online=NoiseModel(std=[0.1, 0.5]))
    return noise, sigma_y(experiments, stride, covariance), np.diag([0.01, 0.25] * PAST)


@pytest.mark.parametrize("form", ["covariance", "pole", "autocovariance", "full"])
@pytest.mark.parametrize(("matrix", "affine"), [("hankel", True), ("page", False)])
def test_agrees_with_the_kronecker_formulas(form, matrix, affine, case):
    _, logs, query = case
    used = [data for data in logs[matrix] if len(data) >= LENGTH]
    noise, full, initial = forms(form, used, 1 if matrix == "hankel" else LENGTH)
    U, Yp, Yf = blocks(used, matrix)
    U = np.vstack([U, np.ones((int(affine), U.shape[1]))])
    std = np.sqrt(np.diag(full).reshape(-1, OUTPUTS).mean(axis=0))
    inputs = np.r_[query[0].ravel(), query[2].ravel(), 1][: len(U)]
    for method in (MinMSEPredictor, SubspacePredictor):
        predictor = method(logs[matrix], PAST, HORIZON, noise=noise, matrix=matrix, affine=affine)
        predictor = pickle.loads(pickle.dumps(predictor))
        gamma, prediction = predictor.gamma, predictor.predict(*query)
        g = np.linalg.pinv(np.vstack([U, Yp])) @ np.r_[inputs, query[1].ravel()]
        if method is MinMSEPredictor:
            g = best_g(U, Yp, query, gamma, full, std)
        np.testing.assert_allclose(prediction.y.ravel(), Yf @ g, atol=1e-7)
        slack = Yp @ g - query[1].ravel()
        np.testing.assert_allclose(prediction.bias.ravel(), gamma @ slack, atol=1e-7)
        covariance = theorem(g, gamma, full, initial)
        np.testing.assert_allclose(prediction.covariance, covariance, atol=1e-7)

        # What a controller reads is the same covariance.
        error_model, z = predictor.model.error_model, predictor.model.window.query(*query)
        assert np.linalg.norm(error_model.norm @ z) == pytest.approx(np.linalg.norm(g))
        for rows in (1, 4):
            directions = np.random.default_rng(rows).normal(size=(rows, len(gamma)))
            variance = np.trace(directions @ (covariance - error_model.fixed) @ directions.T)
            assert np.sum((error_model.weighted_root(directions) @ z) ** 2) == pytest.approx(
                variance
            )


@pytest.mark.parametrize(
    ("matrix", "taps"), [("page", TAPS[:1]), ("page", TAPS), ("hankel", TAPS[:1]), ("hankel", TAPS)]
)
def test_monte_carlo_confirms_bias_and_covariance_for_a_fixed_g(matrix, taps, case):
    plant, rng, trials = case[0], np.random.default_rng(2), 20_000
    samples = 40 if matrix == "hankel" else 100
    clean = white_log(plant, samples, 0, rng)
    data = Trajectory(clean.u, clean.y + 0.1 * rng.normal(size=clean.y.shape))
    query = fresh_query(plant, PAST, HORIZON, 0, rng)
    gamma = gamma_from_model(plant[0], plant[2], PAST, HORIZON, cutoff=1e-12)
    lags = LAGS if len(taps) > 1 else taps @ taps.swapaxes(1, 2)
    options = {"matrix": matrix, "affine": False, "gamma": gamma}
    predictor = MinMSEPredictor(
        data, PAST, HORIZON, noise=NoiseModel(autocovariance=lags), **options
    )
    prediction = predictor.predict(*query.arguments)
    U, Yp, _ = signal_blocks(data, PAST, HORIZON, matrix)
    full = sigma_y([data], 1 if matrix == "hankel" else LENGTH, lambda n: over(n, taps))
    g = best_g(U, Yp, query.arguments, gamma, full, np.sqrt(np.diag(lags[0])))

    def draw(length):
        shape = noise_filter(length, taps)
        return (rng.normal(size=(trials, shape.shape[1])) @ shape.T).reshape(trials, length, -1)

    # Keep g, and draw the log's noise, y_past's and that of the measurements afresh.
    logs, online = clean.y + draw(samples), draw(LENGTH)
    starts = np.arange(len(g)) * (1 if matrix == "hankel" else LENGTH)
    combined = sum(share * logs[:, t : t + LENGTH] for share, t in zip(g, starts, strict=True))
    slack = (combined[:, :PAST] - query.arguments[1] - online[:, :PAST]).reshape(trials, -1)
    error = (combined[:, PAST:] - query.truth).reshape(trials, -1)
    for residual, covariance in [
        (error - slack @ gamma.T, prediction.covariance),
        (
            error - slack @ gamma.T - online[:, PAST:].reshape(trials, -1),
            prediction.region(measured=True).covariance,
        ),
    ]:
        white = residual @ np.linalg.inv(np.linalg.cholesky(covariance)).T
        # Four standard errors, of 1/√trials for a mean and up to √(2/trials) for a covariance.
        np.testing.assert_allclose(white.mean(axis=0), 0, atol=4 / np.sqrt(trials))
        np.testing.assert_allclose(np.cov(white.T), np.eye(6), atol=4 * np.sqrt(2 / trials))
    # The test has the power to see the bias: without Γδ, the same check of the mean would fail.
    white = error @ np.linalg.inv(np.linalg.cholesky(prediction.covariance)).T
    assert np.abs(white.mean(axis=0)).max() > 4 / np.sqrt(trials)


@pytest.mark.parametrize("method", PREDICTORS)
def test_white_noise_is_the_same_in_every_form(method, case):
    _, logs, query = case
    std, count = np.array([0.2, 0.3]), 28
    variances = np.diag(np.tile(std**2, count * LENGTH))
    expected = method(logs["page"], PAST, HORIZON, noise_std=std, matrix="page").predict(*query)
    for noise in (
        NoiseModel(std),
        NoiseModel(covariance=np.diag(std**2)),
        NoiseModel(autocovariance=[std**2, 0 * std]),
        NoiseModel(full=variances, online=NoiseModel(full=variances[:4, :4])),
    ):
        predictor = method(logs["page"], PAST, HORIZON, noise=noise, matrix="page")
        prediction = predictor.predict(*query)
        assert isinstance(predictor.model.error_model, LeverageErrorModel)
        np.testing.assert_allclose(prediction.y, expected.y, atol=1e-9)
        np.testing.assert_allclose(
            prediction.region(measured=True).covariance,
            expected.region(measured=True).covariance,
            atol=1e-9,
        )


def test_without_overlap_hankel_columns_count_as_independent(case):
    _, logs, query = case
    plain, diagonal, exact = (
        MinMSEPredictor(logs["hankel"], PAST, HORIZON, **noise).predict(*query).covariance
        for noise in (
            {"noise_std": 0.2},
            {"noise": NoiseModel(0.2, overlap=False)},
            {"noise": NoiseModel(0.2)},
        )
    )
    np.testing.assert_allclose(diagonal, plain, atol=1e-9)
    assert np.abs(exact - plain).max() > 1e-3


def test_the_smm_region_follows_each_query_under_overlap(case):
    _, logs, query = case
    used = logs["hankel"][::2]
    predictor = SMMPredictor(used, PAST, HORIZON, noise=NoiseModel(0.2), affine=False)
    U, Yp, Yf = blocks(used, "hankel")
    inputs, y_past = np.r_[query[0].ravel(), query[2].ravel()], query[1].ravel()
    size = np.sum((np.linalg.pinv(np.vstack([U, Yp])) @ np.r_[inputs, y_past]) ** 2)
    g = cp.Variable(U.shape[1])
    penalty = OUTPUTS * 0.04 * (HORIZON / size + LENGTH)
    cost = cp.sum_squares(Yp @ g - y_past) + penalty * cp.sum_squares(g)
    cp.Problem(cp.Minimize(cost), [U @ g == inputs]).solve(cp.CLARABEL)
    full = sigma_y(used, 1, lambda samples: 0.04 * np.eye(OUTPUTS * samples))
    prediction = predictor.predict(*query)
    np.testing.assert_allclose(prediction.y.ravel(), Yf @ g.value, atol=1e-7)
    expected = theorem(g.value, predictor.gamma, full, 0.04 * np.eye(4))
    np.testing.assert_allclose(prediction.covariance, expected, atol=1e-7)


@pytest.mark.parametrize("method", PREDICTORS)
def test_units_and_offsets_change_nothing_but_the_units(method, case):
    _, logs, (u_past, y_past, u) = case
    scale, offset = np.array([1e-5, 1e4]), np.array([0.02, 1e7])
    moved = [Trajectory(1e3 * data.u - 5, scale * data.y + offset) for data in logs["hankel"]]
    plain = method(logs["hankel"], PAST, HORIZON, noise=NoiseModel(autocovariance=LAGS))
    noise = NoiseModel(autocovariance=LAGS * np.outer(scale, scale))
    theirs = plain.predict(u_past, y_past, u)
    mine = method(moved, PAST, HORIZON, noise=noise).predict(
        1e3 * u_past - 5, scale * y_past + offset, 1e3 * u - 5
    )
    np.testing.assert_allclose((mine.y - offset) / scale, theirs.y, atol=1e-6)
    for a, b in zip(mine.band(measured=True), theirs.band(measured=True), strict=True):
        np.testing.assert_allclose((a - offset) / scale, b, atol=1e-6)


@pytest.mark.parametrize("method", PREDICTORS)
def test_a_noise_free_log_is_exact_and_passes_on_the_online_noise(method, case):
    plant, rng = case[0], np.random.default_rng(3)
    data, query = white_log(plant, 60, 0, rng), fresh_query(plant, PAST, HORIZON, 0, rng)
    prediction = method(data, PAST, HORIZON, noise=NoiseModel(0)).predict(*query.arguments)
    np.testing.assert_allclose(prediction.y, query.truth, atol=1e-8)
    assert prediction.region().contains(query.truth)
    predictor = method(data, PAST, HORIZON, noise=NoiseModel(0, online=NoiseModel(0.1)))
    prediction, gamma = predictor.predict(*query.arguments), predictor.gamma
    np.testing.assert_allclose(prediction.region().center, query.truth, atol=1e-8)
    np.testing.assert_allclose(prediction.covariance, 0.01 * gamma @ gamma.T, atol=1e-10)


@pytest.mark.parametrize("method", PREDICTORS)
def test_perfectly_correlated_noise_is_allowed(method, case):
    plant, rng = case[0], np.random.default_rng(4)
    u = rng.normal(size=(300, 1))
    y = respond(plant, u)
    noisy = y + 0.1 * rng.normal(size=(300, 1))
    noise = NoiseModel(covariance=np.full((2, 2), 0.01))
    predictor = method(Trajectory(u[:280], noisy[:280]), 4, 3, noise=noise)
    prediction = predictor.predict(u[290:294], noisy[290:294], u[294:297])
    low, high = prediction.band(0.9999)
    assert np.all((low < y[294:297]) & (y[294:297] < high))
    assert prediction.mse < 0.1


def test_an_update_refits_under_the_same_noise_unless_that_is_full(case):
    plant, logs, query = case
    new = white_log(plant, 60, 0.2, np.random.default_rng(8))
    noise = NoiseModel(autocovariance=LAGS)
    predictor = MinMSEPredictor(logs["page"], PAST, HORIZON, noise=noise)
    predictor.update(new, window=60)
    expected = MinMSEPredictor(new, PAST, HORIZON, noise=noise).predict(*query)
    np.testing.assert_allclose(predictor.predict(*query).covariance, expected.covariance)

    noise = forms("full", [new], 1)[0]
    predictor = MinMSEPredictor(new, PAST, HORIZON, noise=noise)
    before = predictor.model
    for options in ({}, {"forgetting": 0.99}):
        with pytest.raises(ddmpc.SettingError, match="cannot follow an update"):
            predictor.update(new, **options)
    assert predictor.model is before


def test_columns_of_no_weight_play_no_part(case):
    plant, _, query = case
    data = white_log(plant, 90, 0.2, np.random.default_rng(5))
    noise = NoiseModel(autocovariance=LAGS)
    recent = SubspacePredictor(data[40:], PAST, HORIZON, noise=noise)
    weights = 1.0 * (np.arange(90) >= 40 + LENGTH - 1)
    model = recent._fit(SignalMatrix(data, PAST, HORIZON, weights=weights))[0]
    z = model.window.query(*query)
    np.testing.assert_allclose(model.gain @ z, recent.model.gain @ z, atol=1e-9)
    np.testing.assert_allclose(
        model.error_model.covariance(z), recent.model.error_model.covariance(z)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"std": 1, "covariance": 1}, "std and covariance"),
        ({"std": -1}, "negative"),
        ({"std": []}, "empty"),
        ({"std": [1, 1, 1]}, "2 value"),
        ({"std": 1, "pole": 1}, "between -1 and 1"),
        ({"std": 1, "online": 0.1}, "online must be a NoiseModel"),
        ({"covariance": np.eye(3)}, "2x2"),
        ({"covariance": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"covariance": [[1, np.nan], [np.nan, 1]]}, "NaN"),
        ({"autocovariance": [1, 0.9]}, "positive semidefinite.*taper"),
        ({"autocovariance": 1}, "must be shaped"),
        ({"autocovariance": np.ones((1, 2, 3))}, "must be shaped"),
        ({"autocovariance": np.ones((1, 3))}, "3 output"),
        ({"autocovariance": [1], "pole": 0.5}, "own colour"),
        ({"full": np.ones(3)}, "square"),
        ({"full": -np.eye(3)}, "positive semidefinite"),
        ({"full": np.eye(310)}, "says nothing about y_past"),
        ({"full": np.eye(3), "online": NoiseModel(1)}, "310x310"),
        ({"std": 1, "online": NoiseModel(full=np.eye(3))}, "4x4.*10x10"),
    ],
)
def test_bad_noise_models_name_their_cause(options, message, case):
    with pytest.raises(ddmpc.SettingError, match=message):
        MinMSEPredictor(case[1]["hankel"], PAST, HORIZON, noise=NoiseModel(**options))


def test_noise_is_a_model_and_excludes_noise_std(case):
    with pytest.raises(ddmpc.SettingError, match="must be a NoiseModel"):
        MinMSEPredictor(case[1]["hankel"], PAST, HORIZON, noise=0.1)
    with pytest.raises(ddmpc.SettingError, match="not both"):
        MinMSEPredictor(case[1]["hankel"], PAST, HORIZON, noise=NoiseModel(1), noise_std=1)


def test_shared_noise_on_too_long_a_log_is_refused():
    data = Trajectory(*np.random.default_rng(6).normal(size=(2, 10_000)))
    with pytest.raises(ddmpc.DataError, match="overlap=False"):
        MinMSEPredictor(data, 2, 2, noise=NoiseModel(1, pole=0.999))


@pytest.mark.parametrize(("pole", "too_small"), [(0.3, False), (0.95, True)])
def test_a_region_that_an_estimated_gamma_makes_too_small_is_refused(pole, too_small):
    rng = np.random.default_rng(0)
    plant, u = stable_plant(rng, 4), rng.normal(size=(1500, 1))
    noise = lfilter([0.1 * np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=u.shape), axis=0)
    data, declared = Trajectory(u, respond(plant, u) + noise), NoiseModel(0.1, pole=pole)
    with unscreened():
        predictor = MinMSEPredictor(data[:700], 8, 10, noise=declared)
    assert (ddmpc.validate(predictor, data[700:]).coverage < 0.88) == too_small
    with pytest.raises(ddmpc.DataError, match="estimated Γ") if too_small else nullcontext():
        MinMSEPredictor(data[:700], 8, 10, noise=declared)
    known = gamma_from_model(plant[0], plant[2], 8, 10)
    remedied = MinMSEPredictor(data[:700], 8, 10, noise=declared, region_gamma=known)
    assert ddmpc.validate(remedied, data[700:]).coverage > 0.88
