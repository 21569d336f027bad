"""What a controller knows of the plant's past."""

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.offset import OffsetEstimator
from ddmpc.data import Trajectory
from ddmpc.errors import ControlError, DataError

_ABSURD = 1e100  # a reading beyond this is a fault code, and would overflow when squared


class Observer:
    """Keeps the state up to date, and bridges dropped samples with the prediction.

    Attributes:
        state: None until there has been a measurement.
        applied: The last input, measured disturbances included.
        w: The vector from which the next measurement is predicted.
        dropped: How many measurements in a row were missing.
        samples: How many measurements the state has taken in.
    """

    def __init__(
        self, dynamics: Dynamics, chosen: list[int], guess: Array, offset_free: bool
    ) -> None:
        self.dynamics, self._chosen = dynamics, chosen
        self.state: Array | None = None
        self.applied = dynamics.input_center.copy()
        self.applied[chosen], self._guessing = guess, True
        self.w = np.zeros(dynamics.tracked.shape[1])
        self.dropped = self.samples = 0
        self.offsets = OffsetEstimator(dynamics, self.applied) if offset_free else None

    def replay(self, history: Trajectory) -> None:
        """Take in rows up to the previous sample."""
        for u, y in zip(history.u, history.y, strict=True):
            if self.state is None:
                self.state = self.dynamics.memory.at_rest(u, y)
            else:
                self.state = self.dynamics.memory.advance(self.state, self.applied, y)
            self.applied = u.copy()
        if self.state is not None:
            self.w, self.samples = self.dynamics.holding(self.state, self.applied), len(history)

    def read(self, y: ArrayLike, max_dropped: int) -> tuple[Array, bool]:
        """The checked measurement with any gaps filled, and whether it had any."""
        measured, outputs = as_array(y, "y", DataError), self.dynamics.n_outputs
        if measured.size != outputs or measured.ndim > 2:
            raise DataError(
                f"y must be the newest measurement, {outputs} value(s), but has shape "
                f"{measured.shape}. Earlier samples go to reset(history)."
            )
        measured = measured.ravel()
        present = np.abs(measured) < _ABSURD
        if present.all():
            return measured, False
        if self.dropped >= max_dropped:
            missing = [self.dynamics.output_names[i] for i in np.flatnonzero(~present)]
            raise ControlError(
                f"{self.dropped + 1} measurements in a row were dropped, more than max_dropped="
                f"{max_dropped}; this one lacks {missing}. Check the sensor, then reset()."
            )
        return np.where(present, measured, self.expected()), True

    def expected(self) -> Array:
        """The prediction of the measurement that is now due."""
        if self.state is None:
            return self.dynamics.output_center
        y = self.dynamics.limited[: self.dynamics.n_outputs] @ self.w
        return y if self.offsets is None else y + self.offsets.limited[0]

    def observe(self, y: Array, dropped: bool) -> Array:
        """Take in a measurement and return the new state."""
        self.dropped = self.dropped + 1 if dropped else 0
        if self.state is None:
            # Nothing is known of the past, so take the plant to have been at rest.
            resting = self.dynamics.resting_input(y, self.applied, self._chosen)
            state = self.dynamics.memory.at_rest(resting, y)
            if self._guessing:
                self.applied = resting
            if dropped:
                return state  # made up entirely, so start afresh on the first real measurement
        else:
            if self.offsets is not None:
                self.offsets.update(self.dynamics, self.state, self.applied, None if dropped else y)
            state = self.dynamics.memory.advance(self.state, self.applied, y)
        self.state = state
        self.samples += 1
        return state

    def expect(self, w: Array) -> None:
        """Take it that the plan w is being carried out."""
        first = self.dynamics.memory.size
        self.w, self.applied = w, w[first : first + self.dynamics.n_inputs]

    def override(self, u: Array) -> None:
        """Replace the chosen part of the last input by what was really applied."""
        self.applied[self._chosen], self._guessing = u, False
        first = self.dynamics.memory.size
        self.w[first : first + len(self.applied)] = self.applied
