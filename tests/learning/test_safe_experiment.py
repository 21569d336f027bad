"""An experiment that keeps limits, with no log before it."""

import gymnasium as gym
import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LivePlant, LTIEnv
from ddmpc.learning.exploration import Aftermath


def lag(gain=1.0, **settings):
    return LTIEnv(0.9, 0.1 * gain, 1, noise_std=0.01, u_bounds=(-10, 10), **settings)


def test_it_starts_small_and_grows_to_the_limits_and_no_further():
    log = ddmpc.collect(lag(), 200, 0, y_bounds=(-1, 1))
    assert len(log) == 200 and np.abs(log.u[:20]).max() < 0.1
    assert 0.5 < np.abs(log.y).max() < 1


@pytest.mark.campaign
@pytest.mark.parametrize(
    "plant",
    [lag(5), lag(0.2), LTIEnv(1, 0.05, 1, noise_std=0.01, u_bounds=(-10, 10))],
    ids=["strong", "weak", "integrator"],
)
def test_the_log_is_within_the_limits_and_gives_a_controller(plant):
    log = ddmpc.collect(plant, 400, 0, y_bounds=(-1, 0.7))
    assert log.y.min() > -1.1 and log.y.max() < 0.77
    controller = StochasticMPC(ddmpc.MinMSEPredictor(log), u_bounds=(-10, 10))
    assert ddmpc.simulate(plant, controller, 0.5, 80, 1).y_true[-20:] == pytest.approx(
        0.5, abs=0.03
    )


@pytest.mark.campaign
@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_took_a_curved_plant_over_a_limit_are_withdrawn(seed):
    """Twice the input has eight times the effect, so one excursion cannot be foreseen."""
    plant = LTIEnv(0.9, 0.1, 1, noise_std=0.01)
    cubic = gym.wrappers.TransformAction(plant, lambda u: u**3 + 0.3 * u, gym.spaces.Box(-5, 5))
    y = np.abs(ddmpc.collect(cubic, 320, seed, y_bounds=(-1, 1)).y)
    assert y.max() < 2.5 and np.mean(y > 1) < 0.03


def test_lost_readings_leave_gaps_in_their_channel():
    rng = np.random.default_rng(0)
    lossy = gym.wrappers.TransformObservation(
        lag(), lambda y: np.r_[y, y if rng.random() < 0.8 else np.inf], None
    )
    with pytest.warns(ddmpc.DDMPCWarning, match="leave gaps"):
        log = ddmpc.collect(lossy, 100, 0)
    assert len(log) == 100 and not log.breaks
    assert log.missing.mean(axis=0) == pytest.approx([0, 0.2], abs=0.12)


@pytest.mark.campaign
def test_a_seed_decides_it_and_units_do_not():
    log = ddmpc.collect(lag(), 150, 3, y_bounds=(-1, 1))
    assert log == ddmpc.collect(lag(), 150, 3, y_bounds=(-1, 1))
    kelvin = gym.wrappers.TransformObservation(lag(), lambda y: 300 + 50 * y, None)
    other = ddmpc.collect(kelvin, 150, 3, y_bounds=(250, 350))
    np.testing.assert_allclose(other.u[:100], log.u[:100], atol=0.01)


@pytest.mark.campaign
def test_an_unstable_plant_is_logged_within_limits_under_a_policy():
    plant = LTIEnv(1.05, 0.2, 1, noise_std=0.005, u_bounds=(-10, 10))
    log = ddmpc.collect(plant, 300, 0, policy=lambda y: -y, amplitude=5, y_bounds=(-1, 1))
    assert 0.3 < np.abs(log.y).max() < 1.1


def test_what_follows_a_stretch_is_foreseen_beyond_the_horizon():
    tank = LTIEnv(1, 0.05, 1, noise_std=0.01, u_bounds=(-1, 1))
    log = ddmpc.collect(tank, 200, 0, hold=4)
    predictor = ddmpc.MinMSEPredictor(log, known={"y0": "integrates"})
    stretch = np.full((predictor.horizon, 1), 0.5)
    low, high = Aftermath(predictor, log[-predictor.past :], np.zeros(1)).band(stretch)
    level = 0.05 * (log.u.sum() + stretch.sum())
    assert (low <= high).all() and np.abs([low - level, high - level]).max() < 0.05


def test_the_dither_keeps_the_limits_of_a_controller():
    pretest = ddmpc.collect(lag(), 200, 0, amplitude=0.2, hold=10)
    limits = {"y_bounds": (-0.3, 0.3), "du_bounds": (-0.4, 0.4)}
    policy = StochasticMPC(ddmpc.MinMSEPredictor(pretest), Q=0, **limits)
    log = ddmpc.collect(lag(), 200, 1, policy=policy, amplitude=1, hold=10)
    assert np.mean(np.abs(log.y) > 0.33) <= 0.02 and np.abs(log.y).max() > 0.25
    assert np.abs(np.diff(log.u, axis=0)).max() <= 0.4 + 1e-8


def test_an_interrupt_carries_the_log():
    def interrupting(y):
        if len(seen) == 30:
            raise KeyboardInterrupt
        seen.append(y)
        return 0.0

    seen = []
    with pytest.raises(KeyboardInterrupt) as caught:
        ddmpc.collect(lag(), 100, 0, policy=interrupting, y_bounds=(-1, 1))
    np.testing.assert_array_equal(caught.value.log.y, seen)


@pytest.mark.campaign
def test_on_a_live_plant_no_sample_waits_for_a_fit():
    state, written, rng = [0.0], [], np.random.default_rng(0)

    def write(u):
        written.append(u[0])
        state[0] = 0.9 * state[0] + 0.1 * u[0]

    def read():
        return state[0] + 0.01 * rng.normal()

    plant = LivePlant(read, write, 0.1, u_bounds=(-10, 10), safe=0)
    log = ddmpc.collect(plant, 200, 0, y_bounds=(-1, 1))
    assert plant.late == 0 and written[-1] == 0
    assert np.abs(log.y).max() < 1
    assert len(set(np.abs(log.u[:, 0]))) > 5  # the amplitudes of pulses would be fewer


@pytest.mark.parametrize(
    ("env", "settings", "message"),
    [
        (lag(), {"y_bounds": (1, 2)}, "starts at .* not within"),
        (lag(), {"y_bounds": (-1, 1), "hold": 5}, "chooses its own signal"),
        (lag(), {"known": {"y0": "integrates"}}, "y_bounds"),
        (lag(), {"y_bounds": (-1, 1), "known": {"level": "integrates"}}, "known"),
        (lag(), {"y_bounds": (-1, [1, 2])}, "y_bounds"),
        (gym.make("CartPole-v1"), {"y_bounds": (-1, 1)}, "0 and 1"),
    ],
)
def test_what_cannot_work_is_refused(env, settings, message):
    with pytest.raises(ddmpc.SettingError, match=message):
        ddmpc.collect(env, 100, 0, **settings)
