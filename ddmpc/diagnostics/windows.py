"""Many windows of a log predicted at once."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.linalg import diagonalise
from ddmpc.predictors import NonlinearPredictor, Predictor
from ddmpc.uncertainty.error_model import LeverageErrorModel

_BLOCK = 4096  # windows in memory at a time
_ONE_BY_ONE = 2000  # the most windows scored where each needs its own factorisation


def blocks(predictor: Predictor, matrix: SignalMatrix) -> Iterator[NDArray[np.intp]]:
    """The windows to score, in blocks: all of them, or an even sample where each is costly."""
    which = np.arange(len(matrix))
    if len(matrix) > _ONE_BY_ONE and not _shares_one_factorisation(predictor, matrix):
        which = np.linspace(0, len(matrix) - 1, _ONE_BY_ONE).astype(np.intp)
    for first in range(0, len(which), _BLOCK):
        yield which[first : first + _BLOCK]


def score(
    predictor: Predictor, matrix: SignalMatrix, which: NDArray[np.intp]
) -> tuple[Array, Array]:
    """Predict the chosen windows of `matrix`.

    Returns:
        The measured outputs, their prediction, the centre of its region and the standard deviation
        of its error, shaped (4, window, step, output); and for each window the radius of the
        region that would just have held it.
    """
    queries, measured = np.hsplit(matrix.columns(which), [matrix.window.query_size])
    method = _together if _shares_one_factorisation(predictor, matrix) else _one_by_one
    predicted, center, variance, distance = method(predictor, queries, measured)
    signals = np.array([measured, predicted, center, np.sqrt(variance)])
    return signals.reshape(4, len(which), predictor.horizon, -1), distance


def _shares_one_factorisation(predictor: Predictor, matrix: SignalMatrix) -> bool:
    if isinstance(predictor, NonlinearPredictor):
        return True
    query = matrix.columns(slice(1))[0, : matrix.window.query_size]
    model = predictor.model
    return isinstance(model.error_model, LeverageErrorModel) and predictor.model_for(query) is model


def _together(predictor: Predictor, queries: Array, measured: Array) -> tuple[Array, ...]:
    if isinstance(predictor, NonlinearPredictor) and predictor.forecaster:
        predicted, novelty = predictor.forecaster.predict(queries)
        model, center, leverage = predictor.forecaster.region, predicted, novelty[:, None] ** 2
    else:
        model = predictor.model
        predicted, center = queries @ model.gain.T, queries @ model.center.T
        leverage = np.sum((queries @ model.error_model.norm.T) ** 2, axis=1, keepdims=True)
    error_model = model.error_model
    assert isinstance(error_model, LeverageErrorModel)
    fixed = error_model.fixed + error_model.sensor
    basis, share = diagonalise(fixed, error_model.per_leverage)
    squares = ((measured - center) @ basis) ** 2 / (1 + (leverage - 1) * share)
    variance = np.diag(fixed) + leverage * np.diag(error_model.per_leverage)
    return predicted, center, variance, np.sqrt(squares.sum(axis=1))


def _one_by_one(predictor: Predictor, queries: Array, measured: Array) -> tuple[Array, ...]:
    predicted, center, variance = np.empty((3, *measured.shape))
    distance = np.empty(len(queries))
    for k, query in enumerate(queries):
        model = predictor.model_for(query)
        covariance = model.error_model.covariance(query) + model.error_model.sensor
        predicted[k], center[k] = model.gain @ query, model.center @ query
        variance[k] = np.diag(covariance)
        root = np.linalg.cholesky(covariance + np.diag(1e-12 * variance[k]))
        distance[k] = np.linalg.norm(solve_triangular(root, measured[k] - center[k], lower=True))
    return predicted, center, variance, distance
