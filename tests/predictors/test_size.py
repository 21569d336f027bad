"""Wide logs are fitted as exactly as narrow ones, and those beyond the limits are refused."""

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from ddmpc import Trajectory
from ddmpc.envs import LTIEnv
from ddmpc.identification.autoregression import Autoregression, rise_time
from ddmpc.identification.lags import Lags
from ddmpc.linalg import triangular


@pytest.mark.parametrize("noise_std", [1, 1e-2, 1e-4, 1e-7])
@pytest.mark.parametrize("offset", [0, 1e3])
def test_a_wide_factor_keeps_the_digits_of_a_qr_factorisation(noise_std, offset):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(700, 20)) @ rng.normal(size=(20, 220)) + offset
    rows += noise_std * rng.normal(size=rows.shape)
    rows[:, 0] = 1
    factor, expected = triangular(rows), np.linalg.qr(rows, mode="r")
    expected *= np.sign(np.diag(expected))[:, None]
    np.testing.assert_allclose(np.diag(factor), np.diag(expected), rtol=1e-5)
    np.testing.assert_allclose(factor, expected, atol=1e-6)


@pytest.mark.parametrize("work", [ddmpc.MinMSEPredictor, ddmpc.CausalPredictor, ddmpc.diagnose])
def test_too_many_channels_are_refused(work):
    with pytest.raises(ddmpc.DataError, match=r"65 inputs and 65 outputs.*limit of 128"):
        work(Trajectory(*np.random.default_rng(0).normal(size=(2, 200, 65))))


def test_an_experiment_too_long_to_fit_is_refused():
    with pytest.raises(ddmpc.SettingError, match=r"10,000,000,000.*at most 100,000,000"):
        ddmpc.collect(LTIEnv(0.5, 1, 1), 10**10)


def test_the_autoregression_gives_the_step_response_and_its_rise_time():
    u, b, a = np.random.default_rng(0).normal(size=400), [0, 0, 0.1], [1, -0.9]
    lags = Lags(Trajectory(u, lfilter(b, a, u)), 4)
    response = Autoregression(lags, False).step_response(200) * lags.std[1] / lags.std[0]
    np.testing.assert_allclose(response[:, 0, 0], lfilter(b, a, np.ones(200)), atol=1e-8)
    assert rise_time(response, 0.9) == 1 + np.ceil(np.log(0.1) / np.log(0.9))
    assert rise_time(response.cumsum(axis=0), 0.9, growth=1.4) is None
