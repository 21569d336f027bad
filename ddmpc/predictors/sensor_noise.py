"""How much of a learnt covariance is sensor noise, which does not move the plant."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ddmpc._arguments import Array
from ddmpc.predictors.model import LinearModel
from ddmpc.uncertainty.spread import Spread

_SMOOTHEST = 0.6  # a disturbance may enter nearer the output than the input does, so be rougher
_ALLOWANCE = 1.15  # for sampling error: two standard errors of a variance from 400 samples
_KEPT = 0.25  # no direction loses more than the rest of its variance


def without_sensor_noise(model: LinearModel) -> Spread:
    """The spread of `model`, learnt for measured outputs, with sure sensor noise moved to `sensor`.

    The region for measured outputs stays as it is; that for noise-free ones shrinks.
    """
    spread = model.spread
    white = np.diag(np.tile(_sensor_variance(model), model.window.horizon))
    share, basis = scipy.linalg.eigh(white, spread.fixed)
    root = spread.fixed @ basis * np.sqrt(np.clip(share, 0, 1 - _KEPT))
    sensor = root @ root.T
    return replace(spread, fixed=spread.fixed - sensor, sensor=spread.sensor + sensor)


def _sensor_variance(model: LinearModel) -> Array:
    """A lower bound on the variance r of each sensor's noise.

    A log cannot tell sensor noise from a disturbance that is just as white, so this assumes that
    disturbances pass through the plant and come out with a lag-one autocorrelation of at least ρ,
    that of its impulse response. One of variance V then adds at most βV, β = (1 − ρ²)/(1 + ρ²), to
    the white level f = r + βV. With the total T = r + V, that gives r = (f − βT)/(1 − β).
    A fast plant, or one whose residuals are coloured, gets zero.
    """
    window, spread = model.window, model.spread
    first_input = np.arange(window.query_size)[window.future_inputs][: window.n_inputs]
    response = model.center[:, first_input] / np.linalg.norm(spread.norm[:, first_input], axis=0)
    response = response.reshape(window.horizon, window.n_outputs, window.n_inputs)
    energy = np.sum(response**2, axis=(0, 2)) + 1e-300
    rho = np.clip(np.sum(response[1:] * response[:-1], axis=(0, 2)) / energy, 0.01, _SMOOTHEST)
    beta = (1 - rho**2) / (1 + rho**2)
    total = _ALLOWANCE * np.diag(spread.fixed)[-window.n_outputs :]
    return np.maximum(model.noise_std**2 - beta * total, 0) / (1 - beta)
