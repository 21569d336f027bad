"""The Kalman filter and the identification behind the state-space controllers."""

import numpy as np
import pytest

import ddmpc
from ddmpc import DDMPCError
from ddmpc.controllers import IdentifiedMPC, ModelMPC
from ddmpc.envs import LTIEnv
from tests.support import stable_plant

NOISE = {"noise_std": np.array([0.1, 0.3]), "process_noise_std": np.array([0.05, 0.1, 0.02])}


def forecast(controller, log):
    """The outputs that `controller` expects after `log`, if its input is held at zero."""
    controller.reset(log[:-1])
    controller.act(log.y[-1])
    return controller.plan.outputs


@pytest.mark.parametrize("samples", [4, 200])
def test_the_yardstick_runs_the_textbook_kalman_filter(samples):
    A, B, C, D = plant = stable_plant(np.random.default_rng(0), 3, 2, 2, feedthrough=True)
    start = np.array([1.0, -2.0, 0.5])
    env = LTIEnv(*plant, initial_state=start, u_bounds=(-1, 1), **NOISE)
    log = ddmpc.collect(env, samples, seed=0)
    x, P = start, np.zeros((3, 3))
    for u, y in zip(log.u[:-1], log.y[1:], strict=True):
        x, P = A @ x + B @ u, A @ P @ A.T + np.diag(NOISE["process_noise_std"] ** 2)
        gain = P @ C.T @ np.linalg.inv(C @ P @ C.T + np.diag(NOISE["noise_std"] ** 2))
        x, P = x + gain @ (y - C @ x - D @ u), P - gain @ C @ P
    controller = ModelMPC(plant, 4, 1, 1, initial_state=start, u_bounds=(0, 0), **NOISE)
    expected = [C @ np.linalg.matrix_power(A, k) @ x for k in range(1, 5)]
    np.testing.assert_allclose(forecast(controller, log), expected, atol=1e-5)


def test_the_yardstick_finds_an_unknown_state_without_process_noise():
    A, B, C = np.array([[0.99, 0.1], [-0.1, 0.99]]), [0.0, 1.0], [1.0, 0.0]
    env = LTIEnv(A, B, C, initial_state=[3, -3], noise_std=0.01, u_bounds=(-1, 1))
    controller = ModelMPC((A, B, C), 10, 1, 0.01, noise_std=0.01)
    assert np.abs(ddmpc.simulate(env, controller, 0, 40, seed=0).y_true[-10:]).max() < 0.02


def test_identification_approaches_the_true_filter():
    A = [[0.7, 0.4, 0], [-0.4, 0.7, 0], [0, 0, -0.6]]  # every mode shows well above the noise
    plant = A, [[1, 0], [0, 0.5], [0.5, 1]], [[1, 0, 0.5], [0, 1, -1]]
    env, samples = LTIEnv(*plant, u_bounds=(-1, 1), **NOISE), 4000
    identified = IdentifiedMPC(ddmpc.collect(env, samples, seed=0), 6, 4, 1, 1, u_bounds=(0, 0))
    true = ModelMPC(plant, 4, 1, 1, u_bounds=(0, 0), **NOISE)
    assert identified.order == 3
    logs = [ddmpc.collect(env, 40, seed) for seed in range(1, 11)]
    gaps = [forecast(identified, log) - forecast(true, log) for log in logs]
    # Three times the error of 20 parameters fitted to innovations of about 0.3.
    assert np.sqrt(np.mean(np.square(gaps))) < 3 * 0.3 * np.sqrt(20 / samples)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("tank", r"\(A, B, C\)"),
        ((np.eye(2), np.ones((3, 1)), np.ones((1, 2))), "shape"),
        ((np.diag([0.5, 1.5]), [1, 1], [1, 0]), "detectable"),
    ],
)
def test_bad_models_are_refused(model, message):
    with pytest.raises(DDMPCError, match=message):
        ModelMPC(model, 5, 1, 1, noise_std=0.1)
