"""Output limits as cone constraints: hᵀ(y − Γδ) + κ·√(hᵀΣh) ≤ b."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.causality import is_significant
from ddmpc.controllers.constraints import OutputLimits, relaxations
from ddmpc.controllers.dynamics import Uncertainty
from ddmpc.controllers.plan import Relaxation
from ddmpc.controllers.signals import Signals
from ddmpc.uncertainty.error_model import LeverageErrorModel

_TOLERANCE = 1e-5  # an excess below this, in scaled units, is the solver's rounding


class Tightening:
    """The constraints rows·v + √(floor + growth·‖cones·v‖²) ≤ level, one per step and limit.

    Each limit is divided by how far a usual input moves it. Directions with no finite level are
    left out, unless they are among `keep`.

    Attributes:
        cones: Shaped (1, ., len(v)) if all margins share the scalar ‖g‖, else one per row.
        unreachable: Rows within the plant's dead time. They are checked and reported, but not
            optimised: what the model says the input does to them is noise.
    """

    def __init__(
        self,
        limits: OutputLimits,
        signals: Signals,
        uncertainty: Uncertainty | None,
        radius: float,
        keep: np.ndarray | None = None,
    ) -> None:
        self.used = np.asarray(np.isfinite(limits.levels).any(axis=0))
        if keep is not None and len(keep) == len(self.used):
            self.used |= keep
        self._directions = limits.directions
        self._labels = [limits.labels[column] for column in np.flatnonzero(self.used)]
        self._shape = (signals.horizon, len(self._labels))
        directions, decisions = limits.directions[self.used], signals.n_decisions

        rows = signals.each_step(directions, signals.limited)
        inputs = rows[:, : len(signals.input_scale)]
        reach = np.linalg.norm(inputs, axis=1).reshape(self._shape).max(axis=0)
        self._scale = np.tile(np.where(reach > 0, reach, 1.0), signals.horizon)
        self.rows = rows / self._scale[:, None]
        self.unreachable = np.linalg.norm(self.rows[:, :decisions], axis=1) < 1e-8
        self.floor, self.growth = np.zeros((2, len(rows)))
        self.cones = np.empty((0, 1, rows.shape[1]))
        if uncertainty is not None and len(rows):
            stacked = np.kron(np.eye(signals.horizon), directions) / self._scale[:, None]
            query = uncertainty.query @ signals.w
            self._mark_dead_time(uncertainty, stacked, query[:, :decisions])
            if radius > 0:
                self._add_margins(uncertainty, radius * stacked, query)

    def accepts(self, limits: OutputLimits) -> bool:
        """Whether `limits` differ from those this was built for in their levels only."""
        return np.array_equal(limits.directions, self._directions) and bool(
            np.isinf(limits.levels[:, ~self.used]).all()
        )

    def levels(self, limits: OutputLimits) -> Array:
        """The scaled right-hand sides."""
        return limits.levels[:, self.used].ravel() / self._scale

    def margins(self, cone_values: Array) -> Array:
        """The scaled margins, given cones·v."""
        if not len(cone_values):
            return self.floor
        return np.sqrt(self.floor + self.growth * np.vecdot(cone_values, cone_values))

    def relaxations(self, excess: Array) -> tuple[Relaxation, ...]:
        """The limits that a plan with this scaled `excess` does not meet."""
        exceeded = excess > _TOLERANCE
        if not exceeded.any():
            return ()
        table = (excess * self._scale).reshape(self._shape)
        return relaxations(table, exceeded.reshape(self._shape), self._labels)

    def _add_margins(self, uncertainty: Uncertainty, directions: Array, query: Array) -> None:
        error_model = uncertainty.model.error_model
        self.floor = np.maximum(np.vecdot(directions @ error_model.fixed, directions), 0)
        if isinstance(error_model, LeverageErrorModel):
            self.growth = np.maximum(
                np.vecdot(directions @ error_model.per_leverage, directions), 0
            )
            self.cones = (error_model.norm @ query)[None]
        else:
            cones = np.stack([error_model.weighted_root(h[None]) @ query for h in directions])
            # Any split between cone and growth will do; this one keeps the cones of order one.
            self.growth = np.maximum(self.floor, 1e-30) + np.vecdot(cones[..., 0], cones[..., 0])
            self.cones = cones / np.sqrt(self.growth)[:, None, None]

    def _mark_dead_time(self, uncertainty: Uncertainty, directions: Array, query: Array) -> None:
        error_model, gains = uncertainty.model.error_model, self.rows[:, : query.shape[1]]
        for limit in np.arange(len(gains)).reshape(self._shape).T:
            for step, row in enumerate(limit):
                error = error_model.weighted_root(directions[[row]]) @ query
                # A tiny gain does far more harm if false than if missed, so it needs more proof.
                doubt = 3.0 if np.linalg.norm(gains[row]) < 0.01 else 1.0
                if is_significant(gains[row], doubt * error):
                    self.unreachable[limit[:step]] = True
                    break
