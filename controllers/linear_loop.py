"""The closed loop while no limit is active, which is linear and can be analysed before it runs."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.observer import Observer
from ddmpc.controllers.problem import RIDGE
from ddmpc.controllers.signals import Signals

# A slower growth takes 500 samples to show, and cannot be told from an integrator that the
# controller leaves alone.
UNSTABLE = 1.002
_DOUBLINGS = 9  # responses are followed for 512 samples


def control_law(quadratic: Array, signals: Signals) -> Array:
    """The map from the known part of v to the first input, for the cost vᵀ·quadratic·v.

    Only the rows of `quadratic` that belong to the decisions are needed.
    """
    n = signals.n_decisions
    ridge = RIDGE * (np.diag(quadratic)[: signals.n_inputs].max() or 1.0) * np.eye(n)
    first = signals.inputs[0]
    return (
        first[:, n:]
        - np.linalg.solve(quadratic[:n, :n] + ridge, first[:, :n].T).T @ quadratic[:n, n:]
    )


def one_step_map(dynamics: Dynamics, observer: Observer, chosen: list[int], gain: float) -> Array:
    """A window model as a plant: its next output as a map of the controller's estimate.

    The effect of the `chosen` inputs is multiplied by `gain`.
    """
    z, m = np.eye(len(observer.transition)), dynamics.n_inputs
    for channel in chosen:
        z[1 + channel : 1 + dynamics.past * m : m] *= gain
        z[channel - m] *= gain
    return dynamics.tracked[: dynamics.n_outputs] @ dynamics.holding(z[: dynamics.n_state], z[-m:])


class LinearLoop:
    """z ← transition·z + from_noise·e + from_reference·r, in deviations from a steady state.

    z is the controller's estimate once the input is chosen, and e the plant's innovation.

    Attributes:
        inputs, outputs: The maps from z to the chosen inputs, and to the next outputs less e.
    """

    def __init__(
        self, law: Array, plant: Array, signals: Signals, observer: Observer, chosen: list[int]
    ) -> None:
        size, gain, p = len(observer.transition), observer.gains[-1], len(plant)
        rows = [size - signals.n_applied + channel for channel in chosen]
        decide = np.diag(np.arange(size) < size - signals.n_applied).astype(float)
        decide[rows] = law[:, :size]
        update = observer.transition + gain @ (plant - observer.expected)
        self.transition, self.from_noise = (decide @ update)[1:, 1:], (decide @ gain)[1:]
        self.inputs, self.outputs = np.eye(size)[rows, 1:], plant[:, 1:]
        previews = law[:, -len(chosen) - len(signals.times) * p : -len(chosen)]
        self.from_reference = self.inputs.T @ previews.reshape(len(chosen), -1, p).sum(axis=1)

    @property
    def spectral_radius(self) -> float:
        """The growth per sample of the slowest or most unstable mode."""
        return float(np.abs(np.linalg.eigvals(self.transition)).max())

    def impulse_response(self, impulses: Array) -> Array:
        """z after each of these impulses, one a column; shaped (len(z), time, impulses)."""
        power, response = self.transition, impulses
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(_DOUBLINGS):
                response, power = np.hstack([response, power @ response]), power @ power
        return response.reshape(len(power), -1, impulses.shape[1])

    def step_response(self) -> Array:
        """The next outputs after a unit step of each reference: (outputs, time, references)."""
        with np.errstate(over="ignore", invalid="ignore"):
            states = self.impulse_response(self.from_reference)
            return np.tensordot(self.outputs, states, 1).cumsum(axis=1)

    def move_std(self, noise_std: Array) -> Array:
        """The standard deviation of each input's moves under white innovations of this size."""
        response = self.impulse_response(self.from_noise * noise_std)[self.inputs.argmax(axis=1)]
        with np.errstate(over="ignore", invalid="ignore"):
            size = np.sqrt(np.sum(np.diff(response, axis=1, prepend=0) ** 2, axis=(1, 2)))
        return np.where(np.isnan(size), np.inf, size)
