"""A log in the units that the plant is fitted in."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.data import Trajectory


@dataclass(frozen=True)
class Samples:
    """Each channel has zero mean and unit variance, so that no fit depends on the user's units.

    Attributes:
        log: The standardised log.
        weights: How much each row counts. Their sum is the effective number of rows.
        mean, unit: Of the inputs and then the outputs, in the user's units.
        floor: The least noise on each output: far below any sensor's, and well above rounding
            error. With it, a noise-free log needs no special case.
        moves: Whether each output moves by more than that.
    """

    log: Trajectory
    weights: Array
    mean: Array
    unit: Array
    floor: Array
    moves: NDArray[np.bool_]

    @classmethod
    def of(cls, data: Trajectory, weights: Array | None = None) -> "Samples":
        """The samples of `data`, which count alike unless they have `weights`."""
        weights = np.ones(len(data)) if weights is None else weights
        weights = weights * (weights.sum() / (weights @ weights))
        signals, m = np.hstack([data.u, data.y]), data.n_inputs
        mean = np.average(signals, axis=0, weights=weights)
        std = np.sqrt(np.average((signals - mean) ** 2, axis=0, weights=weights))
        floor = np.maximum(1e-8 * std, 1e-11 * np.hypot(mean, std))
        floor[floor == 0] = 1e-11
        moves = std > floor
        unit = np.where(moves, std, floor)
        scaled = (signals - mean) * moves / unit
        log = data.with_samples(scaled[:, :m], scaled[:, m:], data.breaks, data.missing)
        return cls(log, weights, mean, unit, (floor / unit)[m:], moves[m:])

    @property
    def white_noise(self) -> Array:
        """Unit noise for each output. It is seeded, and changes sign with that output's unit."""
        y = self.log.y
        return np.random.default_rng(0).standard_normal(y.shape) * np.copysign(1, y[0])

    def with_noise(self, outputs: list[int], std: Array) -> "Samples":
        """These samples with that noise on some outputs."""
        log, y = self.log, self.log.y.copy()
        y[:, outputs] += std * self.white_noise[:, outputs]
        return replace(self, log=log.with_samples(log.u, y, log.breaks, log.missing))
