"""The bounded store of samples that a predictor refits on when it is updated."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.predictors.drift import carry_over

# Excitation relative to the first log: the reserve fades out between these two.
_POOR, _RICH = 0.25, 0.5
_SHORT_PAST = 8


@dataclass(frozen=True)
class Archive:
    """The newest samples, and in reserve the last stretch that excited the plant.

    A loop at its set-point teaches nothing about the dynamics, so plain forgetting would end with
    no model at all. Here the reserve fills in while the recent samples excite the plant poorly.
    It is first carried over to the plant as it is now, or it would contradict them for ever.

    Attributes:
        seen: Samples taken in so far, the first log included. `recent` ends there.
        reserve_end: Where in that count the reserve ends.
        first_factor: The input block of the first log's factor, per column.
    """

    window: Window
    recent: Trajectory
    reserve: Trajectory
    seen: int
    reserve_end: int
    first_factor: Array

    @classmethod
    def start(cls, data: Trajectory, window: Window, short: bool) -> Archive:
        """An archive of the first log alone.

        Args:
            short: The fit needs no more excitation for a longer past, so judge it on a short one.
        """
        window = replace(window, past=min(window.past, _SHORT_PAST)) if short else window
        return cls(window, data, data, len(data), len(data), _input_factor(_inputs(data, window)))

    def extended(self, samples: Trajectory, capacity: int, follows_on: bool) -> Archive:
        """This archive with `samples` added, and at most `capacity` recent ones kept."""
        joined = Trajectory.concatenate([self.recent[-capacity:], samples])
        if follows_on:
            junction = len(joined) - len(samples)
            joined = joined.with_samples(joined.u, joined.y, set(joined.breaks) - {junction})
        recent, seen = joined[-capacity:], self.seen + len(samples)
        if seen - len(recent) >= self.reserve_end and self._excitation(recent) >= _RICH:
            return replace(self, recent=recent, seen=seen, reserve=recent, reserve_end=seen)
        return replace(self, recent=recent, seen=seen)

    def weighted(self, forgetting: float) -> tuple[Trajectory, Array]:
        """The samples to fit on, and how much each counts."""
        weights = forgetting ** np.arange(len(self.recent), dtype=float)[::-1]
        need = np.interp(self._excitation(self.recent, weights), [_POOR, _RICH], [1, 0])
        if need == 0:
            return self.recent, weights
        # Samples that are in both count once, as part of the reserve.
        shared = max(self.reserve_end - (self.seen - len(self.recent)), 0)
        reserve = np.full(len(self.reserve), need)
        if shared:
            reserve[-shared:] = np.maximum(reserve[-shared:], weights[:shared])
        new, weights = self.recent[shared:], weights[shared:]
        old = carry_over(self.reserve, new, weights, self.window.past)
        return Trajectory.concatenate([old, new]), np.concatenate([reserve, weights])

    def _excitation(self, data: Trajectory, weights: Array | None = None) -> float:
        """The power of the inputs in their weakest direction, relative to the first log's."""
        matrix = _inputs(data, self.window, weights)
        size, columns = len(self.first_factor), matrix.effective_columns
        if columns < 2 * size:
            return 0.0
        relative = np.linalg.lstsq(self.first_factor, _input_factor(matrix))[0]
        # Even white noise is this much weaker in the worst direction of a finite sample.
        by_chance = 1 - np.sqrt(size / columns)
        return float(np.linalg.svd(relative, compute_uv=False)[-1] / by_chance) ** 2


def _inputs(data: Trajectory, window: Window, weights: Array | None = None) -> SignalMatrix:
    inputs_only = data.with_samples(data.u, data.y[:, :0], data.breaks)
    return SignalMatrix(inputs_only, window.past, window.horizon, weights=weights)


def _input_factor(matrix: SignalMatrix) -> Array:
    """A root of the covariance of the inputs over a window."""
    inputs = matrix.window.inputs
    return matrix.factor[inputs, inputs] / np.sqrt(matrix.effective_columns)
