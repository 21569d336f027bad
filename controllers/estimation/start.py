"""A start without history, when the log has no noise.

A window that is made up, as if the plant had been at rest, is seldom one that the plant can
produce. A predictor that has seen noise shrugs that off. One that has not may answer with anything.
"""

from dataclasses import replace

import numpy as np

from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.noise_floor import scaled_windows, with_noise_floor

_EXACT = 1e-4  # a combination that varies less than this, of its entries' deviations, is a law


def with_consistent_start(dynamics: Dynamics) -> Dynamics:
    """`dynamics`, with a made-up past that obeys the log's exact laws, if it has any.

    The first window is the nearest one that does. A Kalman filter then revises the made-up part
    with each real sample, until none is left. A model that is given a noise floor needs neither.
    """
    if (floored := with_noise_floor(dynamics)) is not dynamics:
        return floored
    n, past, p = dynamics.n_state, dynamics.past, dynamics.n_outputs
    windows, scale = scaled_windows(dynamics)
    if len(windows) < n:
        return dynamics
    mean = windows.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(windows.T))
    laws = axes[:, variances < _EXACT**2].T
    if not len(laws):
        return dynamics
    made_up = np.eye(n - 1)[:, :-p]  # all but the newest outputs
    inverse = made_up @ np.linalg.pinv(laws @ made_up, _EXACT)
    rest = dynamics.rest.copy()
    broken = laws @ (rest[1:] / scale[:, None] - np.outer(mean, rest[0]))
    rest[1:] -= scale[:, None] * inverse @ broken

    # The columns of `unknown` span what is still open of the state, with unit variance each.
    unknown = np.vstack(
        [np.zeros(n - 1 - p), scale[:, None] * (made_up - inverse @ laws @ made_up)]
    )
    no_input, size, gains = np.zeros((dynamics.n_inputs, n - 1 - p)), dynamics.output_scale, []
    for _ in range(past):
        y = dynamics.limited[:p] @ dynamics.holding(unknown, no_input)
        unknown = dynamics.transition @ np.vstack([unknown, no_input, y])
        y /= size[:, None]
        gain = unknown @ y.T @ np.linalg.inv(y @ y.T + _EXACT**2 * np.eye(p))
        unknown -= gain @ y
        gain[-p:] = 0  # the transition already takes the measurement in
        gains.append(gain / size)
    return replace(dynamics, rest=rest, start_gains=np.array(gains))
