"""Every signal of the control problem as a matrix over one vector v = (decisions, known values).

Costs and limits are written once, in terms of these matrices, whichever solver takes them.
"""

from dataclasses import replace
from itertools import accumulate

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics, model_state
from ddmpc.controllers.model.tail import Tail
from ddmpc.controllers.options import Options


class Signals:
    """The layout of v, and the signals that are linear in it, shaped (steps, channels, len(v)).

    The decisions x are the chosen inputs at `times`, centred and scaled to order one, then any
    latent variables. The known values are, in order: the estimate, the disturbance forecast and the
    reference at `times`, the input that R pulls toward, and any prices at `times`.

    The predictor covers the horizon, and the estimator's model the tail.

    Attributes:
        times: The steps whose inputs are decisions.
        length: Steps that the plan covers; more than the horizon if it has a tail.
        interpolation: The map from values at `times` to values at every step.
        durations: How many steps the value at each of the `times` stands for.
        inputs: The chosen inputs at `times`, in the user's units.
        moves: Their changes, the first from the previous input.
        estimate, last_forecast, u_reference, prices: Those parts of v.
        reference_at, u_reference_at: Where two of them lie in its known part.
        acting: All inputs and their loads, at every step.
        tracked, limited, reference: At every step.
        divergence: What unstable modes add to the outputs after the horizon, unless held in check.
        deviation: The vector w that `Dynamics` acts on, shaped (len(w), len(v)).
        step_response: Of `limited` to a usual step of each input, shaped (length, outputs, inputs).
    """

    def __init__(self, dynamics: Dynamics, options: Options, estimator: Estimator) -> None:
        beyond, chosen = dynamics, options.chosen(dynamics)
        self.input_names = tuple(dynamics.input_names[i] for i in chosen)
        if dynamics.state_space is not None:
            fields = model_state(estimator.fit.model, dynamics.horizon)
            beyond = replace(dynamics, **fields, n_latent=0)
        tail = Tail(beyond, chosen) if options.long_run and dynamics.long_run else None
        horizon, m, p = dynamics.horizon, dynamics.n_inputs, dynamics.n_outputs
        self.horizon, self.length = horizon, tail.length if tail else horizon
        self.times = times = tail.times if tail else np.arange(horizon)
        count, measured = len(times), np.setdiff1d(np.arange(m), chosen)
        sizes = {
            "inputs": count * len(chosen),
            "latent": dynamics.n_latent,
            "estimate": estimator.size,
            "forecast": count * len(measured),
            "reference": count * p,
            "u_reference": len(chosen),
            "prices": count * len(chosen) * (options.price is not None),
        }
        starts = list(accumulate(sizes.values()))
        pick = dict(zip(sizes, np.split(np.eye(starts[-1]), starts[:-1]), strict=True))
        self.n_inputs, self.n_decisions, self.size = starts[0], starts[1], starts[-1]
        self.reference_at = slice(starts[-4] - starts[1], starts[-3] - starts[1])
        self.u_reference_at = slice(self.reference_at.stop, starts[-2] - starts[1])
        self.estimate, one = pick["estimate"], pick["estimate"][:1]

        self.input_center = np.tile(dynamics.scales.input_mean[chosen], count)
        self.input_scale = np.tile(dynamics.input_scale[chosen], count)
        inputs = self.input_scale[:, None] * pick["inputs"] + self.input_center[:, None] * one
        self.inputs = inputs.reshape(count, len(chosen), -1)
        previous = self.estimate[-m:][chosen]
        self.moves = np.diff(self.inputs, axis=0, prepend=previous[None])
        self.u_reference = pick["u_reference"]
        self.prices = pick["prices"].reshape(-1, len(chosen), self.size)
        steps = np.arange(self.length)
        self.interpolation = np.column_stack([np.interp(steps, times, e) for e in np.eye(count)])
        self.durations = self.interpolation.sum(axis=0)
        self.reference = self._each_step(pick["reference"].reshape(count, p, -1))

        all_inputs = np.empty((count, m, self.size))
        all_inputs[:, chosen] = self.inputs
        all_inputs[:, measured] = pick["forecast"].reshape(count, len(measured), self.size)
        self.last_forecast = all_inputs[-1, measured]
        loads = estimator.loads @ self.estimate
        self.acting = self._each_step(all_inputs - loads[:m])
        first, later = np.split(np.concatenate(self.acting), [horizon * m])
        self.deviation = np.vstack([estimator.state @ self.estimate, first, pick["latent"]])
        tracked, limited = dynamics.tracked @ self.deviation, dynamics.limited @ self.deviation
        self.divergence = np.zeros((0, p, self.size))
        if tail is not None:
            state = tail.after_horizon(estimator.model_state @ self.estimate, first, tracked)
            outputs, divergence = tail.outputs(state, later)
            tracked, limited = np.vstack([tracked, outputs]), np.vstack([limited, outputs])
            self.divergence = divergence.reshape(horizon, p, -1)
        self.tracked = tracked.reshape(self.length, p, -1) + loads[m:]
        self.limited = limited.reshape(self.length, p, -1) + loads[m:]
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
