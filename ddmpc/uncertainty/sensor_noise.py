"""How much of a learnt error is white sensor noise, which does not move the plant.

The error in the measured outputs has the covariance C = D + I ⊗ R, where D is that of the true
outputs and R that of the sensors. A log shows only C, and the two are told apart by persistence:
an error in the state shows again in the following samples, and white sensor noise does not.
"""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
import scipy.linalg
from scipy.special import ndtri

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.identification.noise_level import estimate_noise_std, noise_floor
from ddmpc.linalg import triangular
from ddmpc.uncertainty.coloured_sensor import wandering_errors
from ddmpc.uncertainty.error_model import ErrorModel

Errors = TypeVar("Errors", bound=ErrorModel)

# Too large an estimate narrows the back-off, so a one-sided 95% lower bound is taken.
_STANDARD_ERRORS = float(ndtri(0.95))


@dataclass(frozen=True, eq=False)
class SensorNoise:
    """What a log shows of its sensors. Each array has one entry per output.

    Attributes:
        std: The estimated standard deviation of the white noise.
        white: A lower bound on its variance.
        wander, wander_time: The variance and the correlation time of a first-order error.
        precision: The sampling error of a variance from this log, as a share of it.
    """

    std: Array
    white: Array
    wander: Array
    wander_time: Array
    precision: float

    @classmethod
    def of(cls, matrix: SignalMatrix) -> Self:
        """Measured on these windows."""
        window, std = matrix.window, estimate_noise_std(matrix)
        wander, time = np.zeros(len(std)), np.ones(len(std))
        for output, found in wandering_errors(matrix).items():
            wander[output], time[output] = found
        precision = np.sqrt(2 / max(matrix.effective_columns - window.query_size, 2))
        return cls(std, sensor_variance(matrix), wander, time, float(precision))

    @classmethod
    def unknown(cls, std: Array) -> Self:
        """Sensors whose noise is at most `std`, and is not told from the plant's."""
        return cls(std, 0 * std, 0 * std, np.ones(len(std)), 0.0)

    def with_those(self, others: Self, outputs: list[int], spacing: float) -> Self:
        """These sensors, with `others` as the `outputs`, which are read once in `spacing` rows."""
        fields = {n: getattr(self, n).copy() for n in ("std", "white", "wander", "wander_time")}
        for name, values in fields.items():
            values[outputs] = getattr(others, name)
        fields["wander_time"][outputs] *= spacing
        return replace(self, **fields, precision=max(self.precision, others.precision))

    def split(self, error_model: Errors) -> Errors:
        """Move the sensor noise from `fixed` to `sensor`, in a model learnt for measured outputs.

        Their sum, and so the region for measured outputs, stays as it is. The covariance of each
        step becomes C_kk − R, though never less than the sampling error of C_kk. The correlations
        between steps stay those of C: subtracting I ⊗ R outright would flatten the ellipsoid in the
        directions where the difference of two estimates is mostly their error.

        Where a sensor seems to wander, what the predictor foresees of that is added as an error.
        """
        measured, p = error_model.fixed, len(self.std)
        shrink = np.zeros_like(measured)
        for first in range(0, len(measured), p):
            step = (slice(first, first + p),) * 2
            share, basis = scipy.linalg.eigh(np.diag(self.white), measured[step])
            kept = np.maximum(1 - share, max(self.precision, 1e-3))
            shrink[step] = measured[step] @ basis * np.sqrt(kept) @ basis.T
        true = shrink @ measured @ shrink.T
        true = (true + true.T) / 2
        for output in np.flatnonzero(self.wander):
            decay = np.exp(-np.arange(len(measured) // p) / self.wander_time[output])
            decay = np.kron(decay, np.eye(p)[output])
            true += max(self.wander[output] - true[output, output], 0) * np.outer(decay, decay)
        return replace(error_model, fixed=true, sensor=error_model.sensor + measured - true)


def sensor_variance(matrix: SignalMatrix) -> Array:
    """A 95% lower confidence bound on the variance of each sensor's white noise.

    Let e_k be the k-step prediction error. If the error in the state has the covariance P, then
    E[e_k e_1ᵀ] = C A^(k−1) P Cᵀ for k > 1, which is a free response of the plant, and at k = 1
    the sensors add R. So extrapolating that response back to k = 1 leaves R. The weights of the
    extrapolation are those that suit the free responses in the log.

    This assumes independent sensors, and disturbances that act through the modes which the log
    shows. A plant that forgets its state within a sample allows no extrapolation, and gets zero.
    """
    outputs = matrix.window.n_outputs
    free, errors, freedom = _free_responses_and_errors(matrix)
    if len(errors) < 3 * outputs:
        return np.zeros(outputs)
    bounds = [_lower_bound(free, errors, freedom, k, outputs) for k in range(outputs)]
    return np.clip(bounds, 0, estimate_noise_std(matrix) ** 2)


def _free_responses_and_errors(matrix: SignalMatrix) -> tuple[Array, Array, float]:
    """Roots of the covariances of what the past explains of the coming outputs, and of the rest.

    The window is cut so that a short horizon, too, leaves steps to extrapolate from, and so that
    there are at least two residuals for each of them. Also returns the degrees of freedom.
    """
    window, count = matrix.window, matrix.effective_columns
    past = min(window.past, window.length // 2)
    inputs = np.arange(window.size)[window.inputs].reshape(window.length, -1)
    outputs = np.arange(window.size)[window.inputs.stop :].reshape(window.length, -1)
    regressors = 1 + inputs.size + outputs[:past].size
    freedom = max(count - regressors, 1.0)
    coming = outputs[past:][: max(int(freedom) // (2 * window.n_outputs), 1)]
    order = np.concatenate([[0], inputs[past:], inputs[:past], outputs[:past], coming], axis=None)
    floor = np.zeros(window.size)
    floor[outputs] = np.sqrt(count) * noise_floor(matrix)
    factor = triangular(np.vstack([matrix.factor[order].T, np.diag(floor[order])])).T
    free, errors = np.hsplit(factor[regressors:], [regressors])
    return free[:, 1 + inputs[past:].size :] / np.sqrt(count), errors / np.sqrt(freedom), freedom


def _lower_bound(free: Array, errors: Array, freedom: float, output: int, outputs: int) -> float:
    """The bound for one output, which may come out negative.

    It allows for three errors: that of a sample covariance; the extrapolation's misfit on the
    log's free responses; and its misfit on the errors' own response one step on, where the answer
    is known. The last is large if a disturbance has faster modes than the plant.
    """
    response, error, later = free[output], errors[output], slice(outputs, -outputs)
    if not response @ response:
        return 0.0
    # A Wiener filter: it weighs the misfit on a response as large as the error against the noise
    # in sample covariances.
    ridge = max(response @ response / (error @ error), 1) / freedom
    rows = np.hstack([free[later], np.sqrt(ridge) * errors[later]])
    size = np.linalg.norm(errors[later], axis=1)
    weights = np.linalg.lstsq(rows.T / size, np.pad(response, (0, len(error))))[0] / size
    # A regression shrinks by its R². Undoing that makes a poor extrapolation an uncertain one.
    weights /= max(weights @ free[later] @ response / (response @ response), np.finfo(float).eps)
    misfit = np.linalg.norm(response - weights @ free[later]) / np.linalg.norm(response)

    extrapolated = weights @ errors[later]
    remainder = error - extrapolated
    estimate = remainder @ error
    deviations = (
        np.sqrt((remainder @ remainder * (error @ error) + estimate**2) / freedom),
        misfit * extrapolated @ error,
        (errors[outputs + output] - weights @ errors[2 * outputs :]) @ error,
    )
    return float(estimate - _STANDARD_ERRORS * np.linalg.norm(deviations))
