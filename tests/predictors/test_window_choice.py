import numpy as np
import pytest
import scipy.signal

from benchmarks.plants import open_loop_log, respond
from ddmpc import DataError, DDMPCWarning, MinMSEPredictor, SettingError, Trajectory
from ddmpc.envs import TASKS
from tests.support import stable_plant, white_log


def path(numerator, denominator, dead_time=0):
    """A transfer function in s, sampled at 1, as (numerator, denominator)."""
    b, a, _ = scipy.signal.cont2discrete((numerator, denominator), 1)
    return np.r_[np.zeros(dead_time), b[0]], a


def lags(a, b):
    return np.polymul([a, 1], [b, 1])


PLANTS = {
    "lag": [[path(1, lags(15, 3))]],
    "slow, with dead time": [[path(1, lags(100, 5), 20)]],
    "dead time 40": [[path(1, [10, 1], 40)]],
    "dead time 70": [[path(1, [10, 1], 70)]],
    "inverse response, with dead time": [[path([-10, 1], lags(15, 5), 10)]],
    "ringing": [[path(0.04, [1, 0.02, 0.04])]],
    "integrator, with dead time": [[path(0.05, [4, 1, 0], 15)]],
    "time constants 2 and 500": [[path(1, lags(2, 500))]],
    "Wood-Berry": [
        [path(1.28, [16.7, 1], 1), path(-1.89, [21, 1], 3)],
        [path(0.66, [10.9, 1], 7), path(-1.94, [14.4, 1], 3)],
    ],
}


def chained_step(predictor, steps):
    """The response to a step in every input, each prediction being the past of the next."""
    past, horizon = predictor.past, predictor.horizon
    u = np.ones((past + steps + horizon, predictor.n_inputs))
    u[:past], y = 0, np.zeros((len(u), predictor.n_outputs))
    for k in range(past, past + steps, horizon):
        query = np.r_[u[k - past : k + horizon].ravel(), y[k - past : k].ravel()]
        y[k : k + horizon] = (predictor.model.gain[:, 1:] @ query).reshape(horizon, -1)
    return y[past : past + steps]


@pytest.mark.parametrize("noise_std", [0, 0.02])
@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.campaign
def test_the_chained_step_response_is_the_plants(name, noise_std):
    plant = PLANTS[name]
    predictor = MinMSEPredictor(
        open_loop_log(plant, np.random.default_rng(0), 1500, noise_std=noise_std)
    )
    truth = respond(plant, np.ones((200, len(plant[0]))))
    tolerance = (0.3 if "500" in name else 0.08) if noise_std else 1e-3
    assert np.linalg.norm(chained_step(predictor, 200) - truth) < tolerance * np.linalg.norm(truth)
    dead_time = np.nanmax(predictor.dead_time, initial=0)  # a slow start can add a few samples
    assert dead_time + 7 <= predictor.horizon <= max(dead_time + 13, 30)


@pytest.mark.parametrize("noise_std", [0, 0.02])
def test_finds_the_dead_time_of_each_path(noise_std):
    data = open_loop_log(PLANTS["Wood-Berry"], np.random.default_rng(0), 1000, noise_std=noise_std)
    np.testing.assert_allclose(MinMSEPredictor(data, 8, 5).dead_time, [[1, 3], [7, 3]], atol=1)


def test_an_input_without_effect_has_no_dead_time():
    plant = [[path(1, [10, 1], 5), ([0], [1])]]
    predictor = MinMSEPredictor(
        open_loop_log(plant, np.random.default_rng(0), 1000, noise_std=0.02), 8, 5
    )
    np.testing.assert_array_equal(predictor.dead_time, [[5, np.nan]])


def test_a_periodic_input_does_not_add_its_period_to_the_dead_time():
    u = np.tile(scipy.signal.max_len_seq(6)[0] - 0.5, 12)
    y = scipy.signal.lfilter(*path(1, [5, 1], 8), u) + 0.01 * np.random.default_rng(0).normal(
        size=len(u)
    )
    predictor = MinMSEPredictor(Trajectory(u, y)[100:])
    assert predictor.dead_time == 8 and predictor.past < 45


def test_an_unstable_plant_gets_a_short_horizon():
    assert MinMSEPredictor(TASKS["BatchReactor-v0"].collect(0)).horizon <= 15


@pytest.mark.parametrize(("order", "outputs", "lag"), [(1, 1, 1), (3, 1, 3), (5, 1, 5), (4, 2, 2)])
def test_finds_the_lag_of_a_noise_free_plant(order, outputs, lag):
    rng = np.random.default_rng(0)
    data = white_log(stable_plant(rng, order, 1, outputs, radius=0.7), 300, 0, rng)
    assert MinMSEPredictor(data, "auto", 5, matrix="hankel").past == lag
    assert lag <= MinMSEPredictor(data, "auto", 5).past <= 2 * lag + 1


def test_units_and_offsets_change_no_choice():
    data = open_loop_log(PLANTS["Wood-Berry"], np.random.default_rng(1), 600, noise_std=0.02)
    other = Trajectory(data.u * [1e-6, 1e3] + [1, 300], data.y * [1e5, -1e-3] + [-1e9, 300])
    first, second = MinMSEPredictor(data), MinMSEPredictor(other)
    assert (first.past, first.horizon) == (second.past, second.horizon)
    np.testing.assert_array_equal(first.dead_time, second.dead_time)


@pytest.mark.parametrize("samples", [15, 40, 100])
def test_a_short_log_gets_a_window_that_it_supports(samples):
    rng = np.random.default_rng(0)
    u = rng.normal(size=samples)
    predictor = MinMSEPredictor(
        Trajectory(u, scipy.signal.lfilter(*path(1, [2, 1]), u) + 1e-3 * rng.normal(size=samples))
    )
    assert chained_step(predictor, 30)[-1] == pytest.approx(1, abs=0.05)


def test_a_dead_time_that_raw_windows_cannot_span_is_reported_and_the_fit_spans_it():
    rng = np.random.default_rng(0)
    u = rng.normal(size=160)
    log = Trajectory(u, scipy.signal.lfilter(*path(1, [2, 1], 45), u) + 0.01 * rng.normal(size=160))
    with pytest.warns(DDMPCWarning, match="dead time of 45"):
        MinMSEPredictor(log, matrix="hankel")
    response = chained_step(MinMSEPredictor(log), 70)
    assert response[40] == pytest.approx(0, abs=0.05)
    assert response[-1] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("u", "message"), [([], "Too little"), ([1, 2, 4], "Too little"), ([1] * 99, "constant")]
)
def test_a_useless_log_is_refused_by_the_fit(u, message):
    with pytest.raises(DataError, match=message):
        MinMSEPredictor(Trajectory(u, np.arange(len(u))))


@pytest.mark.parametrize("window", [("best", 5), (5, "long")])
def test_another_word_is_refused(window):
    with pytest.raises(SettingError, match="'auto'"):
        MinMSEPredictor(Trajectory([1, 2], [1, 2]), *window)


def test_an_input_that_is_zero_throughout_a_fold_does_no_harm():
    rng = np.random.default_rng(2)
    u = rng.normal(size=(500, 2))
    u[np.arange(500) != 280, 0] = 0
    y = np.roll(u.sum(axis=1), 3) + 0.1 * rng.normal(size=500)
    assert MinMSEPredictor(Trajectory(u, y), "auto", 5).past >= 3


def test_an_idle_start_and_a_dead_sensor_change_no_choice():
    rng = np.random.default_rng(0)
    u = np.r_[np.zeros(21_000), rng.normal(size=3000)]
    y = np.c_[
        scipy.signal.lfilter(*path(1, [5, 1], 7), u) + 0.01 * rng.normal(size=len(u)),
        np.ones(len(u)),
    ]
    predictor = MinMSEPredictor(Trajectory(u, y), noise_std=[0.01, 0])
    assert predictor.dead_time[0] == 7 and predictor.horizon == 17 and 7 < predictor.past < 25
