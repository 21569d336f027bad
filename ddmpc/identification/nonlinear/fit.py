"""The network with the least simulation error, by Levenberg and Marquardt's method."""

from __future__ import annotations

import copy
from dataclasses import astuple
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ddmpc.arguments import Array
from ddmpc.identification.nonlinear.network import Network
from ddmpc.identification.nonlinear.segments import Segments

_ATTEMPTS, _REFITTING = 6, 3
_CONVERGED = 0.01  # of the cost: a smaller fall is not worth another iteration
_LEAST_SLOPE, _LEVELS = 0.05, 25  # of an output's curve, which starts at 1; where that is checked
EXACT = 1e-4  # of an output's deviation: the least error that is told from none


class Problem:
    """Σ ‖weights·(y − ŷ)‖² + ridge·‖θ‖², where θ is the change from a `start`.

    Each segment has a first state of its own, whose prior is the log's spread of the state.

    Args:
        steps: How far each state usually moves in a sample, which is the unit of its parameters.
        errors: The error that each output is expected to keep.
    """

    def __init__(
        self, log: Segments, delays: np.ndarray, start: Network, steps: Array, errors: Array
    ) -> None:
        self.log, self.delays, self.u, self.steps = log, delays, log.inputs(delays), steps
        errors = np.maximum(errors, EXACT)
        self.level = float(np.exp(np.log(errors).mean()))
        self.weights = log.mask * self.level / errors
        parts = astuple(start)
        self._origin = np.concatenate(parts, axis=None)
        step, one = steps[:, None], np.ones(1)
        units = step, one, step, one, one
        each = zip(units, parts, strict=True)
        self.units = np.concatenate([np.broadcast_to(a, b.shape) for a, b in each], axis=None)
        ends = np.cumsum([part.size for part in parts]).tolist()
        self.places = [slice(end - part.size, end) for end, part in zip(ends, parts, strict=True)]
        self._shapes = [part.shape for part in parts]

    def network(self, theta: Array) -> Network:
        values = self._origin + self.units * theta
        each = zip(self.places, self._shapes, strict=True)
        return Network(*(values[place].reshape(shape) for place, shape in each))


class Fit:
    """One iterate: the parameters θ and the segments' first states, and the errors they leave."""

    def __init__(self, problem: Problem, theta: Array | None, firsts: Array) -> None:
        self.problem, self.firsts = problem, firsts
        self.theta: Array = 0 * problem.units if theta is None else theta
        self.network = network = problem.network(self.theta)
        with np.errstate(all="ignore"):
            self.states = network.run(firsts, problem.u)
            v = network.reading(self.states[1:])
            self.errors = problem.log.y - network.curve(v)[0]
            self._dips = _dips(network, v, problem.log.count)
            self._weighed = self.errors * problem.weights
            self._misfit = np.sum(self._weighed**2) + problem.level**2 * np.sum(firsts**2)
            self._misfit += np.sum(self._dips[:, -1] ** 2)

    @property
    def error_std(self) -> Array:
        """The root mean square of each output's error."""
        log = self.problem.log
        return np.sqrt(np.sum(self.errors**2 * log.mask, axis=(0, 1)) / log.count)

    @cached_property
    def z(self) -> Array:
        """The states and the delayed inputs of the log, one row a sample."""
        z = np.concatenate([self.states[:-1], self.problem.u], axis=-1)
        return z[self.problem.log.mask[..., 0] > 0]

    @cached_property
    def poles(self) -> Array:
        """The moduli of those of the mean slopes."""
        slopes = self.network.advance(self.z)[1].mean(axis=0)
        return np.abs(np.linalg.eigvals(slopes[:, : self.network.order]))

    @cached_property
    def free_error(self) -> float:
        """The weighed error's root mean square, if each segment starts where the last has led."""
        log, network, total = self.problem.log, self.network, 0.0
        x, following = self.firsts[0], -1
        for i, length in enumerate(log.mask.sum(axis=0)[:, 0].astype(int)):
            start = x if log.rows[0, i] == following else self.firsts[i]
            states = network.run(start, self.problem.u[:length, i])[1:]
            errors = log.y[:length, i] - network.curve(network.reading(states))[0]
            total += np.sum((errors * self.problem.weights[:length, i]) ** 2)
            x, following = states[-1], log.rows[0, i] + length
        return float(np.sqrt(total / log.count / log.y.shape[-1]))

    def with_best_firsts(self) -> Fit:
        """These parameters, with the first states that suit a linear model."""
        return Fit(self.problem, self.theta, self.firsts + self._linearised[3][..., -1])

    def refined(self, ridge: float, iterations: int) -> Fit:
        """The nearest minimum, or the way toward it."""
        fit, damping = self, 0.0
        for _ in range(iterations):
            grams, slopes, _, recovery = fit._linearised
            gram, slope = grams.sum(axis=0), slopes.sum(axis=0) - ridge * fit.theta
            cost = fit._cost(ridge)
            for _ in range(_ATTEMPTS):
                step = _solve(gram, slope, ridge + damping)
                if step @ slope < _CONVERGED * cost / 10 and not damping:
                    return fit
                trial = Fit(fit.problem, fit.theta + step, fit.firsts + recovery @ np.r_[-step, 1])
                if trial._cost(ridge) < cost:
                    break
                damping = 6 * damping or max(ridge, cost / 10)
            else:
                return fit
            fit, damping = trial, damping / 4
            if fit._cost(ridge) > (1 - _CONVERGED) * cost:
                break
        return fit

    def without(self, group: slice, ridge: float) -> Network:
        """The network that the other segments give."""
        problem = copy.copy(self.problem)
        problem.weights = problem.weights.copy()
        problem.weights[:, group] = 0
        return Fit(problem, self.theta, self.firsts).refined(ridge, _REFITTING).network

    def held_out_error(self, ridge: float) -> float:
        """The error on each group of a fit to the others, to first order."""
        grams, slopes, squares, _ = self._linearised
        gram, slope = grams.sum(axis=0), slopes.sum(axis=0) - ridge * self.theta
        here = _solve(gram, slope, ridge)  # the fit may not have converged
        others = zip(gram - grams, slope - slopes, strict=True)
        steps = np.array([_solve(*each, ridge) for each in others]) - here
        total = np.sum(squares + np.vecdot(steps, np.matvec(grams, steps) - 2 * slopes))
        own = np.maximum(self.error_std, EXACT)
        return float(np.exp(np.log(own).mean()) * np.sqrt(total / squares.sum()))

    def _cost(self, ridge: float) -> float:
        return float(self._misfit + ridge * self.theta @ self.theta)

    @cached_property
    def _linearised(self) -> tuple[Array, Array, Array, Array]:
        """JᵀJ, Jᵀe and eᵀe of each group, with the first states eliminated (a Schur complement).

        The last result turns (−step, 1) into the change of those that goes with a step of θ.
        """
        problem, n = self.problem, self.network.order
        (length, count, p), width = problem.log.y.shape, n + len(self.theta) + 1
        # Each segment's rows are its samples', and then those of its first state's prior.
        columns = np.zeros((count, length * p + n, width))
        self._jacobian(columns[:, :-n].reshape(count, length, p, width).swapaxes(0, 1))
        columns[:, -n:, :n] = problem.level * np.eye(n)
        columns[:, -n:, -1] = -problem.level * self.firsts
        grams = np.empty((len(problem.log.groups), width - n, width - n))
        recovery = np.empty((count, n, width - n))
        for gram, group in zip(grams, problem.log.groups, strict=True):  # each fits in the cache
            on_firsts, rest = columns[group, :, :n], columns[group, :, n:]
            recovery[group] = np.linalg.solve(on_firsts.mT @ on_firsts, on_firsts.mT @ rest)
            explained = on_firsts @ recovery[group]
            rows = np.subtract(rest, explained, out=explained).reshape(-1, width - n)
            np.matmul(rows.T, rows, out=gram)
        units, last = problem.units, slice(-self._dips.shape[1], None)
        grams[:, last, last] += self._dips.T @ self._dips / len(grams)
        grams[:, :-1, :-1] *= np.outer(units, units)
        return (
            grams[:, :-1, :-1],
            grams[:, :-1, -1] * units,
            grams[:, -1, -1],
            recovery * np.r_[units, 1],
        )

    def _jacobian(self, columns: Array) -> None:
        """Write the weighed derivatives of ŷ by the first state and the parameters, and then the
        errors, into `columns`: zeros, shaped (time, segment, output, .)."""
        network, problem, n = self.network, self.problem, self.network.order
        linear, inner, outer, sensor, curves = (
            slice(n + s.start, n + s.stop) for s in problem.places
        )
        z = np.concatenate([self.states[:-1], problem.u], axis=-1)
        h, transitions = network.hidden(z), network.advance(z)[1][..., :n].copy()
        z, shape = np.concatenate([z, np.ones_like(z[..., :1])], axis=-1), z.shape[:2]
        pushes = np.zeros((*shape, n, outer.stop))
        pushes[0, ..., :n] = transitions[0]
        _own_rows(pushes[..., linear], z[..., None, :])
        _own_rows(pushes[..., outer], h[..., None, :])
        through = np.einsum("...h,...k->...hk", 1 - h * h, z).reshape(*shape, 1, -1)
        np.multiply(through, network.outer.repeat(z.shape[-1], axis=1), out=pushes[..., inner])
        for last, now, transition in zip(pushes, pushes[1:], transitions[1:], strict=False):
            now += transition @ last

        x, (a, b, c), weights = self.states[1:], network.curves, problem.weights[..., None]
        v = network.reading(x)
        slopes, h = network.curve(v)[1][..., None] * weights, np.tanh(v[..., None] * b + c)
        np.matmul(slopes * network.sensor[:, :-1], pushes, out=columns[..., : outer.stop])
        x = np.concatenate([x, z[..., -1:]], axis=-1)
        _own_rows(columns[..., sensor], slopes * x[..., None, :])
        terms = h, a * (1 - h * h) * v[..., None], a * (1 - h * h)
        for block, term in zip(np.split(columns[..., curves], 3, axis=-1), terms, strict=True):
            _own_rows(block, weights * term)
        columns[..., -1] = self._weighed


def _dips(network: Network, v: Array, count: float) -> Array:
    """Rows of (derivatives by the curves, error) where an output's curve is flat or turns back.

    Such a curve fits a saturation well, but a filter cannot tell on which side of the turn it is.
    """
    (a, b, c), levels = network.curves, np.linspace(v.min(axis=(0, 1)), v.max(axis=(0, 1)), _LEVELS)
    h = np.tanh(levels[..., None] * b + c)
    bell, short = 1 - h * h, np.maximum(_LEAST_SLOPE - network.curve(levels)[1], 0)
    on_c = -2 * a * b * h * bell
    terms = np.stack([b * bell, a * bell + on_c * levels[..., None], on_c], axis=2)
    own = terms[:, :, :, None] * np.eye(len(a))[:, None, :, None]
    rows = np.column_stack([own.reshape(short.size, network.curves.size), short.ravel()])
    return np.sqrt(count / _LEVELS) * rows[~(short.ravel() <= 0)]


def _own_rows(block: Array, values: Array) -> None:
    """Fill the derivative of a vector by a matrix, each of whose rows acts on its own entry."""
    rows, width = block.shape[-2], values.shape[-1]
    for i in range(rows):
        block[..., i, i * width : (i + 1) * width] = values[..., i % values.shape[-2], :]


def _solve(gram: Array, right: Array, ridge: float) -> Array:
    matrix = gram.copy()
    matrix.flat[:: len(gram) + 1] += ridge + 1e-13 * np.trace(gram)
    return lapack.dposv(matrix.T, right, lower=True, overwrite_a=True)[1]
