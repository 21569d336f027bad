"""The monitor, and updates of the predictor while the loop runs."""

import warnings

import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.envs import TASKS
from tests.support import PLAIN, binomial_slack, lag_loop, lag_predictor

MISMATCH = "no longer matches"


@pytest.fixture(params=["MinMSEPredictor", "CausalPredictor"])
def method(request):
    return getattr(ddmpc, request.param)


def controller_for(task, method, seed=0, **options):
    predictor = method(task.collect(seed), task.past, task.horizon)
    bounds = {"u_bounds": task.u_bounds, "y_bounds": task.y_bounds}
    return StochasticMPC(predictor, task.Q, task.R, **bounds, **options)


def run(task, controller, steps, gain=1.0, change=100):
    """The noise-free outputs, with the plant's gain multiplied at step `change`."""
    env = task.make_env()
    y, outputs = env.reset(seed=1)[0], []
    for step in range(steps):
        if step == change:
            env.B = gain * env.B
        y, _, _, _, info = env.step(controller.act(y, task.reference))
        outputs.append(info["y_true"])
    return np.array(outputs)


@pytest.mark.parametrize("gain", [0.7, 1.5])
@pytest.mark.parametrize("name", ["FourTank-v0", "FlexibleTransmission-v0"])
def test_the_monitor_warns_once_after_a_change_of_gain(method, name, gain):
    controller = controller_for(TASKS[name], method, disturbance_observer=False)
    with pytest.warns(ddmpc.DDMPCWarning, match=MISMATCH) as caught:
        run(TASKS[name], controller, 250, gain)
    assert len(caught) == 1 and controller.monitor.alarm
    controller.reset()
    assert not controller.monitor.alarm and controller.monitor.samples == 0


@pytest.mark.campaign
def test_the_monitor_is_calm_on_an_unchanged_plant(method):
    task, alarms, misses, samples = TASKS["G1-v0"], 0, 0, 0
    for seed in range(8):
        controller = controller_for(task, method, seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ddmpc.simulate(task.make_env(), controller, task.reference, 250, seed + 100)
        alarms += len(caught)
        misses, samples = misses + controller.monitor.misses, samples + controller.monitor.samples
    assert alarms == 0
    assert 0.005 < misses / samples < 0.05 + binomial_slack(0.05, samples)


def test_the_monitor_counts_noise_that_has_grown(make, tank):
    with pytest.warns(ddmpc.DDMPCWarning, match="measurements left their 95% region"):
        ddmpc.simulate(tank.make_env(noise_std=0.04), make(), tank.reference, 60, 0)


@pytest.mark.filterwarnings(f"ignore:The plant {MISMATCH}")
@pytest.mark.parametrize("gain", [0.7, 1.3])
@pytest.mark.parametrize(("name", "harm"), [("FlexibleTransmission-v0", 0.2), ("G1-v0", 0.1)])
@pytest.mark.campaign
def test_updates_restore_tracking_and_limits(method, name, harm, gain):
    task = TASKS[name]
    limit, learner = (
        task.y_bounds[1],
        controller_for(task, method, adapt=Adaptation(every=50), **PLAIN),
    )
    stale = run(task, controller_for(task, method, **PLAIN), 300, gain)
    updated = run(task, learner, 800, gain)[-200:]
    gap_before = limit - stale[50:100].mean()
    assert abs(limit - stale[-100:].mean() - gap_before) > harm
    assert 0 < limit - updated.mean() < gap_before + 0.1
    assert np.mean(updated > limit) <= 0.05
    assert not learner.monitor.alarm


def test_a_running_controller_picks_up_an_update(make, tank):
    predictor = ddmpc.MinMSEPredictor(tank.collect(0), tank.past, tank.horizon)
    options = {"disturbance_observer": False, "u_bounds": None}
    controller, history = make(predictor, **options), tank.collect(2)[:20]
    y = history.y[-1]
    controller.reset(history)
    stale = controller.act(y, 0.01)
    predictor.update(tank.collect(1))
    controller.reset(history)
    fresh = make(predictor, **options)
    fresh.reset(history)
    expected = fresh.act(y, 0.01)
    np.testing.assert_allclose(controller.act(y, 0.01), expected, atol=2e-3)
    assert np.abs(stale - expected).max() > 0.02


def test_dropped_samples_split_what_is_learnt_from(make, tank, monkeypatch):
    predictor = ddmpc.MinMSEPredictor(tank.collect(0), tank.past, tank.horizon)
    batches = []
    monkeypatch.setattr(predictor, "update", lambda samples, **_: batches.append(samples))
    controller = make(predictor, adapt=Adaptation(every=6))
    measured = 0.001 * np.arange(8.0)[:, None] * [1, 1]
    measured[3] = np.nan
    applied = np.array([controller.act(y, 0.1) for y in measured])
    (samples,) = batches
    np.testing.assert_array_equal(samples.y, measured[[0, 1, 2, 4, 5, 6]])
    np.testing.assert_array_equal(samples.u, applied[[0, 1, 2, 4, 5, 6]])
    assert list(samples.breaks) == [3]


@pytest.mark.parametrize("adapt", [True, Adaptation(window=3), Adaptation(forgetting=2)])
def test_bad_adaptation_is_refused_before_the_run(make, adapt):
    with pytest.raises(ddmpc.DDMPCError, match=r"adapt|window|forgetting"):
        make(adapt=adapt)


@pytest.mark.parametrize(
    "fault",
    [
        {"gain": -1},
        {"gain": 0},
        {"gain": 1, "loads": np.full((600, 1), -3)},
        {"gain": 1, "sense": lambda k, y: y if k < 50 else 0.4},
    ],
    ids=["miswired", "stuck", "overloaded", "frozen sensor"],
)
def test_a_loop_that_is_lost_at_a_stop_is_not_lost_in_silence(fault):
    controller = StochasticMPC(lag_predictor(1), u_bounds=(-2, 2))
    with pytest.warns(ddmpc.DDMPCWarning, match="no longer matches") as caught:
        lag_loop(controller, reference=0.6, steps=600, **fault)
    assert "at their bounds" in str(caught[-1].message) or len(caught) == 1
    assert controller.monitor.alarm


def test_a_stop_that_the_log_explains_or_a_spare_input_at_its_stop_is_no_alarm():
    lag_loop(StochasticMPC(lag_predictor(1), u_bounds=(-2, 2)), 1, 5, 200)
    spare = StochasticMPC(lag_predictor([[1, 1]]), u_bounds=(None, [0.1, None]))
    lag_loop(spare, [[1, 1]], 1, 200, loads=np.linspace([0, 0], [0, -1.5], 200))
    assert not spare.monitor.alarm and spare.plan.inputs[0, 0] == pytest.approx(0.1, abs=0.05)


@pytest.mark.fixed_seeds  # one update on this log leaves the one-step predictor an integrator
def test_a_change_in_the_log_does_not_blow_up_the_disturbance_estimate():
    task = TASKS["FlexibleTransmission-v0"]
    limits = {"u_bounds": task.u_bounds, "y_bounds": task.y_bounds}
    controller = StochasticMPC(ddmpc.MinMSEPredictor(task.collect(0)), **limits, adapt=Adaptation())
    env, outputs = task.make_env(), []
    y, _ = env.reset(seed=1)
    for step in range(260):
        if step == 150:
            env.B = 1.3 * env.B
        y, *_, info = env.step(controller.act(y, task.reference))
        outputs.append(info["y_true"][0])
    assert min(outputs[180:]) > 0 and max(outputs[180:]) < 1.1
