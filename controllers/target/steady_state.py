"""The small quadratic program that `step.target` solves for the steady-state target."""

import math

import numpy as np
from scipy.linalg import block_diag, null_space

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.qp import NO_LIMIT, LeastDistance
from ddmpc.linalg import psd_root

# Sensor noise makes the estimate wobble by a fifth of the margin, or of that noise if it is less. A
# target this much further in leaves the plan's limits idle, or they would undo every second wobble.
_INSET = 0.25
_SPARE = 1e-4  # the weight on spare inputs beside tracking: too little to leave an offset
_RIDGE = 1e-6  # likewise, on what no weight settles


class SteadyStates:
    """The steady states under the estimated loads, as (u, y) = best + moves·θ.

    Their cost is ‖y − reference‖²_Q + ‖u − u_reference‖²_R + priceᵀu, which is least at θ = 0 and
    grows with ‖θ‖². If `offset_free`, R weighs only what the inputs can do without moving a
    weighed output.

    Attributes:
        best: The chosen inputs and the outputs with no limits, as a map of the known part of v.
        unpriced: Likewise, if the inputs were free of charge.
        reachable: Likewise, the reference less what no steady state can follow.
        lead: The change of the reference that acts like a unit gradient on θ.
    """

    def __init__(
        self, options: Options, dynamics: Dynamics, estimator: Estimator, signals: Signals
    ) -> None:
        assert options.Q is not None and options.R is not None
        chosen, m, n = options.chosen(dynamics), dynamics.n_inputs, signals.n_decisions
        free, count = [*chosen, *range(m, m + dynamics.n_outputs)], len(chosen)
        scale = np.r_[dynamics.input_scale, dynamics.output_scale][free]
        one, reference = signals.estimate[:1, n:], signals.reference[-1, :, n:]
        usual = np.r_[dynamics.scales.input_mean, dynamics.scales.output_mean][:, None] * one
        usual[list(options.disturbances)] = signals.last_forecast[:, n:]
        missed = estimator.laws @ np.vstack(
            [one, usual - estimator.loads @ signals.estimate[:, n:]]
        )
        laws = estimator.laws[:, 1:][:, free] * scale
        start = usual[free] - scale[:, None] * np.linalg.pinv(laws) @ missed
        moves = scale[:, None] * null_space(laws)

        self.noise_std = dynamics.noise_std
        on_y, on_u = psd_root(options.Q), psd_root(options.R)
        tracking = on_y @ moves[count:]
        if options.offset_free:
            gain = tracking / (np.linalg.norm(on_y * scale[count:], axis=1, keepdims=True) + 1e-300)
            spare = on_u @ moves[:count] @ null_space(gain, rcond=1e-8)
            on_u = np.linalg.pinv(spare.T) @ spare.T @ on_u
            on_u *= math.sqrt(_SPARE) * (_norm(tracking) or 1) / (_norm(spare) or 1)
        rows = np.vstack([tracking, on_u @ moves[:count]])
        errors = start - np.vstack([signals.u_reference[:, n:], reference])
        errors = np.vstack([on_y @ errors[count:], on_u @ errors[:count]])
        size = _norm(rows) or 1.0
        hessian = rows.T @ rows / size**2 + _RIDGE * np.eye(rows.shape[1])
        whiten = np.linalg.inv(np.linalg.cholesky(hessian)).T
        self.moves = moves @ whiten
        price = moves[:count].T @ signals.prices[-1:, :, n:].sum(axis=0) / 2
        self.unpriced = start - self.moves @ whiten.T @ rows.T @ errors / size**2
        self.best = self.unpriced - self.moves @ whiten.T @ price / size**2
        inverse = np.linalg.pinv(tracking @ whiten / size, 1e-8)
        follows = self.moves[count:] @ inverse
        self.reachable = start[count:] + follows @ on_y @ (reference - start[count:]) / size
        self.lead = follows @ inverse.T


class TargetProblem:
    """The limits on a steady state, as rows·θ ≤ room, and how far the reference is moved for them.

    What a margin has beyond the sensor's noise is for real disturbances. A plan meets those at once
    on one side and gently on the other, and would sag. So it keeps a multiplier on the limit, as
    large as under a reference that far beyond it. The first steps of an inverse response may use
    part of the margin, and a plan that presses on the limit stays there. So it keeps at most that
    for twice what evidence has taken off the margin.

    Attributes:
        directions: Those of the upper and the lower input bounds, of `u_polytope`, and of the
            output limits, on the steady (u, y). The first `hard` are on the inputs.
        per_unit: What a unit of each level adds to the room; zero if no input can move that row.
        size: The length of a `Target`, flattened.
        from_given: Turns `Instance.given` into five parts: the target at θ = 0; what that and the
            margins take of the room; the multiplier of each output limit that the plan keeps; the
            most that it may keep; and how much of the room is taken by the prices.
        effects: What θ, and the multipliers that the plan does not keep, add to the target.
        clearances: How far inside each output limit the target stays, before any margin feedback.
    """

    def __init__(self, states: SteadyStates, problem: Problem) -> None:
        tightening, count = problem.tightening, problem.signals.inputs.shape[1]
        on_inputs = np.vstack([np.eye(count), -np.eye(count), problem.inputs.polytope[0]])
        self.directions = directions = np.vstack(
            [
                np.pad(on_inputs, ((0, 0), (0, len(states.best) - count))),
                np.pad(tightening.directions, ((0, 0), (count, 0))),
            ]
        )
        self.hard, self.n_inputs, self.n_outputs = len(on_inputs), count, len(states.reachable)
        self.size = len(states.best) + len(states.reachable)
        usual = np.r_[np.abs(on_inputs) @ problem.inputs.scale, tightening.scale]
        reach = np.linalg.norm(directions @ states.moves, axis=1)
        # An integrator's steady input is beyond choice, and so is an output that no input moves.
        movable, norms = reach > 1e-9 * usual, np.maximum(reach, 1e-9 * usual)[:, None]
        rows, self.per_unit = directions @ states.moves / norms, movable / norms[:, 0]
        given = np.eye(problem.from_given.shape[1])
        known, limits = given[: states.best.shape[1]], slice(self.hard, None)
        noise = np.linalg.norm(tightening.directions * states.noise_std, axis=1)[:, None]
        margins = tightening.steady_margins[:, None]
        whole = margins * given[0] + given[problem.added]
        needed = directions @ states.best @ known
        inset = _INSET * np.minimum(margins, noise)
        needed[limits] += whole + inset * given[0]
        needed = np.where(movable[:, None], needed / norms, -NO_LIMIT * given[0])
        self.clearances = (margins + inset).ravel() + problem.ripple
        kept = (whole - noise * given[0]) / norms[limits]
        inverse = tightening.share[: len(kept), None] < 1
        most = np.where(inverse, -2 * given[problem.added] / norms[limits], kept)
        by_prices = (directions @ (states.best - states.unpriced) @ known / norms)[limits]
        values = np.vstack([states.best, states.reachable]) @ known
        self.from_given = np.vstack([values, needed, kept, most, by_prices])
        self.effects = block_diag(states.moves, -states.lead @ rows[limits].T)
        self.solver = LeastDistance(rows, tightening.rank_weights.astype(float))


def _norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0
