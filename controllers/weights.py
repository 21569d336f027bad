"""The weights that the user leaves out, chosen from the log."""

from dataclasses import replace
from functools import cache

import numpy as np

from ddmpc.arguments import Array, frozen
from ddmpc.controllers.estimator.matrices import BLIND, Estimator
from ddmpc.controllers.linear_loop import Law, LinearLoop, control_law
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.model.noise_floor import lacking_variance
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.costs import cost_gradient
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.robustness import QUICKNESS, Robustness
from ddmpc.controllers.target.steady_state import SteadyStates
from ddmpc.errors import SettingError
from ddmpc.linalg import psd_root

_CANDIDATES = np.geomspace(1e-2, 1e4, 19)  # for the weight on a usual move, beside a usual error
# Noise may move an input by this share of a usual move. That is its deviation in the log; or after
# a timid test, up to four times that, if steps of a seventh of its range are larger.
_NOISY_MOVES, _BOLDER, _OF_RANGE = 0.1, 4.0, 1 / 7
_EFFORT = 0.01  # R beside R_move: just enough to settle how spare inputs share the work
# Where a price has no weight to be traded against, the bill of a usual input counts as this much.
_BESIDE_TRACKING = 0.02  # usual errors, which leaves an offset of about 1% of one
_ALONE = 100.0  # usual moves, so that prices that differ by 1% are worth one


def with_weights(
    options: Options, dynamics: Dynamics, signals: Signals, estimator: Estimator
) -> Options:
    """`options` with a value for each weight.

    Q weighs each output by its variance in the log. A given R keeps its plain meaning. An omitted
    one leaves no offset, and R_move then is the least that keeps noise from shaking the inputs and
    leaves the margins of `Robustness`.
    An on/off input gets the least, since its minimum run does that job.

    Prices are in the units of Q if that is given, or with Q = 0, of R and R_move if either is.
    Otherwise only their ratios count; see `Options.bill_weight`.
    """
    if dynamics.model is None and (options.Q is None or options.R is None):
        raise SettingError("Only StochasticMPC chooses its own weights. Give Q and R.")
    options, chosen = options.with_u_reference(dynamics), options.chosen(dynamics)
    if options.Q is None:
        varied = dynamics.scales.output_std > 0
        Q = frozen(np.diag(varied / dynamics.output_scale**2))
        options = replace(options, Q=Q, bill_weight=_BESIDE_TRACKING)
    scale, economic = dynamics.input_scale[chosen], not np.any(np.asarray(options.Q))
    unweighed = not any(w is not None and w.any() for w in (options.R, options.R_move))
    if economic and unweighed and (options.R is None or options.price is not None):
        least = frozen(np.diag(_CANDIDATES[0] / scale**2))
        options = replace(options, R=None, R_move=least, bill_weight=_ALONE * _CANDIDATES[0])
    if options.R is not None:
        none = frozen(np.zeros_like(options.R))
        return options if options.R_move is not None else replace(options, R_move=none)

    assert options.Q is not None
    usual_error = (
        np.diag(options.Q) @ dynamics.output_scale**2 / (np.count_nonzero(np.diag(options.Q)) or 1)
    )
    unit = np.diag((usual_error or 1.0) / scale**2)
    options = replace(options, offset_free=True)
    if (moves := options.R_move) is None:
        weights = np.full(len(chosen), _CANDIDATES[0])
        if len(options.on_off) < len(chosen):
            smooth = ~np.isin(chosen, options.on_off)
            weights[smooth] = _move_weight(options, unit, dynamics, signals, estimator)
        moves = unit * weights
    effort = _EFFORT * (moves if moves.any() else _CANDIDATES[0] * unit)
    return replace(options, R=frozen(effort), R_move=frozen(moves))


def with_assigned_Q(options: Options, scale: Array) -> Options:
    """`options`, whose new Q decides what prices are traded against."""
    assert options.Q is not None and options.R_move is not None
    weight = _ALONE * float(np.mean(np.diag(options.R_move) * scale**2)) or 1.0
    relative = options.bill_weight is not None and not options.Q.any()
    return replace(options, bill_weight=weight if relative else None)


def _move_weight(
    options: Options, unit: Array, dynamics: Dynamics, signals: Signals, estimator: Estimator
) -> float:
    """The multiple of `unit` that R_move is to be.

    Of those that keep noise from shaking the inputs while the estimator is slightly alert, it is
    the one that `Robustness` finds best.
    """
    assert options.Q is not None
    chosen, root = options.chosen(dynamics), psd_root(options.Q)
    quadratics = [
        cost_gradient(replace(options, R=_EFFORT * moves, R_move=moves), signals, dynamics)
        for moves in (0 * unit, unit)
    ]
    tracking, per_weight = quadratics[0], quadratics[1] - quadratics[0]
    anchor = SteadyStates(replace(options, R=unit), dynamics, estimator, signals).best[: len(unit)]
    plant, mild = estimator.fit.model, estimator.gain(estimator.settled(BLIND))
    lacking = np.r_[np.zeros(len(plant.A)), lacking_variance(dynamics)]
    plant = replace(plant, noise=plant.noise + np.diag(lacking))
    low, high = (np.atleast_2d(side)[0] for side in options.u_bounds)
    scale = dynamics.input_scale[chosen]
    usual = np.clip(
        np.where(high - low < np.inf, _OF_RANGE * (high - low), 0), scale, _BOLDER * scale
    )

    @cache
    def law(weight: float) -> Law:
        return control_law(tracking + weight * per_weight, signals, anchor)

    @cache
    def shaking(weight: float) -> float:
        return float(
            np.max(LinearLoop(law(weight), estimator, mild, chosen, plant).move_std() / usual)
        )

    allowed, weights = _NOISY_MOVES, _CANDIDATES.tolist()
    if not any(shaking(weight) <= allowed for weight in weights):
        # An unstable plant needs its moves. Go to where more suppression stops paying.
        allowed = 1.5 * min(map(shaking, weights))
    first = next(k for k, weight in enumerate(weights) if shaking(weight) <= allowed)
    return Robustness(dynamics, estimator, chosen, root).best_weight(weights[first:], law)


def quickness_for(options: Options, dynamics: Dynamics, estimator: Estimator, law: Law) -> float:
    """The factor on the Kalman filter's load variance that gives this law its disk margin.

    It is 1 where no linear loop can be analysed: with cvxpy terms, on/off inputs or Q = 0.
    """
    assert options.Q is not None
    if options.own_terms or len(options.on_off) or not (estimator.has_loads and options.Q.any()):
        return QUICKNESS[0]
    chosen, root = options.chosen(dynamics), psd_root(options.Q)
    return Robustness(dynamics, estimator, chosen, root).quickness(law)
