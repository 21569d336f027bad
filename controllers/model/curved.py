"""A nonlinear predictor as a controller sees it: a linear model, and how that bends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ddmpc.arguments import Array
from ddmpc.identification.nonlinear.network import NonlinearModel
from ddmpc.identification.state_space import StateSpace
from ddmpc.predictors.base import Scales


@dataclass(frozen=True, eq=False)
class Curved:
    """It pairs u_k with y_k+1, in the user's units.

    Its state is the model's, followed by the standardised inputs in transit, the oldest first.
    """

    model: NonlinearModel
    scales: Scales

    @cached_property
    def mean(self) -> StateSpace:
        """The linear model with the mean slopes, through the log's mean."""
        model, n = self.model, self.model.order
        seen = model.v_slopes[:, None] * model.network.sensor[:, :-1]
        system = self._system(np.zeros(n + len(model.delays)), np.zeros(n), model.z_slopes, 0, seen)
        size, p = len(system) - len(seen), len(seen)
        offset, state, drive = np.hsplit(system, [1, 1 + size])
        shocks = block_diag(np.eye(size, n), np.diag(self.scales.output_std))
        shocks[size:, :n] = self.scales.output_std[:, None] * seen
        noise = shocks @ block_diag(model.process, model.noise) @ shocks.T
        usual = np.r_[np.diff(model.z_range[:, :n], axis=0)[0] / 4, np.ones(size - n)]
        parts = state[:size], drive[:size], state[-p:], drive[-p:], offset[:, 0]
        return StateSpace(*parts, noise, np.diag(usual**2))

    @cached_property
    def to_z(self) -> Array:
        """The map from (1, state, u) to the model's z: its state, and the inputs that arrive."""
        return np.vstack([self._parts[0], [line[0] for line in self._parts[1]]])

    def system(self, z: Array) -> Array:
        """The map from (1, state, u) to the next (state, y), linearised at this z."""
        x, slopes = self.model.advance(z)
        return self._system(z, x, slopes, *self.model.output(x))

    def arriving(self, state: Array, inputs: Array) -> Array:
        """The model's delayed inputs at each step, from maps of one vector.

        Args:
            state: (1, state).
            inputs: Shaped (steps, inputs, .).
        """
        given = np.concatenate(
            [np.broadcast_to(state, (len(inputs), *state.shape)), inputs], axis=1
        )
        lines = (np.vstack([each[:-1] @ given[0], each[-1] @ given]) for each in self._parts[1])
        return np.stack([line[: len(inputs)] for line in lines], axis=1)

    def _system(self, z: Array, x: Array, slopes: Array, y: Array | float, seen: Array) -> Array:
        change = slopes.dot(self.to_z)
        change[:, 0] -= slopes.dot(z)
        outputs, std = seen.dot(change), self.scales.output_std
        change[:, 0] += x
        outputs[:, 0] += y + self.scales.output_mean / std
        return np.concatenate([change, self._moving, std[:, None] * outputs])

    @cached_property
    def _moving(self) -> Array:
        return np.vstack([line[1:] for line in self._parts[1]])

    @cached_property
    def _parts(self) -> tuple[Array, list[Array]]:
        """Maps of (1, state, u) to x; and for each input, to its values in transit and the new."""
        n, delays, std = self.model.order, self.model.delays, self.scales.input_std
        size = 1 + n + delays.sum()
        one, x, transit, u = np.split(np.eye(size + len(delays)), [1, 1 + n, size])
        new = (u - self.scales.input_mean[:, None] * one) / np.where(std > 0, std, np.inf)[:, None]
        lines = np.split(transit, np.cumsum(delays)[:-1])
        return x, [np.vstack(each) for each in zip(lines, new, strict=True)]
