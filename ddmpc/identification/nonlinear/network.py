"""A linear model with a few tanh units. Every signal may have leading axes, such as time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddmpc.arguments import Array

_BLEND = 0.5  # standard deviations beyond the log, over which the slopes become the mean ones


@dataclass(frozen=True, eq=False)
class Network:
    """With z = (x, u), and each input behind its dead time,

        x_k+1 = linear·(z, 1) + outer·tanh(inner·(z, 1))
        y     = v + Σ_j a_j·tanh(b_j·v + c_j),    v = sensor·(x, 1)

    Attributes:
        curves: (a, b, c), each shaped (outputs, units).
    """

    linear: Array
    inner: Array
    outer: Array
    sensor: Array
    curves: Array

    @property
    def order(self) -> int:
        return len(self.linear)

    def hidden(self, z: Array) -> Array:
        """The tanh units of the state."""
        return np.tanh(z @ self.inner[:, :-1].T + self.inner[:, -1])

    def advance(self, z: Array) -> tuple[Array, Array]:
        """The next state, and its derivative by z."""
        h, linear = self.hidden(z), self.linear[:, :-1]
        slopes = ((1 - h * h) @ self._products).reshape(*z.shape[:-1], *linear.shape)
        return z @ linear.T + self.linear[:, -1] + h @ self.outer.T, linear + slopes

    def reading(self, x: Array) -> Array:
        """v."""
        return x @ self.sensor[:, :-1].T + self.sensor[:, -1]

    def curve(self, v: Array) -> tuple[Array, Array]:
        """The outputs, and the derivative of each by its own v."""
        a, b, c = self.curves
        h = np.tanh(v[..., None] * b + c)
        return v + np.vecdot(h, a), 1 + np.vecdot(1 - h * h, a * b)

    def run(self, x: Array, u: Array) -> Array:
        """The states from `x` on, one more than `u` has rows."""
        n, both = self.order, np.vstack([self.linear, self.inner])
        on_x, outer = both[:, :n].T.copy(), self.outer.T.copy()
        states = [x]
        for driven in u @ both[:, n:-1].T + both[:, -1]:
            sums = states[-1].dot(on_x) + driven
            states.append(sums[..., :n] + np.tanh(sums[..., n:]).dot(outer))
        return np.array(states)

    @cached_property
    def _products(self) -> Array:
        products = self.outer.T[:, :, None] * self.inner[:, None, :-1]
        return products.reshape(len(self.inner), self.linear[:, :-1].size)


@dataclass(frozen=True, eq=False)
class NonlinearModel:
    """A network within the range of its log, and its mean slopes beyond.

    Attributes:
        delays: The dead time of each input, in samples.
        z_range, v_range: (low, high) over the log.
        z_slopes, v_slopes: The mean derivatives of `advance` and `curve` over the log.
        process, noise: The covariances of the white noises on the state and on the outputs.
        long_run: Whether it was fitted on long simulations. If not, it holds for a horizon at most.
    """

    network: Network
    delays: np.ndarray
    z_range: Array
    v_range: Array
    z_slopes: Array
    v_slopes: Array
    process: Array
    noise: Array
    long_run: bool = True

    @property
    def order(self) -> int:
        return self.network.order

    def advance(self, z: Array) -> tuple[Array, Array]:
        """The next state, and its derivative by z = (x, delayed inputs)."""
        if (held := _held(z, self.z_range)) is None:
            return self.network.advance(z)
        (x, slopes), mean = self.network.advance(held[0]), self.z_slopes
        return x + (z - held[0]) @ mean.T, mean + (slopes - mean) * held[1][..., None, :]

    def output(self, x: Array) -> tuple[Array, Array]:
        """The outputs, and their derivative by x."""
        v, mean = self.network.reading(x), self.v_slopes
        if (held := _held(v, self.v_range)) is None:
            y, slopes = self.network.curve(v)
        else:
            y, slopes = self.network.curve(held[0])
            y, slopes = y + (v - held[0]) * mean, mean + (slopes - mean) * held[1]
        return y, slopes[..., None] * self.network.sensor[:, :-1]

    def run(self, x: Array, u: Array) -> Array:
        """The states from `x` on, one more than the delayed inputs `u` have rows."""
        states = [x]
        for row in u:
            states.append(self.advance(np.concatenate([states[-1], row], axis=-1))[0])
        return np.array(states)

    def novelty(self, z: Array) -> Array:
        """How far z lies outside the range of the log, in its standard deviations."""
        v = self.network.reading(z[..., : self.order])
        (z_low, z_high), (v_low, v_high) = self.z_range, self.v_range
        beyond = np.concatenate([z_low - z, z - z_high, v_low - v, v - v_high], axis=-1)
        return beyond.max(axis=-1, initial=0)

    def filtered(self, x: Array, covariance: Array, u: Array, y: Array) -> tuple[Array, Array]:
        """The extended Kalman filter, on rows that pair the delayed u_k with y_k+1.

        Returns:
            The last state; and for each row, the squared length of the whitened innovation and the
            logarithm of the determinant of its covariance.
        """
        n, scores = self.order, []
        for inputs, outputs in zip(u, y, strict=True):
            x, slopes = self.advance(np.concatenate([x, inputs], axis=-1))
            covariance = slopes[..., :n] @ covariance @ slopes[..., :n].mT + self.process
            expected, seen = self.output(x)
            cross, error = covariance @ seen.mT, outputs - expected
            inverse = np.linalg.inv(seen @ cross + self.noise)
            weighed = np.matvec(inverse, error)
            x, covariance = x + np.matvec(cross, weighed), covariance - cross @ inverse @ cross.mT
            covariance = (covariance + covariance.mT) / 2
            scores.append((np.vecdot(error, weighed), -np.linalg.slogdet(inverse)[1]))
        return x, np.array(scores)


def _held(z: Array, limits: Array) -> tuple[Array, Array] | None:
    """z held smoothly near its range, and the derivative of that; None if all lie within."""
    inside = np.minimum(np.maximum(z, limits[0]), limits[1])
    if not np.count_nonzero(beyond := z - inside):
        return None
    soft = np.tanh(beyond / _BLEND)
    return inside + _BLEND * soft, 1 - soft * soft
