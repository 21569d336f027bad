"""State-space models, fitted by minimising their one-step errors."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ddmpc._arguments import Array
from ddmpc._linalg import psd_root
from ddmpc.data import SignalMatrix
from ddmpc.predictors.causal.chain import deviance, probes
from ddmpc.predictors.causal.record import Record, accumulate, observability

_ITERATIONS = 12
_CONVERGED = 0.5  # a fall in deviance that is not worth another iteration


class StateSpace:
    """The filter (x_k+1, ŷ_k) = Θ·(x_k, 1, u_k, y_k), a `OneStep` model.

    Only the `free` entries of Θ are parameters. With no gain from y to x it is an output-error
    model, and with one an innovations model. Each experiment has its own initial state.
    """

    def __init__(self, record: Record, system: Array, free: NDArray[np.bool_]) -> None:
        self._record, self.system, self.free = record, system, free
        outputs = record.frame.window.n_outputs
        self.order = order = len(system) - outputs
        self.parameters = system[free]
        transition, output = system[:order, :order], system[order:, :order]
        self._seen = observability(output, transition, record.longest)
        samples, weights = record.samples, record.root_weights
        self._states = np.zeros((len(samples), order))
        self._errors = samples[:, -outputs:] - samples @ system[order:, order:].T
        for part in record.parts:
            states, errors = self._states[part], self._errors[part]
            states[1:] = accumulate(samples[part][:-1] @ system[:order, order:].T, transition.T)
            seen = (self._seen[: len(states)] * weights[part, None]).reshape(-1, order)
            misfit = ((errors - states @ output.T) * weights[part]).ravel()
            start = _ridge_solve(seen.T @ seen, seen.T @ misfit, 1e-8)
            states += observability(start[None], transition.T, len(states))[:, 0]
        self._errors = (self._errors - self._states @ output.T) * weights
        self.noise_root = record.frame.noise_root(self._errors, record.count)
        self._cost = deviance(self.noise_root, record.count)
        self.freedom = float(free.sum() - order * (order + 1))  # less the choice of x's coordinates

    @cached_property
    def deviance(self) -> float:
        frame, errors = self._record.frame, self._errors[self._record.ends]
        count = frame.matrix.effective_columns
        return deviance(frame.noise_root(errors, count), count)

    def refined(self, hopeless: float = np.inf) -> "StateSpace":
        """The nearest minimum, by Levenberg–Marquardt. Gives up on a deviance above `hopeless`."""
        model, damping = self, 1.0
        for _ in range(_ITERATIONS):
            jacobian, errors = model._linearised
            curvature, slope = jacobian.T @ jacobian, jacobian.T @ errors
            for _ in range(6):
                step = _ridge_solve(curvature, slope, damping)
                promise = step @ slope
                if promise < _CONVERGED or model.deviance - 3 * promise > hopeless:
                    return model
                system = model.system.copy()
                system[self.free] += step
                if self._record.can_run(system[: self.order, : self.order]):
                    trial = StateSpace(self._record, system, self.free)
                    if trial._cost < model._cost:
                        break
                damping *= 10
            else:
                return model
            model, damping, fall = trial, max(damping / 10, 1.0), model._cost - trial._cost
            if fall < _CONVERGED:
                break
        return model

    def unroll(self, parameters: Array) -> tuple[Array, Array, Array]:
        order, length = self.order, self._record.frame.window.length
        system = np.zeros((len(parameters), *self.system.shape))
        system[:, self.free] = parameters
        seen = observability(system[:, order:, :order], system[:, :order, :order], length)
        pulses = seen[:, :-1] @ system[:, None, :order, order:]
        pulses = np.concatenate([system[:, None, order:, order:], pulses], axis=1)
        mean, root = self._state_distribution
        constants = np.cumsum(pulses[..., 0], axis=1) + seen @ mean
        return pulses[..., 1:], constants, seen.reshape(len(system), -1, order) @ root.T

    def deviations(self, limit: int) -> Array:
        jacobian = self._linearised[0]
        values, vectors = np.linalg.eigh(jacobian.T @ jacobian)
        # Directions that the data say nothing about only change the coordinates of the state.
        values, vectors = values[values > 0.01], vectors[:, values > 0.01]
        return probes(len(values), limit) @ (vectors * np.sqrt(values) / (values + 1)).T

    def change_on(self, training: SignalMatrix) -> Array:
        jacobian, errors = self._linearised
        kept = self._record.covered_by(training).repeat(len(self.noise_root))
        rest = jacobian[kept]
        return _ridge_solve(rest.T @ rest, rest.T @ errors[kept], 1.0)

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
        record, order, whiten = self._record, self.order, np.linalg.inv(self.noise_root)
        signals = np.hstack([self._states, record.samples])
        driving, direct = signals[:, self.free[0]], signals[:, self.free[-1]]
        output, blocks = whiten @ self.system[order:, :order], []
        for part in record.parts:
            length, weights = part.stop - part.start, record.root_weights[part, None]
            pushes = driving[part][:-1, None, :, None] * output[:, None]
            through = np.zeros((length, *pushes.shape[1:]))
            through[1:] = accumulate(pushes, self.system[:order, :order])
            columns = through.swapaxes(2, 3), whiten[:, :, None] * direct[part, None, None]
            block = np.concatenate([c.reshape(length, len(whiten), -1) for c in columns], axis=2)
            block = (block * weights).reshape(length * len(whiten), -1)
            seen = (whiten @ self._seen[:length] * weights).reshape(-1, order)
            blocks.append(block - seen @ _ridge_solve(seen.T @ seen, seen.T @ block, 1e-8))
        return np.vstack(blocks), (self._errors @ whiten.T).ravel()


def _ridge_solve(gram: Array, right: Array, ridge: float) -> Array:
    """(gram + ridge·I)⁻¹·right, with enough ridge to outweigh rounding."""
    ridge += 1e-14 * np.trace(gram)
    return lapack.dposv(gram + ridge * np.eye(len(gram)), right)[1]
