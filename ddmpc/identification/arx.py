"""One-step regression on many lags (ARX), with a decaying prior chosen by marginal likelihood."""

from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array
from ddmpc.identification.frame import Frame, deviance
from ddmpc.identification.one_step import Filter, Tried, tried_on_folds
from ddmpc.linalg import probes, triangular

_EXTRA_LAGS = 12  # beyond `past`, as far as the window reaches
_DECAYS = (0.3, 0.6, 0.8, 0.92)  # of the prior variance, per lag
_OUTPUT_SHARES = (0.03, 1.0, 30.0)  # the prior variance on outputs over that on inputs
_LEVELS = np.logspace(-2, 12, 43)  # the prior's signal-to-noise ratio


class ARX:
    """y_k = c + Σ_j (B_j u_k−j + A_j y_k−j) + e_k, with white innovations e.

    It needs only the factor of the signal matrix, so its cost does not depend on the log's length.

    Attributes:
        exact: Whether any output is as good as free of noise. It then dominates a likelihood.
    """

    def __init__(self, frame: Frame, feedthrough: bool) -> None:
        self._frame, window = frame, frame.window
        self.lags = min(window.length - 1, window.past + _EXTRA_LAGS)
        lag = np.arange(self.lags + 1)[::-1].repeat(frame.width)
        is_output = np.tile(np.arange(frame.width) >= window.n_inputs, self.lags + 1)
        self._used = (lag > 0) | (~is_output & feedthrough)
        self._columns = np.concatenate([[0], np.arange(-len(lag), 0)[self._used]])
        count, rows = frame.matrix.effective_columns, self._reduced(frame.rows)
        size = len(self._columns)
        ridge = _choose_ridge(rows[1:, 1:], lag[self._used], is_output[self._used], count)
        self.exact = not ridge.any(axis=1).all()
        self._ridge = np.pad(np.maximum(ridge, frame.floor[:, None]), ((0, 0), (1, 0)))
        solution, self._factors = self._solve(rows)
        self.parameters = solution.ravel()
        self.freedom = sum(
            float(np.sum(solve_triangular(factor, rows[:size, :size].T, trans="T") ** 2))
            for factor in self._factors
        )
        residuals = rows[:, size:] - rows[:, :size] @ solution.T
        self.deviance = deviance(frame.noise_root(residuals, count), count)
        spare = max(count - self.freedom / window.n_outputs, 1.0)
        self.noise_root = frame.noise_root(residuals, spare)

    def memory(self, parameters: Array) -> Array:
        """The map from `lags` samples to what they add to each of the next `lags` equations."""
        width = self._frame.width
        size = self.lags * width
        padded = np.pad(self._split(parameters)[0], ((0, 0), (0, 0), (size, 0)))
        shifted = size + np.arange(size) - width * np.arange(self.lags)[:, None]
        return padded[:, :, shifted].swapaxes(1, 2)

    def deviations(self, limit: int) -> Array:
        outputs = len(self.noise_root)
        draws = probes(self.parameters.size, limit).reshape(-1, outputs, len(self._columns))
        # The signs come from the log, so that the sign of a channel's unit changes nothing.
        draws = (self.noise_root @ draws * np.copysign(1, self._windows[0][0])).transpose(1, 2, 0)
        return np.vstack(list(map(solve_triangular, self._factors, draws))).T

    def filter(self, parameters: Array) -> Filter:
        """The predictor with these parameters, which has no state but the lags."""
        (coefficients,), (constant,) = self._split(parameters[None])
        on_lags = np.zeros((self.lags + 1, len(constant), 1 + self._frame.width))
        on_lags[..., 1:] = coefficients.reshape(len(constant), self.lags + 1, -1).swapaxes(0, 1)[
            ::-1
        ]
        on_lags[0, :, 0] = constant
        return Filter(np.zeros((len(constant), 0)), on_lags)

    @cached_property
    def residuals(self) -> Array:
        """The one-step error at the end of each window, times the root of its weight."""
        regressors, outputs = self._windows
        return outputs - regressors @ self.parameters.reshape(outputs.shape[1], -1).T

    def tried(self) -> Tried:
        """Laid out like `residuals`."""
        return tried_on_folds(self._windows[0], self.residuals, self._ridge**2)

    @cached_property
    def _windows(self) -> tuple[Array, Array]:
        frame = self._frame
        rows = frame.windows() * np.sqrt(frame.matrix.weights)[:, None]
        return rows[:, self._columns], rows[:, -frame.window.n_outputs :]

    def _split(self, parameters: Array) -> tuple[Array, Array]:
        """Each output's coefficients, oldest sample first, and its constant."""
        table = parameters.reshape(len(parameters), -1, len(self._columns))
        coefficients = np.zeros((*table.shape[:2], len(self._used)))
        coefficients[..., self._used] = table[..., 1:]
        return coefficients, table[..., 0]

    def _reduced(self, rows: Array) -> Array:
        """The triangular factor of (regressors, outputs)."""
        outputs = self._frame.window.n_outputs
        return triangular(np.hstack([rows[:, self._columns], rows[:, -outputs:]]))

    def _solve(self, rows: Array) -> tuple[Array, list[Array]]:
        """Each output's coefficients, and the root of their precision for unit noise."""
        size, solution, factors = len(self._columns), [], []
        for output, ridge in enumerate(self._ridge):
            prior = np.eye(size, size + 1) * ridge[:, None]
            factor = triangular(np.vstack([rows[:, [*range(size), size + output]], prior]))
            factors.append(factor[:size, :size])
            solution.append(solve_triangular(factors[-1], factor[:size, size]))
        return np.array(solution), factors


def _choose_ridge(
    rows: Array, lag: NDArray[np.intp], is_output: NDArray[np.bool_], count: float
) -> Array:
    """For each output, its noise over the prior's standard deviation of each coefficient.

    The noise level has a closed form, and one eigendecomposition serves all levels of the prior.
    An output that is too clean for the highest level gets no prior.
    """
    regressors, targets = np.hsplit(rows, [len(lag)])
    gram, cross = regressors.T @ regressors / count, regressors.T @ targets / count
    total = np.sum(targets**2, axis=0) / count
    best, ridge = np.full(len(total), np.inf), np.zeros((len(total), len(lag)))
    for decay, share in product(_DECAYS, _OUTPUT_SHARES):
        variance = np.maximum(decay**lag, 1e-30) * np.where(is_output, share, 1.0)
        std = np.sqrt(variance / variance.sum())
        values, vectors = np.linalg.eigh(gram * np.outer(std, std))
        scaled = 1 + _LEVELS[:, None] * np.maximum(values, 0)
        explained = _LEVELS[:, None] / scaled @ (vectors.T @ (std[:, None] * cross)) ** 2
        scores = (count - 1) * np.log(np.maximum(total - explained, 1e-15))
        scores += np.log(scaled).sum(axis=1, keepdims=True)
        for output in np.flatnonzero(scores.min(axis=0) < best):
            level = np.argmin(scores[:, output])
            best[output] = scores[level, output]
            ridge[output] = (level < len(_LEVELS) - 1) * np.sqrt(count / _LEVELS[level]) / std
    return ridge
