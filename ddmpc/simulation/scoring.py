"""The weights and limits that a closed-loop run is judged by."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, as_bounds, as_psd, per_channel
from ddmpc.simulation.schedule import Rules, held

# Solvers meet a limit only to about this share of the signal's size; less is no violation.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class Scoring:
    """Weights, and prices and limits with one row per step (infinite where there is none)."""

    Q: Array
    R: Array
    u_reference: Array
    y_bounds: tuple[Array, Array]
    y_polytope: tuple[Array, Array] | None
    has_weights: bool  # whether the controller has a Q of its own
    price: Array | None = None

    @classmethod
    def of(
        cls,
        controller: Any,
        shape: tuple[int, int, int],
        Q: ArrayLike | None,
        R: ArrayLike | None,
        y_bounds: Bounds | None,
        rules: Rules,
    ) -> "Scoring":
        """What is given, else the controller's own, for (steps, inputs, outputs) = `shape`."""
        steps, n_u, n_y = shape

        def choose(given: Any, name: str, default: Any) -> Any:
            own = getattr(controller, name, None)
            return given if given is not None else default if own is None else own

        if y_bounds is not None:
            low, high = as_bounds(y_bounds, n_y, "y_bounds", steps)
        elif rules.limits is not None:
            low, high = (held(side, steps) for side in rules.limits)
        else:
            low, high = next_bounds(controller, "y_bounds", n_y)
        Q, price = as_psd(choose(Q, "Q", 1.0), n_y, "Q"), choose(rules.price, "price", None)
        if price is not None:
            price = held(np.reshape(price, (-1, n_u)), steps)
            R = 0.0 if R is None and not Q.any() else R  # the cost is the bill alone
        return cls(
            price=price,
            Q=Q,
            R=as_psd(choose(R, "R", 0.0), n_u, "R"),
            u_reference=per_channel(choose(None, "u_reference", 0.0), n_u, "u_reference"),
            y_bounds=(np.full((steps, n_y), low), np.full((steps, n_y), high)),
            y_polytope=choose(None, "y_polytope", None),
            has_weights=getattr(controller, "Q", None) is not None,
        )

    @property
    def has_limits(self) -> bool:
        """Whether there is any limit to violate."""
        return self.y_polytope is not None or bool(np.isfinite(self.y_bounds).any())

    def costs(self, u: Array, y: Array, reference: Array) -> Array:
        """‖y − reference‖²_Q + ‖u − u_reference‖²_R + bill per step. A missing y adds nothing."""
        error, effort = np.where(np.isnan(y), 0.0, y - reference), u - self.u_reference
        return np.vecdot(error @ self.Q, error) + np.vecdot(effort @ self.R, effort) + self.bills(u)

    def bills(self, u: Array) -> Array:
        """priceᵀu per step."""
        return np.zeros(len(u)) if self.price is None else np.vecdot(self.price[: len(u)], u)

    def bound_excess(self, y: Array) -> Array:
        """How far each output lies outside its bounds, shaped like `y`; zero inside them."""
        low, high = (side[: len(y)] for side in self.y_bounds)
        return _beyond_rounding(np.maximum(low - y, y - high), y)

    def excess(self, y: Array) -> Array:
        """The largest excess over any bound or face of the polytope, per step."""
        excess = self.bound_excess(y)
        if self.y_polytope is not None:
            normals, offsets = self.y_polytope
            values = y @ np.transpose(normals)
            excess = np.hstack([excess, _beyond_rounding(values - offsets, values)])
        return excess.max(axis=1)


def next_bounds(controller: Any, name: str, channels: int) -> tuple[Array, Array]:
    """The bounds that a controller holds under `name`, for the next sample."""
    bounds = getattr(controller, name, None)
    if bounds is not None:
        bounds = tuple(side[0] if np.ndim(side) == 2 else side for side in bounds)
    return as_bounds(bounds, channels, name)


def follow_bounds(controller: Any, name: str, channels: int) -> Iterator[Array]:
    """Yields `next_bounds` as rows (low, high), and reads them anew only if they can have moved."""
    while True:
        held = getattr(controller, name, None)
        bounds, fixed = np.array(next_bounds(controller, name, channels)), _immutable(held)
        yield bounds
        while fixed and getattr(controller, name, None) is held:
            yield bounds


def _immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_immutable, value))
    if isinstance(value, np.ndarray):
        return not value.flags.writeable
    return value is None or np.isscalar(value)


def _beyond_rounding(excess: Array, values: Array) -> Array:
    # The running maximum, so that a run that diverges later cannot hide its earlier violations.
    size = np.fmax.accumulate(np.abs(values), axis=0)
    return np.where(excess > _ROUNDING * size, excess, 0.0)
