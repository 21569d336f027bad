"""The closed loop while no limit is active, which is linear and can be analysed before it runs."""

from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.plan.problem import RIDGE
from ddmpc.controllers.plan.signals import Signals
from ddmpc.identification.plant import Plant
from ddmpc.identification.state_space import StateSpace
from ddmpc.linalg import psd_root

# A slower growth takes 500 samples to show, and cannot be told from an integrator that the
# controller leaves alone.
UNSTABLE = 1.002
_DOUBLINGS = 9
FOLLOWED = 2**_DOUBLINGS  # samples of each response


class Law(NamedTuple):
    """The chosen inputs, as maps of the estimate and of a constant reference."""

    on_estimate: Array
    on_reference: Array


def control_law(quadratic: Array, signals: Signals, anchor: Array | None) -> Law:
    """The law for the cost whose gradient by the decisions is quadratic·v.

    Args:
        anchor: The input that R pulls toward, as a map of the known part of v, if it is not fixed.
    """
    n, first = signals.n_decisions, signals.inputs[0]
    ridge = RIDGE * (np.diag(quadratic)[: signals.n_inputs].max() or 1.0) * np.eye(n)
    law = (
        first[:, n:]
        - np.linalg.solve(quadratic[:n, :n] + ridge, first[:, :n].T).T @ quadratic[:n, n:]
    )
    if anchor is not None:
        law = law + law[:, signals.u_reference_at] @ anchor
    previews = law[:, signals.reference_at].reshape(len(law), len(signals.times), -1)
    return Law(law[:, : len(signals.estimate)], previews.sum(axis=1))


class LinearLoop:
    """s ← transition·s + from_noise·e + from_reference·r, in deviations from a steady state.

    s is the controller's estimate once the input is chosen, then the plant's state, and e is the
    noise on the plant's next state and outputs.

    Args:
        gain: The estimator's, from the innovation to the estimate.

    Attributes:
        inputs, outputs: The maps from s to the chosen inputs, and to the next outputs less noise.
        from_inputs: The effect on s of what is added to the chosen inputs at the plant.
    """

    def __init__(
        self,
        law: Law,
        estimator: Estimator,
        gain: Array,
        chosen: list[int],
        plant: StateSpace,
    ) -> None:
        size, n = estimator.size, len(plant.A)
        z, x, e = np.split(np.eye(size + n + len(plant.noise)), [size, size + n])
        self._noise_root = psd_root(plant.noise).T
        self._rows = np.add(chosen, size - estimator.n_inputs)
        self._chosen, drive = chosen, np.vstack([plant.B, plant.D])[:, chosen]
        both = drive @ z[self._rows]
        x, y = np.split(np.vstack([plant.A, plant.C]) @ x + both + e, [n])
        z, expected = np.split(estimator.predict @ z, [size])
        z = z + gain @ (y - expected)
        decided = law.on_estimate @ z
        z[-estimator.n_inputs :] = 0
        z[self._rows] = decided
        self.transition, self.from_noise = np.hsplit(np.vstack([z, x])[1:, 1:], [size + n - 1])
        self.inputs, self.outputs = np.eye(size + n)[self._rows, 1:], y[:, 1 : size + n]
        self.from_reference = self.inputs.T @ law.on_reference
        self.from_inputs = self.from_noise @ drive

    @property
    def spectral_radius(self) -> float:
        """The growth per sample of the slowest or most unstable mode."""
        return float(np.abs(np.linalg.eigvals(self.transition)).max())

    def impulse_response(self, impulses: Array) -> Array:
        """s after each of these impulses, one a column; shaped (len(s), time, impulses)."""
        power, response = self.transition, impulses
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_DOUBLINGS):
                response, power = np.hstack([response, power @ response]), power @ power
        return response.reshape(len(power), -1, impulses.shape[1])

    def from_innovations(self, plant: Plant) -> Array:
        """The effect on s of the standardised innovations of `plant`, which this loop must run."""
        return self.from_noise @ np.vstack([plant.model.K, np.diag(plant.output_unit)])

    def test_inputs(self, plant: Plant, impulses: Array) -> Array:
        """v of `Plant.step_test` from the time of these impulses on: (time, inputs, impulses)."""
        states, n = self.impulse_response(impulses).swapaxes(0, 1), len(plant.model.A)
        v = np.zeros((len(states) + 1, plant.n_inputs, impulses.shape[1]))
        v[1:, self._chosen] = self.inputs @ states / plant.unit[self._chosen, None]
        v[2:] += plant.feedback @ (states[:-1, -n:] + plant.model.B @ v[1:-1])
        return v

    def step_response(self) -> Array:
        """The next outputs after a unit step of each reference: (outputs, time, references)."""
        with np.errstate(over="ignore", invalid="ignore"):
            states = self.impulse_response(self.from_reference)
            return np.tensordot(self.outputs, states, 1).cumsum(axis=1)

    def move_std(self) -> Array:
        """The standard deviation of each input's moves under the plant's noise."""
        power, moves = self.transition, self.inputs
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_DOUBLINGS):
                moves, power = np.vstack([moves, moves @ power]), power @ power
            response = moves @ (self.from_noise @ self._noise_root)
            response = response.reshape(-1, len(self.inputs), response.shape[1])
            size = np.sqrt(np.sum(np.diff(response, axis=0, prepend=0) ** 2, axis=(0, 2)))
        return np.where(np.isnan(size), np.inf, size)
