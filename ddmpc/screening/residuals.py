"""An ARX model that damage does not bend, against which damage shows."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.identification.lags import EXACT, Lags, Mask, regress, robust_std

_OUTLIER = 8  # standard deviations; real noise has heavier tails than a Gaussian
_HARMLESS = 0.02  # of an output's standard deviation
_MOST_REFITS = 4


class RobustARX:
    """A least-squares ARX model, refitted without the windows that hold an outlier.

    Args:
        suspect: Rows to keep out of the fit from the start.
        order: As in `Lags`.

    Attributes:
        samples: The log as rows (u, y), standardised, as is everything here.
        predicted: The rows that have `lags.order` others before them.
        errors: The one-step error of each output; zero in the other rows.
        error_std: Their standard deviation, outliers apart.
        resolution: The least change that each output shows.
        threshold: The error beyond which a sample is an outlier.
    """

    def __init__(
        self, data: Trajectory, suspect: Mask | None = None, order: int | None = None
    ) -> None:
        self.lags = lags = Lags(data, order)
        self.samples = (np.hstack([data.u, data.y]) - lags.mean) / lags.std
        self.predicted = np.concatenate(
            [np.arange(s.start + lags.order, s.stop) for s in data.spans]
        )
        self.resolution = np.array([_resolution(y) for y in self.samples[:, data.n_inputs :].T])
        design, targets = lags.design(lags.u, lags.y[:, 1:]), lags.y[:, 0]
        suspect = np.zeros(len(data), dtype=bool) if suspect is None else suspect
        outliers, kept = suspect, np.zeros(len(lags), dtype=bool)
        for _ in range(_MOST_REFITS):
            count = np.cumsum(np.append(0, outliers))
            clean = count[lags.rows + 1] == count[lags.rows - lags.order]
            if clean.sum() < 3 * design.shape[1]:  # too few to fit on
                clean = kept if kept.any() else np.ones(len(lags), dtype=bool)
            if np.array_equal(clean, kept):
                break
            kept = clean
            weights, residuals, rank = regress(design[kept], targets[kept])
            freedom = max(len(residuals) - rank, 1)
            self._adopt(weights, robust_std(residuals) * np.sqrt(len(residuals) / freedom))
            outliers = suspect | (np.abs(self.errors) > self.threshold).any(axis=1)

    def predict(self, samples: Array, row: int) -> Array:
        """The outputs of one row of `samples`, from its inputs and the rows before."""
        window = samples[row - self.lags.order : row + 1][::-1]
        return self._offset + window.ravel() @ self._weights.reshape(window.size, -1)

    def direct_effect(self, row: int) -> Array:
        """The part of a row's prediction that comes from the inputs' move in that same row."""
        return (self.samples[row] - self.samples[row - 1]) @ self._weights[0]

    def bridge(self, samples: Array, start: int, stop: int) -> Array:
        """Replace outliers in `samples` by predictions until a row has none. Return the errors."""
        misses = []
        for row in range(start, stop):
            outputs = samples[row, self.lags.data.n_inputs :]
            error = outputs - self.predict(samples, row)
            error *= np.abs(error) > self.threshold
            if not error.any():
                break
            outputs -= error
            misses.append(error)
        return np.array(misses)

    def _adopt(self, weights: Array, error_std: Array) -> None:
        order, samples = self.lags.order, self.samples
        inputs, outputs = self.lags.data.n_inputs, weights.shape[1]
        self._offset, (on_u, on_y) = weights[0], np.split(weights[1:], [(order + 1) * inputs])
        self._weights = np.zeros((order + 1, inputs + outputs, outputs))  # by lag
        self._weights[:, :inputs] = on_u.reshape(order + 1, inputs, outputs)
        self._weights[1:, inputs:] = on_y.reshape(order, outputs, outputs)
        errors = samples[order:, inputs:] - self._offset
        for lag, block in enumerate(self._weights):
            errors -= samples[order - lag : len(samples) - lag] @ block
        self.errors = np.zeros((len(samples), outputs))
        self.errors[self.predicted] = errors[self.predicted - order]
        self.error_std = np.maximum(error_std, EXACT)
        self.threshold = np.maximum(
            _OUTLIER * error_std, np.maximum(3 * self.resolution, _HARMLESS)
        )


def _resolution(signal: Array) -> float:
    """The step to which `signal` was rounded, or next to nothing if it was not."""
    gaps = np.diff(np.unique(signal))
    return float(np.quantile(gaps, 0.1, method="lower")) if len(gaps) else 0.0
