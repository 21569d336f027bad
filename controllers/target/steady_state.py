"""The steady-state target, by a small quadratic program."""

import math
from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag, null_space

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.problem import PRICE, Problem
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.qp import SolverFailure, WarmQP
from ddmpc.linalg import psd_root

# Sensor noise makes the estimate wobble by a fifth of the margin, or of that noise if it is less. A
# target this much further in leaves the plan's limits idle, or they would undo every second wobble.
_INSET = 0.25
_SPARE = 1e-4  # the weight on spare inputs beside tracking: too little to leave an offset
_PRICE_SHARES = 1, 0.1, 0.01  # DAQP may take a limit that gives way at a high price for a hard one
_NO_LIMIT = 1e30  # as DAQP has it; unlike infinity, it can be multiplied by zero
_RIDGE = 1e-6  # likewise, on what no weight settles


class SteadyStates:
    """The steady states under the estimated loads, as (u, y) = best + moves·θ.

    Their cost is ‖y − reference‖²_Q + ‖u − u_reference‖²_R + priceᵀu, which is least at θ = 0 and
    grows with ‖θ‖². If `offset_free`, R weighs only what the inputs can do without moving a
    weighed output.

    Attributes:
        best: The chosen inputs and the outputs with no limits, as a map of the known part of v.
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
        slope = rows.T @ errors + moves[:count].T @ signals.prices[-1:, :, n:].sum(axis=0) / 2
        self.best = start - self.moves @ whiten.T @ slope / size**2
        inverse = np.linalg.pinv(tracking @ whiten / size, 1e-8)
        follows = self.moves[count:] @ inverse
        self.reachable = start[count:] + follows @ on_y @ (reference - start[count:]) / size
        self.lead = follows @ inverse.T


class Aim(NamedTuple):
    """What one step's target comes to.

    Attributes:
        values: The target's chosen inputs and outputs, then the reference that leads there.
        warm: The rows, and the map from the room to the multipliers and the slacks while the same
            of them hold.
    """

    values: Array
    warm: tuple[Array, Array] | None


class TargetProblem:
    """The best steady state within the input limits, and within the output limits by their ranks.

    The plan is not sent to that state outright. Under a load that overpowers the inputs it lies on
    the far side of the plant, and a plan would hasten there. Instead the reference is moved by just
    what the output limits push back, so that the plan settles at the target without leaning on
    them. While a limit gives way, the reference stays.

    What a margin has beyond the sensor's noise is for real disturbances. A plan meets those at once
    on one side and gently on the other, and would sag. So it keeps leaning on the limit, as hard as
    under a reference that far beyond it. The first steps of an inverse response may use part of
    the margin, and a plan that leans stays there. So it leans only by twice what evidence has
    taken off the margin.

    Attributes:
        rows: The upper and the lower input bounds, `u_polytope`, and the output limits, as
            rows·θ ≤ room. The first `hard` are on the inputs.
        from_given: Turns `Instance.given` into `Aim.values` at θ = 0, then `levels` less the room,
            then twice, of which the less counts, each limit's multiplier that the plan keeps.
        from_multipliers: What the rows' multipliers add to the target.
        from_pushes: What those of the output limits, less the part kept, add to the reference.
        weights: What it costs to exceed each output limit, relative to the others.
        clearances: How far inside each output limit the target stays, before any margin feedback.
    """

    levels: Array
    _bounds: Array

    def __init__(self, states: SteadyStates, problem: Problem) -> None:
        tightening, count = problem.tightening, problem.signals.inputs.shape[1]
        on_inputs = np.vstack([np.eye(count), -np.eye(count), problem.inputs.polytope[0]])
        self.directions = directions = np.vstack(
            [
                np.pad(on_inputs, ((0, 0), (0, len(states.best) - count))),
                np.pad(tightening.directions, ((0, 0), (count, 0))),
            ]
        )
        self.hard = len(on_inputs)
        self.count, self.size = count, len(states.best) + len(states.reachable)
        usual = np.r_[np.abs(on_inputs) @ problem.inputs.scale, tightening.scale]
        reach = np.linalg.norm(directions @ states.moves, axis=1)
        # An integrator's steady input is beyond choice, and so is an output that no input moves.
        self.movable, self.norms = reach > 1e-9 * usual, np.maximum(reach, 1e-9 * usual)
        self.rows = directions @ states.moves / self.norms[:, None]
        given = np.eye(problem.from_given.shape[1])
        known, limits = given[: states.best.shape[1]], slice(self.hard, None)
        noise = np.linalg.norm(tightening.directions * states.noise_std, axis=1)[:, None]
        margins = tightening.steady_margins[:, None]
        kept = margins * given[0] + given[problem.added]
        needed = directions @ states.best @ known
        inset = _INSET * np.minimum(margins, noise)
        needed[limits] += kept + inset * given[0]
        self.clearances = (margins + inset).ravel() + problem.ripple
        leaning = (kept - noise * given[0]) / self.norms[limits, None]
        inverse = tightening.share[: len(leaning), None] < 1
        most = np.where(inverse, -2 * given[problem.added] / self.norms[limits, None], leaning)
        values = np.vstack([states.best, states.reachable]) @ known
        self.from_given = np.vstack([values, needed / self.norms[:, None], leaning, most])
        self.from_multipliers = -states.moves @ self.rows.T
        self.from_pushes = -states.lead @ self.rows[limits].T
        self._effects = block_diag(self.from_multipliers, self.from_pushes)
        self.weights: Array = tightening.dearness.astype(float)

    def within(self, problem: Problem) -> Self:
        """This problem with the limits that the plan's has at its end."""
        new, inputs = shallow(self), problem.inputs
        new._bounds = low, high = inputs.box[:, -1]
        levels = np.concatenate([high, -low, inputs.polytope[1], problem.last_levels])
        new.levels = np.where(self.movable, np.minimum(levels / self.norms, _NO_LIMIT), _NO_LIMIT)
        return new

    def solve(self, given: Array, warm: tuple[Array, Array] | None) -> Aim:
        """The target. With no steady state within the input bounds, it is the best beyond them."""
        values, rows, size = self.from_given.dot(given), len(self.rows), self.size
        room, target = self.levels - values[size : size + rows], values[:size]
        if (least := min(room.tolist())) >= 0:
            return Aim(target, warm)
        made_for, law = warm or (None, room)
        found = law.dot(room).tolist() if made_for is self.rows else [-1.0]
        relaxed, price = False, PRICE * 2.0 ** min(math.frexp(1 - least)[1], 100)
        if min(found) < 0 or max(found[:rows]) > price:
            for share in _PRICE_SHARES:
                with suppress(SolverFailure):
                    found, warm, relaxed = self._solved(room, share * price)
                    break
            else:
                target[: self.count] = target[: self.count].clip(*self._bounds)
                return Aim(target, None)
        both = values[size + rows :].tolist()
        kept = map(min, both, both[len(both) // 2 :])
        each = zip(found[self.hard :], kept, strict=False)
        pushes = [0.0 if relaxed else max(push - max(own, 0.0), 0.0) for push, own in each]
        return Aim(target + self._effects.dot(found[:rows] + pushes), warm)

    def _solved(self, room: Array, price: float) -> tuple[list[float], Any, bool]:
        """The multipliers, an `Aim.warm`, and whether a limit gives way."""
        rows, free = self.rows.shape
        qp, upper = WarmQP(np.eye(free), self.rows, self.weights), np.r_[[np.inf] * free, room]
        qp.set_price(price)
        multipliers = qp.solve(np.zeros(free), np.full(free + rows, -np.inf), upper)[1][free:]
        if qp.relaxed:
            return multipliers.tolist(), None, True
        holding, gram = multipliers > 0, self.rows @ self.rows.T
        law = -np.linalg.pinv(gram * np.outer(holding, holding)) * np.outer(holding, holding)
        slacks = (np.eye(rows) + gram @ law)[~holding]
        return multipliers.tolist(), (self.rows, np.vstack([law, slacks])), False


def _norm(matrix: Array) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0
