"""The state estimator, against a textbook Kalman filter and against the true plant."""

import numpy as np
import pytest
from scipy.stats import gmean

import ddmpc
from benchmarks import loads
from benchmarks.plants import FAMILIES, NOISE_STD, draw_plant, open_loop_log, respond
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.estimator.matrices import BLIND
from ddmpc.controllers.runtime.state import replayed
from ddmpc.controllers.step import estimate as kalman
from tests.support import lag_loop, lag_predictor


def filtering(family):
    """An estimator that has seen 300 samples, and the rest of that run with its true outputs."""
    rng = np.random.default_rng(0)
    plant = draw_plant(family, rng)
    estimator = StochasticMPC(
        ddmpc.MinMSEPredictor(open_loop_log(plant, rng))
    )._run.design.estimator
    log = open_loop_log(plant, rng, 1300)
    estimate = replayed(estimator, kalman.unstarted(estimator, log.u[0]), log.u[:300], log.y[:300])
    return estimator, estimate, log[300:], respond(plant, log.u)[300:]


def test_it_is_the_kalman_filter_that_leaves_out_missing_readings():
    estimator, estimate, log, _ = filtering("coupled")
    model, n = estimator.fit.model, len(estimate.covariance)
    transition, output = estimator.system[:n], estimator.system[n:]
    for k, (u, y) in enumerate(zip(log.u[:24], log.y.copy(), strict=False)):
        seen = np.array([k % 3 > 0, k % 4 > 0])
        y[~seen] = np.nan
        noise = estimator.calm_noise + (BLIND * ~seen @ estimator.load_noise).reshape(n + 2, -1)
        before, P = estimate.mean, estimate.covariance
        x, d = (estimator.model_state @ before)[1:], estimator.loads @ before
        expected = model.offset[-2:] + model.C @ x + model.D @ (before[-2:] - d[:2]) + d[2:]
        S = (output @ P @ output.T + noise[n:, n:])[seen][:, seen]
        K = (transition @ P @ output.T + noise[:n, n:])[:, seen] @ np.linalg.inv(S)

        estimate, innovation = kalman.estimate(
            estimator, estimate._replace(drift=[0.0, 0.0]), y, u, False
        )
        estimate.mean[-2:] = u
        np.testing.assert_allclose(innovation.correction, K @ (y - expected)[seen], atol=1e-9)
        posterior = transition @ P @ transition.T + noise[:n, :n] - K @ S @ K.T
        np.testing.assert_allclose(estimate.covariance, posterior, atol=1e-9)


@pytest.mark.parametrize("family", ["lag", "dead time", "ringing", "integrator", "coupled"])
def test_in_calm_it_beats_the_sensor_and_knows_its_own_error(family):
    estimator, estimate, log, truth = filtering(family)
    errors, surprises = [], []
    for u, y, true in zip(log.u, log.y, truth, strict=True):
        estimate, seen = kalman.estimate(estimator, estimate, y, u, False)
        estimate.mean[-len(u) :] = u
        errors.append(y - seen.error - true)
        surprises.append((seen.error / seen.std) ** 2)
    assert np.sqrt(np.mean(np.square(errors))) < 0.6 * NOISE_STD
    assert np.mean(surprises) == pytest.approx(1, abs=0.05 + 4 * np.sqrt(4 / len(log)))


def test_it_wakes_for_a_load_and_calms_down_again():
    controller, spreads = StochasticMPC(lag_predictor(1), y_bounds=(None, 2)), []
    load = 0.5 * (np.arange(700) >= 300)[:, None]
    y = lag_loop(controller, 1, 0.5, 700, load, lambda c: spreads.append(c.plan.margins[0, 0]))
    assert np.abs(y[330:] - 0.5).max() < 2 * NOISE_STD
    assert max(spreads[300:320]) > 2 * np.median(spreads[200:300])
    assert np.median(spreads[600:]) < 1.3 * np.median(spreads[200:300])


def test_a_load_that_pulls_away_from_a_limit_leaves_no_wide_margin_behind():
    controller = StochasticMPC(lag_predictor(1), y_bounds=(None, 1))
    y = lag_loop(controller, 1, 1.2, 260, -1.5 * (np.arange(260) >= 200)[:, None])
    assert y[200:].min() < 0.7 and y[230:].mean() > 1 - 4 * NOISE_STD


def test_it_rides_a_limit_closely_and_calmly():
    plant = [[([0, 0.2], [1, -0.8])]]
    distance, violations, moves = loads.riding(plant, StochasticMPC(lag_predictor(1)))
    assert 0 < distance < 1 and violations <= 0.05 and moves < 2


@pytest.mark.campaign
def test_it_rejects_loads_sooner_than_a_pi_loop():
    trials = np.array([loads.trial(family, 0) for family in FAMILIES])
    assert gmean(trials[:, 0], axis=None) < 0.7 and trials[:, 0].max() < 1.2
    assert trials[:, 2, 0].mean() < 1 and trials[:, 2, 2].max() < 2
