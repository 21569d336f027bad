from functools import partial

import control
import numpy as np
import pytest
import scipy.signal as signal
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc.envs import LTIEnv, Plant, random_plant
from ddmpc.errors import SettingError, UnsupportedError


def step_response(env, steps=20):
    return Plant(env.A, env.B, env.C, env.D).simulate(np.ones(steps)).ravel()


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_are_stable_with_unit_norm(seed):
    inputs = 1 + seed % 3
    plant = random_plant(1 + seed % 7, inputs, 1 + seed % 2, max_pole=0.8, seed=seed)
    assert np.abs(np.linalg.eigvals(plant.A)).max() <= 0.8
    impulses = signal.dimpulse((*plant, 1), n=120)[1]
    assert np.sum(np.square(impulses)) == pytest.approx(1)
    u = np.random.default_rng(seed).normal(size=(15, inputs))
    assert_allclose(plant.simulate(u), signal.dlsim((*plant, 1), u)[1], atol=1e-12)


def test_random_plants_vary_in_kind():
    plants = [random_plant(2, seed=seed) for seed in range(400)]
    with_d = np.mean([plant.D.any() for plant in plants])
    with_pair = np.mean([np.iscomplex(np.linalg.eigvals(plant.A)).any() for plant in plants])
    assert_allclose([with_d, with_pair], 0.5, atol=4 * 0.5 / np.sqrt(400))
    for fixed in (True, False):
        assert all(random_plant(2, feedthrough=fixed, seed=s).D.any() == fixed for s in range(9))
    assert_array_equal(plants[3].A, random_plant(2, seed=3).A)
    with pytest.raises(SettingError, match="max_pole"):
        random_plant(2, max_pole=1.1)


@pytest.mark.parametrize(
    "system",
    [
        signal.lti([6], [1, 2]),
        signal.lti([], [-2], 6),
        signal.lti(-2, 1, 6, 0),
        signal.dlti([3 * (1 - np.exp(-0.2))], [1, -np.exp(-0.2)], dt=0.1),
        signal.dlti([3 * (1 - np.exp(-0.2))], [1, -np.exp(-0.2)]),
        control.tf([6], [1, 2]),
        control.ss(-2, 1, 6, 0),
        control.c2d(control.tf([6], [1, 2]), 0.1),
    ],
)
def test_every_kind_of_system_gives_the_exact_step_response(system):
    env = LTIEnv.from_system(system, 0.1, noise_std=0.2)
    assert_allclose(step_response(env), 3 * (1 - np.exp(-0.2 * np.arange(20))), atol=1e-12)
    assert (env.sample_time, env.noise_std) == (0.1, 0.2)


@pytest.mark.parametrize("system", [control.tf(2, 1), control.ss([], [], [], 2)])
def test_a_static_gain(system):
    env = LTIEnv.from_system(system, 1)
    env.reset()
    assert env.step([3])[0] == 6


def test_a_transfer_matrix_keeps_one_copy_of_a_shared_unstable_pole():
    numerators = [[[1], [2], [0]], [[3], [6], [1, 0.1]]]
    denominators = [[[1, -2], [1, -2], [1]], [[1, -2], [1, -2], [1, 0.5]]]
    system = control.tf(numerators, denominators, 0.5)
    env, z = LTIEnv.from_system(system), 0.3 + 0.7j
    assert_allclose(np.sort(np.linalg.eigvals(env.A)), [-0.5, 2])
    response = env.C @ np.linalg.solve(z * np.eye(2) - env.A, env.B) + env.D
    assert_allclose(response, system(z), atol=1e-12)
    assert env.sample_time == 0.5


@pytest.mark.parametrize(
    ("system", "sample_time", "error", "message"),
    [
        (control.tf(1, [1, 1]), None, SettingError, "continuous"),
        (control.tf(1, [1, 1], 0.1), 0.2, SettingError, "period 0.1"),
        (control.tf([1, 0], 1), 0.1, SettingError, "improper"),
        (signal.lti([1, 2], [-1], 1), 0.1, SettingError, "improper"),
        (signal.lti([], [1j], 1), 0.1, SettingError, "conjugate"),
        (np.eye(2), 0.1, UnsupportedError, "ndarray"),
    ],
)
def test_bad_systems(system, sample_time, error, message):
    with pytest.raises(error, match=message):
        LTIEnv.from_system(system, sample_time)


@pytest.mark.parametrize(("order", "cutoff"), [(3, 0.3), (10, 0.02), (21, 0.01)])
@pytest.mark.parametrize("design", [signal.butter, partial(signal.cheby2, rs=40)])
def test_a_high_order_filter_keeps_its_response(design, order, cutoff):
    env = LTIEnv.from_system(signal.dlti(*design(N=order, Wn=cutoff, output="zpk")))
    expected = signal.sosfilt(design(N=order, Wn=cutoff, output="sos"), np.ones(3000))
    assert_allclose(step_response(env, 3000), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(100))
def test_zeros_poles_and_gain_keep_their_delay_and_sign(seed):
    rng = np.random.default_rng(seed)

    def roots(count):
        pairs = rng.normal(size=(rng.integers(count // 2 + 1), 2)) @ [1, 1j]
        return np.r_[pairs, pairs.conj(), rng.normal(size=count - 2 * len(pairs))]

    poles, gain, z = roots(seed % 7), rng.normal(), 0.3 + 0.7j
    zeros = roots(rng.integers(len(poles) + 1))
    env = LTIEnv.from_system(signal.dlti(zeros, poles, gain))
    response = env.C @ np.linalg.solve(z * np.eye(len(env.A)) - env.A, env.B) + env.D
    assert_allclose(response, gain * np.prod(z - zeros) / np.prod(z - poles))
    assert len(env.A) == max(len(poles), 1)


@pytest.mark.parametrize("poles", [[0.5j, 0.1], [-0.5j], [0.5j, -0.4j], [0.5j, 0.5j, -0.5j]])
def test_a_complex_pole_needs_its_conjugate(poles):
    with pytest.raises(SettingError, match="conjugate"):
        LTIEnv.from_system(signal.dlti([], poles, 1))


@pytest.mark.parametrize("form", ["zpk", "ba"])
@pytest.mark.parametrize("speed", [1e-3, 1, 1e4])
def test_a_continuous_filter_of_high_order_in_any_unit_of_time(form, speed):
    coefficients = signal.butter(10, speed, analog=True, output=form)
    system = signal.lti(*coefficients) if form == "zpk" else control.tf(*coefficients)
    expected = signal.step(signal.butter(10, 1, analog=True), T=0.1 * np.arange(400))[1]
    assert_allclose(
        step_response(LTIEnv.from_system(system, 0.1 / speed), 400), expected, atol=1e-9
    )


def test_coefficients_that_have_lost_the_response_are_refused():
    with pytest.raises(SettingError, match="zeros, poles and gain"):
        LTIEnv.from_system(control.tf(*signal.butter(10, 0.02), 1))
    LTIEnv.from_system(control.tf(1, np.poly([1, 1, 1, 0.9]), 1))
