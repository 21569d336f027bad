import pickle
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import ddmpc
from ddmpc import Trajectory
from ddmpc.predictors import (
    MinimaxPredictor,
    MinMSEPredictor,
    NoiseModel,
    SMMPredictor,
    SubspacePredictor,
    WassersteinPredictor,
    gamma_from_model,
)
from ddmpc.screening.analysis import unscreened
from tests.support import fresh_query, signal_blocks, stable_plant, white_log

# The logs here have white noise, whatever is declared.
pytestmark = pytest.mark.filterwarnings("ignore:Under this coloured noise")

PAST, HORIZON, LENGTH = 2, 3, 5
CORRELATED = np.array([[0.09, 0.05], [0.05, 0.09]])
# Each noise, with its covariance on a column of the log and on y_past.
NOISES = {
    "white": ({"noise_std": 0.3}, 0.09 * np.eye(10), 0.09 * np.eye(4)),
    "general": (
        {
            "noise": NoiseModel(
                covariance=CORRELATED, pole=0.5, online=NoiseModel([0.1, 0.4]), overlap=False
            )
        },
        np.kron(scipy.linalg.toeplitz(0.5 ** np.arange(LENGTH)), CORRELATED),
        np.diag([0.01, 0.16] * PAST),
    ),
}
METHODS = [
    partial(SMMPredictor, exact=True),
    partial(WassersteinPredictor, exact=True),
    partial(MinimaxPredictor, gammas=["smm", "subspace"]),
]


def setting(seed, size=1.0, noise_std=0.3):
    rng = np.random.default_rng(seed)
    plant = stable_plant(rng, 3, 1, 2)
    data = white_log(plant, 30, noise_std, rng)
    query = fresh_query(plant, PAST, HORIZON, noise_std, rng)
    return plant, data, [size * part for part in query.arguments], size * query.truth


def minimise(cost, data, query):
    """BFGS over every g that meets the inputs, from several starts. Returns Y_f g and g."""
    U, Yp, Yf = signal_blocks(data, PAST, HORIZON)
    start = np.linalg.pinv(U) @ np.r_[query[0].ravel(), query[2].ravel()]
    free = scipy.linalg.null_space(U)

    def objective(x):
        g = start + free @ x
        return cost(g @ g, Yp @ g - query[1].ravel())

    guesses = np.random.default_rng(0).normal(size=(2, free.shape[1])) * [[0.01], [1]]
    results = [scipy.optimize.minimize(objective, x, method="BFGS", tol=1e-7) for x in guesses]
    g = start + free @ min(results, key=lambda result: result.fun).x
    return Yf @ g, g


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("seed", "size"), [(0, 1), (1, 0.3), (2, 5)])
@pytest.mark.campaign
def test_exact_smm_maximises_the_likelihood(noise, seed, size):
    options, log, online = NOISES[noise]
    _, data, query, _ = setting(seed, size)

    def cost(squared_norm, slack):
        covariance = squared_norm * log + scipy.linalg.block_diag(online, np.zeros((6, 6)))
        return np.linalg.slogdet(covariance)[1] + slack @ np.linalg.solve(covariance[:4, :4], slack)

    expected, _ = minimise(cost, data, query)
    with unscreened():
        exact, approximate = (
            SMMPredictor(data, PAST, HORIZON, exact=exact, affine=False, **options)
            .predict(*query)
            .y
            for exact in (True, False)
        )
    np.testing.assert_allclose(exact.ravel(), expected, atol=2e-5 * size)
    # How far the expansion is off depends on the draw, but the reference tells the two apart.
    assert np.linalg.norm(exact.ravel() - expected) < np.linalg.norm(approximate - exact) / 4


@pytest.mark.parametrize("noise", NOISES)
def test_exact_wasserstein_minimises_the_distance(noise):
    options, log, online = NOISES[noise]
    _, data, query, _ = setting(3, size=6)
    root = np.trace(scipy.linalg.sqrtm(online @ log[:4, :4])).real

    def cost(squared_norm, slack):
        distance = np.trace(online + squared_norm * log[:4, :4]) - 2 * np.sqrt(squared_norm) * root
        return slack @ slack + distance

    expected, g = minimise(cost, data, query)
    predictor = WassersteinPredictor(data, PAST, HORIZON, exact=True, affine=False, **options)
    assert np.linalg.norm(g) > 1
    np.testing.assert_allclose(predictor.predict(*query).y.ravel(), expected, atol=1e-4)


def test_exact_wasserstein_takes_the_mean_of_its_optima_for_a_small_query():
    _, data, query, _ = setting(4, size=0.3)
    U, Yp, Yf = signal_blocks(data, PAST, HORIZON)
    _, g = minimise(lambda s, slack: slack @ slack + 0.36 * (np.sqrt(s) - 1) ** 2, data, query)
    assert np.linalg.norm(g) == pytest.approx(1, abs=1e-4)
    rows = np.vstack([U, Yp])
    mean = np.linalg.pinv(rows) @ rows @ g
    assert np.linalg.norm(mean) < 0.9
    predictor = WassersteinPredictor(data, PAST, HORIZON, exact=True, noise_std=0.3, affine=False)
    np.testing.assert_allclose(predictor.predict(*query).y.ravel(), Yf @ mean, atol=1e-4)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("seed", range(4))
def test_minimax_agrees_with_cvxpy(noise, seed):
    options, log, online = NOISES[noise]
    plant, data, query, _ = setting(seed, size=4)
    rng = np.random.default_rng(seed)
    true = gamma_from_model(plant[0], plant[2], PAST, HORIZON)
    gammas = [true + 0.5 * rng.normal(size=true.shape) for _ in range(4)]
    gammas = [gamma / np.linalg.norm(gamma) * 2 for gamma in gammas]  # so that several are active
    U, Yp, Yf = signal_blocks(data, PAST, HORIZON)
    g, errors = cp.Variable(U.shape[1]), []
    for gamma in gammas:
        to_error = np.hstack([-gamma, np.eye(6)])
        errors.append(
            cp.sum_squares(gamma @ (Yp @ g - query[1].ravel()))
            + np.trace(to_error @ log @ to_error.T) * cp.sum_squares(g)
            + np.trace(gamma @ online @ gamma.T)
        )
    constraints = [U @ g == np.r_[query[0].ravel(), query[2].ravel()]]
    least = cp.Problem(cp.Minimize(cp.maximum(*errors)), constraints).solve(cp.CLARABEL)

    fit = partial(MinimaxPredictor, data, PAST, HORIZON, gammas=gammas, affine=False, **options)
    predictions = [fit(region_gamma=gamma).predict(*query) for gamma in gammas]
    assert max(prediction.mse for prediction in predictions) == pytest.approx(least, rel=1e-6)
    np.testing.assert_allclose(predictions[0].y.ravel(), Yf @ g.value, atol=2e-3)


def test_minimax_over_one_model_is_minimum_mse():
    _, data, query, _ = setting(5)
    minimax = MinimaxPredictor(data, PAST, HORIZON, gammas=["smm"], noise_std=0.3)
    plain = MinMSEPredictor(data, PAST, HORIZON, noise_std=0.3)
    np.testing.assert_allclose(minimax.predict(*query).y, plain.predict(*query).y, atol=1e-10)
    np.testing.assert_allclose(minimax.model.gain, plain.model.gain, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("noise_std", [None, 0])
def test_exact_on_noise_free_data(method, noise_std):
    plant, _, query, truth = setting(6, noise_std=0)
    data = white_log(plant, 100, 0, np.random.default_rng(6))
    predictor = pickle.loads(pickle.dumps(method(data, PAST, HORIZON, noise_std=noise_std)))
    np.testing.assert_allclose(predictor.predict(*query).y, truth, atol=1e-8)
    model = predictor.model
    np.testing.assert_allclose(model.gain @ model.window.query(*query), truth.ravel(), atol=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_units_change_nothing_but_the_units(method):
    _, data, (u_past, y_past, u), _ = setting(7, size=4)
    scale = np.array([1e-4, 1e5])
    plain = method(data, PAST, HORIZON, noise_std=0.3).predict(u_past, y_past, u)
    scaled = method(Trajectory(data.u, data.y * scale), PAST, HORIZON, noise_std=0.3 * scale)
    np.testing.assert_allclose(scaled.predict(u_past, y_past * scale, u).y / scale, plain.y, 1e-5)


@pytest.mark.parametrize("method", [*METHODS, SMMPredictor, SubspacePredictor])
def test_a_query_of_zeros_predicts_zeros(method):
    _, data, query, _ = setting(8, size=0)
    prediction = method(data, PAST, HORIZON, noise_std=0.3, affine=False).predict(*query)
    np.testing.assert_array_equal(prediction.y, 0)


@pytest.mark.parametrize("method", METHODS)
def test_shared_noise_is_refused_with_the_remedy(method):
    with pytest.raises(ddmpc.SettingError, match="overlap=False"):
        method(setting(9)[1], PAST, HORIZON, noise=NoiseModel(0.3))


@pytest.mark.parametrize(
    ("gammas", "message"),
    [([], "one Γ or more"), ("smm", "a list"), (np.ones((6, 4)), r"Each of gammas.*\(6, 4\)")],
)
def test_bad_sets_of_models_name_their_cause(gammas, message):
    with pytest.raises(ddmpc.SettingError, match=message):
        MinimaxPredictor(setting(9)[1], PAST, HORIZON, gammas=gammas, noise_std=0.3)
