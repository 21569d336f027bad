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
    """The time-varying filter, as linear maps of the vector (1, x̂).

    The gain varies with time at first. Without process noise the steady gain of a stable plant is
    zero, and would never correct the first guess.

    Args:
        initial_error: The standard deviation of the first state's error, as a share of that in
            the model's `state_covariance`.
        start: The first state; by default that of a plant at rest.

    Attributes:
        rest: The map from (1, u, y) to the first vector, if the plant has stood there.
        transition: The steady filter: the map from (vector, u, y) to the next vector.
        start_gains: What the innovation adds to that at each of the first samples.
    """

    def __init__(self, model: StateSpace, initial_error: float, start: Array | None = None) -> None:
        self._model, (n, m), p = model, model.B.shape, len(model.C)
        self._system = np.block([[model.A, model.B], [model.C, model.D]])
        self._system = np.column_stack([model.offset, self._system])
        try:
            steady = steady_gain(model)
        except np.linalg.LinAlgError:
            raise SettingError(
                "The model has no stable Kalman filter. Every mode that does not decay must show "
                "in the outputs: (A, C) must be detectable."
            ) from None
        noise, error = floored_noise(model), initial_error**2 * model.state_covariance
        extras = []
        for _ in range(_TRANSIENT):
            gain, error = _riccati_step(model, error, noise)
            if np.abs(gain - steady).max() <= 1e-6 * np.abs(steady).max():
                break
            extras.append(np.vstack([np.zeros(p), gain - steady]))
        self.start_gains = np.reshape(extras, (-1, 1 + n, p))
        update = np.hstack([self._system[:n] - steady @ self._system[n:], steady])
        self.transition = np.vstack([np.eye(1, 1 + n + m + p), update])
        one = np.eye(1, 1 + m + p)
        self.rest = np.vstack(
            [one, self._resting_state() if start is None else start[:, None] * one]
        )

    def prediction_matrix(self, horizon: int) -> Array:
        """The next `horizon` outputs, as a linear map of the filter's vector and their inputs."""
        n, m = self._model.B.shape
        one, x, inputs = np.split(np.eye(1 + n + horizon * m), [1, 1 + n])
        rows = []
        for u in np.split(inputs, horizon):
            x, y = np.split(self._system @ np.vstack([one, x, u]), [n])
            rows.append(y)
        return np.vstack(rows)

    def _resting_state(self) -> Array:
        """The map from (1, u, y) to the state that moves least, of those that give nearly y."""
        model, n, p = self._model, len(self._model.A), len(self._model.C)
        rows = np.vstack([model.A - np.eye(n), model.C])
        driven = np.delete(self._system, np.s_[1 : 1 + n], axis=1)
        target = np.hstack([-driven, np.eye(n + p)[:, n:]])
        size = np.sqrt(np.diag(model.state_covariance))
        scale = np.concatenate([size, np.linalg.norm(model.C * size, axis=1)])[:, None]
        scale[scale == 0] = 1
        return size[:, None] * np.linalg.lstsq(rows * size / scale, target / scale)[0]
