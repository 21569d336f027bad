"""Every signal of the control problem as a matrix over one vector v = (decisions, known values).

Costs and limits are written once, in terms of these matrices, whichever solver takes them.
"""

from itertools import accumulate

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics


class Signals:
    """The layout of v, and the signals that are linear in it, each flattened time first.

    The decisions x are the chosen inputs, centred and scaled to order one, then any latent
    variables. The known values are, in order: the state, the disturbance forecast, the reference,
    the previous input, the input reference and, if `corrected`, the offset-free corrections to the
    tracked and the limited outputs and the value that w has settled at.

    Attributes:
        inputs: The chosen inputs, in the user's units.
        moves: Their changes from step to step, the first from the previous input.
        w: The vector that `Dynamics` acts on.
        unsettled: w less its settled value, which is what penalties weigh.
    """

    def __init__(self, dynamics: Dynamics, chosen: list[int], corrected: bool) -> None:
        horizon, n_chosen = dynamics.horizon, len(chosen)
        n_predicted, n_w = dynamics.tracked.shape
        sizes = {
            "inputs": horizon * n_chosen,
            "latent": dynamics.n_latent,
            "state": dynamics.memory.size,
            "forecast": horizon * (dynamics.n_inputs - n_chosen),
            "reference": n_predicted,
            "previous": n_chosen,
            "u_reference": n_chosen,
            "tracked_offset": n_predicted * corrected,
            "limited_offset": n_predicted * corrected,
            "settled": n_w * corrected,
        }
        starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
        total = sum(sizes.values())

        def pick(name: str) -> Array:
            return np.eye(sizes[name], total, starts[name])

        self.horizon = horizon
        self.n_decisions = starts["state"]
        self.input_center = np.tile(dynamics.input_center[chosen], horizon)
        self.input_scale = np.tile(dynamics.input_scale[chosen], horizon)
        self.inputs = self.input_scale[:, None] * pick("inputs")
        self.inputs[:, starts["state"]] = self.input_center
        self.moves = self.inputs - np.vstack([pick("previous"), self.inputs[:-n_chosen]])
        self.u_reference = np.tile(pick("u_reference"), (horizon, 1))
        self.reference = pick("reference")

        is_chosen = np.tile(np.isin(np.arange(dynamics.n_inputs), chosen), horizon)
        all_inputs = np.empty((len(is_chosen), total))
        all_inputs[is_chosen], all_inputs[~is_chosen] = self.inputs, pick("forecast")
        self.w = self.unsettled = np.vstack([pick("state"), all_inputs, pick("latent")])
        self.tracked, self.limited = dynamics.tracked @ self.w, dynamics.limited @ self.w
        if corrected:
            self.tracked += pick("tracked_offset")
            self.limited += pick("limited_offset")
            self.unsettled = self.w - pick("settled")

    def each_step(self, matrix: Array, signal: Array) -> Array:
        """`matrix` applied to every step of `signal`."""
        stepwise = matrix @ signal.reshape(self.horizon, -1, signal.shape[1])
        return stepwise.reshape(-1, signal.shape[1])
