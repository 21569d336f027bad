"""What `collect` and `simulate` refuse, or put right, before a plant is driven."""

import gymnasium as gym
import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS, LivePlant
from tests.live.rig import oven


def test_a_plant_at_another_rate_than_the_log_is_never_written_to():
    written = []
    plant = LivePlant(lambda: [50, 20], written.append, 0.02, u_bounds=(0, 80), safe=0)
    with pytest.raises(ddmpc.SettingError, match=r"sample time of 0.02 s, but .* 0.2 s"):
        ddmpc.simulate(plant, StochasticMPC(oven().predictor), 50, 5)
    assert not written


def test_a_wrapper_that_repeats_the_action_lengthens_the_sample_time():
    plant = LivePlant(lambda: 1, lambda u: None, 0.05, u_bounds=(0, 1), safe=0)
    log = ddmpc.collect(gym.wrappers.MaxAndSkipObservation(plant, 2), 3, 0)
    assert log.sample_time == pytest.approx(0.1)


def test_a_run_too_long_for_memory_is_refused():
    with pytest.raises(ddmpc.SettingError, match="at most 10,000,000"):
        ddmpc.simulate(TASKS["FourTank-v0"].make_env(), oven(), 0, 10**10)


def test_a_model_that_predicts_nothing_is_given_no_live_plant():
    noise = ddmpc.Trajectory(*np.random.default_rng(0).normal(size=(2, 300)))
    with ddmpc.errors.collect_warnings():
        controller = StochasticMPC(ddmpc.MinMSEPredictor(noise, 3, 8))
    plant = LivePlant(lambda: 0, print, 0.02, u_bounds=(0, 1), safe=0)
    with pytest.raises(ddmpc.SettingError, match="predicts nothing"):
        ddmpc.simulate(plant, controller, 0, 5)
