"""Both fitters return the same type, and recover the plant and its Kalman filter."""

import numpy as np
import pytest
import scipy.linalg

from ddmpc import Trajectory
from ddmpc.data import SignalMatrix
from ddmpc.identification.arx import ARX
from ddmpc.identification.frame import Frame
from ddmpc.identification.kalman import steady_gain
from ddmpc.identification.n4sid import N4SID
from ddmpc.identification.pbsid import PBSID
from ddmpc.identification.record import Record

A, B, C = np.array([[0.8, 0.3], [-0.3, 0.8]]), np.array([0.0, 1.0]), np.array([1.0, 0.0])
PROCESS, SENSOR, SAMPLES = 0.1, 0.2, 4000


def by_n4sid(matrix):
    return N4SID(matrix, affine=True).identify(2)


def by_prediction_error(matrix):
    frame = Frame(matrix)
    start = PBSID(Record(frame), ARX(frame, False), False).model(2, coloured=True)
    return start.refined(np.inf).to_state_space()


@pytest.mark.parametrize("identify", [by_n4sid, by_prediction_error])
def test_the_filter_of_an_identified_model_is_as_good_as_the_true_one(identify):
    rng = np.random.default_rng(0)
    u, y, x = rng.normal(size=SAMPLES), np.empty(SAMPLES), np.zeros(2)
    for k in range(SAMPLES):
        y[k] = C @ x + SENSOR * rng.normal()
        x = A @ x + B * u[k] + PROCESS * rng.normal(size=2)
    data = Trajectory((u - u.mean()) / u.std(), (y - y.mean()) / y.std())
    model = identify(SignalMatrix(data, 10, 11))

    gain, state, innovations = steady_gain(model), np.zeros(len(model.A)), []
    for now, measured in zip(data.u, data.y, strict=True):
        following, expected = np.split(model.system @ np.r_[1, state, now], [len(state)])
        innovations.append(measured - expected)
        state = following + gain @ innovations[-1]

    error = scipy.linalg.solve_discrete_are(A.T, C[:, None], PROCESS**2 * np.eye(2), SENSOR**2)
    best = np.sqrt(C @ error @ C + SENSOR**2)
    assert y.std() * np.std(innovations[20:]) == pytest.approx(best, rel=4 / np.sqrt(2 * SAMPLES))
    assert np.sort(np.linalg.eigvals(model.A)) == pytest.approx([0.8 - 0.3j, 0.8 + 0.3j], abs=0.02)
