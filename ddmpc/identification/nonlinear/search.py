"""The order, the dead times and the ridge that do best on held-out segments."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.identification.arx import ARX
from ddmpc.identification.frame import Frame
from ddmpc.identification.nonlinear.fit import Fit, Problem
from ddmpc.identification.nonlinear.network import Network
from ddmpc.identification.nonlinear.segments import Segments
from ddmpc.identification.nonlinear.start import (
    straight,
    straightened,
    with_another_state,
    with_units,
)
from ddmpc.identification.pbsid import PBSID
from ddmpc.identification.record import Record

WORTH = 0.9  # of the held-out error: the tanh units must win by more than chance does
_BETTER = 0.95  # likewise, for another state or dead time
_BLURRED = 1.5  # a linear fit this much behind the best may have the right order
# Over a segment, the first pole still leaves a quarter, and the second grows by a quarter.
_SLOW, _UNSTABLE = 0.99, 1.0015  # the second stays clear of what a controller calls unstable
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

    def score(self, whole: bool) -> float:
        """That error, or its mean with that on the `whole` log, which no first states can help."""
        if not whole or self.error == np.inf:
            return self.error
        return float(np.sqrt(self.error * max(self.error, self.fit.free_error)))


def best_network(data: Trajectory, longest_delay: int) -> tuple[Scored, Scored] | None:
    """The best network for this standardised log and its linear rival, unless that is as good.

    Linear fits are cheap, and say where to start. Nonlinearity blurs what they can tell, so the
    network is then tried with more states and other dead times, for as long as that helps.
    """
    apparent, tried = dead_times(data, longest_delay)
    log, p = Segments(data, max(tried[-1])), data.n_outputs
    reduction = cache(lambda k: _reduction(data, tried[k]))

    @cache
    def linear(order: int, k: int) -> Scored:
        model = reduction(k).model(min(order, reduction(k).max_order), False)
        found = _linear(log, straight(model.to_state_space()), tried[k])
        if order == 1 or found.error < (smaller := linear(order - 1, k)).error / _BETTER:
            return found
        return _linear(log, with_another_state(smaller.fit.network), tried[k])

    k = tried.index(apparent)
    if not (most := min(p + _MOST_STATES, reduction(k).max_order)):
        return None
    errors = np.array([linear(order, k).error for order in range(1, min(p + 3, most) + 1)])
    order = 1 + int(np.argmax(errors <= _BLURRED * errors.min()))
    k = _descend(lambda k: linear(order, k).error, k, len(tried))
    whole = linear(order, k).fit.poles.max() < _SLOW  # along an integrator any error adds up
    curved = cache(lambda order, k, seed=0: _curved(linear(order, k).fit, seed, whole))
    while order < most and _earns_a_state(curved(order + 1, k), curved(order, k), whole):
        order += 1
    # A linear fit may spend a state on a growing mode that mimics what it misses of the curve.
    while order > 1 and curved(order, k).error == np.inf:
        order -= 1
    if not curved(order, k).error < _BETTER * linear(order, k).error:
        return None
    k = _descend(lambda k: curved(order, k).score(whole), k, len(tried))
    best = min(curved(order, k), curved(order, k, 1), key=lambda each: each.score(whole))
    flat = linear_rival(best.fit)
    to_beat = WORTH * min(*errors, linear(order, k).error, flat.error)
    return (best, flat) if best.error < to_beat else None


def dead_times(data: Trajectory, longest: int) -> tuple[Delays, list[Delays]]:
    """Those that the log seems to have, and all that are worth trying, in rising order."""
    apparent = np.nan_to_num(np.fmin.reduce(estimate_dead_time(data), axis=0)).astype(int)
    shifted = {k: tuple(np.clip(apparent + k, 0, longest).tolist()) for k in range(-_LATE, 2)}
    return shifted[0], sorted(set(shifted.values()))


def linear_rival(fit: Fit) -> Scored:
    """The linear model of the same order and dead times, fitted on the same segments."""
    return _linear(fit.problem.log, straightened(fit), tuple(fit.problem.delays), fit.firsts)


def _earns_a_state(larger: Scored, smaller: Scored, whole: bool) -> bool:
    """A slow state may only soak up drift, by way of the segments' first states. So it must also
    help on the log in one piece."""
    if not larger.score(whole) < _BETTER * smaller.score(whole):
        return smaller.error == np.inf
    slow = [int(np.sum(each.fit.poles > _SLOW)) for each in (larger, smaller)]
    return slow[0] <= slow[1] or larger.fit.free_error < _BETTER * smaller.fit.free_error


def _descend(error: Callable[[int], float], start: int, count: int) -> int:
    """Go up from `start` for as long as that is clearly better, or else down."""
    for way in (1, -1):
        here = start
        while 0 <= here + way < count and error(here + way) < _BETTER * error(here):
            here += way
        if here != start:
            break
    return here


def _reduction(data: Trajectory, delays: Delays) -> PBSID:
    rows = np.concatenate([np.maximum(np.array(s)[:, None] - delays, s.start) for s in data.spans])
    shifted = data.with_samples(data.u[rows, np.arange(len(delays))], data.y, data.breaks)
    frame = Frame(SignalMatrix(shifted, _LAGS, _LAGS))
    return PBSID(Record(frame), ARX(frame, False), False)


def _linear(log: Segments, start: Network, delays: Delays, firsts: Array | None = None) -> Scored:
    firsts = np.zeros((log.y.shape[1], start.order)) if firsts is None else firsts
    errors = np.full(len(start.sensor), 0.1)
    fit = Fit(Problem(log, np.array(delays), start, np.ones(start.order), errors), None, firsts)
    fit = fit.with_best_firsts().refined(_LINEAR_RIDGE, 2 * _ITERATIONS)
    return Scored(fit.held_out_error(_LINEAR_RIDGE), _LINEAR_RIDGE, fit)


def _curved(linear: Fit, seed: int, whole: bool) -> Scored:
    """Let the ridge toward the linear model fall by decades, until that no longer helps."""
    start, steps, firsts = with_units(linear, seed)
    theta, errors, found = None, linear.error_std, list[Scored]()
    for ridge in _RIDGES:
        problem = Problem(linear.problem.log, linear.problem.delays, start, steps, errors)
        fit = Fit(problem, theta, firsts).refined(ridge, _ITERATIONS)
        theta, firsts, errors = fit.theta, fit.firsts, fit.error_std
        found.append(Scored(fit.held_out_error(ridge), ridge, fit))
        if len(found) > 2 and not found[-1].error < _BETTER * found[-2].error:
            break
    sound = [each for each in found if each.error < np.inf and each.fit.poles.max() < _UNSTABLE]
    return min(sound, key=lambda each: each.score(whole), default=found[0]._replace(error=np.inf))
