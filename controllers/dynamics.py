"""The plant as a controller sees it. Controllers differ in this and in nothing else."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ddmpc.arguments import Array
from ddmpc.predictors.model import LinearModel


class Memory(Protocol):
    """Sums up the past in a state vector, whose first entry is the constant 1."""

    @property
    def size(self) -> int: ...

    def at_rest(self, u: Array, y: Array) -> Array:
        """The state of a plant that has stood at the input `u` and the output `y`."""

    def advance(self, state: Array, u: Array, y: Array) -> Array:
        """The next state, after `u` was applied and then `y` measured."""


@dataclass(frozen=True)
class WindowMemory:
    """The state at time k is (1, the last `past` inputs up to u_k−1, outputs up to y_k)."""

    past: int
    n_inputs: int
    n_outputs: int

    @property
    def size(self) -> int:
        return 1 + self.past * (self.n_inputs + self.n_outputs)

    def at_rest(self, u: Array, y: Array) -> Array:
        return np.concatenate([[1.0], np.tile(u, self.past), np.tile(y, self.past)])

    def advance(self, state: Array, u: Array, y: Array) -> Array:
        split = 1 + self.past * self.n_inputs
        return np.concatenate([state[:1], state[1 + len(u) : split], u, state[split + len(y) :], y])


@dataclass(frozen=True)
class Uncertainty:
    """A predictor's model, and the matrix that turns the controller's w into its query z."""

    model: LinearModel
    query: Array


@dataclass(frozen=True, kw_only=True)
class Dynamics:
    """The outputs y_k+1 ... y_k+H as linear maps of w = (state, u_k ... u_k+H−1, latent).

    The inputs include measured disturbances. Latent variables are further decisions, such as
    DeePC's slack; they should be of order one, and zero should give a sensible prediction.

    Attributes:
        tracked: The outputs that the cost weighs.
        limited: The outputs that the limits apply to.
        input_center, input_scale, output_center: The operating point and the usual size of a move.
        noise_std: The size of the measurement noise.
        penalty: Adds ‖penalty·w‖² to the cost.
        sparse_penalty: Adds ‖sparse_penalty·w‖₁.
        uncertainty: Brings the expected cost, margins and the monitor.
    """

    horizon: int
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    memory: Memory
    tracked: Array
    limited: Array
    input_center: Array
    input_scale: Array
    output_center: Array
    noise_std: Array
    n_latent: int = 0
    penalty: Array | None = None
    sparse_penalty: Array | None = None
    uncertainty: Uncertainty | None = None

    @property
    def n_inputs(self) -> int:
        return len(self.input_names)

    @property
    def n_outputs(self) -> int:
        return len(self.output_names)

    def holding(self, state: Array, u: Array) -> Array:
        """w for an input that is held over the whole horizon."""
        return np.concatenate([state, np.tile(u, self.horizon), np.zeros(self.n_latent)])

    def resting_input(self, y: Array, guess: Array, chosen: list[int]) -> Array:
        """The constant input that keeps the plant at `y`: `guess`, if noise explains the rest."""

        def drift(u: Array) -> Array:
            w = self.holding(self.memory.at_rest(u, y), u)
            return (self.limited @ w).reshape(self.horizon, -1) - y

        base = drift(guess)
        if (np.sqrt(np.mean(base**2, axis=0)) <= 4 * self.noise_std).all():
            return guess
        moves = np.diag(self.input_scale)[chosen]
        effects = np.stack([drift(guess + move) - base for move in moves], axis=-1)
        scale = np.maximum(np.abs(effects).max(axis=(0, 2)), 100 * self.noise_std) + 1e-300
        matrix = (effects / scale[:, None]).reshape(-1, len(moves))
        return guess - np.linalg.lstsq(matrix, (base / scale).ravel(), rcond=1e-3)[0] @ moves
