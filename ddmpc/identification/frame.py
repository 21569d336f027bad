"""The coordinates that one-step models are fitted in."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.identification.noise_level import noise_floor
from ddmpc.linalg import triangular


class Frame:
    """Channels of zero mean and unit variance, and windows in time order: (1, u₀, y₀, u₁, y₁, ...).

    Units and offsets end here, so nothing that is fitted depends on them.

    Args:
        floor: Given for a log that is standardised already, which is then taken as it is.

    Attributes:
        width: Channels in one sample, inputs first.
        position: For each entry of a `Window` vector, its place in time order.
        floor: The least noise assumed on each output.
        rows: A square matrix with the same Gram matrix as the log's windows, so that a regression
            on its rows equals one on all windows.
    """

    def __init__(self, matrix: SignalMatrix, floor: Array | None = None) -> None:
        self.matrix, self.window = matrix, matrix.window
        inputs, self.width = self.window.n_inputs, self.window.n_inputs + self.window.n_outputs
        places = 1 + np.arange(self.window.length * self.width).reshape(-1, self.width)
        self.position = np.concatenate([[0], *map(np.ravel, np.hsplit(places, [inputs]))])
        factor = matrix.factor[np.argsort(self.position)] / matrix.factor[0, 0]
        last = factor[-self.width :]
        self._mean, std = last[:, 0], np.linalg.norm(last[:, 1:], axis=1)
        if floor is None:
            floor = noise_floor(matrix)
        else:
            self._mean, std = np.zeros(self.width), np.ones(self.width)
        self._moves = std > np.concatenate([np.zeros(inputs), floor])
        # A constant output gets unit noise, so that it does not look infinitely precise.
        self._scale = np.where(self._moves, std, np.concatenate([np.ones(inputs), floor]))
        self.output_scale = self._scale[inputs:]
        self.floor = floor / self.output_scale
        self.rows = self.rows_of(matrix)

    def rows_of(self, matrix: SignalMatrix) -> Array:
        """`rows` for any part of the log."""
        return self._in_time_order(matrix.factor.T)

    def windows(self) -> Array:
        """The log's windows themselves, laid out like `rows`."""
        return self._in_time_order(self.matrix.columns())

    def samples(self, span: range) -> Array:
        """These rows of the log, each as (1, u, y)."""
        data, one = self.matrix.data[span.start : span.stop], np.ones((len(span), 1))
        return np.hstack([one, self._scaled(np.hstack([data.u, data.y]), one)])

    def on_raw_queries(self, maps: Array) -> Array:
        """Maps of a scaled query, as maps of the query in the user's units."""
        channel = (self.position[1 : self.window.query_size] - 1) % self.width
        slopes = maps[..., 1:] * (self._moves / self._scale)[channel]
        return np.concatenate([maps[..., :1] - slopes @ self._mean[channel, None], slopes], axis=-1)

    def raw_gain(self, gain: Array) -> Array:
        """A scaled prediction, as one from and to the user's units."""
        horizon = self.window.horizon
        raw = self.on_raw_queries(gain) * np.tile(self.output_scale, horizon)[:, None]
        raw[:, 0] += np.tile(self._mean[self.window.n_inputs :], horizon)
        return raw

    def raw_covariance(self, covariance: Array) -> Array:
        """The covariance of a scaled prediction, in the user's units."""
        scale = np.tile(self.output_scale, self.window.horizon)
        return covariance * np.outer(scale, scale)

    def noise_root(self, residuals: Array, count: float) -> Array:
        """The lower-triangular root of the covariance of `count` one-step errors."""
        return triangular(np.vstack([residuals / np.sqrt(count), np.diag(self.floor)])).T

    def _in_time_order(self, windows: Array) -> Array:
        rows = windows[:, np.argsort(self.position)]
        samples = rows[:, 1:].reshape(len(rows), -1, self.width)
        rows[:, 1:] = self._scaled(samples, rows[:, :1, None]).reshape(len(rows), -1)
        return rows

    def _scaled(self, samples: Array, one: Array) -> Array:
        return (samples - one * self._mean) * (self._moves / self._scale)


def deviance(noise_root: Array, count: float) -> float:
    """−2 log likelihood, up to a constant, of `count` errors with this triangular root."""
    return float(2 * count * np.log(np.abs(np.diag(noise_root))).sum())
