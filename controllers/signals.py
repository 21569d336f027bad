"""Every signal of the control problem as a matrix over one vector v = (decisions, known values).

Costs and limits are written once, in terms of these matrices, whichever solver takes them.
"""

from itertools import accumulate

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.tail import Tail


class Signals:
    """The layout of v, and the signals that are linear in it, shaped (steps, channels, len(v)).

    The decisions x are the chosen inputs at `times`, centred and scaled to order one, then any
    latent variables. The known values are, in order: the observer's estimate (the state, the
    operating point if there is a disturbance observer, and the last input), the disturbance
    forecast and the reference at `times`, and the input reference.

    Attributes:
        times: The steps whose inputs are decisions.
        length: Steps that the plan covers; more than the horizon if it has a tail.
        interpolation: The map from values at `times` to values at every step.
        inputs: The chosen inputs at `times`, in the user's units.
        moves: Their changes, the first from the previous input.
        settled_input: Where the chosen inputs have been of late.
        tracked, limited, reference: At every step.
        divergence: What unstable modes add to the outputs after the horizon, unless held in check.
        w: The vector that `Dynamics` acts on, shaped (len(w), len(v)).
        deviation: w less its value at the estimated operating point, which penalties weigh.
        step_response: Of `limited` to a usual step of each input, shaped (length, outputs, inputs).
    """

    def __init__(
        self, dynamics: Dynamics, chosen: list[int], observed: bool, tail: Tail | None
    ) -> None:
        horizon, m, p = dynamics.horizon, dynamics.n_inputs, dynamics.n_outputs
        self.horizon, self.length = horizon, tail.length if tail else horizon
        self.times = times = tail.times if tail else np.arange(horizon)
        count, measured = len(times), np.setdiff1d(np.arange(m), chosen)
        sizes = {
            "inputs": count * len(chosen),
            "latent": dynamics.n_latent,
            "state": dynamics.n_state,
            "operating point": (m + p) * observed,
            "applied": m,
            "forecast": count * len(measured),
            "reference": count * p,
            "u_reference": len(chosen),
        }
        starts = list(accumulate(sizes.values()))
        pick = dict(zip(sizes, np.split(np.eye(starts[-1]), starts[:-1]), strict=True))
        self.n_inputs, self.n_decisions, self.size = starts[0], starts[1], starts[-1]
        self.n_applied, one = m, pick["state"][:1]

        self.input_center = np.tile(dynamics.scales.input_mean[chosen], count)
        self.input_scale = np.tile(dynamics.input_scale[chosen], count)
        inputs = self.input_scale[:, None] * pick["inputs"] + self.input_center[:, None] * one
        self.inputs = inputs.reshape(count, len(chosen), -1)
        previous = pick["applied"][chosen]
        self.moves = np.diff(self.inputs, axis=0, prepend=previous[None])
        self.u_reference = pick["u_reference"]
        steps = np.arange(self.length)
        self.interpolation = np.column_stack([np.interp(steps, times, e) for e in np.eye(count)])
        self.reference = self._each_step(pick["reference"].reshape(count, p, -1))

        all_inputs = np.empty((count, m, self.size))
        all_inputs[:, chosen] = self.inputs
        all_inputs[:, measured] = pick["forecast"].reshape(count, len(measured), self.size)
        self.w = np.vstack([pick["state"], *all_inputs[:horizon], pick["latent"]])
        point = pick["operating point"] if observed else np.zeros((m + p, self.size))
        self.settled_input = point[chosen] if observed else previous
        self.deviation = self.w - dynamics.equilibrium @ np.vstack([one * observed, point])

        tracked, limited = dynamics.tracked @ self.deviation, dynamics.limited @ self.deviation
        self.divergence = np.zeros((0, p, self.size))
        if tail is not None:
            n, later = dynamics.n_state, self._each_step(all_inputs - point[:m])[horizon:]
            first = self.deviation[n : n + horizon * m]
            state = tail.after_horizon(self.deviation[:n], first, tracked)
            outputs, divergence = tail.outputs(state, np.concatenate(later))
            tracked, limited = np.vstack([tracked, outputs]), np.vstack([limited, outputs])
            self.divergence = divergence.reshape(horizon, p, -1)
        self.tracked = tracked.reshape(self.length, p, -1) + point[m:]
        self.limited = limited.reshape(self.length, p, -1) + point[m:]
        on_inputs = self.limited[..., : self.n_inputs].reshape(self.length, p, count, -1)
        self.step_response = on_inputs.sum(axis=2)

    @property
    def has_tail(self) -> bool:
        return self.length > self.horizon

    @property
    def unstable(self) -> bool:
        return bool(self.divergence.any())

    def scaled(self, inputs: Array) -> Array:
        """The decisions for these inputs at `times`."""
        return (inputs.ravel() - self.input_center) / self.input_scale

    def unscaled(self, x: Array) -> Array:
        """The inverse of `scaled`."""
        return (self.input_center + self.input_scale * x).reshape(len(self.times), -1)

    def _each_step(self, at_times: Array) -> Array:
        return np.tensordot(self.interpolation, at_times, 1)
