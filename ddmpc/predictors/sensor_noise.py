"""How much of a learnt covariance is sensor noise, which does not move the plant."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ddmpc.arguments import Array
from ddmpc.predictors.model import LinearModel
from ddmpc.uncertainty.error_model import ErrorModel

_SMOOTHEST = 0.6  # a disturbance may enter nearer the output than the input does, so be rougher
_ALLOWANCE = 1.15  # for sampling error: two standard errors of a variance from 400 samples
_KEPT = 0.25  # no direction loses more than the rest of its variance
_LEVELS_OFF, _KEEPS_growing = 0.6, 1.0  # late growth of the variance, over early growth


def without_sensor_noise(model: LinearModel) -> ErrorModel:
    """The error model, learnt for measured outputs, with sure sensor noise moved to `sensor`.

    The region for measured outputs stays as it is. That for noise-free ones shrinks, except where
    the sensor's error may wander.
    """
    error_model = model.error_model
    white = np.diag(np.tile(_sensor_variance(model), model.window.horizon))
    share, basis = scipy.linalg.eigh(white, error_model.fixed)
    root = error_model.fixed @ basis * np.sqrt(np.clip(share, 0, 1 - _KEPT))
    sensor = root @ root.T - np.diag(_wandering_variance(model))
    return replace(
        error_model, fixed=error_model.fixed - sensor, sensor=error_model.sensor + sensor
    )


def _sensor_variance(model: LinearModel) -> Array:
    """A lower bound on the variance r of each sensor's noise.

    A log cannot tell sensor noise from a disturbance that is just as white, so this assumes that
    disturbances pass through the plant and come out with a lag-one autocorrelation of at least ρ,
    that of its impulse response. One of variance V then adds at most βV, β = (1 − ρ²)/(1 + ρ²), to
    the white level f = r + βV. With the total T = r + V, that gives r = (f − βT)/(1 − β).
    A fast plant, or one whose residuals are coloured, gets zero.
    """
    window, error_model = model.window, model.error_model
    first_input = np.arange(window.query_size)[window.future_inputs][: window.n_inputs]
    response = model.center[:, first_input] / np.linalg.norm(
        error_model.norm[:, first_input], axis=0
    )
    response = response.reshape(window.horizon, window.n_outputs, window.n_inputs)
    energy = np.sum(response**2, axis=(0, 2)) + 1e-300
    rho = np.clip(np.sum(response[1:] * response[:-1], axis=(0, 2)) / energy, 0.01, _SMOOTHEST)
    beta = (1 - rho**2) / (1 + rho**2)
    total = _ALLOWANCE * np.diag(error_model.fixed)[-window.n_outputs :]
    return np.maximum(model.noise_std**2 - beta * total, 0) / (1 - beta)


def _wandering_variance(model: LinearModel) -> Array:
    """What a slowly wandering sensor error would add to the variance of the noise-free outputs.

    It leaves the same log as a disturbance: residuals whose variance V_k rises with the step k, and
    levels off at V. The predictor foresees V − V_k of it, which helps if it is a disturbance and is
    all error if it is the sensor's. The larger of the two is allowed for. A variance that keeps
    growing belongs to an integrating or unstable plant instead.
    """
    horizon = model.window.horizon
    variance = np.diag(model.error_model.fixed).reshape(horizon, -1)
    if horizon < 3:
        return np.zeros(variance.size)
    middle = (horizon - 1) // 2
    early = (variance[middle] - variance[0]) / middle
    late = (variance[-1] - variance[middle]) / (horizon - 1 - middle)
    growth = late / np.maximum(early, 1e-6 * variance[-1])
    plausible = np.interp(growth, [_LEVELS_OFF, _KEEPS_growing], [1, 0])
    return (plausible * np.maximum(variance[-1] - 2 * variance, 0)).ravel()
