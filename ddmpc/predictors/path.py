"""The one-dimensional search that solves the exact, non-convex programs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array

_MARGIN = 1e10  # this far beyond the gains, λ is as good as zero or infinite
_STEP = 0.25  # in log λ. Each term of ‖g‖² and ‖Wδ‖² takes a step of about 4 to change


@dataclass(frozen=True)
class RegularisationPath:
    """The solutions of (18), min ‖Wδ‖² + λ‖g‖², for λ from 0 to ∞.

    Each has the least ‖Wδ‖² for its ‖g‖². So a cost that depends on g only through those two, and
    grows with the first, is least on this path, unless it asks for more than ‖g_pinv‖.

    Attributes:
        least: ‖g‖² for λ → ∞, which the inputs alone require.
        gains: The squared singular values of the map from the rest of g to Wδ.
        mismatch: ‖Wδ‖² for λ → ∞, split along the same directions.
    """

    least: float
    gains: Array
    mismatch: Array

    def at(self, penalty: Array | float) -> tuple[Array, Array]:
        """‖g‖² and ‖Wδ‖² for each λ > 0."""
        column = np.asarray(penalty)[..., None]
        total = self.gains + column
        size = self.least + (self.gains / total / total) @ self.mismatch
        return size, (column / total) ** 2 @ self.mismatch

    def search(self, cost: Callable[[Array, Array], Array]) -> float:
        """The λ of the global minimum of cost(‖g‖², ‖Wδ‖²): a grid, then Brent's method."""
        from scipy.optimize import minimize_scalar  # slow to load

        gains = self.gains[self.gains > 0]
        if not gains.size:
            return 1.0  # g cannot move δ, so every λ gives the same solution
        grid = np.arange(np.log(gains.min() / _MARGIN), np.log(gains.max() * _MARGIN), _STEP)
        best = grid[np.argmin(cost(*self.at(np.exp(grid))))]
        step = minimize_scalar(
            lambda step: cost(*self.at(np.exp(best + step))),
            bounds=(-_STEP, _STEP),
            method="bounded",
            options={"xatol": 1e-7},
        ).x
        return float(np.exp(best + step))
