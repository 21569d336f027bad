import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import ddmpc
from ddmpc import (
    MinMSEPredictor,
    SMMPredictor,
    SubspacePredictor,
    Trajectory,
    WassersteinPredictor,
)
from ddmpc.screening import unscreened
from tests.support import (
    binomial_slack,
    fresh_query,
    paper_gamma,
    signal_blocks,
    stable_plant,
    white_log,
)

PREDICTORS = [MinMSEPredictor, SubspacePredictor, SMMPredictor, WassersteinPredictor]


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("noise_std", [None, 0])
@pytest.mark.parametrize("matrix", ["hankel", "page"])
def test_exact_on_noise_free_data(predictor, noise_std, matrix):
    rng = np.random.default_rng(0)
    for inputs, outputs, gamma in [(1, 1, "smm"), (2, 3, "subspace"), (3, 2, "wasserstein")]:
        plant = stable_plant(rng, 4, inputs, outputs, 0.95, feedthrough=True)
        data = white_log(plant, 300 if matrix == "hankel" else 1500, 0, rng)
        query = fresh_query(plant, 6, 7, 0, rng)
        fitted = predictor(data, 6, 7, noise_std=noise_std, matrix=matrix, gamma=gamma)
        prediction = fitted.predict(*query.arguments)
        np.testing.assert_allclose(prediction.y, query.truth, rtol=0, atol=1e-8)
        assert prediction.region(0.95).contains(query.truth)
        assert not prediction.region(0.95).contains(query.truth + 1e-6)


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize(
    ("matrix", "affine", "gamma"),
    [("hankel", False, "smm"), ("page", False, "wasserstein"), ("hankel", True, "subspace")],
)
def test_agrees_with_the_papers_program_solved_by_cvxpy(predictor, matrix, affine, gamma):
    rng = np.random.default_rng(1)
    past, horizon, outputs, variance = 3, 4, 2, 0.09
    plant = stable_plant(rng, 4, 2, outputs)
    data = white_log(plant, 80 if matrix == "hankel" else 500, 0.3, rng)
    u_past, y_past, u = fresh_query(plant, past, horizon, 0.3, rng).arguments
    U, Yp, Yf = signal_blocks(data, past, horizon, matrix)
    inputs = np.r_[u_past.ravel(), u.ravel()]
    if affine:
        U, inputs = np.vstack([U, np.ones(U.shape[1])]), np.r_[inputs, 1]
    inverse = np.linalg.pinv(np.vstack([U, Yp]))
    if gamma == "subspace":
        Gamma = Yf @ inverse[:, len(U) :]
    else:
        steps = past + horizon if gamma == "smm" else past
        Gamma = paper_gamma(U, Yp, Yf, outputs * steps * variance)

    g = cp.Variable(U.shape[1])
    delta, size = Yp @ g - y_past.ravel(), variance * cp.sum_squares(g)
    pinv_norm = np.sum((inverse @ np.r_[inputs, y_past.ravel()]) ** 2)
    objective = {
        SubspacePredictor: size,
        SMMPredictor: cp.sum_squares(delta)
        + outputs * (horizon / pinv_norm + past + horizon) * size,
        WassersteinPredictor: cp.sum_squares(delta) + outputs * past * size,
        MinMSEPredictor: cp.sum_squares(Gamma @ delta) + (len(Yf) + np.sum(Gamma**2)) * size,
    }[predictor]
    constraints = [U @ g == inputs] + [delta == 0] * (predictor is SubspacePredictor)
    cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    covariance = size.value * (np.eye(len(Yf)) + Gamma @ Gamma.T) + variance * Gamma @ Gamma.T

    fitted = predictor(
        data, past, horizon, noise_std=0.3, matrix=matrix, affine=affine, gamma=gamma
    )
    prediction = fitted.predict(u_past, y_past, u)
    np.testing.assert_allclose(fitted.gamma, Gamma, atol=1e-9)
    np.testing.assert_allclose(prediction.y.ravel(), Yf @ g.value, atol=1e-7)
    np.testing.assert_allclose(prediction.bias.ravel(), Gamma @ delta.value, atol=1e-7)
    np.testing.assert_allclose(prediction.covariance, covariance, atol=1e-7)
    assert prediction.mse == pytest.approx(np.trace(covariance) + np.sum(prediction.bias**2))
    np.testing.assert_allclose(prediction.region(0.9).center, prediction.y - prediction.bias)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.campaign
def test_the_region_covers_on_page_data(channels):
    rng, hits = np.random.default_rng(2), []
    for _ in range(100):
        plant = stable_plant(rng, 4, channels, channels)
        data = white_log(plant, 200 * 12, 0.3, rng)
        with unscreened():
            predictor = MinMSEPredictor(data, 6, 6, noise_std=0.3, matrix="page")
        for _ in range(8):
            query = fresh_query(plant, 6, 6, 0.3, rng)
            prediction = predictor.predict(*query.arguments)
            low, high = prediction.band(0.95, measured=True)
            hits.append(
                [
                    prediction.region(0.95).contains(query.truth),
                    prediction.region(0.95, measured=True).contains(query.measured),
                    np.mean((low <= query.measured) & (query.measured <= high)),
                ]
            )
    noise_free, measured, band = np.mean(hits, axis=0)
    assert 0.92 <= noise_free <= 0.99 and 0.92 <= measured <= 0.99
    assert band >= 0.95 - binomial_slack(0.95, len(hits))


@pytest.mark.parametrize("predictor", PREDICTORS)
@pytest.mark.parametrize("given", [False, True])
def test_units_and_offsets_change_nothing_but_the_units(predictor, given):
    rng = np.random.default_rng(3)
    plant = stable_plant(rng, 4, 2, 2)
    data, query = white_log(plant, 300, 0.1, rng), fresh_query(plant, 4, 5, 0.1, rng)
    u_past, y_past, u = query.arguments
    scale = np.array([1e-5, 1e4])

    def new_u(u):
        return u * [1e6, 1e-3] + [-3e6, 5]

    def new_y(y):
        return y * scale + [0.02, 1e8]

    plain = predictor(data, 4, 5, noise_std=0.1 if given else None).predict(u_past, y_past, u)
    converted = predictor(
        Trajectory(new_u(data.u), new_y(data.y)), 4, 5, noise_std=0.1 * scale if given else None
    ).predict(new_u(u_past), new_y(y_past), new_u(u))
    np.testing.assert_allclose((converted.y - new_y(plain.y)) / scale, 0, atol=1e-6)
    for mine, theirs in zip(converted.region().bounds(), plain.region().bounds(), strict=True):
        np.testing.assert_allclose((mine - new_y(theirs)) / scale, 0, atol=1e-6)


def test_the_noise_level_is_estimated_per_output():
    rng, truth, ratios = np.random.default_rng(4), np.array([0.01, 0.3]), []
    for _ in range(20):
        data = white_log(stable_plant(rng, 4, 2, 2), 500, truth, rng)
        ratios.append(MinMSEPredictor(data, 8, 10).noise_std / truth)
    # One standard error is 1/√(2·500) = 3% for a log, and 0.7% for the mean of twenty.
    np.testing.assert_allclose(ratios, 1, atol=0.15)
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.04)


def test_many_short_experiments_serve_as_well_as_one_long_one():
    rng = np.random.default_rng(5)
    plant = stable_plant(rng)
    query = fresh_query(plant, 4, 4, 0, rng)
    predictor = MinMSEPredictor([white_log(plant, 12, 0, rng) for _ in range(10)], 4, 4)
    np.testing.assert_allclose(predictor.predict(*query.arguments).y, query.truth, atol=1e-8)


def test_a_given_noise_that_the_data_belie_is_refused():
    rng = np.random.default_rng(6)
    plant = stable_plant(rng, 5)
    with pytest.raises(ddmpc.DataError, match="less predictable"):
        MinMSEPredictor(white_log(plant, 300, 0.1, rng), 6, 5, noise_std=0.01)
    with pytest.raises(ddmpc.DataError, match="longer past"):
        MinMSEPredictor(white_log(plant, 300, 0, rng), 2, 5, noise_std=0)


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(7)
    plant = stable_plant(rng, 3, 2, 2)
    return white_log(plant, 200, 0.1, rng), fresh_query(plant, 3, 4, 0.1, rng)


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_survives_pickling(predictor, case):
    data, query = case
    fitted = predictor(data, 3, 4)
    regions = [
        p.predict(*query.arguments).region() for p in (fitted, pickle.loads(pickle.dumps(fitted)))
    ]
    np.testing.assert_array_equal(regions[0].bounds(), regions[1].bounds())


def test_the_plot_shows_each_output(case):
    data, query = case
    prediction = MinMSEPredictor(data, 3, 4).predict(*query.arguments)
    figure = prediction.plot(actual=query.truth)
    for channel, ax in enumerate(figure.axes):
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), prediction.y[:, channel])
    assert len(figure.axes) == 2
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"past": 0}, "past must be"),
        ({"horizon": 2.5}, "horizon must be"),
        ({"matrix": "toeplitz"}, "'hankel', 'page'"),
        ({"gamma": "best"}, "'smm'"),
        ({"gamma": np.eye(3)}, r"\(8, 6\)"),
        ({"noise_std": -1}, "negative"),
        ({"noise_std": [1, 1, 1]}, "2 value"),
    ],
)
def test_bad_settings_name_their_cause(options, message, case):
    with pytest.raises(ddmpc.SettingError, match=message):
        MinMSEPredictor(case[0], **{"past": 3, "horizon": 4, **options})


def test_bad_queries_name_their_cause(case):
    predictor, (u_past, y_past, u) = MinMSEPredictor(case[0], 3, 4), case[1].arguments
    with pytest.raises(ddmpc.DataError, match=r"y_past.*transposed"):
        predictor.predict(u_past, y_past.T, u)
    with pytest.raises(ddmpc.DataError, match=r"u has .* NaN"):
        predictor.predict(u_past, y_past, u * np.nan)
    for confidence in (0, 1, 95, np.nan, None):
        with pytest.raises(ddmpc.SettingError, match="between 0 and 1"):
            predictor.predict(u_past, y_past, u).region(confidence)
