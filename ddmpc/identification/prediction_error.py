"""The prediction-error method: a state-space model that minimises its one-step errors."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ddmpc.arguments import Array
from ddmpc.identification.frame import deviance
from ddmpc.identification.one_step import Filter, Tried, tried_on_folds
from ddmpc.identification.record import Record, accumulate, observability
from ddmpc.identification.state_space import StateSpace
from ddmpc.linalg import probes, psd_root

_ITERATIONS, _ATTEMPTS = 12, 6
_CONVERGED = 0.5  # a fall in deviance that is not worth another iteration


class PredictionErrorFit:
    """One iterate of the fit: the parameters Θ, and the innovations e that they leave on a log.

        (x_k+1, ŷ_k) = Θ·(x_k, 1, u_k, e_k),    e = y − ŷ,    Θ = [A a B K; C c D 0]

    Only the `free` entries of Θ are parameters. With no gain K from e to x it is an output-error
    model, and with one an innovations model. Each experiment has its own initial state.
    """

    def __init__(self, record: Record, system: Array, free: NDArray[np.bool_]) -> None:
        self._record, self.system, self._free = record, system, free
        self._outputs = outputs = record.frame.window.n_outputs
        self._order = order = len(system) - outputs
        self.parameters = system[free]
        self.freedom = float(free.sum() - order * (order + 1))  # less the choice of x's coordinates
        self._transition, drive = np.hsplit(self._as_filter(system)[:order], [order])
        output, direct = np.hsplit(system[order:], [order])
        self._seen = observability(output, self._transition, record.longest)
        samples, weights = record.samples, record.root_weights
        self._states = np.zeros((len(samples), order))
        targets = samples[:, -outputs:] - samples @ direct.T
        for part in record.parts:
            states = self._states[part]
            states[1:] = accumulate(samples[part][:-1] @ drive.T, self._transition.T)
            seen = (self._seen[: len(states)] * weights[part, None]).reshape(-1, order)
            start = _regress(seen, ((targets[part] - states @ output.T) * weights[part]).ravel())
            states += observability(start[None], self._transition.T, len(states))[:, 0]
        self._errors = targets - self._states @ output.T
        self.noise_root = record.frame.noise_root(self._errors * weights, record.count)
        self._cost = deviance(self.noise_root, record.count)

    @cached_property
    def deviance(self) -> float:
        record, count = self._record, self._record.frame.matrix.effective_columns
        errors = (self._errors * record.root_weights)[record.ends]
        return deviance(record.frame.noise_root(errors, count), count)

    def to_state_space(self) -> StateSpace:
        """The model in innovation form, in the standardised units of the record."""
        n, p = self._order, self._outputs
        state, offset, drive, gain = np.hsplit(self.system, [n, n + 1, self.system.shape[1] - p])
        shocks = np.vstack([gain[:n], np.eye(p)]) @ self.noise_root
        root = self._state_distribution[1]
        return StateSpace(
            state[:n],
            drive[:n],
            state[n:],
            drive[n:],
            offset[:, 0],
            shocks @ shocks.T,
            root.T @ root,
        )

    def moved_to(self, system: Array) -> PredictionErrorFit:
        """This model with its free entries taken from `system`, unless that filter is unstable."""
        system = system * self._free
        if not self._record.can_run(self._as_filter(system)[: self._order, : self._order]):
            return self
        return PredictionErrorFit(self._record, system, self._free)

    def refined(self, hopeless: float) -> PredictionErrorFit:
        """The nearest minimum, by damped Gauss–Newton. Gives up on a deviance above `hopeless`."""
        model = self
        for _ in range(_ITERATIONS):
            jacobian, errors = model._linearised
            curvature, slope = jacobian.T @ jacobian, jacobian.T @ errors
            for attempt in range(_ATTEMPTS):
                step = _solve(curvature, slope, 10.0**attempt) / 2**attempt
                promise = step @ slope
                if promise < _CONVERGED or (
                    attempt == 0 and model.deviance - 3 * promise > hopeless
                ):
                    return model
                system = model.system.copy()
                system[self._free] += step * model._units
                trial = model.moved_to(system)
                if trial._cost < model._cost:
                    break
            if trial._cost > model._cost - _CONVERGED:
                return trial if trial._cost < model._cost else model
            model = trial
        return model

    def filter(self, parameters: Array) -> Filter:
        """The predictor with these parameters."""
        system = np.zeros(self.system.shape)
        system[self._free] = parameters
        on_state, on_sample = np.hsplit(self._as_filter(system), [self._order])
        return Filter(on_state, on_sample[None])

    def deviations(self, limit: int) -> Array:
        jacobian = self._linearised[0]
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
        # Directions that the data say nothing about only change the coordinates of the state.
        kept = values > max(0.01, 1e-14 * values.sum())
        root = vectors[:, kept] * np.sqrt(values[kept]) / (values[kept] + 1)
        return probes(root.shape[1], limit) @ root.T * self._units

    @property
    def residuals(self) -> Array:
        """The one-step error in each row of the record, times the root of its weight."""
        return self._errors * self._record.root_weights

    def tried(self) -> Tried:
        """Laid out like `residuals`."""
        jacobian, errors = self._linearised
        held, leverage, misfit = tried_on_folds(jacobian, errors[:, None], np.ones((1, 1)))
        shape = self._errors.shape
        leverage = np.broadcast_to(leverage.reshape(shape).mean(axis=1, keepdims=True), shape)
        return Tried(held.reshape(shape) @ self.noise_root.T, leverage, misfit)

    def _as_filter(self, system: Array) -> Array:
        """Θ as a map of (x, 1, u, y), whose transition matrix is A − KC."""
        order, result = self._order, system.copy()
        result[..., :order, :] -= system[..., :order, -self._outputs :] @ system[..., order:, :]
        return result

    @cached_property
    def _units(self) -> Array:
        """The change of each parameter that moves the state about as much as 1 in A does."""
        units = np.ones(self.system.shape)
        units[:, -self._outputs :] /= np.linalg.norm(self.noise_root, axis=1)
        return units[self._free]

    @cached_property
    def _state_distribution(self) -> tuple[Array, Array]:
        """The mean of the state over the log, and a root of its covariance."""
        weights = self._record.root_weights
        mean = weights[:, 0] ** 2 @ self._states / self._record.count
        centred = (self._states - mean) * weights
        return mean, psd_root(centred.T @ centred / self._record.count)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """∂ŷ/∂θ, less what a change of the initial states can do, and the errors; both whitened."""
        record, order, outputs = self._record, self._order, self._outputs
        whiten = np.linalg.inv(self.noise_root)
        signals = np.hstack([self._states, record.samples[:, :-outputs], self._errors])
        entries = np.arange(self._free.size).reshape(-1, len(self._free)).T[self._free]
        output, blocks = whiten @ self.system[order:, :order], []
        # A change of ŷ also reaches the state, through e.
        to_state = np.hstack([np.eye(order), -self.system[:order, -outputs:]])
        for part in record.parts:
            length, weights = part.stop - part.start, record.root_weights[part, None]
            pushes = np.zeros((length, outputs, signals.shape[1], order))
            pushes[1:] = signals[part][:-1, None, :, None] * output[:, None]
            through = accumulate(pushes.reshape(length, -1, order), self._transition)
            block = (through.reshape(-1, order) @ to_state).reshape(*pushes.shape[:3], -1)
            block[..., order:] += signals[part][:, None, :, None] * whiten[:, None]
            block = (block * weights[..., None]).reshape(length * outputs, -1)[:, entries]
            seen = (whiten @ self._seen[:length] * weights).reshape(-1, order)
            blocks.append(block - seen @ _regress(seen, block))
        errors = self._errors * record.root_weights @ whiten.T
        return np.vstack(blocks) * self._units, errors.ravel()


def _regress(regressors: Array, targets: Array, ridge: float = 1e-8) -> Array:
    return _solve(regressors.T @ regressors, regressors.T @ targets, ridge)


def _solve(gram: Array, right: Array, ridge: float) -> Array:
    """(gram + ridge·I)⁻¹·right, with enough ridge to outweigh rounding."""
    ridge += 1e-14 * np.trace(gram)
    return lapack.dposv(gram + ridge * np.eye(len(gram)), right)[1]
