"""From an environment and no log to a controller."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddmpc
from ddmpc.envs import LTIEnv
from ddmpc.learning.reward import weights_from


def lag(gain=1.0):
    return LTIEnv(0.9, 0.1 * gain, 1, noise_std=0.01, u_bounds=(-10, 10))


def test_a_quadratic_reward_gives_its_weights_and_no_other_does():
    rng, usable = np.random.default_rng(0), np.ones(200, dtype=bool)
    errors, u = rng.normal(size=(200, 2)) * [1, 100], rng.normal(size=(200, 1))
    for delay in (0, 1):
        rewards = 5 - np.roll(errors, -delay, axis=0) ** 2 @ [3, 1e-4] - 0.5 * u[:, 0] ** 2
        weights = weights_from(errors, u, rewards, usable)
        assert_allclose([*weights["Q"], *weights["R"]], [3, 1e-4, 0.5])
    assert weights_from(errors, u, -(errors[:, 0] ** 2), usable).keys() == {"Q"}
    for rewards in (np.ones(200), errors[:, 0], -((errors[:, 0] - 1) ** 2)):
        assert weights_from(errors, u, rewards, usable) == {}


@pytest.mark.campaign
def test_it_takes_the_samples_given_within_limits_and_ends_with_a_controller_that_tracks():
    env = gym.wrappers.RecordEpisodeStatistics(lag())
    controller = ddmpc.learn(env, 300, seed=0, reference=0.5, y_bounds=(-1, 1), du_bounds=(-5, 5))
    log = controller.predictor.data
    assert env.episode_lengths == len(log) == 300 and np.abs(log.y).max() < 1.1
    assert_allclose([controller.u_bounds, controller.du_bounds], [[[-10], [10]], [[-5], [5]]])
    assert ddmpc.simulate(env, controller, 0.5, 60, 1).y_true[-20:] == pytest.approx(0.5, abs=0.03)


@pytest.mark.campaign
def test_a_curved_plant_gets_the_nonlinear_predictor():
    valve = gym.wrappers.TransformAction(lag(), lambda u: 2 * u**3 + u, gym.spaces.Box(-1.5, 1.5))
    assert ddmpc.learn(valve, 500, seed=0, reference=2).predictor.is_nonlinear


@pytest.mark.campaign
def test_a_plant_that_ignores_its_input_is_not_learnt_and_its_log_is_kept():
    with pytest.raises(ddmpc.DataError, match="not learnt") as caught:
        ddmpc.learn(lag(0), 200, seed=0, reference=0.5)
    assert len(caught.value.log) == 200


@pytest.mark.campaign
def test_a_reference_that_is_not_reached_is_named():
    with pytest.warns(ddmpc.DDMPCWarning, match="not learnt: under control, its error"):
        ddmpc.learn(lag(0.1), 200, seed=0, reference=50)


@pytest.mark.campaign
def test_cartpole_is_learnt_with_no_warning():
    env = gym.make("CartPole-v1")
    controller = ddmpc.learn(env, 400, seed=0, reference=0)
    assert ddmpc.simulate(env, controller, 0, seed=1).reward >= 475


@pytest.mark.campaign
def test_the_example_keeps_a_limit_and_swings_a_pendulum_up_with_the_weights_of_its_reward():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "from_nothing.py"))
    assert names["peak"] < 1 and np.mean(names["returns"]) > -250
    assert names["swing"].Q[2, 2] == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 50}, "at least 100"),
        ({"confidnce": 0.9}, "confidnce"),
        ({"confidence": 95}, "confidence"),
        ({"Q": [1, 2]}, "Q"),
        ({"known": {"level": "integrates"}}, "known"),
        ({"reference": [[1, 2]]}, "reference"),
    ],
)
def test_mistakes_are_raised_before_the_plant_moves(settings, message):
    env = gym.wrappers.RecordEpisodeStatistics(lag())
    with pytest.raises(ddmpc.DDMPCError, match=message):
        ddmpc.learn(env, **{"steps": 200, "seed": 0} | settings)
    assert env.episode_lengths == 0
