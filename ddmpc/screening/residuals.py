"""An ARX model that damage does not bend, against which damage shows."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.identification.autoregression import Autoregression
from ddmpc.identification.lags import EXACT, Lags, Mask, robust_std
from ddmpc.screening.wording import Rows

_OUTLIER = 8  # standard deviations; real noise has heavier tails than a Gaussian
_HARMLESS = 0.02  # of an output's standard deviation
_MOST_REFITS = 4
_JITTER = 2  # rows by which a move may act earlier or later than the model has it


class RobustARX(Autoregression):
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
        lags = Lags(data, order)
        self.samples = (np.hstack([data.u, data.y]) - lags.mean) / lags.std
        self.predicted = np.concatenate(
            [np.arange(s.start + lags.order, s.stop) for s in data.spans]
        )
        self.resolution = lags.resolution[data.n_inputs :]
        suspect = np.zeros(len(data), dtype=bool) if suspect is None else suspect
        outliers, kept = suspect, np.zeros(len(lags), dtype=bool)
        for _ in range(_MOST_REFITS):
            count = np.cumsum(np.append(0, outliers))
            clean = count[lags.rows + 1] == count[lags.rows - lags.order]
            if clean.sum() < 3 * (lags.order + 1) * len(lags.std):  # too few to fit on
                clean = kept if kept.any() else np.ones(len(lags), dtype=bool)
            if np.array_equal(clean, kept):
                break
            kept = clean
            super().__init__(lags if kept.all() else lags.at(lags.rows[kept]), True)
            fitted, self.lags = self.lags.rows, lags
            self._measure(fitted)
            outliers = suspect | (np.abs(self.errors) > self.threshold).any(axis=1)

    def activity(self) -> Array:
        """How hard the inputs' moves push each output around each row, shaped like the outputs."""
        u = self.samples[:, : self.lags.data.n_inputs]
        moves = np.abs(np.diff(u, axis=0, prepend=u[:1]))
        pushes = np.zeros(self.errors.shape)
        for lag, weights in enumerate(np.abs(self.weights[:, : u.shape[1]])):
            pushes[lag:] += moves[: len(moves) - lag] @ weights
        return maximum_filter1d(pushes, 2 * _JITTER + 1, axis=0)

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

    def _measure(self, fitted: Rows) -> None:
        order, outputs = self.lags.order, self.samples[:, self.lags.data.n_inputs :]
        errors = outputs[order:] - self.offset - self.filtered(self.samples)
        self.errors = np.zeros(outputs.shape)
        self.errors[self.predicted] = errors[self.predicted - order]
        error_std = robust_std(self.errors[fitted]) * np.sqrt(len(fitted) / self.freedom)
        self.error_std = np.maximum(error_std, EXACT)
        self.threshold = np.maximum(
            _OUTLIER * error_std, np.maximum(3 * self.resolution, _HARMLESS)
        )
