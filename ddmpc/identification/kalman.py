"""The Kalman filter of a state-space model."""

import numpy as np
import scipy.linalg

from ddmpc.arguments import Array
from ddmpc.errors import SettingError
from ddmpc.identification.state_space import StateSpace

_FLOOR = 1e-12  # the least noise variance, relative to that of the signal
_TRANSIENT = 500  # steps after which the gain is taken to be steady


def steady_gain(model: StateSpace) -> Array:
    """The stationary gain K of x̂_k+1 = A x̂_k + B u_k + a + K·(y_k − ŷ_k).

    Raises:
        LinAlgError: If the Riccati equation has no stabilising solution.
    """
    noise, n = floored_noise(model), len(model.A)
    # scipy's tolerances are absolute, so give it unit variances.
    size = np.sqrt(np.diag(noise))
    states, outputs, unit = size[:n], size[n:], noise / np.outer(size, size)
    a, c = model.A * states / states[:, None], model.C * states / outputs[:, None]
    try:
        error = scipy.linalg.solve_discrete_are(
            a.T, c.T, unit[:n, :n], unit[n:, n:], s=unit[:n, n:]
        )
    except ValueError as cause:
        raise np.linalg.LinAlgError(cause) from None
    return _riccati_step(model, error * np.outer(states, states), noise)[0]


def floored_noise(model: StateSpace) -> Array:
    """The model's noise with a trace added, so that there is a stable filter even with none."""
    states = model.state_covariance
    signal = np.concatenate([np.diag(states), np.vecdot(model.C @ states, model.C)])
    floor = _FLOOR * np.maximum(signal, np.diag(model.noise))
    return model.noise + np.diag(np.where(floor > 0, floor, _FLOOR))


def _riccati_step(model: StateSpace, error: Array, noise: Array) -> tuple[Array, Array]:
    """The gain for a state error of this covariance, and the covariance one sample later."""
    n, both = len(model.A), np.vstack([model.A, model.C])
    joint = both @ error @ both.T + noise
    gain = np.linalg.solve(joint[n:, n:], joint[n:, :n]).T
    left = np.hstack([np.eye(n), -gain])
    return gain.astype(float), left @ joint @ left.T


class KalmanFilter:
    """The time-varying filter, as a map of the vector (1, the samples seen, x̂).

    The gain varies with time at first. Without process noise the steady gain of a stable plant is
    zero, and would never correct the first guess.

    Args:
        initial_error: The standard deviation of the first state's error, as a share of that in
            the model's `state_covariance`.
        start: The first state; by default that of a plant at rest.
    """

    def __init__(self, model: StateSpace, initial_error: float, start: Array | None = None) -> None:
        self._model, self._start = model, start
        self._transition = np.block([[model.A, model.B], [model.C, model.D]])
        try:
            steady = steady_gain(model)
        except np.linalg.LinAlgError:
            raise SettingError(
                "The model has no stable Kalman filter. Every mode that does not decay must show "
                "in the outputs: (A, C) must be detectable."
            ) from None
        noise, error = floored_noise(model), initial_error**2 * model.state_covariance
        self._gains = []
        for _ in range(_TRANSIENT):
            gain, error = _riccati_step(model, error, noise)
            if np.abs(gain - steady).max() <= 1e-6 * np.abs(steady).max():
                break
            self._gains.append(gain)
        self._gains.append(steady)

    @property
    def size(self) -> int:
        """The length of the filter's vector."""
        return 2 + len(self._model.A)

    def at_rest(self, u: Array, y: Array) -> Array:
        """The vector of a plant that has stood at the input `u` and the output `y`."""
        x = self._resting_state(u, y) if self._start is None else self._start
        return np.concatenate([[1.0, 0.0], x])

    def advance(self, state: Array, u: Array, y: Array) -> Array:
        """The next vector, after one more sample (u, y)."""
        seen, n = int(state[1]), len(state) - 2
        expected = self._transition @ np.concatenate([state[2:], u]) + self._model.offset
        x = expected[:n] + self._gains[seen] @ (y - expected[n:])
        return np.concatenate([[1.0, min(seen + 1, len(self._gains) - 1)], x])

    def prediction_matrix(self, horizon: int) -> Array:
        """The next `horizon` outputs, as a linear map of the filter's vector and their inputs."""
        model, (n, m) = self._model, self._model.B.shape
        w = np.eye(self.size + horizon * m)
        x, rows = w[2 : self.size], []
        for u in np.split(w[self.size :], horizon):
            x, y = np.split(
                self._transition @ np.vstack([x, u]) + np.outer(model.offset, w[0]), [n]
            )
            rows.append(y)
        return np.vstack(rows)

    def _resting_state(self, u: Array, y: Array) -> Array:
        """The state that moves least under `u`, among those that give nearly `y`."""
        model, n = self._model, len(self._model.A)
        rows = np.vstack([model.A - np.eye(n), model.C])
        target = np.concatenate([np.zeros(n), y]) - self._transition[:, n:] @ u - model.offset
        size = np.sqrt(np.diag(model.state_covariance))
        scale = np.concatenate([size, np.linalg.norm(model.C * size, axis=1)])
        scale[scale == 0] = 1
        return size * np.linalg.lstsq(rows * size / scale[:, None], target / scale)[0]
