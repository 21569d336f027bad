import numpy as np
import pytest
import scipy.signal

import ddmpc
from ddmpc import MinMSEPredictor, Trajectory
from ddmpc.envs import TASKS
from tests.support import respond, stable_plant, white_log


def frequency_response(a, b, c, d):
    points = np.exp(1j * np.geomspace(0.005, 3, 30))
    return np.array([c @ np.linalg.solve(z * np.eye(len(a)) - a, b) + d for z in points])


def response_of(system):
    return frequency_response(system.A, system.B, system.C, system.D)


@pytest.mark.parametrize("rows", [0, 1, 5, 43])
@pytest.mark.parametrize(("past", "horizon"), [(3, 5), (6, 2)])
def test_simulates_any_number_of_rows(rows, past, horizon):
    rng = np.random.default_rng(0)
    plant = stable_plant(rng, 4, 2, 2, feedthrough=True)
    log, test = (white_log(plant, 200, 0, rng) for _ in range(2))
    predictor = MinMSEPredictor(Trajectory(log.u + 3, log.y - 7), past, horizon)
    u, y = test.u[50 - past : 50 + rows] + 3, test.y[50 - past : 50 + rows] - 7
    simulated = predictor.simulate(u[:past], y[:past], u[past:])
    np.testing.assert_allclose(simulated, y[past:], atol=1e-6, strict=True)


def test_a_simulation_that_overflows_says_so():
    predictor = ddmpc.CausalPredictor(TASKS["BatchReactor-v0"].collect(0), 4, 10)
    with pytest.raises(ddmpc.DataError, match="unstable"):
        predictor.simulate(np.zeros((4, 2)), np.ones((4, 2)), np.zeros((6000, 2)))


@pytest.mark.parametrize("seed", range(6))
def test_a_noise_free_log_gives_the_plant_in_its_own_units(seed):
    rng = np.random.default_rng(seed)
    order, inputs, outputs = rng.integers(1, 6), *rng.integers(1, 4, 2)
    plant = stable_plant(rng, order, inputs, outputs, 0.95, feedthrough=seed % 2)
    log, units = white_log(plant, 400, 0, rng), 10.0 ** rng.integers(-4, 5, outputs)
    system = MinMSEPredictor(Trajectory(log.u + 1, log.y * units + 5, 0.5), 6, 4).to_state_space()
    assert isinstance(system, scipy.signal.StateSpace) and system.dt == 0.5
    assert len(system.A) <= order
    found = response_of(system) / units[:, None]
    np.testing.assert_allclose(found, frequency_response(*plant), atol=1e-3)


@pytest.mark.parametrize("name", ["FourTank-v0", "FlexibleTransmission-v0", "WoodBerry-v0"])
def test_a_noisy_log_gives_few_states_and_the_right_frequency_response(name):
    plant = TASKS[name].make_env().unwrapped
    system = MinMSEPredictor(TASKS[name].collect(0)).to_state_space()
    truth = response_of(plant)
    assert np.abs(response_of(system) - truth).max() < 0.06 * np.abs(truth).max()
    assert len(system.A) <= 2 * len(plant.A) and np.abs(np.linalg.eigvals(system.A)).max() < 1


def test_an_unstable_plant_keeps_its_unstable_pole():
    system = ddmpc.CausalPredictor(TASKS["BatchReactor-v0"].collect(0), 6, 10).to_state_space()
    assert np.abs(np.linalg.eigvals(system.A)).max() == pytest.approx(1.22, abs=0.01)


def test_an_integrator_keeps_its_ramp():
    rng, plant = np.random.default_rng(0), ([[1.0]], [[0.05]], [[1.0]], [[0.0]])
    u = rng.normal(size=1000)
    log = Trajectory(u, respond(plant, u) + 0.01 * rng.normal(size=(1000, 1)))
    ramp = scipy.signal.dlsim(MinMSEPredictor(log).to_state_space(), np.ones(101))[1]
    assert ramp[-1] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("gain", [0, 2])
def test_a_plant_without_dynamics_has_no_states(gain):
    u = np.random.default_rng(0).normal(size=100)
    system = MinMSEPredictor(Trajectory(u, gain * u), 2, 3).to_state_space()
    assert len(system.A) == 0 and system.D[0, 0] == pytest.approx(gain)
