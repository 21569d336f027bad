"""The safety filter, against plants whose safe actions are known."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import scipy.signal
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

import ddmpc
from ddmpc import SafetyFilter, collect, simulate
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS, LTIEnv

PLANTS = {
    "lag": ([1], [8, 1], 0),
    "integrator": ([0.05], [3, 1, 0], 0),
    "dead time": ([1], [8, 1], 6),
    "inverse response": ([-5, 1], [40, 14, 1], 0),
}


def process(name):
    numerator, denominator, delay = PLANTS[name]
    b, a, _ = scipy.signal.cont2discrete((numerator, denominator), 1)
    A, B, C, _ = scipy.signal.tf2ss(b[0, 1:], np.r_[a, np.zeros(delay)])
    return LTIEnv(A, B, C, noise_std=0.02, u_bounds=(-3, 3))


def fitted(env):
    log = collect(env, 600, 0, excitation="uniform", amplitude=1.5, hold=5)
    return ddmpc.MinMSEPredictor(log)


@pytest.fixture(scope="module")
def lag():
    return fitted(process("lag"))


def drive(env, actions, seed=0):
    """The true outputs, the applied actions, and whether the filter intervened."""
    env.reset(seed=seed)
    infos = [env.step(action)[-1] for action in actions]
    return (np.array([info[key] for info in infos]) for key in ("y_true", "applied", "intervened"))


@pytest.mark.parametrize(
    "name", ["lag", *(pytest.param(name, marks=pytest.mark.campaign) for name in [*PLANTS][1:])]
)
def test_a_slamming_agent_is_held_near_the_limits_and_a_gentle_one_is_left_alone(name):
    controller = StochasticMPC(fitted(process(name)), y_bounds=(-1, 1))
    env, rng = SafetyFilter(process(name), controller), np.random.default_rng(0)
    slams = np.resize([3.0, -3.0], 40).repeat(rng.integers(15, 60, 40))[:600, None]
    y, applied, intervened = drive(env, slams)
    assert np.mean(np.abs(y) > 1) <= 0.05 and np.abs(y).max() < 1.1
    assert y.max() > 0.7 and y.min() < -0.7
    assert_array_equal(intervened, (applied != slams).ravel())
    gentle = 0.3 * np.sin(0.2 * np.arange(100))[:, None] + rng.uniform(-0.3, 0.3, (100, 1))
    assert_array_equal([*drive(env, gentle)][1], gentle)


def test_an_action_is_changed_only_as_far_as_the_next_sample_needs(lag):
    # Without margin feedback it trusts the gain beyond the log, as the formula below does.
    controller = StochasticMPC(lag, y_bounds=(-1, 1), margin_feedback=False)
    env, pole = SafetyFilter(process("lag"), controller), np.exp(-1 / 8)
    y, applied, intervened = drive(env, np.full((6, 1), 3.0))
    assert intervened.tolist() == [False] * 3 + [True] * 3  # 3(1 − pole^k) passes 1 at k = 4
    assert 0.92 < pole * y[2] + (1 - pole) * applied[3] < 1  # a margin, with the moves' doubt


def test_limits_on_the_inputs_hold_exactly(lag):
    controller = StochasticMPC(lag, u_bounds=(-1, 0.5), du_bounds=(-0.1, 0.1))
    ramp = np.minimum(0.1001 * np.arange(10), 0.5001)[:, None]
    _, applied, _ = drive(SafetyFilter(process("lag"), controller), ramp)
    assert applied.max() == pytest.approx(0.5) and applied.max() <= 0.5
    assert np.abs(np.diff(applied, axis=0)).max() <= 0.1 + 1e-9


def test_a_binary_action_is_turned_off_in_time():
    def heater():
        plant = LTIEnv(0.9, 0.1, 1, noise_std=0.005)
        return gym.wrappers.TransformAction(plant, lambda on: [on], gym.spaces.Discrete(2))

    predictor = ddmpc.MinMSEPredictor(collect(heater(), 400, 0, hold=3), 4, 10)
    controller = StochasticMPC(predictor, u_bounds=(0, 1), on_off=[0], y_bounds=(None, 0.6))
    y, applied, intervened = drive(SafetyFilter(heater(), controller), [1] * 60)
    assert np.mean(y > 0.6) <= 0.05 and y[20:].min() > 0.45
    assert set(applied) == {0, 1} and not intervened[:7].any()
    with pytest.raises(ddmpc.SettingError, match=r"on_off=\[0\]"):
        SafetyFilter(heater(), StochasticMPC(predictor))


@pytest.mark.campaign
@pytest.mark.parametrize("name", ["BatchReactor-v0", "Building-v0"])
def test_an_unstable_plant_and_one_with_measured_disturbances_are_kept_in_bounds(name):
    task = TASKS[name]
    log = task.collect(0)
    bounds = log.y.mean(axis=0) + np.outer([-2, 2], log.y.std(axis=0))
    limits = {"u_bounds": task.u_bounds, "disturbances": task.disturbances}
    if task.disturbances:
        bounds[:, -1] = -np.inf, np.inf  # the weather
    predictor = ddmpc.MinMSEPredictor(log, task.past, task.horizon)
    env = SafetyFilter(task.make_env(), StochasticMPC(predictor, y_bounds=tuple(bounds), **limits))
    env.action_space.seed(0)
    actions = np.repeat([env.action_space.sample() for _ in range(15)], 20, axis=0)
    y, _, intervened = drive(env, actions)
    assert intervened.any() and ((y < bounds[0]) | (y > bounds[1])).any(axis=1).mean() <= 0.05


@pytest.mark.filterwarnings("ignore:.*(unwrapped|symmetric|infinity)")
def test_it_passes_gymnasiums_checker_and_forgets_each_episode(lag):
    settings = {"A": np.exp(-1 / 8), "B": 1 - np.exp(-1 / 8), "C": 1, "noise_std": 0.02}
    spec = gym.envs.registration.EnvSpec("Lag-v0", LTIEnv, kwargs=settings | {"u_bounds": (-3, 3)})
    env = SafetyFilter(gym.make(spec), StochasticMPC(lag, y_bounds=(-1, 1)))
    check_env(env, skip_render_check=True)
    actions = np.full((15, 1), 3.0)
    first = [*drive(env, actions)]
    drive(env, -actions, seed=1)
    for same in (env, pickle.loads(pickle.dumps(env)), gym.make(env.spec)):
        assert_allclose([*drive(same, actions)][1], first[1], atol=1e-9)


def test_logs_and_rollouts_hold_the_input_that_was_applied(lag):
    env = SafetyFilter(process("lag"), StochasticMPC(lag, y_bounds=(-1, 1)))
    run, pole = simulate(env, lambda y: 3.0, steps=10, seed=0), np.exp(-1 / 8)
    assert run.u.min() < 2
    assert_allclose(run.y_true[1:], pole * run.y_true[:-1] + (1 - pole) * run.u[:-1])
    log = collect(env, 20, 0, hold=20)
    assert np.abs(log.y[1:] - pole * log.y[:-1] - (1 - pole) * log.u[:-1]).max() < 0.12
    with pytest.raises(ddmpc.DDMPCError, match="RescaleAction lies outside"):
        collect(gym.wrappers.RescaleAction(env, -1.0, 1.0), 20, 0, hold=20)


def test_a_limit_that_cannot_be_kept_is_reported(lag):
    env = SafetyFilter(process("lag"), StochasticMPC(lag, y_bounds=(-1, 1)))
    env.reset(seed=0)
    assert env.step([0.0])[-1]["filter_status"] == "optimal"
    env.controller.y_bounds = (2, 2.5)
    info = env.step([0.0])[-1]
    assert (info["filter_status"], info["applied"]) == ("relaxed", pytest.approx(3))


def test_mistakes_are_named(lag):
    controller = StochasticMPC(lag, y_bounds=(-1, 1))
    with pytest.raises(ddmpc.DDMPCError, match="takes a StochasticMPC"):
        SafetyFilter(process("lag"), lag)
    with pytest.raises(ddmpc.SettingError, match="environment takes 2"):
        SafetyFilter(gym.make("ddmpc.envs:FourTank-v0"), controller)
    with pytest.raises(ddmpc.SettingError, match="outputs="):
        SafetyFilter(gym.make("Pendulum-v1"), controller).reset()
    env = SafetyFilter(process("lag"), controller)
    with pytest.raises(ddmpc.ControlError, match="reset"):
        env.step([0.0])
    env.reset()
    with pytest.raises(ddmpc.ControlError, match="finite"):
        env.step([np.nan])
