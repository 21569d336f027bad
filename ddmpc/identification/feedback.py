"""The feedback test: whether the inputs of a log were computed from its outputs.

A controller leaves up to six traces.

1. The inputs depend on the noise in earlier outputs (Granger causality). In an open loop they never
   do, however coloured they are.
2. u_k and y_k are correlated, given the past. Feedthrough does that too, and no fit of the outputs
   alone can tell the two apart. But the right explanation also gives the simpler account of the
   inputs, so the two are compared on inputs and outputs together.
3. A short control law explains an input better, and in fewer lags, than its own past does.
4. Without dither, set-point steps make up nearly all of an input's movement, and hide the rest.
   Between those steps, though, the outputs explain most of what the input does.
5. An input follows the sum of an output. Read as a plant, that would be one with no steady gain.
6. An input with two levels switches whenever an output passes a threshold, or is disturbed.

Outputs also tell what an input that was logged with noise really was. That is most of what is new
in a smooth input, so there only a law that explains most of it counts.
"""

from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ddmpc.arguments import Array
from ddmpc.identification.control_law import (
    LAW_LAGS,
    away_from_limits,
    dither_in,
    has_integral_action,
    pid_errors,
)
from ddmpc.identification.lags import EXACT, Lags, Mask, regress, robust_std
from ddmpc.identification.on_off import thermostat_switches
from ddmpc.linalg import triangular

_Columns: TypeAlias = NDArray[np.intp]

_SIGNIFICANCE = 0.005  # of each score test, over all inputs
_LEAST_SHARE = 0.005  # of an input's innovation; a long log makes any trifle significant
_NOISE_LAGS = 3
_STEP = 6  # standard deviations of a law's residual, which Gaussian noise does not reach
_PATH_LAGS = LAW_LAGS + 2  # a law's, and those that cancel a reference made of parabolas
_TRIMMINGS = 3
_CLOSE = (
    0.05  # of an input's innovation; the outputs leave 0.3 or more of noise that is logged on it
)
_FAINT = 1e-9  # of a signal: finer than any encoder, and coarser than rounding error
_PENALTY = 3.0  # deviance per parameter, between Akaike's 2 and Schwarz's log N
_STRONG, _DECISIVE = 5.0, 25.0  # differences in deviance: odds of about 12 and 270,000 to 1
_ENOUGH_MOVES = 20
_MOSTLY_HELD = 0.4  # the share of rows without a move, which no function of moving outputs has
_SMOOTH = 0.03  # an input's innovation, as a share of its standard deviation
_LEAST_DITHER = 0.05  # of an input's innovation
_FLAGS = ("found", "same_row", "undithered")


@dataclass(frozen=True)
class Feedback:
    """What links the inputs of a log to its outputs. Each array has one entry per input.

    Attributes:
        found: The input follows the outputs.
        same_row: The input moves with the outputs of its own row.
        undithered: The outputs alone decide the input: there is no dither and no set-point step.
        feedthrough: Whether an input acts on an output of its own row. None if that explains the
            log about as well as a controller does.
    """

    found: Mask
    same_row: Mask
    undithered: Mask
    feedthrough: bool | None

    def either(self, other: Self) -> Self:
        """What this or the `other` test finds, as for two sets of outputs of one log."""
        flags = (getattr(self, name) | getattr(other, name) for name in _FLAGS)
        direct = (
            self.feedthrough
            if other.feedthrough is False
            else self.feedthrough or other.feedthrough
        )
        return replace(self, **dict(zip(_FLAGS, flags, strict=True)), feedthrough=direct)

    def both(self, other: Self) -> Self:
        """What this test finds and the `other` confirms."""
        return replace(
            self, **{name: getattr(self, name) & getattr(other, name) for name in _FLAGS}
        )


def detect_feedback(lags: Lags) -> Feedback:
    """Look for the traces of a controller, and tell them from feedthrough."""
    u, y, inputs = lags.u, lags.y, lags.u.shape[2]
    own_past = lags.design(u[:, 1:])
    innovations = regress(lags.design(u[:, 1:], y[:, 1:]), np.hstack([u[:, 0], y[:, 0]]))[1]
    new_u, new_y = np.hsplit(innovations, [inputs])
    noise = regress(_without_rounding(new_u), new_y)[1]
    padded = np.pad(_without_rounding(noise), ((_NOISE_LAGS, 0), (0, 0)))
    earlier = np.hstack([padded[k : k + len(noise)] for k in range(_NOISE_LAGS)])
    moves, earlier = np.hsplit(regress(own_past, np.hstack([u[:, 0], earlier]))[1], [inputs])
    same_row = _correlated(new_u, new_y)

    steps = [_set_point_steps(lags, k) for k in range(inputs)]
    # A noise-free output makes some columns redundant. Their rounding error must explain nothing.
    root = triangular(np.vstack([lags.root, EXACT * np.eye(len(lags.root))]))
    movement, unclipped = moves.std(axis=0), away_from_limits(lags)
    dither, exact = dither_in(unclipped)
    exact &= lags.resolution[:inputs] < movement  # or all its moves are within its rounding
    rough, tied = movement > _SMOOTH, dither < _LEAST_DITHER * movement
    integral = (exact | (dither < movement / 2)) & has_integral_action(unclipped, dither)
    integral &= ~_moves_in_leaps(lags)
    law = integral | (rough | tied) & [_has_short_law(lags, root, k) for k in range(inputs)]
    switches = np.array([thermostat_switches(lags, k, False, new_y) for k in range(inputs)])
    feedthrough: bool | None
    if integral.any():
        feedthrough = False
    elif switches.any():
        feedthrough = _outputs_jump(new_y, noise, np.any(switches, axis=0))
        switches = np.array(
            [thermostat_switches(lags, k, feedthrough, new_y) for k in range(inputs)]
        )
    elif noise.std(axis=0).max() < EXACT:  # u_k and y_k decide each other, through plant or law
        feedthrough = bool(new_y.std(axis=0).max() > 10 * EXACT and not law.any())
    else:
        feedthrough = _has_feedthrough(lags, root, new_y, noise, np.any(steps, axis=0))
    found = law | rough & (_correlated(moves, earlier) | same_row & (feedthrough is not True))
    found |= np.any(switches, axis=1)
    for k in (k for k in range(inputs) if steps[k].any() or not rough[k]):
        found[k] |= _left_by_law(steps[k], lags, k, slice(bool(feedthrough), LAW_LAGS + 1)) < 1 / 2
        # Feedthrough would show most at the steps. A close link only between them is a law.
        smooth = steps[k].any() and not _outputs_jump(new_y, noise, steps[k])
        if smooth and _left_by_law(steps[k], lags, k, slice(_PATH_LAGS + 1)) < _CLOSE:
            found[k], feedthrough = True, False
    decided = tied | exact
    if feedthrough:  # The plant then ties u_k to y_k as well.
        decided = law & exact | (new_u.std(axis=0) < _LEAST_DITHER * movement)
    return Feedback(found, same_row, found & (rough | integral) & decided, feedthrough)


def _moves_in_leaps(lags: Lags) -> Mask:
    """For each input, whether it is mostly held, and by more than rounding or a limit would."""
    moves = lags.u[:, 0] - lags.u[:, 1]
    moving = np.mean(moves != 0, axis=0)
    return (moving < 1 - _MOSTLY_HELD) & (np.mean(moves**2, axis=0) > moving / 2)


def _without_rounding(residuals: Array) -> Array:
    """`residuals`, with zero for each column that is only rounding error."""
    return residuals * (residuals.std(axis=0) > EXACT)


def _correlated(targets: Array, causes: Array) -> Mask:
    """For each white target, whether it is correlated with `causes`.

    This score test estimates its own variance, so holds for rare moves and for heavy tails.
    """
    found = np.zeros(targets.shape[1], dtype=bool)
    causes = causes[:, causes.std(axis=0) > EXACT]
    if not causes.size:
        return found
    for k in np.flatnonzero(targets.std(axis=0) > EXACT):
        target = targets[:, k]
        left = regress(target[:, None] * causes, np.ones(len(target)))[1]
        if chdtrc(causes.shape[1], max(len(target) - left @ left, 0)) < _SIGNIFICANCE / len(found):
            share = 1 - np.sum(regress(causes, target)[1] ** 2) / (target @ target)
            found[k] = share > _LEAST_SHARE
    return found


def _set_point_steps(lags: Lags, k: int) -> Mask:
    """The rows at which input `k` jumps away from a law that it obeys otherwise.

    They are the outliers of a trimmed regression, if those make up most of its error. An input
    that is merely held has none.
    """
    u, steps = lags.u[:, : _PATH_LAGS + 1, k], np.zeros(len(lags), dtype=bool)
    change = u[:, 0] - u[:, 1]
    if robust_std(change) < EXACT:
        return steps
    design = lags.design(u[:, 1:], lags.y[:, : _PATH_LAGS + 1])
    # Steps would bend a first fit to all rows, so it leaves out the largest tenth of the changes.
    kept = np.abs(change) <= np.quantile(np.abs(change), 0.9)
    # The corners of a smooth path are no large changes, but stand out as the fit sheds them.
    for _ in range(_TRIMMINGS):
        errors = np.abs(u[:, 0] - design @ regress(design[kept], u[kept, 0])[0])
        kept = errors <= np.quantile(errors, 0.8)
    for _ in range(5):
        residuals = u[:, 0] - design @ regress(design[kept], u[kept, 0])[0]
        steps = np.abs(residuals) > _STEP * max(float(robust_std(residuals, 0.8)), EXACT)
        if not steps.any() or np.array_equal(kept, ~steps):
            break
        kept = ~steps
    return steps & (np.sum(residuals[steps] ** 2) > np.sum(residuals[~steps] ** 2))


def _has_short_law(lags: Lags, root: Array, k: int) -> bool:
    """Whether outputs explain input `k` better, and in fewer lags, than earlier inputs do."""
    if np.mean(lags.u[:, 0, k] == lags.u[:, 1, k]) > _MOSTLY_HELD:
        return False
    u, y = lags.columns
    newest, laws, habits = y[0], [], []
    for inputs in [u[1:, [k]], u[1:]][: u.shape[1]]:
        lagged = np.hstack([inputs, y[1:]])[:LAW_LAGS]
        laws.append(_bic(root, len(lags), u[0, [k]], newest, lagged))
        habits.append(_bic(root, len(lags), u[0, [k]], newest[:0], inputs))
    law, habit = (min(curves, key=np.min) for curves in (laws, habits))
    return bool(law.min() < habit.min() - _STRONG and law.argmin() < habit.argmin())


def _left_by_law(steps: Mask, lags: Lags, k: int, used: slice) -> float:
    """The share of input `k`'s innovation between its `steps` that the `used` output lags leave.

    Only a small one shows a law: outputs also tell a little about an input that has noise on it.
    """
    if np.count_nonzero(~steps) < 10 * (LAW_LAGS + 1) * lags.y.shape[2]:
        return 1.0
    own = lags.design(lags.u[:, 1:, k])[~steps]
    outputs = lags.y[~steps, used].reshape(len(own), -1)
    target = lags.u[~steps, 0, k]
    law, alone = (robust_std(regress(x, target)[1]) for x in (np.hstack([own, outputs]), own))
    return float((law**2 + _FAINT**2) / (alone**2 + _FAINT**2))


def _has_feedthrough(
    lags: Lags, root: Array, without: Array, with_it: Array, steps: Mask
) -> bool | None:
    """Whether a direct effect of u_k on y_k explains the log better than feedback does.

    Args:
        without, with_it: The one-step errors of the outputs, without and with such an effect.
        steps: The rows at which a set point steps.
    """
    count, inputs, outputs = len(lags), lags.u.shape[2], lags.y.shape[2]
    (u, past_u), (y, past_y) = ((x[0], x[1:]) for x in lags.columns)
    past, nothing = np.hstack([past_u, past_y]), u[:0]

    def bic(target: _Columns, given: _Columns, lagged: _Columns) -> float:
        return float(_bic(root, count, target, given, lagged).min())

    direct, delayed = bic(y, u, past), bic(y, nothing, past)
    if direct - delayed >= inputs * outputs * (np.log(count) - _PENALTY):
        return False
    moving = (lags.u[:, 0] != lags.u[:, 1]).any(axis=1)
    held = _MOSTLY_HELD < np.mean(~moving) < 1
    if (steps.any() or held) and _outputs_jump(without, with_it, steps if steps.any() else moving):
        return True
    # The right model errs as much on rows where the inputs jump as on the others.
    if (jumps := steps if steps.any() else moving & _on_a_slower_clock(lags, moving)).any():
        evidence = _heteroscedasticity(without, jumps) - _heteroscedasticity(with_it, jumps)
        if abs(evidence) > _STRONG:
            return evidence > 0
    open_loop = direct + bic(u, nothing, past_u)
    late_feedback = direct + min(bic(u, nothing, past), bic(u, nothing, past_y))
    if min(open_loop, late_feedback) + _STRONG > direct + bic(u, nothing, past[:, :0]):
        return True  # the inputs are white, so they follow nothing that the plant does
    prompt_feedback = delayed + min(bic(u, y, past), bic(u, y, past_y), _pid_bic(lags))
    # Feedthrough is the default in an open loop, and must be proved in a closed one.
    if open_loop < late_feedback + _STRONG:
        return True if open_loop < prompt_feedback + _STRONG else None
    lead = prompt_feedback - late_feedback
    return lead > 0 if abs(lead) > _DECISIVE else None


def _outputs_jump(without: Array, with_it: Array, jumps: Mask) -> bool:
    """Whether outputs jump with the inputs, even if a nonlinear plant leaves some of that over."""
    missed = np.mean(without[jumps] ** 2, axis=0)
    left = np.mean(with_it[jumps] ** 2, axis=0), np.mean(without[~jumps] ** 2, axis=0)
    return bool((missed > 4 * np.maximum(*left)).any())


def _bic(root: Array, count: int, target: _Columns, given: _Columns, lagged: _Columns) -> Array:
    """The Bayesian information criterion of a regression with 0, 1, ... lags.

    Args:
        root: Has the same Gram matrix as the `count` rows that the other arguments index.
        lagged: Shaped (lag, channel).
    """
    rows = triangular(root[:, np.concatenate([[0], given, lagged.ravel(), target])])
    errors = rows[::-1, -len(target) :]
    grams = np.cumsum(errors[:, :, None] * errors[:, None], axis=0)[::-1]
    sizes = 1 + len(given) + lagged.shape[1] * np.arange(len(lagged) + 1)
    sizes = sizes[(sizes < count / 2) | (sizes <= sizes[1])]
    return _deviance(grams[sizes], count) + len(target) * sizes * np.log(count)


def _deviance(grams: Array, count: int) -> Array:
    """−2 log likelihood, up to a constant, of `count` Gaussian errors with each Gram matrix."""
    eye = np.eye(grams.shape[-1])
    return count * np.linalg.slogdet(grams / count * (1 + 1e-14 * eye) + EXACT**2 * eye)[1]


def _heteroscedasticity(errors: Array, group: Mask) -> float:
    """The deviance that is gained by giving the errors in `group` a variance of their own."""
    parts = (errors, errors[group], errors[~group])
    both, *each = (len(p) * np.log(np.mean(p**2, axis=0) + EXACT**2).sum() for p in parts)
    return float(both - sum(each))


def _on_a_slower_clock(lags: Lags, moving: Mask) -> bool:
    """Whether the inputs move, in these rows, only at the ticks of a clock slower than the log."""
    within = np.diff(np.cumsum(np.diff(lags.rows, prepend=0) > 1)[moving]) == 0
    period = np.gcd.reduce(np.diff(lags.rows[moving])[within])
    return bool(period >= 2 and moving.sum() >= _ENOUGH_MOVES)


def _pid_bic(lags: Lags) -> float:
    """The criterion of inputs that are a PID law plus dither, which no finite past explains."""
    gram, parameters = pid_errors(lags, True)
    return float(_deviance(gram, len(lags)) + parameters * np.log(len(lags)))
