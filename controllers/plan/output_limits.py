"""The limits on the outputs, in the user's units."""

from typing import Self

import numpy as np

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options

WIDE_BAND = 3.0  # margins; see `limits_near`
HUGE = 1e6  # a limit this many of the log's standard deviations away stands for none


class OutputLimits:
    """Bounds and a polytope on the outputs, as half-spaces hᵀy ≤ b at every step.

    Attributes:
        directions: One h a row: the upper bounds, the lower bounds, then the polytope.
        levels: b, shaped (steps, directions), with the last row held; infinite where there is none.
        far: The levels beyond which a limit stands for none.
        ranks: The priority of each direction.
        labels: (limit, channel, name) for each direction.
    """

    def __init__(self, options: Options, dynamics: Dynamics) -> None:
        p, polytope, (low, high) = dynamics.n_outputs, options.y_polytope or (), options.y_bounds
        self.directions = np.vstack([np.eye(p), -np.eye(p), *polytope[:1]])
        self.far = np.full(len(self.directions), np.inf)
        if dynamics.data is not None:
            far = HUGE * np.abs(self.directions) @ dynamics.scales.output_std
            self.far = np.where(
                far > 0, far + self.directions @ dynamics.scales.output_mean, np.inf
            )
        rows = len(self.directions) - 2 * p
        self._faces = np.atleast_2d(polytope[1] if polytope else np.zeros(0))
        self._set_bounds(np.atleast_2d(np.concatenate([high, -low], axis=-1)))
        ranks = np.zeros(p) if options.y_priority is None else options.y_priority
        self.ranks = np.concatenate([ranks, ranks, *(polytope[2:] or [np.zeros(rows)])])
        names = list(enumerate(dynamics.output_names))
        self.labels = [(side, *item) for side in ("upper", "lower") for item in names]
        self.labels += [("polytope", row, f"row {row}") for row in range(rows)]

    def scheduled(self, bounds: Array) -> Self:
        """These limits with other bounds: rows of (high, −low)."""
        new = shallow(self)
        new._set_bounds(bounds)
        return new

    def count(self, margins: Array) -> int:
        """As `limits_near`."""
        return limits_near(self.levels, margins)

    def _set_bounds(self, bounds: Array) -> None:
        if self._faces.size:
            steps = np.arange(max(len(bounds), len(self._faces)))
            bounds = np.hstack([b.take(steps, axis=0, mode="clip") for b in (bounds, self._faces)])
        self.levels = np.where(bounds > self.far, np.inf, bounds)


def limits_near(levels: Array, margins: Array) -> int:
    """How many of these limits can be near at once, if each output needs these `margins`.

    A band counts once if, with the output a margin from one side, the other is two more away.
    An export translates this, to check new levels.
    """
    p, used = len(margins), levels.min(axis=0) < np.inf
    wide = (levels[:, :p] + levels[:, p : 2 * p]).min(axis=0) > WIDE_BAND * margins
    return int(used.sum() - (used[:p] & used[p : 2 * p] & wide).sum())
