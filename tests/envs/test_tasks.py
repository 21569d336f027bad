import gymnasium as gym
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose

from ddmpc.arguments import as_bounds
from ddmpc.envs import TASKS, Plant

every_task = pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)


def plant_of(name):
    env = TASKS[name].make_env()
    return Plant(env.A, env.B, env.C, env.D)


@every_task
@pytest.mark.filterwarnings("ignore:.*(infinity|normalized)")
def test_registered_without_a_time_limit(task):
    env = gym.make(f"ddmpc.envs:{task.name}", noise_std=0.25)
    check_env(env.unwrapped, skip_render_check=True)
    assert env.spec.max_episode_steps is None
    assert env.action_space.dtype == np.float64
    assert (env.unwrapped.noise_std == 0.25).all()
    assert env.unwrapped.disturbances == task.disturbances


@every_task
def test_the_reference_is_reachable_but_beyond_a_limit(task):
    env, reference = task.make_env(), np.array(task.reference)
    low, high = as_bounds(task.y_bounds, len(reference), "y_bounds")
    assert ((reference < low) | (reference > high)).any()
    start = env.reset(seed=0)[1]["y_true"]
    assert ((low < start) & (start < high)).all()
    gain = env.C @ np.linalg.solve(np.eye(len(env.A)) - env.A, env.B) + env.D
    held = gain @ scipy.optimize.lsq_linear(gain, reference, task.u_bounds).x
    assert_allclose(held, reference, atol=0.01)


@every_task
def test_the_past_window_reveals_the_state(task):
    A, _, C, _ = plant_of(task.name)
    rows = [C @ np.linalg.matrix_power(A, k) for k in range(task.past + len(A))]
    rank = np.linalg.matrix_rank
    assert rank(np.vstack(rows[: task.past])) == rank(np.vstack(rows))


@every_task
def test_the_experiment_is_bounded_and_exciting(task):
    data = task.collect(0)
    assert (len(data), data.breaks) == (task.samples, ())
    assert np.abs(data.y).max() < 20 * np.abs(task.reference).max()
    windows = np.lib.stride_tricks.sliding_window_view(data.u, task.past + task.horizon, axis=0)
    windows = windows.reshape(len(windows), -1)
    assert np.linalg.matrix_rank(windows) == windows.shape[1]


@pytest.mark.parametrize(
    ("name", "numerator", "denominator"),
    [
        ("G1-v0", 0.1059 * np.array([0.1, 1, 0.5, 0, 0]), [1, -2.2, 2.42, -1.87, 0.7225]),
        (
            "FlexibleTransmission-v0",
            [0, 0, 0, 0.28261, 0.50666],
            [1, -1.41833, 1.58939, -1.31608, 0.88642],
        ),
    ],
)
def test_published_transfer_functions(name, numerator, denominator):
    u = np.random.default_rng(0).normal(size=40)
    expected = scipy.signal.lfilter(numerator, denominator, u)
    assert_allclose(plant_of(name).simulate(u).ravel(), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("column", "gains", "lags", "delays"),
    [(0, [12.8, 6.6], [16.7, 10.9], [1, 7]), (1, [-18.9, -19.4], [21, 14.4], [3, 3])],
)
def test_wood_berry_matches_the_continuous_step_response(column, gains, lags, delays):
    elapsed = np.maximum(np.arange(40)[:, None] - delays, 0)
    y = plant_of("WoodBerry-v0").simulate(np.tile(np.eye(2)[column], (40, 1)))
    assert_allclose(y, gains * (1 - np.exp(-elapsed / lags)), atol=1e-12)


@pytest.mark.parametrize(
    ("name", "radius"),
    [
        ("FourTank-v0", 0.937),
        ("TripleMassSpring-v0", 0.983107),
        ("Boeing747-v0", 0.999964),
        ("Building-v0", 0.980602),
        ("BatchReactor-v0", 1.219978),
    ],
)
def test_spectral_radii(name, radius):
    assert np.abs(np.linalg.eigvals(plant_of(name).A)).max() == pytest.approx(radius, abs=1e-6)
