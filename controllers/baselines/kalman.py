"""State-space models, and the Kalman filter that is their memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.errors import SettingError

_FLOOR = 1e-12  # the least noise variance, relative to that of the signal
_TRANSIENT = 500  # steps after which the gain is taken to be steady


@dataclass(frozen=True)
class StateSpace:
    """(x_k+1, y_k+1) = [A B; C D]·(x_k, u_k) + offset + white noise of covariance `noise`.

    As in all baselines an input is paired with the *next* output, so the filter's estimate of
    x_k+1 has already seen y_k+1.

    Attributes:
        spread: The covariance of a state about which nothing is known.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    offset: Array
    noise: Array
    spread: Array

    def steady_gain(self) -> Array:
        """The stationary Kalman gain. It raises `LinAlgError` if there is no stabilising one."""
        A, C, noise, n = self.A, self.C, self.floored_noise(), len(self.A)
        # scipy's tolerances are absolute, so give it unit variances.
        size = np.sqrt(np.diag(noise))
        states, outputs, unit = size[:n], size[n:], noise / np.outer(size, size)
        a, c = A * states / states[:, None], C * states / outputs[:, None]
        try:
            error = scipy.linalg.solve_discrete_are(
                a.T, c.T, unit[:n, :n], unit[n:, n:], s=unit[:n, n:]
            )
        except ValueError as cause:
            raise np.linalg.LinAlgError(cause) from None
        return self.step(error * np.outer(states, states), noise)[0]

    def floored_noise(self) -> Array:
        """`noise` with a trace added, so that there is a stable filter even with none."""
        signal = np.concatenate([np.diag(self.spread), np.vecdot(self.C @ self.spread, self.C)])
        floor = _FLOOR * np.maximum(signal, np.diag(self.noise))
        return self.noise + np.diag(np.where(floor > 0, floor, _FLOOR))

    def step(self, error: Array, noise: Array) -> tuple[Array, Array]:
        """The gain for a state error of this covariance, and the covariance one sample later."""
        n, both = len(self.A), np.vstack([self.A, self.C])
        joint = both @ error @ both.T + noise
        gain = np.linalg.solve(joint[n:, n:], joint[n:, :n]).T
        left = np.hstack([np.eye(n), -gain])
        return gain.astype(float), left @ joint @ left.T


class KalmanMemory:
    """The state is (1, the samples seen, x̂).

    The gain varies with time at first. Without process noise the steady gain of a stable plant is
    zero, and would never correct the first guess.

    Args:
        doubt: The error of the first state, as a share of a state's usual size.
        start: The first state; by default that of a plant at rest.
    """

    def __init__(self, model: StateSpace, doubt: float, start: Array | None = None) -> None:
        self._model, self._start = model, start
        self._transition = np.block([[model.A, model.B], [model.C, model.D]])
        try:
            steady = model.steady_gain()
        except np.linalg.LinAlgError:
            raise SettingError(
                "The model has no stable Kalman filter. Every mode that does not decay must show "
                "in the outputs: (A, C) must be detectable."
            ) from None
        noise, error = model.floored_noise(), doubt**2 * model.spread
        self._gains = []
        for _ in range(_TRANSIENT):
            gain, error = model.step(error, noise)
            if np.abs(gain - steady).max() <= 1e-6 * np.abs(steady).max():
                break
            self._gains.append(gain)
        self._gains.append(steady)

    @property
    def size(self) -> int:
        return 2 + len(self._model.A)

    def at_rest(self, u: Array, y: Array) -> Array:
        x = self._resting_state(u, y) if self._start is None else self._start
        return np.concatenate([[1.0, 0.0], x])

    def advance(self, state: Array, u: Array, y: Array) -> Array:
        seen, n = int(state[1]), len(state) - 2
        expected = self._transition @ np.concatenate([state[2:], u]) + self._model.offset
        x = expected[:n] + self._gains[seen] @ (y - expected[n:])
        return np.concatenate([[1.0, min(seen + 1, len(self._gains) - 1)], x])

    def dynamics(self, horizon: int, **description: Any) -> Dynamics:
        """The model's predictions from this memory; `description` has the remaining fields."""
        model, (n, m) = self._model, self._model.B.shape
        w = np.eye(self.size + horizon * m)
        x, rows = w[2 : self.size], []
        for u in np.split(w[self.size :], horizon):
            x, y = np.split(
                self._transition @ np.vstack([x, u]) + np.outer(model.offset, w[0]), [n]
            )
            rows.append(y)
        outputs = np.vstack(rows)
        return Dynamics(
            horizon=horizon, memory=self, tracked=outputs, limited=outputs, **description
        )

    def _resting_state(self, u: Array, y: Array) -> Array:
        """The state that moves least under `u`, among those that give nearly `y`."""
        model, n = self._model, len(self._model.A)
        rows = np.vstack([model.A - np.eye(n), model.C])
        target = np.concatenate([np.zeros(n), y]) - self._transition[:, n:] @ u - model.offset
        size = np.sqrt(np.diag(model.spread))
        scale = np.concatenate([size, np.linalg.norm(model.C * size, axis=1)])
        scale[scale == 0] = 1
        return size * np.linalg.lstsq(rows * size / scale[:, None], target / scale)[0]
