import runpy
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import ddmpc
from ddmpc.studies.conformance import check_predictor
from tests.support import fresh_query, stable_plant, white_log


class LeastSquares(ddmpc.Predictor):
    def estimate(self, queries, outputs):
        return np.linalg.lstsq(queries, outputs)[0].T


class ConstantCovariance(LeastSquares):
    def covariance(self, residuals):
        return np.cov(residuals.T)


class Overconfident(LeastSquares):
    def covariance(self, residuals):
        return 1e-8


class Lazy(ddmpc.Predictor):
    def estimate(self, queries, outputs):
        return np.zeros((outputs.shape[1], queries.shape[1]))


class Careless(LeastSquares):
    def __init__(self, data, past, horizon, strength=1):
        self.fits = []
        super().__init__(data, past, horizon)

    def estimate(self, queries, outputs):
        self.fits.append(len(queries))
        return super().estimate(queries, outputs) * (1 + 1e-4 * len(self.fits))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "make",
    [
        ddmpc.MinMSEPredictor,
        ddmpc.SubspacePredictor,
        ddmpc.SMMPredictor,
        ddmpc.WassersteinPredictor,
        partial(ddmpc.MinimaxPredictor, gammas=["smm"]),
        ddmpc.CausalPredictor,
        LeastSquares,
    ],
)
@pytest.mark.campaign
def test_conforms(make):
    assert len(check_predictor(make)) == 9


@pytest.mark.parametrize(
    ("make", "failures"),
    [
        (Lazy, ["accuracy", "update after", "control"]),
        (Careless, ["refit", "undoing an update", "saving: .* self.strength"]),
        (partial(ddmpc.MinMSEPredictor, affine=False, noise_std=0.02), ["coverage", "other units"]),
    ],
)
def test_the_check_names_each_fault(make, failures):
    with pytest.raises(TypeError, match="(?s)" + ".*".join(f"- {name}" for name in failures)):
        check_predictor(make)


def test_the_ridge_example_keeps_the_limit():
    rollout = runpy.run_path(Path(__file__).parents[2] / "examples" / "own_predictor.py")["rollout"]
    assert rollout.violation_rate <= 0.05
    assert rollout.y_true[-1] == pytest.approx([0.65, 0.7], abs=0.15)


@pytest.mark.parametrize("forgetting", [None, 0.99])
def test_least_squares_is_the_subspace_predictor(rng, forgetting):
    plant = stable_plant(rng, inputs=2, outputs=2)
    first, second = (white_log(plant, 400, 0.05, rng) for _ in range(2))
    arguments, results = fresh_query(plant, 4, 5, 0.05, rng).arguments, []
    for kind in (LeastSquares, ddmpc.SubspacePredictor):
        predictor = kind(first, 4, 5)
        predictor.update(second, forgetting=forgetting)
        results.append(predictor.predict(*arguments))
    np.testing.assert_allclose(results[0].y, results[1].y, atol=1e-9)
    np.testing.assert_allclose(*(np.diag(result.covariance) for result in results), rtol=0.01)


def test_a_given_covariance_is_constant_and_its_radius_calibrated(rng):
    plant = stable_plant(rng)
    predictor = Overconfident(white_log(plant, 2000, 0.05, rng), 4, 5)
    near, far = (predictor.predict([0] * 4, [0] * 4, [size] * 5) for size in (0, 100))
    np.testing.assert_array_equal(near.covariance, far.covariance)
    assert 0.92 < ddmpc.validate(predictor, white_log(plant, 4000, 0.05, rng)).coverage < 0.98


def test_a_noise_free_log_is_predicted_exactly(rng):
    plant = stable_plant(rng)
    predictor = LeastSquares(white_log(plant, 200, 0, rng), 6, 5)
    query = fresh_query(plant, 6, 5, 0, rng)
    np.testing.assert_allclose(
        predictor.predict(*query.arguments).band(), [query.truth] * 2, atol=1e-7
    )


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"estimate": ddmpc.Predictor.estimate}, "defines no estimate"),
        ({"estimate": lambda _, q, y: q.T @ y}, "transposed"),
        ({"estimate": lambda _, q, y: None}, "estimate returns"),
        ({"estimate": lambda _, q, y: np.nan * y.T @ q}, "NaN"),
        ({"covariance": lambda _, residuals: -1}, "covariance returns must be positive"),
    ],
)
def test_a_wrong_answer_is_explained(rng, methods, message):
    with pytest.raises(ddmpc.DDMPCError, match=message):
        type("Mine", (LeastSquares,), methods)(white_log(stable_plant(rng), 200, 0.05, rng), 4, 5)
