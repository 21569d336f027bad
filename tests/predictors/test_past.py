import numpy as np
import pytest

from ddmpc import MinMSEPredictor, SettingError, Trajectory
from tests.support import stable_plant, white_log


@pytest.mark.parametrize(("order", "outputs", "lag"), [(1, 1, 1), (3, 1, 3), (5, 1, 5), (4, 2, 2)])
def test_finds_the_lag_of_a_noise_free_plant(order, outputs, lag):
    rng = np.random.default_rng(0)
    data = white_log(stable_plant(rng, order, 1, outputs), 300, 0, rng)
    assert MinMSEPredictor(data, "auto", 5).past == lag


def test_reaches_back_over_a_dead_time_whatever_the_units():
    rng = np.random.default_rng(1)
    u = rng.normal(size=2000)
    y = np.roll(u, 11) + 0.1 * rng.normal(size=2000)
    assert MinMSEPredictor(Trajectory(u, y), "auto", 5).past == 12
    assert MinMSEPredictor(Trajectory(1e-6 * u + 1, 1e5 * y - 1e9), "auto", 5).past == 12


def test_another_word_is_refused():
    with pytest.raises(SettingError, match="'auto'"):
        MinMSEPredictor(Trajectory([1, 2], [1, 2]), "best", 5)


def test_an_input_that_is_zero_throughout_a_fold_does_no_harm():
    rng = np.random.default_rng(2)
    u = rng.normal(size=(500, 2))
    u[np.arange(500) != 280, 0] = 0
    y = np.roll(u.sum(axis=1), 3) + 0.1 * rng.normal(size=500)
    assert MinMSEPredictor(Trajectory(u, y), "auto", 5).past >= 3
