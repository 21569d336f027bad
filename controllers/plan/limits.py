"""The limits on inputs and outputs, in the user's units."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.result import Relaxation

RATE_ROUNDING = 1e-12  # of an input: a rate limit that gives way by less has held
WIDE_BAND = 3.0  # margins; see `OutputLimits.count`
HUGE = 1e6  # a limit this many of the log's standard deviations away stands for none


class InputLimits:
    """Bounds and rate limits on the chosen inputs. Where the two clash, the bounds hold.

    Along a tail the last row of each limit lasts.

    Attributes:
        box: The bounds at the plan's `times`, shaped (2, times, channels).
        rates: Likewise, the limits on the change since the time before.
    """

    def __init__(self, options: Options, dynamics: Dynamics, times: NDArray[np.intp]) -> None:
        chosen = options.chosen(dynamics)
        self.names = tuple(dynamics.input_names[i] for i in chosen)
        self.box = np.stack([_at(side, times) for side in options.u_bounds])
        self.rates = np.stack([_at(side, times) for side in options.du_bounds])
        self.rates *= np.diff(times, prepend=-1)[:, None]
        self.has_rates = bool(np.isfinite(self.rates).any())
        self._varies = bool((self.box != self.box[:, :1]).any())
        self._steps, self._first = times.clip(max=dynamics.horizon - 1), self.box[:, 0].tolist()

    def feasible_rates(self, previous: Array) -> tuple[Array, tuple[Relaxation, ...]]:
        """`rates`, widened just enough to reach the bounds from the `previous` input."""
        if not self.has_rates:
            return self.rates, ()
        (low, high), rates = self.box, self.rates
        if not self._varies and ((low[0] <= previous) & (previous <= high[0])).all():
            return rates, ()
        gaps = np.zeros_like(low)
        lowest = highest = previous
        for step, (down, up) in enumerate(zip(*rates, strict=True)):
            lowest, highest = lowest + down, highest + up
            gaps[step] = np.maximum(low[step] - highest, 0) - np.maximum(lowest - high[step], 0)
            lowest, highest = np.clip([lowest, highest], low[step], high[step])
        widened = rates + np.stack([np.minimum(gaps, 0), np.maximum(gaps, 0)])
        labels = [("rate", channel, name) for channel, name in enumerate(self.names)]
        rounding = RATE_ROUNDING * np.abs(previous) + 1e-300
        return widened, relaxations(np.abs(gaps), np.abs(gaps) > rounding, labels, self._steps)

    def clip_first(self, u: list[float], previous: Array) -> Array:
        """The first input, exactly within its rate limits and, above all, its bounds."""
        if self.has_rates:
            u = np.clip(u, *previous + self.rates[:, 0]).tolist()
        return np.array(list(map(min, map(max, u, self._first[0]), self._first[1])))

    def clip(self, inputs: Array, previous: Array) -> Array:
        """Likewise for the inputs at all `times`."""
        rows = [previous]
        for u, rates, box in zip(
            inputs, self.rates.swapaxes(0, 1), self.box.swapaxes(0, 1), strict=True
        ):
            rows.append(u.clip(*rows[-1] + rates).clip(*box))
        return np.array(rows[1:])


class OutputLimits:
    """Bounds and a polytope on the outputs, as half-spaces hᵀy ≤ b at every step.

    Attributes:
        directions: One h a row: the upper bounds, the lower bounds, then the polytope.
        levels: b, shaped (horizon, directions); infinite where there is no limit.
        ranks: The priority of each direction.
        labels: (limit, channel, name) for each direction.
    """

    def __init__(self, options: Options, dynamics: Dynamics) -> None:
        p, polytope, (low, high) = dynamics.n_outputs, options.y_polytope or (), options.y_bounds
        self.directions = np.vstack([np.eye(p), -np.eye(p), *polytope[:1]])
        steps, rows = np.arange(dynamics.horizon), len(self.directions) - 2 * p
        self.levels = np.hstack([_at(side, steps) for side in (high, -low, *polytope[1:2])])
        if dynamics.data is not None:
            scales = dynamics.scales
            far = HUGE * np.abs(self.directions) @ scales.output_std
            far[far == 0] = np.inf
            self.levels[self.levels - self.directions @ scales.output_mean > far] = np.inf
        ranks = np.zeros(p) if options.y_priority is None else options.y_priority
        self.ranks = np.concatenate([ranks, ranks, *(polytope[2:] or [np.zeros(rows)])])
        names = list(enumerate(dynamics.output_names))
        self.labels = [(side, *item) for side in ("upper", "lower") for item in names]
        self.labels += [("polytope", row, f"row {row}") for row in range(rows)]

    def count(self, margins: Array) -> int:
        """How many limits can be near at once, if each output needs these `margins`.

        A band counts once if, with the output a margin from one side, the other is two more away.
        """
        p, used = len(margins), np.asarray(np.isfinite(self.levels).any(axis=0))
        widths = (self.levels[:, :p] + self.levels[:, p : 2 * p]).min(axis=0)
        return int(used.sum() - (used[:p] & used[p : 2 * p] & (widths > WIDE_BAND * margins)).sum())


def relaxations(
    excess: Array,
    exceeded: np.ndarray,
    labels: Sequence[tuple[str, int, str]],
    steps: NDArray[np.intp],
) -> tuple[Relaxation, ...]:
    """One record for each column of the (steps, limits) table `excess` that is `exceeded`."""
    return tuple(
        Relaxation(
            *labels[column],
            steps=tuple(np.unique(steps[where]).tolist()),
            amount=float(excess[where, column].max()),
        )
        for column, where in enumerate(exceeded.T)
        if where.any()
    )


def _at(side: Array, steps: NDArray[np.intp]) -> Array:
    return np.atleast_2d(side).take(steps, axis=0, mode="clip")
