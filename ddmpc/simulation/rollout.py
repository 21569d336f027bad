"""The record of one closed-loop run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.simulation.scoring import Scoring

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Rollout:
    """What `simulate` returns. Row k holds the output at time k and the input applied from k on.

    Attributes:
        u: The inputs really applied, (steps, actions).
        y: The measured outputs, (steps, outputs); NaN where a sample was dropped.
        y_true: The noise-free outputs, or None if the environment does not give them.
        disturbance: The measured disturbances, (steps, channels), with no columns if none.
        reference: The target for each row of `y`.
        rewards: The environment's reward for each input.
        statuses: The status of each step's plan; "" for a controller without plans.
        set_aside: Whether each reading was missing, or rejected as an outlier; shaped like `y`.
        step_times: Wall time of each call of `act`, in seconds.
        ended_early: Whether the episode ended before the steps asked for.
        u_bounds: (low, high), each shaped like `u`.
        scoring: The weights, `price`, `y_bounds` and `y_polytope` behind the figures.
    """

    u: Array
    y: Array
    y_true: Array | None
    disturbance: Array
    reference: Array
    rewards: Array
    statuses: tuple[str, ...]
    set_aside: NDArray[np.bool_]
    step_times: Array
    ended_early: bool
    u_bounds: tuple[Array, Array]
    scoring: Scoring
    sample_time: float | None
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    _tightening: Array | Callable[[], Array]  # (steps, 3, outputs), or what works that out

    @property
    def margins(self) -> Array:
        """The tightening, in output units, that the plan of step k put on output k + 1."""
        return self._resolved()[:, 0]

    @property
    def back_off(self) -> Array:
        """What feedback added to the lower and to the upper `margins`, (steps, 2, outputs)."""
        return self._resolved()[:, 1:]

    @property
    def cost(self) -> float:
        """Σ ‖y − reference‖²_Q + ‖u − u_reference‖²_R + `bill`, on the true output if known."""
        return float(self.scoring.costs(self.u, self._scored, self.reference).sum())

    @property
    def reward(self) -> float:
        """The environment's return: the sum of `rewards`, not discounted."""
        return float(self.rewards.sum())

    @property
    def bill(self) -> float:
        """Σ priceᵀu; zero without prices."""
        return float(self.scoring.bills(self.u).sum())

    @property
    def violations(self) -> Array:
        """The largest excess over any output limit at each step; zero where all are kept."""
        return self.scoring.excess(self._scored)

    @property
    def violation_rate(self) -> float:
        """The share of steps at which any limit is exceeded, by the noise-free output if known."""
        return float(np.mean(self.violations > 0))

    @property
    def worst_violation(self) -> float:
        """The largest excess over a limit, in output units."""
        return float(self.violations.max())

    @property
    def relaxed_steps(self) -> int:
        """Number of steps at which the controller had to relax its limits."""
        return self.statuses.count("relaxed")

    @property
    def failed_steps(self) -> int:
        """Number of steps at which the controller's solver failed."""
        return self.statuses.count("failed")

    @property
    def dropped(self) -> NDArray[np.bool_]:
        """Whether each step's measurement was missing."""
        return np.asarray(~np.isfinite(self.y).all(axis=1))

    @property
    def trajectory(self) -> Trajectory:
        """The run as data, laid out as `collect` does, and split at dropped samples."""
        kept = np.flatnonzero(~self.dropped)
        return Trajectory(
            np.hstack([self.u, self.disturbance])[kept],
            self.y[kept],
            self.sample_time,
            input_names=self.input_names,
            output_names=self.output_names,
            breaks=1 + np.flatnonzero(np.diff(kept) > 1),
        )

    def plot(self, axes: Figure | Sequence[Axes] | None = None, label: str | None = None) -> Figure:
        """Draw outputs, reference, limits, margins, back-off, violations, inputs and prices.

        Marks along the bottom show relaxed or failed plans, and readings that were set aside.

        Args:
            axes: The figure of an earlier call, to draw several runs together, or axes of your
                own: one per output, then optionally one per input.
            label: The name of this run in the legend.
        """
        from ddmpc.plotting.rollout import plot_rollout

        beyond = self.scoring.bound_excess(self._scored) > 0
        polytope_only = (self.violations > 0) & ~beyond.any(axis=1)
        low, high = (side[: len(self)] for side in self.scoring.y_bounds)
        measured = np.where(self.set_aside, np.nan, self.y)  # an outlier would flatten the rest
        return plot_rollout(
            y=measured if self.y_true is None else self.y_true,
            measured=measured,
            set_aside=self.set_aside,
            reference=np.where(self.scoring.Q.any(axis=1), self.reference, np.nan),
            y_bounds=(low, high),
            margins=self.margins,
            back_off=self.back_off,
            violated=beyond | polytope_only[:, None],
            statuses=self.statuses,
            u=self.u,
            u_bounds=self.u_bounds,
            price=None if self.scoring.price is None else self.scoring.price[: len(self)],
            sample_time=self.sample_time,
            names=self.output_names + self.input_names,
            axes=axes,
            label=label,
        )

    @property
    def _scored(self) -> Array:
        return self.y if self.y_true is None else self.y_true

    def _resolved(self) -> Array:
        """Margins need each step's plan, which costs as much as the step, so they come last."""
        rows = self._tightening() if callable(self._tightening) else self._tightening
        object.__setattr__(self, "_tightening", rows)
        return rows

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_tightening": self._resolved()}

    def __len__(self) -> int:
        return len(self.u)

    def __repr__(self) -> str:
        parts = [
            f"{len(self)} steps" + (", ended early" if self.ended_early else ""),
            f"cost={self.cost:.4g}",
            f"reward={self.reward:.4g}",
            *[f"bill={self.bill:.4g}"] * (self.scoring.price is not None),
            f"violation_rate={self.violation_rate:.1%}",
            f"worst_violation={self.worst_violation:.3g}",
            f"relaxed_steps={self.relaxed_steps}",
        ]
        parts += [f"failed_steps={self.failed_steps}"] if self.failed_steps else []
        parts += [f"{self.dropped.sum()} dropped"] if self.dropped.any() else []
        return f"Rollout({', '.join(parts)}, median step {1e3 * np.median(self.step_times):.3g} ms)"
