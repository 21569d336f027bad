"""The state-space model that the estimator runs on, and the dynamics that go with its state."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.model.causality import causal
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.model.filtered import filtered_dynamics
from ddmpc.controllers.model.noise_floor import lacking_variance, with_noise_floor
from ddmpc.controllers.model.window import outputs_of
from ddmpc.identification.kalman import floored_noise
from ddmpc.identification.state_space import StateSpace

_EXACT = 1e-4  # a combination that varies less than this, of its entries' deviations, is a law


class FilterModel(NamedTuple):
    """A model that pairs u_k with y_k+1, and whose state x is the end of the plan's state.

    Attributes:
        dynamics: What the plan predicts with.
        rest: The map from (1, u, y) to x, for a plant that has stood there.
        first_covariance: The error of that guess.
        least_noise: What the filter adds to the noise of exact sensors, so as not to lean on their
            last digits.
    """

    dynamics: Dynamics
    model: StateSpace
    rest: Array
    first_covariance: Array
    least_noise: Array


def filter_model(dynamics: Dynamics, filtered: bool) -> FilterModel:
    """The controller's own model; or for a window, the log's fit if that is to be `filtered`."""
    least = 0 * dynamics.noise_std
    if dynamics.state_space is None:
        if dynamics.model is not None:
            dynamics = replace(dynamics, **outputs_of(causal(dynamics.model)))
        if not filtered:
            return _raw_window(dynamics if dynamics.model is None else with_noise_floor(dynamics))
        dynamics, least = filtered_dynamics(dynamics), np.sqrt(lacking_variance(dynamics)) / 4
    assert dynamics.state_space is not None
    model = replace(dynamics.state_space, noise=floored_noise(dynamics.state_space))
    first = dynamics.first_error**2 * model.state_covariance
    return FilterModel(dynamics, model, dynamics.rest[-len(first) :], first, least)


def _raw_window(dynamics: Dynamics) -> FilterModel:
    """The one-step predictor, whose state is the window of readings as they are.

    A first window that is made up is seldom one that the plant can produce. A predictor that has
    seen no noise may answer it with anything. So it is moved to the nearest that obeys the log's
    exact laws, if there are any, and the filter revises it with each real sample.
    """
    n, m, p = dynamics.n_state - 1, dynamics.n_inputs, dynamics.n_outputs
    state, u = np.split(np.eye(1 + n + m), [1 + n])
    y = dynamics.limited[:p] @ dynamics.holding(state, u)
    offset, free, drive = np.hsplit(
        np.vstack([dynamics.transition[1:] @ np.vstack([state, u, y]), y]), [1, 1 + n]
    )
    std = np.maximum(dynamics.error_std[0], 1e-6 * dynamics.output_scale)
    shocks = np.vstack([dynamics.transition[1:, -p:], np.eye(p)]) * std
    _, windows, scale = dynamics.logged_windows()
    parts = free[:n], drive[:n], free[n:], drive[n:], offset[:, 0]
    model = StateSpace(*parts, shocks @ shocks.T, np.diag(scale**2))
    variances, axes = np.linalg.eigh(np.cov(windows.T))
    laws = axes[:, (variances < _EXACT**2) & (len(windows) > n)].T
    made_up = np.eye(n)[:, :-p] * bool(len(laws))  # all but the newest outputs
    inverse = scale[:, None] * made_up @ np.linalg.pinv(laws @ made_up, _EXACT)
    broken = dynamics.rest[1:] / scale[:, None] - np.outer(windows.mean(axis=0), dynamics.rest[0])
    unknown = scale[:, None] * made_up - inverse @ laws @ made_up
    rest = dynamics.rest[1:] - inverse @ laws @ broken
    return FilterModel(dynamics, model, rest, unknown @ unknown.T, 0 * std)
