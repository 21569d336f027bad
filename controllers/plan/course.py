"""The course of a nonlinear model under a plan, and the outputs linearised along it."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtbtrs

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.curved import Curved
from ddmpc.controllers.plan.signals import Signals

_NEAR = 0.02  # of the state's spread: the square of such a correction is below any sensor's noise
_NEWTON_STEPS = 8  # as dear as simulating step by step


class Path(NamedTuple):
    """One plan's.

    Attributes:
        v: The plan, as `Signals` has it.
        outputs: Under it, in the user's units, shaped (steps, outputs).
        end: The model's z at the last step.
        band, drives, seen: The derivatives of the next state by the last, as a banded matrix, and
            by the inputs; and of the standardised outputs by the state.
    """

    v: Array
    outputs: Array
    end: Array
    band: Array
    drives: Array
    seen: Array


class Course:
    """All steps are found at once, by Newton's method, which takes no loop over time."""

    def __init__(self, curved: Curved, signals: Signals, estimator: Estimator) -> None:
        self._model, self._scales, n = curved.model, curved.scales, curved.model.order
        state = estimator.model_state @ signals.estimate
        self._first, self._length = state[1 : 1 + n], signals.length
        self._inputs = curved.arriving(state, signals.acting)
        self._on_x = np.ascontiguousarray(self._inputs[..., : signals.n_decisions])
        self._loads = (estimator.loads @ signals.estimate)[len(curved.model.delays) :]
        step, i, j = np.indices((signals.length - 1, n, n))
        self._places = ((step * n + j) * 2 * n + n + i - j).ravel()

    def path(self, v: Array) -> Path:
        """Where this plan leads."""
        model, n, length = self._model, self._model.order, self._length
        u = self._inputs.reshape(-1, len(v)).dot(v).reshape(length, -1)
        x, band = np.tile(self._first.dot(v), (length + 1, 1)), np.zeros((length * n, 2 * n))
        for count in range(_NEWTON_STEPS + 1):
            if count == _NEWTON_STEPS:
                x = model.run(x[0], u)
            following, slopes = model.advance(z := np.concatenate([x[:-1], u], axis=1))
            band.reshape(-1)[self._places] = -slopes[1:, :, :n].ravel()
            correction = _through(band, (following - x[1:]).reshape(-1, 1))
            x[1:] += correction.reshape(length, n)
            if np.abs(correction).max() < _NEAR:
                break
        y, seen = model.output(x[1:])
        outputs = self._scales.output_mean + self._loads.dot(v) + self._scales.output_std * y
        return Path(v, outputs, z[-1], band, slopes[..., n:], seen)

    def linearised(self, path: Path) -> Array:
        """The outputs as a map of v, for the known values that `path` had."""
        count = self._on_x.shape[-1]
        states = _through(path.band, (path.drives @ self._on_x).reshape(-1, count))
        slopes = (
            self._scales.output_std[:, None] * path.seen @ states.reshape(self._length, -1, count)
        )
        outputs = np.zeros((*path.outputs.shape, len(path.v)))
        outputs[..., :count] = slopes
        outputs[..., count] = path.outputs - slopes.dot(path.v[:count])  # that entry of v is 1
        return outputs


def _through(band: Array, pushes: Array) -> Array:
    """The changes of all states, under these pushes at each step."""
    return dtbtrs(band.T, pushes, uplo="L", diag="U")[0]
