"""Many windows of a log predicted at once."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, chdtri

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.diagnostics.gaps import filled, usable_starts
from ddmpc.linalg import diagonalise
from ddmpc.predictors import NonlinearPredictor, Predictor
from ddmpc.uncertainty.error_model import LeverageErrorModel

_BLOCK = 4096  # windows in memory at a time
_ONE_BY_ONE = 2000  # the most windows scored where each needs its own factorisation


class Windows:
    """The windows of a log that a predictor is scored on.

    Attributes:
        data: The log as it was given.
        starts: The first row of each window.
    """

    def __init__(self, predictor: Predictor, data: Trajectory) -> None:
        self.predictor, self.data, window = predictor, data, predictor.model.window
        self.starts = usable_starts(data, window.past, window.horizon)
        lost = np.append(0, np.cumsum(data.missing.any(axis=1)))
        has_gaps = np.any(lost[self.starts + window.length] > lost[self.starts])
        log = filled(predictor, data) if has_gaps else data
        self._matrix = SignalMatrix(log, window.past, window.horizon)
        self._together = bool(len(self.starts)) and not has_gaps
        self._together = self._together and _shares_one_factorisation(predictor, self._matrix)

    def __len__(self) -> int:
        return len(self.starts)

    def blocks(self) -> Iterator[NDArray[np.intp]]:
        """The `starts` in blocks: all of them, or an even sample where each is costly."""
        starts = self.starts
        if len(starts) > _ONE_BY_ONE and not self._together:
            # One from each stretch, at random: an even stride could miss every slow reading.
            edges = np.linspace(0, len(starts), _ONE_BY_ONE + 1).astype(np.intp)
            starts = starts[np.random.default_rng(0).integers(edges[:-1], edges[1:])]
        for first in range(0, len(starts), _BLOCK):
            yield starts[first : first + _BLOCK]

    def read(self, starts: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Which predicted outputs have a reading, shaped (window, step, output)."""
        window = self._matrix.window
        return ~self.data.missing[starts[:, None] + np.arange(window.past, window.length)]

    def columns(self, starts: NDArray[np.intp]) -> list[Array]:
        """The queries of these windows, and the outputs that follow, one window a row."""
        columns = self._matrix.columns(np.searchsorted(self._matrix.starts, starts))
        return np.hsplit(columns, [self._matrix.window.query_size])

    def score(self, starts: NDArray[np.intp]) -> tuple[Array, Array]:
        """Predict these windows.

        Returns:
            The measured outputs, their prediction, the centre of its region and the standard
            deviation of its error, shaped (4, window, step, output); and for each window the
            radius of the region that would just have held its readings.
        """
        queries, measured = self.columns(starts)
        if self._together:
            *signals, variance, distance = _together(self.predictor, queries, measured)
        else:
            read = self.read(starts).reshape(len(starts), -1)
            *signals, variance, distance = _one_by_one(self.predictor, queries, measured, read)
        stacked = np.array([measured, *signals, np.sqrt(variance)])
        return stacked.reshape(4, len(starts), self.predictor.horizon, -1), distance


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


def _one_by_one(
    predictor: Predictor, queries: Array, measured: Array, read: NDArray[np.bool_]
) -> tuple[Array, ...]:
    predicted, center, variance = np.empty((3, *measured.shape))
    distance = np.empty(len(queries))
    for k, query in enumerate(queries):
        model = predictor.model_for(query)
        covariance = model.error_model.covariance(query) + model.error_model.sensor
        predicted[k], center[k] = model.gain @ query, model.center @ query
        variance[k] = np.diag(covariance)
        root = np.linalg.cholesky((covariance + np.diag(1e-12 * variance[k]))[read[k]][:, read[k]])
        errors = (measured[k] - center[k])[read[k]]
        distance[k] = np.linalg.norm(solve_triangular(root, errors, lower=True))
    # Fewer readings lie nearer by chance. They get the distance that is as rare for a whole window.
    some = ~read.all(axis=1)
    rarity = chdtrc(read[some].sum(axis=1), distance[some] ** 2)
    distance[some] = np.sqrt(chdtri(read.shape[1], rarity))
    return predicted, center, variance, distance
