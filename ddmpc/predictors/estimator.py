"""From an estimate of the gain alone to a model with calibrated regions."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array, as_finite, as_psd
from ddmpc.data import SignalMatrix
from ddmpc.errors import SettingError
from ddmpc.identification.frame import Frame
from ddmpc.identification.noise_level import estimate_noise_std
from ddmpc.linalg import triangular
from ddmpc.predictors.calibration import calibrated, check_enough_data, residual_error_model
from ddmpc.predictors.model import LinearModel

_MAX_VALUES = 20_000_000  # in the arrays that an estimator is handed: 160 MB
_LEAST_NOISE = 0.1  # on a past output, relative to the error of a prediction


def fit_estimator(predictor: Any, matrix: SignalMatrix, noise_std: Array | None) -> LinearModel:
    """Fit `predictor.estimate` on all windows, and calibrate it by refits on parts of them."""
    check_enough_data(matrix)
    frame = Frame(matrix)
    noise_std = estimate_noise_std(matrix) if noise_std is None else noise_std

    def refit(training: SignalMatrix) -> LinearModel:
        check_enough_data(training)
        # On a copy, so that whatever an estimator notes down is from the fit on all windows.
        spare = copy.copy(predictor)
        return _fit(spare.estimate, spare.covariance, frame, training, noise_std)

    model = _fit(predictor.estimate, predictor.covariance, frame, matrix, noise_std)
    return calibrated(model, matrix, refit)


def _fit(
    estimate: Callable[[Array, Array], Any],
    covariance: Callable[[Array], Any],
    frame: Frame,
    matrix: SignalMatrix,
    noise_std: Array,
) -> LinearModel:
    window, size = matrix.window, matrix.window.query_size
    count = min(len(matrix), _MAX_VALUES // window.size)
    which = np.linspace(0, len(matrix) - 1, count).round().astype(np.intp)
    windows, weights = matrix.columns(which), matrix.weights[which]
    windows[:, :size] = windows[:, :size] @ frame.on_raw_queries(np.eye(size)).T
    windows[:, size:] -= frame.raw_gain(np.zeros((window.size - size, size)))[:, 0]
    windows[:, size:] /= np.tile(frame.output_scale, window.horizon)
    mean = np.average(windows, axis=0, weights=weights)
    centred = (windows - mean) * np.sqrt(weights / weights.mean())[:, None]
    queries, outputs = centred[:, 1:size], centred[:, size:]

    gain = as_finite(estimate(queries.copy(), outputs.copy()), "The gain that estimate returns")
    shape = (outputs.shape[1], queries.shape[1])
    if gain.shape != shape:
        hint = " It looks transposed." if gain.shape == shape[::-1] else ""
        raise SettingError(
            f"estimate must return a gain of shape {shape}, so that outputs ≈ queries @ gain.T, "
            f"but it has shape {gain.shape}.{hint}"
        )
    residuals = outputs - queries @ gain.T
    gain = frame.raw_gain(np.column_stack([mean[size:] - gain @ mean[1:size], gain]))

    if (fixed := covariance(residuals)) is None:
        error = residuals[:, : window.n_outputs].std(axis=0)
        error_model = residual_error_model(matrix, gain, _leverage_root(frame, matrix, error))
    else:
        fixed = as_psd(fixed, len(gain), "The matrix that covariance returns")
        fixed += np.diag(1e-10 * np.diag(fixed) + np.tile(frame.floor, window.horizon) ** 2)
        error_model = replace(
            residual_error_model(matrix, gain, np.zeros((0, size))),
            fixed=frame.raw_covariance(fixed),
            per_leverage=np.zeros_like(fixed),
        )
    return LinearModel(window, gain, np.zeros_like(gain), error_model, noise_std)


def _leverage_root(frame: Frame, matrix: SignalMatrix, error: Array) -> Array:
    """R with ‖Rz‖² = zᵀ(ZZᵀ)⁻¹z, the leverage of the query z among the log's.

    A noise-free log leaves directions of y_past unseen, where the leverage would be infinite. So
    past outputs count as carrying a little noise, in proportion to the one-step `error`.
    """
    window, size = matrix.window, matrix.window.query_size
    least = np.zeros(size)
    least[window.past_outputs] = np.tile(_LEAST_NOISE * error + frame.floor, window.past)
    rows = frame.rows_of(matrix)[:, frame.position[:size]]
    root = triangular(np.vstack([rows, np.diag(least) * np.sqrt(matrix.effective_columns)]))
    return frame.on_raw_queries(solve_triangular(root, np.eye(size), trans="T"))
