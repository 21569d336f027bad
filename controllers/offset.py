"""Offset-free tracking."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics

_GAIN = 0.05  # of the averages: a time constant of 20 samples


class OffsetEstimator:
    """Removes the three causes of a steady-state error.

    A constant disturbance or a model error shifts each step of the prediction by its own amount,
    so each step gets the running average of its own past errors added. The weight R and the
    expected cost pull the input toward a point of their own, so both are measured from where the
    loop has settled. At a steady state the prediction is then exact and only tracking is left.

    Attributes:
        settled_input: The running average of all inputs.
    """

    def __init__(self, dynamics: Dynamics, settled_input: Array) -> None:
        horizon = dynamics.horizon
        self.settled_input = settled_input.copy()
        self._offsets = np.zeros((2, horizon, dynamics.n_outputs))
        self._settled_state = np.zeros(dynamics.memory.size)
        # Row j is the w of j + 1 steps ago, with the inputs that really followed.
        self._origins = np.zeros((horizon, dynamics.tracked.shape[1]))
        self._count = 0
        self._not_yet_applied = np.triu(np.ones((horizon, horizon), dtype=bool))
        self._applied = np.zeros(dynamics.n_inputs)

    @property
    def limited(self) -> Array:
        """The corrections to the limited outputs, one row a step."""
        return self._offsets[1]

    def update(self, dynamics: Dynamics, state: Array, u: Array, y: Array | None) -> None:
        """Learn that `u` was applied in `state` and `y`, unless it is missing, came of it."""
        horizon, size = dynamics.horizon, len(state)
        self._origins[1:] = self._origins[:-1]
        self._origins[0, :size] = state
        inputs = self._origins[:, size : size + horizon * len(u)].reshape(horizon, horizon, -1)
        inputs[self._not_yet_applied] = u
        self._count = count = min(self._count + 1, horizon)
        if y is not None:
            for offsets, gain in zip(
                self._offsets, (dynamics.tracked, dynamics.limited), strict=True
            ):
                predicted = np.matvec(gain.reshape(horizon, len(y), -1), self._origins)
                offsets[:count] += _GAIN * (y - predicted[:count] - offsets[:count])
        self.settled_input += _GAIN * (u - self.settled_input)
        self._settled_state += _GAIN * (state - self._settled_state)
        self._applied += _GAIN * (u - self._applied)

    def corrections(self, dynamics: Dynamics) -> Array:
        """The offsets and the settled w, as `Signals` lays them out."""
        settled = dynamics.holding(self._settled_state, self._applied)
        return np.concatenate([self._offsets.ravel(), settled])
