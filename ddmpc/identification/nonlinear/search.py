"""The order, the dead times and the ridge that do best on held-out segments."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.identification.arx import ARX
from ddmpc.identification.frame import Frame
from ddmpc.identification.nonlinear.fit import Fit, Problem
from ddmpc.identification.nonlinear.segments import Segments
from ddmpc.identification.nonlinear.start import straight, with_units
from ddmpc.identification.pbsid import PBSID
from ddmpc.identification.record import Record

WORTH = 0.9  # of the held-out error: the tanh units must win by more than chance does
_BETTER = 0.95  # likewise, for another state or dead time
_RIDGES = (3 * 10.0 ** -np.arange(7)).tolist()
_LINEAR_RIDGE = 1e-2  # only fixes the coordinates of the state
_ITERATIONS = 8  # for each ridge, since the next goes on from there
_LATE = 3  # samples by which an apparent dead time may exceed the true one
_LAGS, _MOST_STATES = 10, 6  # of the regression that a linear fit starts from; beyond one an output

Delays = tuple[int, ...]


class Scored(NamedTuple):
    """A fit, with its error on held-out segments."""

    error: float
    ridge: float
    fit: Fit


def best_network(data: Trajectory, longest_delay: int) -> Scored | None:
    """The best network for this standardised log, unless a linear model does about as well.

    Linear fits are cheap, and say where to start. Nonlinearity blurs what they can tell, so the
    network is then tried with other orders and dead times, for as long as that helps.
    """
    apparent = np.nan_to_num(np.fmin.reduce(estimate_dead_time(data), axis=0)).astype(int)
    apparent = apparent.clip(max=longest_delay)
    log, p = Segments(data, int(apparent.max()) + 1), data.n_outputs

    def delays(shorter: int) -> Delays:
        return tuple((apparent - shorter).clip(0, longest_delay).tolist())

    reduction = cache(lambda delays: _reduction(data, delays))
    linear = cache(lambda order, delays: _linear(log, reduction(delays), order, delays))
    curved = cache(lambda order, delays, seed: _curved(linear(order, delays).fit, seed))
    orders = range(1, min(p + _MOST_STATES, reduction(delays(0)).max_order) + 1)
    shifts = range(-1, _LATE + 1)
    if not orders:
        return None
    first = [linear(order, delays(0)).error for order in orders[: p + 3]]
    order = 1 + int(np.argmax(_BETTER * np.array(first) <= min(first)))
    shift = _descend(lambda k: linear(order, delays(k)).error, 0, shifts)
    to_beat = WORTH * min(*first, linear(order, delays(shift)).error)
    if WORTH * curved(order, delays(shift), 0).error > to_beat * _BETTER:
        order += order + 1 in orders  # one more try, before the plant is taken to be linear
        if WORTH * curved(order, delays(shift), 0).error > to_beat * _BETTER:
            return None
    order = _descend(lambda n: curved(n, delays(shift), 0).error, order, orders)
    shift = _descend(lambda k: curved(order, delays(k), 0).error, shift, shifts)
    best = min((curved(order, delays(shift), seed) for seed in (0, 1)), key=lambda s: s.error)
    return best if best.error < min(to_beat, WORTH * linear(order, delays(shift)).error) else None


def _descend(error: Callable[[int], float], start: int, allowed: range) -> int:
    """Go up from `start` for as long as that is clearly better, or else down."""
    for way in (1, -1):
        here = start
        while here + way in allowed and error(here + way) < _BETTER * error(here):
            here += way
        if here != start:
            break
    return here


def _reduction(data: Trajectory, delays: Delays) -> PBSID:
    rows = np.concatenate([np.maximum(np.array(s)[:, None] - delays, s.start) for s in data.spans])
    shifted = data.with_samples(data.u[rows, np.arange(len(delays))], data.y, data.breaks)
    frame = Frame(SignalMatrix(shifted, _LAGS, _LAGS))
    return PBSID(Record(frame), ARX(frame, False), False)


def _linear(log: Segments, reduction: PBSID, order: int, delays: Delays) -> Scored:
    start = straight(reduction.model(min(order, reduction.max_order), False).to_state_space())
    firsts = np.zeros((log.y.shape[1], start.order))
    errors = np.full(len(start.sensor), 0.1)
    fit = Fit(Problem(log, np.array(delays), start, np.ones(start.order), errors), None, firsts)
    fit = fit.refined(_LINEAR_RIDGE, 2 * _ITERATIONS)
    return Scored(fit.held_out_error(_LINEAR_RIDGE), _LINEAR_RIDGE, fit)


def _curved(linear: Fit, seed: int) -> Scored:
    """Let the ridge toward the linear model fall by decades, until that no longer helps."""
    start, steps, firsts = with_units(linear, seed)
    theta, errors, found = None, linear.error_std, list[Scored]()
    for ridge in _RIDGES:
        problem = Problem(linear.problem.log, linear.problem.delays, start, steps, errors)
        fit = Fit(problem, theta, firsts).refined(ridge, _ITERATIONS)
        theta, firsts, errors = fit.theta, fit.firsts, fit.error_std
        found.append(Scored(fit.held_out_error(ridge), ridge, fit))
        if len(found) > 2 and found[-1].error > _BETTER * found[-2].error:
            break
    return min(found, key=lambda each: each.error)
