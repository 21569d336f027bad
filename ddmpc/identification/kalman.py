"""The stationary Kalman filter of a state-space model."""

import numpy as np
import scipy.linalg

from ddmpc.arguments import Array
from ddmpc.identification.state_space import StateSpace

_FLOOR = 1e-12  # the least noise variance, relative to that of the signal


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
    both = np.vstack([model.A, model.C])
    joint = both @ (error * np.outer(states, states)) @ both.T + noise
    return np.linalg.solve(joint[n:, n:], joint[n:, :n]).T.astype(float)


def floored_noise(model: StateSpace) -> Array:
    """The model's noise with a trace added, so that there is a stable filter even with none."""
    states = model.state_covariance
    signal = np.concatenate([np.diag(states), np.vecdot(model.C @ states, model.C)])
    floor = _FLOOR * np.maximum(signal, np.diag(model.noise))
    return model.noise + np.diag(np.where(floor > 0, floor, _FLOOR))
