"""The causal predictor on logs taken under feedback, and in the loop."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

import ddmpc
from ddmpc import CausalPredictor, MinMSEPredictor, Trajectory
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS
from ddmpc.screening.analysis import unscreened
from tests.support import binomial_slack

REACTOR = TASKS["BatchReactor-v0"]


def regulated(pole, gains, samples, rng, feedthrough=0.0):
    """x⁺ = pole·x + u, with noise as strong as the dither.

    The gains are on the newest measurement, on the one before, and on their sum over time.
    """
    x = last = total = 0.0
    rows = []
    for noise, dither in rng.normal(size=(samples, 2)):
        y = x + noise
        u = dither - gains[0] * y - gains[1] * last - gains[2] * (total + y)
        last = y + feedthrough * u
        rows.append((u, last))
        x, total = pole * x + u, total + last
    return Trajectory(*np.transpose(rows))


def impulse_response(predictor):
    rest, pulse = np.zeros(predictor.past), np.eye(predictor.horizon)[0]
    return (predictor.predict(rest, rest, pulse).y - predictor.predict(rest, rest, 0 * pulse).y)[
        :, 0
    ]


@pytest.mark.parametrize("samples", [4000, 16_000])  # state-space models; the regression alone
@pytest.mark.parametrize(
    ("pole", "gains"), [(0.8, (0.6, 0, 0)), (1.2, (0.8, 0, 0)), (0.8, (0.5, 0, 0.1))]
)
@pytest.mark.campaign
def test_consistent_under_feedback_where_a_hankel_matrix_is_not(pole, gains, samples):
    log = regulated(pole, gains, samples, np.random.default_rng(0))
    truth = np.r_[0, pole ** np.arange(4)]
    predictor = CausalPredictor(log, 6, 5)
    assert not predictor.feedthrough
    np.testing.assert_allclose(impulse_response(predictor), truth, rtol=6 / np.sqrt(samples))
    with unscreened():
        biased = MinMSEPredictor(log, 6, 5, matrix="hankel")
    assert np.abs(impulse_response(biased) - truth).max() > 0.3


def test_a_forced_feedthrough_is_biased_by_feedback():
    log = regulated(0.8, (0.6, 0, 0), 2000, np.random.default_rng(1))
    # The regression of the noise e on u = dither − 0.6·e.
    direct = impulse_response(CausalPredictor(log, 6, 5, feedthrough=True))[0]
    assert direct == pytest.approx(-0.6 / 1.36, abs=0.06)


@pytest.mark.parametrize("loop", ["open", "late"])
def test_finds_a_true_feedthrough(loop):
    rng = np.random.default_rng(2)
    if loop == "late":
        log = regulated(0.8, (0, 0.4, 0), 4000, rng, feedthrough=1.0)
    else:
        u = scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=4000))
        log = Trajectory(u, scipy.signal.lfilter([1, 0.2], [1, -0.8], u) + rng.normal(size=4000))
    response = impulse_response(CausalPredictor(log, 6, 5))
    np.testing.assert_allclose(response, [1, *0.8 ** np.arange(4)], atol=0.06)


@pytest.mark.parametrize("hold", [1, 2, 5])
def test_a_nearly_static_plant_is_not_taken_for_a_controller(hold):
    rng = np.random.default_rng(4)
    for _ in range(10):
        u = rng.normal(size=400 // hold).repeat(hold)
        y = scipy.signal.lfilter([1], [1, 0.3, -0.1], u) + 0.1 * rng.normal(size=400)
        assert CausalPredictor(Trajectory(u, y), 4, 4, noise_std=0.1).feedthrough


@pytest.mark.parametrize("period", [2, 5])
def test_a_controller_slower_than_the_log_is_not_taken_for_feedthrough(period):
    x, rows = 0.0, []
    for k, (noise, dither) in enumerate(np.random.default_rng(5).normal(size=(2000, 2))):
        u = rows[-1][0] if k % period else 0.5 * dither - x - noise
        rows.append((u, x + noise))
        x = 0.9 * x + 0.2 * u
    assert not CausalPredictor(Trajectory(*np.transpose(rows)), 6, 5).feedthrough


def test_the_first_log_decides_on_feedthrough_for_all_updates():
    rng = np.random.default_rng(3)
    predictor = CausalPredictor(regulated(0.8, (0.6, 0, 0), 500, rng), 4, 5)
    direct = regulated(0.8, (0, 0, 0), 500, rng, feedthrough=1.0)
    predictor.update(direct)
    assert CausalPredictor(direct, 4, 5).feedthrough and impulse_response(predictor)[0] == 0


def controller_for(task, predictor):
    limits = {"u_bounds": task.u_bounds, "y_bounds": task.y_bounds}
    return StochasticMPC(predictor, task.Q, task.R, disturbances=task.disturbances, **limits)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.campaign
def test_the_unstable_reactor_is_regulated_within_its_limits(seed):
    predictor = CausalPredictor(REACTOR.collect(seed), REACTOR.past, REACTOR.horizon)
    controller = controller_for(REACTOR, predictor)
    inside = ddmpc.simulate(REACTOR.make_env(), controller, (0.8, -0.5), REACTOR.steps, 100 + seed)
    assert inside.violation_rate == 0
    np.testing.assert_allclose(inside.y_true[-20:].mean(axis=0), (0.8, -0.5), atol=0.05)
    # With the reference beyond the limit it rides the limit, at the chosen risk.
    beyond = ddmpc.simulate(REACTOR.make_env(), controller, REACTOR.reference, REACTOR.steps, seed)
    assert beyond.violation_rate <= 0.05 + binomial_slack(0.05, REACTOR.steps)
    assert beyond.y_true[-20:, 0].mean() > 0.9


def test_the_reactor_is_exact_without_noise():
    log = replace(REACTOR, noise_std=0.0).collect(0)
    prediction = CausalPredictor(log[:300], 6, 10).predict(
        log.u[350:356], log.y[350:356], log.u[356:366]
    )
    np.testing.assert_allclose(prediction.y, log.y[356:366], rtol=0, atol=1e-8)


@pytest.mark.campaign
@pytest.mark.parametrize("name", [name for name in TASKS if name != REACTOR.name])
def test_limits_hold_on_the_stable_plants(name):
    task, rates = TASKS[name], []
    for seed in range(2):
        predictor = CausalPredictor(task.collect(seed), task.past, task.horizon)
        controller = controller_for(task, predictor)
        run = ddmpc.simulate(task.make_env(), controller, task.reference, task.steps, 100 + seed)
        rates.append(run.violation_rate)
    assert np.mean(rates) <= 0.05
