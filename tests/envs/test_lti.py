import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import scipy.signal
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc.envs import TASKS, LTIEnv, random_plant
from ddmpc.errors import SettingError


def play(env, actions, seed=0):
    """Measured and noise-free outputs, from the reset on."""
    steps = [env.reset(seed=seed)] + [env.step(action)[::4] for action in actions]
    return np.array([y for y, _ in steps]), np.array([info["y_true"] for _, info in steps])


@pytest.mark.filterwarnings("ignore:.*(infinity|normalized|spec)")
@pytest.mark.parametrize("size", [(1, 1, 1), (5, 2, 3), (3, 40, 40)])
def test_passes_check_env(size):
    check_env(LTIEnv(*random_plant(*size, seed=0), noise_std=0.1, process_noise_std=0.1))


@pytest.mark.parametrize("seed", range(5))
def test_step_returns_the_output_after_the_action(seed):
    A, B, C, D = random_plant(4, 2, 3, feedthrough=True, seed=seed)
    rng = np.random.default_rng(seed)
    u, start = rng.normal(size=(20, 2)), rng.normal(size=4)
    x = scipy.signal.dlsim((A, B, C, D, 1), np.vstack([u, [0, 0]]), x0=start)[2]
    y, _ = play(LTIEnv(A, B, C, D, initial_state=start), u)
    assert_allclose(y, x @ C.T + np.vstack([[0, 0], u]) @ D.T, atol=1e-12)


def test_noise_has_the_stated_size_and_ignores_the_actions():
    env = LTIEnv(0, 1, [[1], [0]], noise_std=[0.1, 2], process_noise_std=0.5)
    u = np.random.default_rng(0).normal(size=(2000, 1))
    (y, y_true), (idle, _) = play(env, u), play(env, 0 * u)
    assert_allclose((y - y_true).std(axis=0), [0.1, 2], rtol=4 / np.sqrt(4000))
    assert_allclose((y_true[1:, :1] - u).std(), 0.5, rtol=4 / np.sqrt(4000))
    assert_allclose(y[1:] - idle[1:], u * [1, 0], atol=1e-12)


def test_reward_uses_the_clipped_action_and_the_noise_free_output():
    env = LTIEnv(0, 1, 1, noise_std=9, u_bounds=(-2, 2), reference=[0, 5], Q=3, R=0.5)
    env.reset(seed=0)
    assert env.step([7])[1] == -(3 * (2 - 5) ** 2 + 0.5 * 2**2)


def test_unmeasured_disturbances():
    env = LTIEnv(0, 2, 1, input_disturbance=[0, 1, 2], output_disturbance=lambda k: 100 * k)
    assert_array_equal(play(env, [[0]] * 4)[1].ravel(), [0, 100, 202, 304, 404])


def test_row_zero_of_the_forecast_acts_next():
    env = LTIEnv(0, [[1, 10]], 1, measured_disturbance=[1, 2, 3], forecast=4)
    assert (env.action_space.shape, env.disturbances) == ((1,), (1,))
    _, info = env.reset(seed=0)
    assert info["disturbance"].ravel().tolist() == [1, 2, 3, 3]
    info["disturbance"][:] = 0
    y, *_, info = env.step([0.5])
    assert (y, info["disturbance"].ravel().tolist()) == (10.5, [2, 3, 3, 3])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_weather_is_seeded_and_a_copy_carries_on_alike(clone):
    env = TASKS["Building-v0"].make_env()
    first, other, again = (env.reset(seed=seed)[1]["disturbance"] for seed in (0, 1, 0))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)
    twin = clone(env)
    mine, theirs = (each.step(np.ones(4))[4]["disturbance"] for each in (env, twin))
    assert_array_equal(mine, theirs)
    assert_array_equal(mine[:-1], first[1:])


def test_a_diverging_plant_terminates_before_it_overflows():
    env = LTIEnv(1e30, 1, 1)
    env.reset(options={"initial_state": 1})
    assert [env.step([0])[2] for _ in range(4)] == [False, False, False, True]


def test_vector_environment_matches_single_ones():
    envs = gym.make_vec("ddmpc.envs:Building-v0", 2)
    envs.reset(seed=5)
    actions = np.array([[1.0] * 4, [-1.0] * 4])
    y, *_, info = envs.step(actions)
    for i in range(2):
        single, y_true = play(TASKS["Building-v0"].make_env(), actions[[i]], seed=5 + i)
        assert_array_equal([y[i], info["y_true"][i]], [single[1], y_true[1]])


def test_rendering_follows_the_run():
    env = gym.make("ddmpc.envs:FourTank-v0", render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.ones(2))
    assert (before.shape, before.dtype) == ((400, 640, 3), np.uint8)
    assert (env.render() != before).any()


def test_gymnasium_builds_a_list_of_frames():
    env = gym.make("ddmpc.envs:G1-v0", render_mode="rgb_array_list")
    play(env, [[1.0]])
    assert [frame.shape for frame in env.render()] == [(400, 640, 3)] * 2


@pytest.mark.filterwarnings("ignore:.*HumanRendering")
def test_gymnasium_opens_a_window(monkeypatch):
    pygame = pytest.importorskip("pygame")
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")
    with gym.make("ddmpc.envs:G1-v0", render_mode="human") as env:
        play(env, [[1.0]])
        shown = pygame.surfarray.array3d(pygame.display.get_surface())
        assert_array_equal(shown.swapaxes(0, 1), env.unwrapped.render())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"A": np.ones((2, 3))}, "square"),
        ({"A": np.full((2, 2), np.nan)}, "NaN"),
        ({"B": [[1, 0]]}, r"B must be shaped \(2, inputs\)"),
        ({"C": [[1], [0]]}, r"C must be shaped \(outputs, 2\)"),
        ({"D": [1, 2]}, "D must"),
        ({"noise_std": -1}, "negative"),
        ({"process_noise_std": [1, 2, 3]}, "process_noise_std"),
        ({"u_bounds": (1, -1)}, "crossed"),
        ({"measured_disturbance": 1}, "no action"),
        ({"render_mode": "human"}, "rgb_array"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(SettingError, match=message):
        LTIEnv(**({"A": np.eye(2), "B": [1, 0], "C": [1, 0]} | settings))


@pytest.mark.parametrize("action", [[np.nan], [1, 2]])
def test_a_bad_action_changes_nothing(action):
    env = LTIEnv(0.5, 1, 1, initial_state=1)
    env.reset(seed=0)
    with pytest.raises(SettingError, match="action"):
        env.step(action)
    assert env.step([0])[0] == 0.5
