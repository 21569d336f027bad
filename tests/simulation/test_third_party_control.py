"""StochasticMPC on environments that others wrote."""

import gymnasium as gym
import numpy as np
import pytest

from ddmpc import MinMSEPredictor
from ddmpc.controllers import StochasticMPC
from ddmpc.simulation import collect, simulate


def angle(observation):
    return np.arctan2(observation[1], observation[0])


def balance(observation):
    return -15 * angle(observation) - 3 * observation[2]


# With no noise the regions are microradians wide, so the monitor may notice that sin θ is not θ.
@pytest.mark.filterwarnings("ignore:The plant no longer matches")
@pytest.mark.parametrize("seed", range(3))
def test_the_upright_pendulum_tracks_and_keeps_a_limit(seed):
    env = gym.make("Pendulum-v1")
    setup = {"outputs": angle, "options": {"x_init": 0.05, "y_init": 0.05}}
    data = collect(env, 400, seed, policy=balance, amplitude=1, hold=8, **setup)
    assert data.breaks == (200,)
    controller = StochasticMPC(
        MinMSEPredictor(data, past=3, horizon=10), 1, 1e-4, u_bounds=(-2, 2), y_bounds=(None, 0.1)
    )
    run = simulate(env, controller, np.repeat([-0.08, 0.15], 60), 120, seed, **setup)
    np.testing.assert_allclose(run.y[30:45], -0.08, atol=0.005)
    np.testing.assert_allclose(run.y[90:], 0.1, atol=0.005)
    assert run.violation_rate <= 0.05
    assert run.worst_violation < 0.002


@pytest.mark.filterwarnings("ignore:.*WARN", "ignore:.*episodes ended early")
@pytest.mark.parametrize("seed", range(3))
def test_the_dc_motor_tracks_and_keeps_a_current_limit(seed):
    gem = pytest.importorskip("gym_electric_motor")
    env = gem.make("Cont-CC-PermExDc-v0", visualization=())
    current = [(0, env.unwrapped.state_names.index("i"))]
    # The back EMF takes 0.275 of the supply. Overcurrent ends an episode, and splits the log.
    data = collect(
        env, 600, seed, excitation="uniform", center=0.275, amplitude=0.3, outputs=current
    )
    controller = StochasticMPC(
        MinMSEPredictor(data, past=3, horizon=8), 1, 1e-4, u_bounds=(-1, 1), y_bounds=(-0.5, 0.5)
    )
    run = simulate(env, controller, np.repeat([0.3, 1.2, -1.2], 40), 120, seed, outputs=current)
    for rows, level in ((slice(15, 30), 0.3), (slice(50, 70), 0.5), (slice(90, 120), -0.5)):
        np.testing.assert_allclose(run.y[rows], level, atol=0.005)
    assert run.violation_rate <= 0.05
    assert run.worst_violation < 0.002
