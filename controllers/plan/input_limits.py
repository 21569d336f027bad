"""The hard limits on the chosen inputs, as rows. `step.inputs` gives those their bounds."""

import numpy as np

from ddmpc.arguments import Array, frozen
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.on_off import OnOff
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.qp import LeastDistance


class InputLimits:
    """low ≤ rows·x + on_previous·(the scaled inputs that act now) ≤ high, with three kinds of row.

    A rate limit bounds the change since the time before. A shared limit A u ≤ b holds at each of
    the plan's times, and so in between. A minimum run has a row for each i < j within it: after a
    switch at i, u_j − (u_i − u_i−1) is within the bounds only if u_j is as u_i.

    Along a tail the last row of each limit lasts.

    Args:
        rates: Whether to keep rows for rate limits, even if the options have none.

    Attributes:
        box, rates, polytope: The levels that the options give; see `InputBounds`. A step reads
            them from its `Settings`, since an export's can change.
        mean, scale, zero: Of each input: x = (u − mean)/scale; and the value at which it is off.
        normals, norms, at_mean: A on the scaled inputs, with each row divided by its norm; A·mean.
        projection: Finds the shortest scaled move within the upper bounds, the lower bounds and A.
        run_inputs, run_starts_now: For each row of a minimum run, its input, and whether i is 0.
        no_excess: Zeros, shaped (times, inputs).
        only_bounds: Whether there are neither rows nor on/off inputs.
    """

    def __init__(self, options: Options, signals: Signals, on_off: OnOff, rates: bool) -> None:
        self.times = times = signals.times
        self.names, self.on_off, m = signals.input_names, on_off, len(signals.input_names)
        self.mean, self.scale = signals.input_center[:m], signals.input_scale[:m]
        self.zero, self.n_latent = np.zeros(m), signals.n_decisions - signals.n_inputs
        self.box = np.stack([_at(side, times) for side in options.u_bounds])
        self.gaps = np.diff(times, prepend=-1)[:, None]
        self.rates = np.stack([_at(side, times) for side in options.du_bounds]) * self.gaps
        self.has_rates = rates or bool(np.isfinite(self.rates).any())
        self.polytope = matrix, _ = options.u_polytope or (np.zeros((0, m)), np.zeros(0))
        self.norms, self.at_mean = np.linalg.norm(matrix * self.scale, axis=1), matrix @ self.mean
        self.normals = matrix * self.scale / self.norms[:, None]
        self.projection = LeastDistance(
            np.vstack([np.eye(m), -np.eye(m), self.normals]), np.zeros(0)
        )

        triples = [
            (i, j, channel)
            for channel, run in zip(on_off.channels, on_off.min_run, strict=True)
            for i in range(on_off.span)
            for j in np.flatnonzero((i < times) & (times < i + run))
        ]
        i, j, channel = np.array(triples, dtype=np.intp).reshape(-1, 3).T
        self.run_inputs, self.run_starts_now = channel, i == 0
        u = np.eye(m + signals.n_inputs, m + signals.n_decisions).reshape(len(times) + 1, m, -1)
        moves, shared = np.diff(u, axis=0) if self.has_rates else u[:0], self.normals @ u[1:]
        rows = np.vstack([*moves, *shared, u[j + 1, channel] - u[i + 1, channel] + u[i, channel]])
        self.on_previous, self.rows = rows[:, :m], np.ascontiguousarray(rows[:, m:])
        self.no_excess = frozen(np.zeros((len(times), m)))
        self.only_bounds = not len(rows) and not on_off.channels


def _at(side: Array, steps: np.ndarray) -> Array:
    return np.atleast_2d(side).take(steps, axis=0, mode="clip")
