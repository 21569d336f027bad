"""Whether an input acts on the output of its own row, or reacts to it.

Either makes u_k and y_k correlated, given the past. To mistake feedback for feedthrough biases the
whole model, and no fit of the outputs alone can tell them apart. But the right explanation also
gives the simpler account of the inputs, so the two are compared on inputs and outputs together.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.errors import warn
from ddmpc.identification.arx import ARX
from ddmpc.identification.frame import Frame, deviance
from ddmpc.linalg import triangular
from ddmpc.predictors.causal.chain import Chain
from ddmpc.predictors.causal.selection import PENALTY

_Places: TypeAlias = NDArray[np.intp]  # columns of `Frame.rows`

_DOUBT, _PROOF = 5.0, 25.0  # in units of deviance
_ENOUGH_SAMPLES, _ENOUGH_MOVES = 20_000, 20
_EXACT = 1e-7  # a residual this small, on unit variance, leaves no noise to feed back


def has_feedthrough(frame: Frame) -> bool:
    """Whether the log shows a direct effect of u_k on y_k that feedback does not explain."""
    window, count = frame.window, frame.matrix.effective_columns
    lags = int(np.clip(count // (4 * frame.width), window.past, window.length - 1))
    places = np.arange(-frame.width * (lags + 1), 0).reshape(-1, frame.width)[::-1]
    (u, y), past = np.split(places[0], [window.n_inputs]), places[1:]
    (past_u, past_y), nothing = np.hsplit(past, [window.n_inputs]), u[:0]

    def factor(*columns: _Places) -> Array:
        rows = frame.rows[:, np.concatenate([[0], *map(np.ravel, columns)])] / np.sqrt(count)
        return triangular(np.vstack([rows, 1e-3 * _EXACT * np.eye(rows.shape[1])]))

    def cost(target: _Places, given: _Places, lagged: _Places) -> float:
        """The Bayesian information criterion of a regression, at its best number of lags."""
        rows = factor(given, lagged, target)[:, -len(target) :]
        sizes = 1 + len(given) + lagged.shape[1] * np.arange(lags + 1)
        sizes = sizes[(sizes < count / 2) | (sizes <= sizes[1])]
        fits = [deviance(triangular(rows[size:]), count) for size in sizes]
        return float(np.min(fits + len(target) * sizes * np.log(count)))

    rest = [np.abs(factor(now, past[: window.past], y)[-len(y) :]).max() for now in (u, nothing)]
    if rest[0] < _EXACT:
        return bool(rest[1] > 10 * rest[0])
    direct, delayed = cost(y, u, past), cost(y, nothing, past)
    if direct - delayed >= len(u) * len(y) * (np.log(count) - PENALTY):
        return False
    if abs(evidence := _evidence_of_clock(frame)) > _DOUBT:
        return evidence > 0
    open_loop = direct + cost(u, nothing, past_u)
    late_feedback = direct + min(cost(u, nothing, past), cost(u, nothing, past_y))
    if min(open_loop, late_feedback) + _DOUBT > direct + cost(u, nothing, past[:, :0]):
        return True  # the inputs are white, so they follow nothing that the plant does
    prompt_feedback = delayed + min(cost(u, y, past), cost(u, y, past_y), _pid_cost(frame))
    # Feedthrough gets the benefit of the doubt in an open loop, and must be proved in a closed one.
    if open_loop < late_feedback + _DOUBT:
        return open_loop < prompt_feedback + _DOUBT or _is_indispensable(frame)
    lead = prompt_feedback - late_feedback
    return lead > _PROOF or (lead > -_PROOF and _is_indispensable(frame))


def _evidence_of_clock(frame: Frame) -> float:
    """For inputs that move only every few rows, the deviance in favour of feedthrough; else 0.

    The right model errs as much on rows where the inputs move as on those where they are held.
    """
    window, span = frame.window, max(frame.matrix.data.spans, key=len)[:_ENOUGH_SAMPLES]
    one, u, y = np.hsplit(frame.samples(span), [1, 1 + window.n_inputs])
    moves = np.flatnonzero(np.diff(u, axis=0).any(axis=1)) + 1
    period, rows = np.gcd.reduce(np.diff(moves)), np.arange(window.past, len(u))
    moving = np.isin(rows, moves)
    if period < 2 or len(rows) < 3 * window.past * frame.width or moving.sum() < _ENOUGH_MOVES:
        return 0.0
    past = np.hstack([one[rows], *(s[rows - 1 - k] for s in (u, y) for k in range(window.past))])

    def unevenness(regressors: Array) -> float:
        errors = y[rows] - regressors @ np.linalg.lstsq(regressors, y[rows])[0]
        both, *each = (
            deviance(frame.noise_root(part, len(part)), len(part))
            for part in (errors, errors[moving], errors[~moving])
        )
        return both - sum(each)

    return unevenness(past) - unevenness(np.hstack([past, u[rows]]))


def _pid_cost(frame: Frame) -> float:
    """The criterion of inputs that are a PID law plus dither, which no finite past explains."""
    window, count = frame.window, frame.matrix.effective_columns
    errors, parameters = [], 0
    for span in frame.matrix.data.spans:
        if len(span) >= window.length:
            one, u, y = np.hsplit(frame.samples(span), [1, 1 + window.n_inputs])
            terms = [one, one.cumsum(axis=0), y, y.cumsum(axis=0), np.roll(y, 1, axis=0), u]
            rows = triangular(np.hstack(terms)[window.length - 1 :])
            errors.append(rows[-window.n_inputs :, -window.n_inputs :])
            parameters += window.n_inputs * (len(rows) - window.n_inputs)
    root = triangular(np.vstack(errors) / np.sqrt(count))
    if not np.diag(root).all():  # the experiments are too short to leave a residual
        return np.inf
    return deviance(root, count) + parameters * np.log(count)


def _is_indispensable(frame: Frame) -> bool:
    """Whether only a model with feedthrough predicts the end of the horizon; warns if so."""
    window = frame.window
    queries, outputs = np.hsplit(frame.rows[:, frame.position], [window.query_size])

    def error(feedthrough: bool) -> float:
        gain = Chain(ARX(frame, feedthrough), frame, frame.floor).gain
        errors = (outputs - queries @ gain.T)[:, -window.n_outputs :]
        return float(np.sqrt(np.mean(errors**2) * len(errors) / frame.matrix.effective_columns))

    without = error(False)
    if without < 0.5 or (direct := error(True)) > without / 2:
        return False
    warn(
        "The log cannot tell whether the inputs act on the outputs of their own row or react to "
        f"them. Feedthrough is assumed, as the error at the end of the horizon is {direct:.0%} of "
        f"the outputs' spread with it and {without:.0%} without. If a controller was running, pass "
        "feedthrough=False and log with more dither; otherwise pass feedthrough=True."
    )
    return True
