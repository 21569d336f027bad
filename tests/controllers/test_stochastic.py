import pickle

import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS, LTIEnv
from tests.support import stable_plant


def task_controller(task, predictor, **options):
    limits = {"u_bounds": task.u_bounds, "y_bounds": task.y_bounds}
    return StochasticMPC(
        predictor, task.Q, task.R, disturbances=task.disturbances, **limits | options
    )


def task_runs(name, data_sets, **options):
    task = TASKS[name]
    for seed in range(data_sets):
        predictor = ddmpc.MinMSEPredictor(task.collect(seed), task.past, task.horizon)
        controller = task_controller(task, predictor, **options)
        yield ddmpc.simulate(task.make_env(), controller, task.reference, task.steps, 100 + seed)


@pytest.mark.parametrize("name", [name for name in TASKS if name != "BatchReactor-v0"])
@pytest.mark.campaign
def test_tightening_keeps_the_limit_that_is_otherwise_broken(name):
    data_sets = 20 if name.startswith(("FourTank", "Flexible")) else 4
    tight, loose = (
        np.mean([run.violation_rate for run in task_runs(name, data_sets, confidence=confidence)])
        for confidence in (0.95, None)
    )
    assert tight <= 0.05 and loose > 0.15


@pytest.mark.campaign
def test_the_four_tank_settles_close_to_its_limit():
    for run in task_runs("FourTank-v0", 10):
        assert 0.65 < run.y_true[-20:, 1].mean() < 0.7


@pytest.mark.parametrize("kind", ["Subspace", "SMM", "Wasserstein"])
def test_any_predictor_fits(kind, tank, make):
    predictor = getattr(ddmpc, f"{kind}Predictor")(tank.collect(0), 8, 20, noise_std=0.01)
    run = ddmpc.simulate(tank.make_env(), make(predictor), tank.reference, 60, 1)
    assert run.violation_rate <= 0.05 and run.y_true[-20:, 1].mean() > 0.65


@pytest.mark.filterwarnings("ignore:The plant no longer matches")  # one log in 12 may be that poor
@pytest.mark.parametrize("scope", ["horizon", "step", "constraint"])
@pytest.mark.campaign
def test_limits_hold_under_process_noise(scope):
    rng, rates = np.random.default_rng(0), []
    for seed in range(12):
        plant = stable_plant(rng, 2, radius=rng.uniform(0.3, 0.9))
        env = LTIEnv(*plant, noise_std=0.05, process_noise_std=0.1 / np.linalg.norm(plant[2]))
        predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, 500, seed), 6, 8)
        controller = StochasticMPC(predictor, 1, 1e-3, y_bounds=(None, 1), scope=scope)
        rates.append(ddmpc.simulate(env, controller, 1.5, 150, seed).violation_rate)
    assert np.mean(rates) <= 0.05 + 2 * np.std(rates) / np.sqrt(len(rates))


def test_a_log_written_as_measure_then_act_gives_the_same_loop(tank, make):
    collected, env = ddmpc.collect(tank.make_env(noise_std=0), 300, 0), tank.make_env(noise_std=0)
    rows, (y, _) = [], env.reset(seed=0)
    for u in collected.u:
        rows.append([*u, *y])
        y = env.step(u)[0]
    written = ddmpc.Trajectory(*np.hsplit(np.array(rows), 2))
    runs = [
        ddmpc.simulate(env, make(ddmpc.MinMSEPredictor(data, 4, 20)), tank.reference, 40, 1)
        for data in (collected, written)
    ]
    np.testing.assert_array_equal(runs[0].u, runs[1].u)
    assert runs[0].y_true[:, 1].max() == pytest.approx(0.7, abs=1e-6)


def test_no_input_meets_a_limit_within_the_dead_time():
    """Three steps of delay: the first two outputs are beyond reach, whatever the fit says."""
    task = TASKS["FlexibleTransmission-v0"]
    for seed in range(5):
        data = task.collect(seed)
        predictor = ddmpc.MinMSEPredictor(data, task.past, task.horizon)
        now = 50 + int(np.argmin(np.abs(data.y[51:, 0] - 1) + (data.y[51:, 0] < data.y[50:-1, 0])))
        plans = []
        for first_two in (np.inf, -3.0):
            high = np.r_[first_two, first_two, np.full(task.horizon - 2, 50.0)]
            controller = task_controller(task, predictor, y_bounds=(None, high), u_bounds=(-99, 99))
            controller.reset(data[:now])
            controller.act(data.y[now], 0)
            plans.append(controller.plan)
        np.testing.assert_allclose(plans[1].inputs, plans[0].inputs, atol=1e-6)
        assert [plan.status for plan in plans] == ["optimal", "relaxed"]


def test_starts_without_history_at_an_operating_point():
    env = LTIEnv([[0.9]], [[0.2]], [[1]], noise_std=0.01, initial_state=100, u_bounds=(45, 55))
    predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, 300, 0), 4, 10)
    controller = StochasticMPC(predictor, 1, 0, du_bounds=(-0.5, 0.5))
    run = ddmpc.simulate(env, controller, 100, 20, 1)
    assert np.abs(run.y_true - 100).max() < 0.05


def test_units_change_nothing_but_the_units(tank, make):
    data, u_unit, y_unit = tank.collect(0), np.array([1e4, 1e-3]), np.array([1e-4, 1e3])
    converted = ddmpc.Trajectory((data.u + 7) * u_unit, (data.y + 300) * y_unit)
    plain, other = make(), StochasticMPC(
        ddmpc.MinMSEPredictor(converted, 8, 20), 3 / y_unit**2, 1e-4 / u_unit**2,
        u_bounds=(5 * u_unit, 9 * u_unit), y_bounds=(None, 300.7 * y_unit), u_reference=7 * u_unit,
    )  # fmt: skip
    env, reference = tank.make_env(), np.array(tank.reference)
    y, _ = env.reset(seed=1)
    for _ in range(30):
        u = plain.act(y, reference)
        np.testing.assert_allclose(
            other.act((y + 300) * y_unit, (reference + 300) * y_unit) / u_unit - 7, u, atol=2e-3
        )
        y = env.step(u)[0]


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_reset_and_pickling_reproduce_a_run(solver, tank, make):
    controller, env = make(solver=solver), tank.make_env()
    runs = [ddmpc.simulate(env, controller, tank.reference, 15, 1) for _ in range(2)]
    np.testing.assert_array_equal(runs[0].u, runs[1].u)
    copy = pickle.loads(pickle.dumps(controller))
    np.testing.assert_allclose(copy.act([0.2, 0.66]), controller.act([0.2, 0.66]), atol=1e-3)


def test_dead_time_is_found_even_if_the_uncertainty_is_understated():
    task = TASKS["FlexibleTransmission-v0"]
    limits = {"u_bounds": task.u_bounds, "y_bounds": task.y_bounds, "confidence": None}
    for seed in range(8):
        predictor = ddmpc.MinMSEPredictor(task.collect(seed), 8, 20, noise_std=task.noise_std / 2.5)
        controller = StochasticMPC(predictor, task.Q, task.R, **limits)
        rollout = ddmpc.simulate(task.make_env(), controller, task.reference, 40, seed)
        assert np.abs(rollout.u[15:]).max() < 1.9  # chasing a false gain saturates the input
