"""The limits on inputs and outputs, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, as_array, as_bounds, as_finite, frozen
from ddmpc.controllers.plan import Relaxation
from ddmpc.errors import SettingError


@dataclass(frozen=True)
class InputLimits:
    """Bounds and rate limits on the chosen inputs. Where the two clash, the bounds hold.

    Each side has one entry per channel, or one row per step of the horizon.
    """

    names: tuple[str, ...]
    horizon: int
    bounds: tuple[Array, Array]
    rates: tuple[Array, Array]

    @classmethod
    def parse(
        cls, names: tuple[str, ...], horizon: int, bounds: Bounds | None, rates: Bounds | None
    ) -> "InputLimits":
        """Check what the user gave."""
        low, high = as_bounds(rates, len(names), "du_bounds", horizon)
        if (low > 0).any() or (high < 0).any():
            raise SettingError(
                "du_bounds must allow the input to stay where it is: low <= 0 <= high, as in "
                "(-0.1, 0.1)."
            )
        return cls(names, horizon, as_bounds(bounds, len(names), "u_bounds", horizon), (low, high))

    @cached_property
    def has_rates(self) -> bool:
        return bool(np.isfinite(self.rates).any())

    @cached_property
    def box(self) -> Array:
        """The bounds, shaped (2, horizon, channels)."""
        return _along(self.bounds, self.horizon)

    @cached_property
    def _rate_box(self) -> Array:
        return _along(self.rates, self.horizon)

    def feasible_rates(self, previous: Array) -> tuple[Array, tuple[Relaxation, ...]]:
        """The rate limits, shaped like `box` and widened just enough to reach the bounds."""
        (low, high), rates = self.box, self._rate_box
        constant = self.bounds[0].ndim == 1
        if not self.has_rates or (
            constant and ((low[0] <= previous) & (previous <= high[0])).all()
        ):
            return rates, ()
        gaps = np.zeros_like(low)
        lowest = highest = previous
        for step, (down, up) in enumerate(zip(*rates, strict=True)):
            lowest, highest = lowest + down, highest + up
            gaps[step] = np.maximum(low[step] - highest, 0) - np.maximum(lowest - high[step], 0)
            lowest, highest = np.clip([lowest, highest], low[step], high[step])
        widened = rates + np.stack([np.minimum(gaps, 0), np.maximum(gaps, 0)])
        labels = [("rate", channel, name) for channel, name in enumerate(self.names)]
        rounding = 1e-12 * np.abs(previous) + 1e-300
        return widened, relaxations(np.abs(gaps), np.abs(gaps) > rounding, labels)

    def clip(self, inputs: Array, previous: Array) -> Array:
        """`inputs` within their bounds, and the first within its rate limits too: exactly."""
        if self.has_rates:
            down, up = self._rate_box[:, 0]
            inputs[0] = np.minimum(np.maximum(inputs[0], previous + down), previous + up)
        return np.minimum(np.maximum(inputs, self.box[0]), self.box[1])


@dataclass(frozen=True)
class OutputLimits:
    """Bounds and a polytope on the outputs, as half-spaces hᵀy ≤ b at every step."""

    names: tuple[str, ...]
    horizon: int
    bounds: tuple[Array, Array]
    polytope: tuple[Array, Array] | None

    @classmethod
    def parse(
        cls,
        names: tuple[str, ...],
        horizon: int,
        bounds: Bounds | None,
        polytope: tuple[ArrayLike, ArrayLike] | None,
    ) -> "OutputLimits":
        """Check what the user gave."""
        return cls(
            names,
            horizon,
            as_bounds(bounds, len(names), "y_bounds", horizon),
            None if polytope is None else _as_polytope(polytope, len(names), horizon),
        )

    @cached_property
    def directions(self) -> Array:
        """One h a row: the upper bounds, the lower bounds, then the polytope."""
        identity = np.eye(len(self.names))
        return np.vstack([identity, -identity, *(self.polytope or ())[:1]])

    @cached_property
    def levels(self) -> Array:
        """b, shaped (horizon, directions); infinite where there is no limit."""
        sides = [self.bounds[1], -self.bounds[0], *(self.polytope or ())[1:]]
        return np.hstack([np.broadcast_to(side, (self.horizon, side.shape[-1])) for side in sides])

    @cached_property
    def labels(self) -> list[tuple[str, int, str]]:
        """(limit, channel, name) for each direction."""
        bounds = [(side, *item) for side in ("upper", "lower") for item in enumerate(self.names)]
        rows = range(len(self.directions) - len(bounds))
        return bounds + [("polytope", row, f"row {row}") for row in rows]


def relaxations(
    excess: Array, exceeded: np.ndarray, labels: list[tuple[str, int, str]]
) -> tuple[Relaxation, ...]:
    """One record for each column of the (horizon, limits) table `excess` that is `exceeded`."""
    return tuple(
        Relaxation(
            *labels[column],
            steps=tuple(np.flatnonzero(exceeded[:, column]).tolist()),
            amount=float(excess[:, column].max()),
        )
        for column in np.flatnonzero(exceeded.any(axis=0))
    )


def _along(sides: tuple[Array, Array], horizon: int) -> Array:
    return np.stack([np.broadcast_to(side, (horizon, side.shape[-1])) for side in sides])


def _as_polytope(
    polytope: tuple[ArrayLike, ArrayLike], outputs: int, horizon: int
) -> tuple[Array, Array]:
    if not isinstance(polytope, tuple | list) or len(polytope) != 2:
        raise SettingError("y_polytope must be a pair (A, b), meaning A y <= b.")
    matrix = np.atleast_2d(as_finite(polytope[0], "A of y_polytope"))
    levels = np.atleast_1d(as_array(polytope[1], "b of y_polytope"))
    rows = len(matrix)
    if matrix.shape != (rows, outputs) or levels.shape not in ((rows,), (horizon, rows)):
        raise SettingError(
            f"y_polytope needs A shaped (rows, {outputs}) and b shaped (rows,) or "
            f"({horizon}, rows), but they have shapes {matrix.shape} and {levels.shape}."
        )
    if not (levels > -np.inf).all() or not matrix.any(axis=1).all():
        raise SettingError("y_polytope has a row of zeros in A, or NaN or -inf in b.")
    return frozen(matrix), frozen(levels)
