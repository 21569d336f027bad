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
        states, end: The model's state after each step, and its z at the last.
        band, drives, seen: The derivatives of the next state by the last, as a banded matrix, and
            by the inputs; and of the outputs by the state.
    """

    v: Array
    outputs: Array
    states: Array
    end: Array
    band: Array
    drives: Array
    seen: Array


class Course:
    """All steps are found at once, by Newton's method, which takes no loop over time.

    Attributes:
        shape: That of a plan's states: (steps, the model's order).
        long_run: As in `NonlinearModel`.
    """

    def __init__(self, curved: Curved, signals: Signals, estimator: Estimator) -> None:
        self._model, self._scales, n = curved.model, curved.scales, curved.model.order
        self.shape, self.long_run = (signals.length, n), curved.model.long_run
        state = estimator.model_state @ signals.estimate
        self._first, self._length = state[1 : 1 + n], signals.length
        self._inputs = curved.arriving(state, signals.acting)
        # Once the horizon's inputs have arrived, they act through the state alone. So from there
        # on only that state and the few later decisions need to be followed.
        on_x = self._inputs[..., : signals.n_decisions]
        self._head = head = min(signals.horizon + int(curved.model.delays.max()), signals.length)
        later = np.flatnonzero(on_x[head:].any(axis=(0, 1)))
        self._on_x, self._later = on_x[:head].copy(), np.eye(signals.n_decisions)[later]
        self._on_later = np.pad(on_x[head:, :, later], ((1, 0), (0, 0), (n, 0)))
        self._unit = np.eye(n, n + len(later))
        self._loads = (estimator.loads @ signals.estimate)[len(curved.model.delays) :]
        step, i, j = np.indices((signals.length - 1, n, n))
        self._places = ((step * n + j) * 2 * n + n + i - j).ravel()

    def rest(self, v: Array) -> Array:
        """The states of a plant that stays where it is."""
        return np.tile(self._first.dot(v), (self._length, 1))

    def simulated(self, plans: Array) -> Array:
        """The states under each row of `plans`, shaped (plans, steps, order)."""
        u = (self._inputs @ plans.T).swapaxes(1, 2)
        return self._model.run(plans.dot(self._first.T), u)[1:].swapaxes(0, 1)

    def outputs(self, v: Array, states: Array) -> Array:
        """Those at these states, in the user's units, under the loads in `v`."""
        return self._in_units(v, self._model.output(states)[0])

    def path(self, v: Array, around: Array | None = None) -> Path:
        """Where this plan leads; to first order `around` these states, if there are any."""
        model, n, length = self._model, self._model.order, self._length
        u = self._inputs.reshape(-1, len(v)).dot(v).reshape(length, -1)
        x, band = self._first.dot(v)[None].repeat(length + 1, 0), np.zeros((length * n, 2 * n))
        if around is not None:
            x[1:] = around
        for count in range(_NEWTON_STEPS + 1):
            if count == _NEWTON_STEPS:
                x = model.run(x[0], u)
            following, slopes = model.advance(z := np.concatenate([x[:-1], u], axis=1))
            band.reshape(-1)[self._places] = -slopes[1:, :, :n].ravel()
            x[1:] += (correction := _through(band, following - x[1:]))
            if around is not None or np.abs(correction).max() < _NEAR:
                break
        y, seen = model.output(x[1:])
        seen = self._scales.output_std[:, None] * seen
        return Path(v, self._in_units(v, y), x[1:], z[-1], band, slopes[..., n:], seen)

    def linearised(self, path: Path) -> Array:
        """The outputs as a map of (x, 1), for the known values that `path` had."""
        head, (length, p, n), count = self._head, path.seen.shape, self._on_x.shape[-1]
        early = _through(path.band[: head * n], path.drives[:head] @ self._on_x)
        pushes = path.drives[head - 1 :] @ self._on_later
        pushes[0] = self._unit
        late = path.seen[head:] @ _through(path.band[(head - 1) * n :], pushes)[1:]
        late = late.reshape(-1, pushes.shape[-1]).dot(np.concatenate([early[-1], self._later]))
        outputs = np.empty((length, p, count + 1))
        outputs[:head, :, :count] = path.seen[:head] @ early
        outputs[head:, :, :count] = late.reshape(-1, p, count)
        outputs[..., count] = 0
        moved = outputs.reshape(-1, count + 1).dot(path.v[: count + 1])
        outputs[..., count] = path.outputs - moved.reshape(length, p)
        return outputs

    def _in_units(self, v: Array, y: Array) -> Array:
        return self._scales.output_mean + self._loads.dot(v) + self._scales.output_std * y


def _through(band: Array, pushes: Array) -> Array:
    """The changes of all states, under these pushes at each step; shaped (steps, states, .)."""
    flat = pushes.reshape(len(band), -1)
    return dtbtrs(band.T, flat, uplo="L", diag="U")[0].reshape(pushes.shape)
