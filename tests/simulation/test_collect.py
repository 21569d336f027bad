import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc.envs import TASKS, LTIEnv, random_plant
from ddmpc.errors import DDMPCWarning, SettingError, UnsupportedError
from ddmpc.simulation import Policy, collect
from tests.simulation.doubles import Dropping, Scripted, lag


def three_inputs(**settings):
    return LTIEnv(*random_plant(2, 3, 1, seed=0), **settings)


@pytest.mark.parametrize("seed", range(5))
def test_rows_follow_the_dlsim_convention(seed):
    plant = random_plant(4, 2, 3, feedthrough=False, seed=seed)
    data = collect(LTIEnv(*plant), 50, seed)
    assert_allclose(data.y, plant.simulate(data.u), atol=1e-12)


def test_the_seed_decides_everything():
    env = lag(noise_std=0.1)
    assert collect(env, 20, 1) == collect(env, 20, 1) != collect(env, 20, 2)
    rng = np.random.default_rng(0)
    assert collect(env, 20, rng) != collect(env, 20, rng)


def test_excitation_is_independent_of_the_noise():
    data = collect(LTIEnv(0, 0, 0, noise_std=1), 2000, 0, excitation="gaussian")
    # Had they one stream, the noise would be every second number of the excitation.
    for u in (data.u[::2, 0], data.u[1::2, 0], data.u[:1000, 0], data.u[1:1001, 0]):
        assert abs(np.corrcoef(u, data.y[:1000, 0])[0, 1]) < 4 / np.sqrt(1000)


def test_default_fills_the_action_space_or_has_unit_amplitude():
    u = collect(three_inputs(u_bounds=([2, None, 5], [8, None, None])), 1000, 0).u
    assert_allclose(u.min(axis=0), [2, -1, 5], atol=0.06)
    assert_allclose(u.max(axis=0), [8, 1, 7], atol=0.06)


def test_gaussian_amplitude_is_the_standard_deviation():
    u = collect(three_inputs(), 2000, 0, excitation="gaussian", amplitude=[1, 2, 3], center=5).u
    assert_allclose(u.std(axis=0), [1, 2, 3], rtol=4 / np.sqrt(4000))
    assert_allclose(u.mean(axis=0), 5, atol=12 / np.sqrt(2000))


def test_prbs_is_binary_and_held():
    u = collect(three_inputs(), 31, 0, excitation="prbs", hold=3, amplitude=2, center=1).u
    assert set(u.ravel()) == {-1, 3}
    assert_array_equal(u, np.repeat(u[::3], 3, axis=0)[:31])


def test_multilevel_has_many_levels_and_about_the_same_power_in_each_octave():
    env = LTIEnv(*random_plant(2, 40, 1, seed=0))
    u = collect(env, 1024, 0, excitation="multilevel", amplitude=2, center=1).u - 1
    assert np.histogram(u, 8, (-2, 2))[0].min() > 0.05 * u.size and np.abs(u).max() <= 2
    assert np.mean(u**2) == pytest.approx(2, rel=0.1)
    power = np.mean(np.abs(np.fft.rfft(u, axis=0)) ** 2, axis=1)
    octaves = np.add.reduceat(power, 2 ** np.arange(2, 9))
    assert octaves.max() < 3 * octaves.min()  # for white noise the ratio is 64


@pytest.mark.parametrize(("steps", "hold"), [(1, 1), (17, 1), (100, 3)])
def test_multilevel_moves_only_at_multiples_of_the_hold(steps, hold):
    u = collect(lag(), steps, 0, excitation="multilevel", hold=hold).u
    assert_array_equal(u, np.repeat(u[::hold], hold, axis=0)[:steps])


def test_episodes_that_end_early_get_advice_that_works():
    class Fenced(gym.Wrapper):
        def step(self, action):
            y, reward, _, truncated, info = self.env.step(action)
            return y, reward, bool(abs(y[0]) > 1.5), truncated, info

    env = Fenced(lag())
    with pytest.warns(DDMPCWarning, match="ended early.*Lower amplitude, or give a policy="):
        collect(env, 400, 0)
    assert not collect(env, 400, 0, amplitude=0.7).breaks
    assert len(collect(gym.wrappers.TimeLimit(lag(), 10), 400, 0).spans) == 40


def test_prbs_channels_are_not_shifted_copies():
    u = collect(three_inputs(), 1000, 0, excitation="prbs").u
    overlap = np.correlate(u[:, 0], u[:, 1], "full")
    assert np.abs(overlap).max() < 5 * np.sqrt(1000)


def test_the_clipped_action_is_stored():
    data = collect(lag(u_bounds=(-1, 1)), 50, 0, amplitude=3)
    assert np.abs(data.u).max() == 1
    assert_allclose(data.y[1:], 0.5 * data.y[:-1] + data.u[:-1])


def test_measured_disturbances_are_the_last_inputs():
    plant = random_plant(3, 3, 2, feedthrough=False, seed=1)
    data = collect(LTIEnv(*plant, measured_disturbance=lambda k: [k, np.sin(k)]), 30, 0)
    assert_array_equal(data.u[:, 1], np.arange(30))
    assert_allclose(data.y, plant.simulate(data.u), atol=1e-10)


def test_dither_is_added_to_a_policy():
    env = LTIEnv(2, 1, 1, u_bounds=(-5, 5))
    data = collect(env, 100, 0, excitation="prbs", policy=lambda y: -2 * y)
    assert_allclose(np.abs(data.u + 2 * data.y), 0.5)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_controller_as_policy_hears_of_the_dither_and_is_reset_each_episode(wrapped):
    env, controller = gym.wrappers.TimeLimit(lag(), 4), Scripted([1.0])
    data = collect(env, 10, 0, policy=Policy(controller, env) if wrapped else controller)
    assert_array_equal(controller.reported, data.u)
    assert len(controller.histories) == 3
    np.testing.assert_allclose(np.abs(data.u - 1), 0.1)


def test_an_unstable_plant_in_open_loop_is_pointed_out():
    with pytest.warns(DDMPCWarning, match="stabilising policy"):
        collect(TASKS["BatchReactor-v0"].make_env(), 400, 0)


def test_a_double_integrator_is_not_called_unstable():
    assert len(collect(LTIEnv([[1, 1], [0, 1]], [0, 1], [1, 0]), 400, 0, center=1)) == 400


def test_missing_observations_leave_gaps():
    with pytest.warns(DDMPCWarning, match="2 of 10"):
        data = collect(Dropping(lag(), {3, 4}), 10, 0)
    assert (len(data), data.breaks, np.flatnonzero(data.missing).tolist()) == (10, (), [3, 4])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"seed": -1}, "seed"),
        ({"excitation": "chirp"}, "'prbs'"),
        ({"hold": 0}, "hold"),
        ({"amplitude": -1}, "negative"),
        ({"amplitude": [1, 2]}, "1 value"),
        ({"center": 3}, "outside"),
        ({"center": 1}, "edge"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(SettingError, match=message):
        collect(lag(u_bounds=(-1, 1)), **({"steps": 10, "seed": 0} | settings))


def test_a_gain_matrix_is_not_a_policy():
    with pytest.raises(UnsupportedError, match="function from observation"):
        collect(lag(), 10, 0, policy=np.eye(1))
