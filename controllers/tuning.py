"""The weights that the user leaves out, chosen from the log."""

from dataclasses import replace

import numpy as np

from ddmpc.arguments import Array, frozen
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.observer import Observer
from ddmpc.controllers.linear_loop import UNSTABLE, LinearLoop, control_law, one_step_map
from ddmpc.controllers.options import Options
from ddmpc.controllers.signals import Signals
from ddmpc.controllers.terms.costs import residuals
from ddmpc.errors import SettingError

_CANDIDATES = np.geomspace(1e-2, 1e4, 19)  # for the weight on a usual move, beside a usual error
_NOISY_MOVES = 0.1  # noise may move an input by this share of its deviation in the log
_GAIN_MARGIN = 1.7  # the least that process-control practice accepts
_LEAST_NOISE = 0.05  # of an output's usual step: no real loop is cleaner, whatever its log was
_EFFORT = 0.01  # R beside R_move: just enough to settle how spare inputs share the work


def with_weights(
    options: Options, dynamics: Dynamics, signals: Signals, observer: Observer
) -> Options:
    """`options` with a value for each weight.

    Q weighs each output by its variance in the log. A given R keeps its plain meaning. An omitted
    one leaves no offset, and R_move then is the least that keeps noise from shaking the inputs and
    leaves a gain margin.
    """
    if dynamics.model is None and (options.Q is None or options.R is None):
        raise SettingError("Only StochasticMPC chooses its own weights. Give Q and R.")
    options, chosen = options.with_u_reference(dynamics), options.chosen(dynamics)
    if options.Q is None:
        varied = dynamics.scales.output_std > 0
        options = replace(options, Q=frozen(np.diag(varied / dynamics.output_scale**2)))
    if options.R is not None:
        none = frozen(np.zeros_like(options.R))
        return options if options.R_move is not None else replace(options, R_move=none)

    assert options.Q is not None
    usual_error = (
        np.diag(options.Q) @ dynamics.output_scale**2 / (np.count_nonzero(np.diag(options.Q)) or 1)
    )
    unit = np.diag((usual_error or 1.0) / dynamics.input_scale[chosen] ** 2)
    options = replace(options, offset_free=True)
    if (moves := options.R_move) is None:
        moves = unit * _move_weight(options, unit, dynamics, signals, observer)
    effort = _EFFORT * (moves if moves.any() else _CANDIDATES[0] * unit)
    return replace(options, R=frozen(effort), R_move=frozen(moves))


def _move_weight(
    options: Options, unit: Array, dynamics: Dynamics, signals: Signals, observer: Observer
) -> float:
    """The multiple of `unit` that R_move is to be."""
    chosen, n = options.chosen(dynamics), signals.n_decisions
    quadratics = []
    for moves in (0 * unit, unit):
        rows = residuals(replace(options, R=_EFFORT * moves, R_move=moves), signals, dynamics)
        quadratics.append(rows[:, :n].T @ rows)
    tracking, per_weight = quadratics[0], quadratics[1] - quadratics[0]
    noise = np.maximum(dynamics.error_std[0], _LEAST_NOISE * dynamics.step_std)
    plants = [one_step_map(dynamics, observer, chosen, gain) for gain in (1, _GAIN_MARGIN)]

    shaking, loops = [], []
    for weight in _CANDIDATES:
        law = control_law(tracking + weight * per_weight, signals)
        nominal, stronger = (LinearLoop(law, plant, signals, observer, chosen) for plant in plants)
        loops.append(stronger)
        shaking.append(np.max(nominal.move_std(noise) / dynamics.input_scale[chosen]))
        if shaking[-1] <= _NOISY_MOVES and stronger.spectral_radius < UNSTABLE:
            return float(weight)
    # An unstable plant needs its moves, and may have no such margin. Go to where more suppression
    # stops paying.
    return float(_CANDIDATES[np.argmax(np.array(shaking) <= max(1.5 * min(shaking), _NOISY_MOVES))])
