"""The split of a learnt error into the sensor's noise and the rest, against the true outputs."""

import numpy as np
import pytest
import scipy.signal

from ddmpc import MinMSEPredictor, Trajectory
from ddmpc.data import SignalMatrix
from ddmpc.uncertainty.sensor_noise import sensor_variance
from tests.support import respond, stable_plant

LAG = np.array([[0.9, 0.1], [0, 0.7]]), np.array([[0], [1.0]]), np.eye(1, 2), np.zeros((1, 1))


def run(plant, samples, sensor, process, rng, at_input=False):
    """A log, and its true outputs. Process noise enters every state, or with the input."""
    a, b, c, _ = plant
    u = rng.normal(size=(samples, b.shape[1]))
    entry = (a, np.eye(len(a)) * process / np.linalg.norm(c), c, np.zeros(c.shape))
    entry = (a, b * process, c, np.zeros((len(c), b.shape[1]))) if at_input else entry
    truth = respond(plant, u) + respond(entry, rng.normal(size=(samples, entry[1].shape[1])))
    return Trajectory(u, truth + sensor * rng.normal(size=truth.shape)), truth


@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize("process", [0.0, 0.05])
def test_most_of_the_sensor_noise_is_found_and_no_more(process, horizon):
    rng = np.random.default_rng(0)
    logs = [run(LAG, 2000, 0.1, process, rng)[0] for _ in range(10)]
    found = [sensor_variance(SignalMatrix(log, 10, horizon)) for log in logs]
    assert 0.6 < np.mean(found) / 0.1**2 < 1


def test_a_disturbance_is_not_taken_for_sensor_noise():
    rng, shares = np.random.default_rng(1), []
    for pole in np.repeat([0.0, 0.3, 0.6, 0.9, 1.0], 4):
        u, w = rng.normal(size=(2, 1000))
        y = scipy.signal.lfilter([0, 1], [1, -pole], u + 0.1 * w)
        shares.append(sensor_variance(SignalMatrix(Trajectory(u, y), 8, 10)) / 0.1**2)
    assert np.mean(shares) < 0.05


@pytest.mark.parametrize(("sensor", "process"), [(0.1, 0.0), (0.1, 0.1), (0.0, 0.1)])
@pytest.mark.campaign
def test_the_noise_free_region_and_margin_hold_the_true_outputs(sensor, process):
    rng, results = np.random.default_rng(2), []
    for trial in range(16):
        plant = stable_plant(rng, 3, 1 + trial % 2, 1 + trial % 2, radius=0.9)
        log, truth = run(plant, 1300, sensor, process, rng)
        predictor, rows = MinMSEPredictor(log[:700], 8, 6), []
        for k in range(710, 1290, 14):
            prediction = predictor.predict(log.u[k - 8 : k], log.y[k - 8 : k], log.u[k : k + 6])
            (low, high), actual = prediction.band(0.95), truth[k : k + 6]
            within = (low[0] <= actual[0]) & (actual[0] <= high[0])
            rows.append([prediction.region(0.95).contains(actual), within.all()])
        results.append(np.mean(rows, axis=0))
    error = np.std(results, axis=0) / np.sqrt(len(results))
    assert (np.mean(results, axis=0) >= 0.95 - 3 * error).all()


def test_the_first_margin_is_near_what_the_true_output_needs():
    rng, ratios = np.random.default_rng(3), []
    for _ in range(6):
        log, truth = run(LAG, 3000, 0.1, 0.2, rng, at_input=True)
        predictor, errors, margins = MinMSEPredictor(log[:2000], 8, 10), [], []
        for k in range(2010, 2990, 4):
            prediction = predictor.predict(log.u[k - 8 : k], log.y[k - 8 : k], log.u[k : k + 10])
            errors.append(truth[k, 0] - (prediction.y - prediction.bias)[0, 0])
            margins.append(np.sqrt(prediction.covariance[0, 0]))
        ratios.append(np.mean(margins) / np.sqrt(np.mean(np.square(errors))))
    assert 0.95 < np.mean(ratios) < 1.3
