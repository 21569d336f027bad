"""Each noise model and each of the paper's predictors, as the model of a controller."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import ddmpc
from ddmpc import NoiseModel
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LTIEnv
from tests.support import PLAIN, STRONG_PLANT, binomial_slack, respond

PAST, HORIZON, SAMPLES, LIMIT = 4, 6, 200, 0.5
RADIUS = scipy.stats.norm.ppf(1 - 0.05 / 2)  # two limits share the risk
CORRELATED = 1e-3 * np.array([[1.0, 1.2], [1.2, 4.0]])


def noisy_log(pole, samples=SAMPLES):
    rng = np.random.default_rng(1)
    in_time = np.linalg.cholesky(scipy.linalg.toeplitz(pole ** np.arange(samples)))
    noise = in_time @ rng.normal(size=(samples, 2)) @ np.linalg.cholesky(CORRELATED).T
    u = rng.normal(size=(samples, 2))
    return ddmpc.Trajectory(u, respond(STRONG_PLANT, u) + noise)


def fit(form):
    pole = 0.7 if "coloured" in form else 0.0
    if form == "full":
        columns, rows = 40, 2 * (PAST + HORIZON)
        # The sensors grow noisier along the log.
        full = np.kron(np.diag(np.linspace(1, 3, columns * rows // 2)), CORRELATED)
        noise = NoiseModel(full=full, online=NoiseModel(covariance=CORRELATED))
        data = noisy_log(pole, columns * (PAST + HORIZON))
        return ddmpc.MinMSEPredictor(data, PAST, HORIZON, noise=noise, matrix="page")
    online = NoiseModel([0.01, 0.1]) if "online" in form else None
    noise = NoiseModel(covariance=CORRELATED, pole=pole, online=online, overlap="hankel" in form)
    return ddmpc.MinMSEPredictor(noisy_log(pole), PAST, HORIZON, noise=noise)


@pytest.mark.parametrize(
    "form", ["correlated", "coloured", "hankel", "coloured hankel online", "full"]
)
def test_margins_are_those_of_the_covariance_that_the_predictor_reports(form, converged):
    predictor, first_inputs = fit(form), []
    history = 0.1 * np.random.default_rng(2).normal(size=(PAST + 1, 2))
    outputs = respond(STRONG_PLANT, history)
    for solver in ("daqp", "cvxpy"):
        controller = StochasticMPC(
            predictor, 1, 1e-3, y_bounds=(None, LIMIT), solver=solver, **PLAIN
        )
        controller.reset(ddmpc.Trajectory(history[:-1], outputs[:-1]))
        first_inputs.append(controller.act(outputs[-1], reference=[2, 2]))
        plan = controller.plan
        assert plan.status == "optimal"

        # The window ends at the newest measurement, and the plan's last input is held.
        u = np.vstack([history[1:-1], plan.inputs, plan.inputs[-1]])
        covariance = predictor.predict(u[:PAST], outputs[1:], u[PAST:]).covariance
        margins = RADIUS * np.sqrt(np.diag(covariance)).reshape(HORIZON, 2)
        np.testing.assert_allclose(plan.prediction.covariance, covariance, atol=1e-12)
        np.testing.assert_allclose(plan.margins, margins, rtol=1e-9)
        # The reference is out of reach, so the solver stops each output just that far short.
        highest = (plan.prediction.region().center + margins).max(axis=0)
        np.testing.assert_allclose(highest, LIMIT, atol=2e-5)
    np.testing.assert_allclose(*first_inputs, atol=1e-3)


def test_a_polytope_is_tightened_by_the_correlation_between_outputs(converged):
    predictor, row = fit("coloured hankel"), np.array([1.0, -0.5])
    controller = StochasticMPC(predictor, 1, 1e-3, y_polytope=([row], [LIMIT]), **PLAIN)
    controller.reset(ddmpc.Trajectory(np.zeros((PAST, 2)), np.zeros((PAST, 2))))
    controller.act([0, 0], reference=[1, -1])
    prediction, rows = controller.plan.prediction, np.kron(np.eye(HORIZON), row)
    margins = scipy.stats.norm.ppf(0.95) * np.sqrt(np.diag(rows @ prediction.covariance @ rows.T))
    assert np.max(prediction.region().center @ row + margins) == pytest.approx(LIMIT, abs=2e-5)


@pytest.mark.parametrize(
    "method",
    [
        partial(ddmpc.SMMPredictor, exact=True),
        partial(ddmpc.WassersteinPredictor, exact=True),
        partial(ddmpc.MinimaxPredictor, gammas=["smm", "subspace"]),
        partial(
            ddmpc.MinMSEPredictor, gamma=ddmpc.gamma_from_model(*STRONG_PLANT[::2], PAST, HORIZON)
        ),
        partial(ddmpc.SubspacePredictor, region_gamma="wasserstein"),
    ],
    ids=["exact SMM", "exact Wasserstein", "minimax", "model", "region_gamma"],
)
@pytest.mark.parametrize(
    "noise",
    [{}, {"noise_std": 0.02}, {"noise": NoiseModel(0.02, overlap=False)}],
    ids=["learnt", "noise_std", "NoiseModel"],
)
@pytest.mark.campaign
def test_every_variant_holds_the_plant_just_inside_its_limit(method, noise):
    env = LTIEnv(*STRONG_PLANT, noise_std=0.02)
    predictor = method(ddmpc.collect(env, steps=400, seed=0), PAST, HORIZON, **noise)
    controller = StochasticMPC(predictor, 1, 1e-3, y_bounds=(None, LIMIT))
    rollout = ddmpc.simulate(env, controller, reference=[1, 1], steps=1000, seed=1)
    assert rollout.relaxed_steps < 100 and not rollout.failed_steps
    assert rollout.violation_rate <= 0.05 + binomial_slack(0.05, 1000)
    assert np.all(rollout.y[10:].mean(axis=0) > LIMIT - 0.1)
