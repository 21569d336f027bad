"""The state-space model that the estimator runs on."""

import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.model.noise_floor import lacking_variance
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.data.excitation import busiest_stretch
from ddmpc.errors import collect_warnings
from ddmpc.identification.arx import ARX
from ddmpc.identification.frame import Frame
from ddmpc.identification.kalman import floored_noise, steady_gain
from ddmpc.identification.pbsid import PBSID
from ddmpc.identification.prediction_error import PredictionErrorFit
from ddmpc.identification.record import Record, accumulate, observability
from ddmpc.identification.state_space import StateSpace
from ddmpc.predictors.causal.feedthrough import has_feedthrough
from ddmpc.predictors.causal.selection import candidates

_ROWS = 5000  # fix a model of low order to a hundredth of the noise; more only take longer
_LATE = 3  # samples by which an apparent dead time may exceed the true one
_EXACT = 1e-4  # a combination that varies less than this, of its entries' deviations, is a law

_fitted: dict[tuple[int, int], "FilterModel"] = {}  # by log and past, while that log lives


class FilterModel(NamedTuple):
    """A model that pairs u_k with y_k+1, and how it ties to the state that the plan starts from.

    Attributes:
        rest: The map from (1, u, y) to x, for a plant that has stood there.
        first_covariance: The error of that guess.
        to_window: The change of the predictor's window that goes with a change of x. It has no rows
            if the plan starts from x itself.
        least_noise: What the filter adds to the noise of exact sensors, so as not to lean on their
            last digits.
    """

    model: StateSpace
    rest: Array
    first_covariance: Array
    to_window: Array
    least_noise: Array


def filter_model(dynamics: Dynamics, filtered: bool) -> FilterModel:
    """The controller's own model; or one fitted to its log, if its window is to be `filtered`."""
    if (own := dynamics.state_space) is not None:
        return _with_start(own, dynamics)._replace(rest=dynamics.rest[1:])
    if not filtered:
        return _raw_window(dynamics)
    key = id(dynamics.data), dynamics.past
    if key not in _fitted:
        _fitted[key] = _fit(dynamics)
        weakref.finalize(dynamics.data, _fitted.pop, key, None)
    return _fitted[key]


def _with_start(model: StateSpace, dynamics: Dynamics) -> FilterModel:
    model = replace(model, noise=floored_noise(model))
    first = dynamics.first_error**2 * model.state_covariance
    return FilterModel(
        model, model.resting_state(), first, np.zeros((0, len(first))), 0 * dynamics.noise_std
    )


def _fit(dynamics: Dynamics) -> FilterModel:
    """The best of the prediction-error fits, and the regression of the log's windows on its state.

    Where a high-order regression beats those, as on exact logs and many channels, it is reduced by
    least squares. A long dead time is taken out first, as it would use up all the states.
    """
    assert dynamics.data is not None
    data, weights, past = dynamics.data, dynamics.weights, dynamics.past
    if weights is None:
        data = busiest_stretch(data, max(_ROWS, 20 * dynamics.n_state))
    delays = np.zeros(dynamics.n_inputs, int)
    if past > _LATE:
        delays = np.nan_to_num(np.fmin.reduce(estimate_dead_time(data), axis=0)).astype(int)
        delays = np.clip(delays - _LATE, 0, past - 1)
    u = np.column_stack([_delayed(data, channel, d) for channel, d in enumerate(delays)])
    length = min(past + dynamics.horizon, 2 * past + 4) - delays.min()
    lags = max(past - delays.min(), length // 2)
    log = data.with_samples(u, data.y, data.breaks)
    frame = Frame(SignalMatrix(log, lags, max(length - lags, 1), weights=weights))
    with collect_warnings():  # the predictor's fit has spoken of this log
        feedthrough = has_feedthrough(frame)
    models = candidates(frame, feedthrough)[0]
    best = min(models, key=lambda m: m.deviance + np.log(len(data)) * m.freedom)  # Schwarz
    if isinstance(best, PredictionErrorFit):
        scaled = best.to_state_space()
    else:
        assert isinstance(best, ARX)
        scaled = PBSID(Record(frame), best, feedthrough).unrefined()
    noise = scaled.noise + np.diag(np.r_[np.zeros(len(scaled.A)), frame.floor**2])
    model = _paired(frame.raw_model(replace(scaled, noise=noise)), delays, dynamics)
    ends, windows, scale = replace(dynamics, data=data).logged_windows()
    size = np.sqrt(np.diag(model.state_covariance)) + 1e-300
    least = np.sqrt(lacking_variance(dynamics)) / 4
    floor = np.diag(np.r_[0 * size, least**2])
    states = _states(replace(model, noise=model.noise + floor), data)[ends] / size
    slopes = np.linalg.lstsq(states - states.mean(axis=0), windows - windows.mean(axis=0), 1e-7)[0]
    to_window = scale[:, None] * slopes.T / size
    return _with_start(model, dynamics)._replace(to_window=to_window, least_noise=least)


def _delayed(data: Trajectory, channel: int, delay: int) -> Array:
    rows = [np.maximum(np.array(span) - delay, span.start) for span in data.spans]
    return data.u[np.concatenate(rows), channel]


def _paired(model: StateSpace, delays: NDArray[np.intp], dynamics: Dynamics) -> StateSpace:
    """The model behind these dead times, with the state as it is known before u_k is chosen.

    That is x_k+1 − B·u_k, followed by the inputs in transit, less their means.
    """
    (n, m), p, mean = model.B.shape, len(model.C), dynamics.scales.input_mean
    one, x, transit, u = np.split(np.eye(1 + n + delays.sum() + m), [1, 1 + n, -m])
    lines = np.split(transit, np.cumsum(delays)[:-1])
    lines = [np.vstack([u[[i]] - mean[i] * one, line]) for i, line in enumerate(lines)]
    acting = np.array([line[-1] for line in lines]) + mean[:, None] * one
    following = x + model.B @ (acting - mean[:, None] * one)
    x = model.system[:n] @ np.vstack([one, following, mean[:, None] * one])
    y = model.system[n:] @ np.vstack([one, following, acting])
    system, size = np.vstack([x, *(line[:-1] for line in lines), y]), n + len(transit)
    offset, state, drive = np.hsplit(system, [1, 1 + size])
    shocks = np.delete(np.eye(size + p), np.s_[n:size], axis=1)
    usual = block_diag(model.state_covariance, np.diag(dynamics.input_scale.repeat(delays) ** 2))
    parts = state[:size], drive[:size], state[size:], drive[size:], offset[:, 0]
    return StateSpace(*parts, shocks @ model.noise @ shocks.T, usual)


def _states(model: StateSpace, data: Trajectory) -> Array:
    """The filter's state after each row of the log, from the best start for each experiment."""
    n, size = len(model.A), np.sqrt(np.diag(floored_noise(model)))[len(model.A) :, None]
    gain = steady_gain(model)
    update = model.system[:n] - gain @ model.system[n:]
    transition, states = update[:, 1 : 1 + n], np.zeros((len(data), n))
    for span in data.spans:
        u, y, x = data.u[span][:-1], data.y[span][1:], states[span.start : span.stop]
        x[1:] = accumulate(update[:, 0] + u @ update[:, 1 + n :].T + y @ gain.T, transition.T)
        if len(u):
            errors = (y - model.offset[n:] - x[:-1] @ model.C.T - u @ model.D.T)[: 100 + n]
            seen = observability(model.C / size, transition, len(errors)).reshape(-1, n)
            start = np.linalg.lstsq(seen, (errors / size.T).ravel(), 1e-8)[0]
            x += observability(start[None].astype(float), transition.T, len(x))[:, 0]
    return states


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
    return FilterModel(model, rest, unknown @ unknown.T, np.zeros((0, n)), 0 * std)
