"""From a model of one step to a prediction over the horizon."""

from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.identification.frame import Frame
from ddmpc.linalg import triangular

_WIDENING = 2.0  # of the variance of ξ, since control takes a plant beyond the states of its log
_NUDGE = 1e-6  # the size of a finite difference, on parameters of order one


class OneStep(Protocol):
    """A fitted model of each output, given all that came before it.

    Attributes:
        parameters: θ, flat.
        noise_root: A root of the covariance of the one-step errors.
        freedom: The effective number of parameters.
    """

    parameters: Array
    noise_root: Array
    freedom: float

    @property
    def deviance(self) -> float:
        """−2 log likelihood of the last sample of every window, up to a constant."""

    def unroll(self, parameters: Array) -> tuple[Array, Array, Array]:
        """The model over one window, for each row of `parameters`.

        Returns the coefficients of the sample k steps back, shaped (., k, outputs, channels); the
        constant of each step; and O, such that what came before the window adds Oξ, ξ ~ N(0, I).
        """

    def deviations(self, limit: int) -> Array:
        """At most `limit` rows whose Gram matrix is, or estimates, the covariance of θ."""

    def change_on(self, training: SignalMatrix) -> Array:
        """How θ changes when it is fitted on these windows only."""


class Chain:
    """The best prediction from a finite window under a one-step model.

    Over a window w the model reads Φw = Oξ + e, with Φ block Toeplitz and causal. The past steps
    give an estimate of ξ, and the future steps are then solved for their outputs.

    Attributes:
        gain: The map from the scaled query to the scaled prediction.
        transient: A root of the covariance of the error that is due to ξ.
        covariance: That of the whole error in the measured outputs, if θ is right.
    """

    def __init__(self, model: OneStep, frame: Frame, least_noise: Array) -> None:
        self.model, self._frame = model, frame
        window = frame.window
        size, split = window.query_size, window.past * window.n_outputs
        (equations,), (memory,) = self._nominal = self._unroll(model.parameters[None])
        missing = np.maximum(least_noise**2 - np.sum(model.noise_root**2, axis=1), 0)
        root = triangular(np.vstack([model.noise_root.T, np.diag(np.sqrt(missing))])).T
        whiten = np.kron(np.eye(window.past), np.linalg.inv(root))
        left, values, right = np.linalg.svd(whiten @ memory[:split], full_matrices=False)
        # ξ is estimated on its principal axes, whose gains differ too much to be added up first.
        estimate = (values / (1 / _WIDENING + values**2))[:, None] * left.T @ whiten
        self._to_error = solve_triangular(
            equations[split:, size:],
            np.hstack([-memory[split:] @ right.T @ estimate, np.eye(len(memory) - split)]),
            lower=True,
        )
        self.gain = -self._to_error @ equations[:, :size]
        self._history = right.T @ (estimate @ equations[:split, :size])
        self.transient = self._to_error @ memory
        noise = self._to_error @ np.kron(np.eye(window.length), root)
        self.covariance = self.transient @ self.transient.T + noise @ noise.T

    def responses(self, changes: Array) -> Array:
        """The change of `gain`, to first order, for each of these changes of θ."""
        sizes = np.linalg.norm(changes, axis=1, keepdims=True) / _NUDGE + 1e-300
        equations, memory = self._unroll(self.model.parameters + changes / sizes)
        equations -= self._nominal[0]
        memory -= self._nominal[1]
        size = self._frame.window.query_size
        errors = equations[..., :size] + equations[..., size:] @ self.gain - memory @ self._history
        return -self._to_error @ errors * sizes[..., None]

    def _unroll(self, parameters: Array) -> tuple[Array, Array]:
        """Φ, with its columns laid out as a `Window`, and O."""
        window, width = self._frame.window, self._frame.width
        coefficients, constants, memory = self.model.unroll(parameters)
        count, length, outputs = len(parameters), window.length, window.n_outputs
        # The equation of the last step; each earlier one is the same, shifted.
        last = np.zeros((count, outputs, 2 * length - 1, width))
        last[:, :, length - coefficients.shape[1] : length] = -coefficients[:, ::-1].swapaxes(1, 2)
        last[:, :, length - 1, window.n_inputs :] += np.eye(outputs)
        shifted = width * np.arange(length)[::-1, None] + self._frame.position - 1
        equations = last.reshape(count, outputs, -1)[:, :, shifted].swapaxes(1, 2)
        equations[..., 0] = -constants
        return equations.reshape(count, length * outputs, -1), memory
