import numpy as np
import pytest

import ddmpc
from ddmpc import Trajectory
from ddmpc.predictors import (
    MinMSEPredictor,
    SMMPredictor,
    gamma_from_data,
    gamma_from_model,
)
from tests.support import fresh_query, signal_blocks, stable_plant, white_log


def observability(a, c, steps):
    return np.vstack([c @ np.linalg.matrix_power(a, k) for k in steps])


@pytest.mark.parametrize("seed", range(5))
def test_model_and_noise_free_log_give_the_papers_gamma(seed):
    rng = np.random.default_rng(seed)
    plant = a, _, c, _ = stable_plant(rng, 3, 2, 2, feedthrough=True)
    seen, future = observability(a, c, range(4)), observability(a, c, range(4, 9))
    expected = future @ np.linalg.pinv(seen)
    np.testing.assert_allclose(gamma_from_model(a, c, 4, 5), expected, atol=1e-10)
    data = white_log(plant, 100, 0, rng)
    gamma = gamma_from_data(Trajectory(data.u, data.y + 7), 4, 5)
    np.testing.assert_allclose(gamma, expected, atol=1e-8)

    # Lemma 2's own pseudo-inverse is another matrix, but the same on every free response.
    U, Yp, Yf = signal_blocks(data, 4, 5)
    lemma = Yf @ np.linalg.pinv(np.vstack([U, Yp]), rtol=1e-10)[:, len(U) :]
    np.testing.assert_allclose(gamma @ seen, lemma @ seen, atol=1e-8)


def test_units_of_states_and_outputs_change_nothing_but_the_units():
    rng = np.random.default_rng(5)
    plant = a, _, c, _ = stable_plant(rng, 3, 1, 2)
    states, outputs = np.array([1e-6, 1, 1e5]), np.array([1e-4, 1e3])
    data = white_log(plant, 100, 0, rng)
    for gamma in (
        gamma_from_model(
            a * states[:, None] / states, outputs[:, None] * c / states, 4, 5, noise_std=outputs
        ),
        gamma_from_data(Trajectory(data.u, data.y * outputs), 4, 5, noise_std=outputs),
    ):
        back = gamma / np.tile(outputs, 5)[:, None] * np.tile(outputs, 4)
        np.testing.assert_allclose(back, gamma_from_model(a, c, 4, 5), atol=1e-8)


def test_the_cutoff_tames_a_nearly_unobservable_plant():
    a, c = np.diag([0.9, 0.91, 0.92, 0.93, 0.94]), np.ones(5)
    plain, cut = (
        gamma_from_model(a, c, 5, 12, cutoff=1e-14),
        gamma_from_model(a, c, 5, 12, cutoff=1e-3),
    )
    assert np.linalg.norm(plain, 2) > 100 * np.linalg.norm(cut, 2)
    seen, future = observability(a, c, range(5)), observability(a, c, range(5, 17))
    assert np.linalg.norm(cut @ seen - future) < 0.02 * np.linalg.norm(future)


def test_with_b_the_cutoff_does_not_depend_on_the_choice_of_state():
    a, b, c = np.diag([0.9, 0.91, 0.92, 0.5]), np.ones(4), np.ones(4)
    change = np.random.default_rng(8).normal(size=(4, 4))
    back = np.linalg.inv(change)
    cut = gamma_from_model(a, c, 5, 6, B=b, cutoff=1e-2)
    moved = gamma_from_model(change @ a @ back, c @ back, 5, 6, B=change @ b, cutoff=1e-2)
    np.testing.assert_allclose(moved, cut, atol=1e-9)
    assert np.linalg.matrix_rank(cut) < 4


def test_a_past_shorter_than_the_models_lag_is_warned_of():
    with pytest.warns(ddmpc.DDMPCWarning, match="past=1 is shorter"):
        gamma_from_model(np.diag([0.5, 0.9]), [1, 1], 1, 2)


def test_states_that_never_show_are_ignored():
    gamma = gamma_from_model(np.diag([0.5, 0.9]), [1, 0], 1, 2)
    np.testing.assert_allclose(gamma, [[0.5], [0.25]])


@pytest.mark.parametrize("noise_std", [0.1, 0])
def test_a_log_that_cannot_give_gamma_is_warned_of(noise_std):
    rng = np.random.default_rng(6)
    data = white_log(stable_plant(rng, 4), 200, noise_std, rng)
    with pytest.warns(ddmpc.DDMPCWarning, match="not noise-free, or past"):
        gamma_from_data(data, 6 if noise_std else 2, 3)


@pytest.mark.parametrize("method", [MinMSEPredictor, SMMPredictor])
def test_region_gamma_changes_the_region_and_not_the_prediction(method):
    rng = np.random.default_rng(7)
    plant = stable_plant(rng)
    data, query = white_log(plant, 200, 0.3, rng), fresh_query(plant, 4, 5, 0.3, rng).arguments
    gamma = gamma_from_model(plant[0], plant[2], 4, 5)
    plain = method(data, 4, 5, noise_std=0.3)
    other = method(data, 4, 5, noise_std=0.3, region_gamma=gamma).predict(*query)
    np.testing.assert_allclose(other.y, plain.predict(*query).y)
    # Recover δ and ‖g‖² from the plain prediction, whose Γ̂ has full column rank.
    slack = np.linalg.pinv(plain.gamma) @ plain.predict(*query).bias
    passed_on = np.sum(plain.gamma**2)
    size = (np.trace(plain.predict(*query).covariance) / 0.09 - passed_on) / (5 + passed_on)
    np.testing.assert_allclose(other.bias, gamma @ slack, atol=1e-9)
    expected = 0.09 * (size * np.eye(5) + (1 + size) * gamma @ gamma.T)
    np.testing.assert_allclose(other.covariance, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": np.ones((2, 3))}, r"\(states, states\)"),
        ({"C": np.ones((2, 1))}, r"\(outputs, states\)"),
        ({"B": np.ones((1, 2))}, r"\(2, inputs\)"),
        ({"cutoff": 1}, "below 1"),
        ({"noise_std": 0}, "positive"),
        ({"past": 0}, "past must be"),
    ],
)
def test_bad_models_name_their_cause(options, message):
    with pytest.raises(ddmpc.SettingError, match=message):
        gamma_from_model(**{"A": np.eye(2), "C": [1, 0], "past": 2, "horizon": 2, **options})
