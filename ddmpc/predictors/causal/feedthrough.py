"""Whether an input acts on the output of its own row, or reacts to it.

Either makes u_k and y_k correlated, given the past. To mistake feedback for feedthrough biases the
whole model, and no fit of the outputs alone can tell them apart. But the right explanation also
gives the simpler account of the inputs, so the two are compared on inputs and outputs together.
"""

import numpy as np

from ddmpc._arguments import Array
from ddmpc._linalg import triangular
from ddmpc.predictors.causal.frame import Frame
from ddmpc.predictors.causal.selection import PENALTY

_MARGIN = 10.0  # in units of deviance: odds of about 150 to 1
_EXACT = 1e-7  # a residual this small, on unit variance, leaves no noise to feed back


def has_feedthrough(frame: Frame) -> bool:
    """Whether the log shows a direct effect of u_k on y_k that feedback does not explain."""
    window, count = frame.window, frame.matrix.effective_columns
    lags = int(np.clip(count // (4 * frame.width), window.past, window.length - 1))
    places = np.arange(-frame.width * (lags + 1), 0).reshape(-1, frame.width)[::-1]
    (u, y), past = np.split(places[0], [window.n_inputs]), places[1:]

    def factor(*columns: Array) -> Array:
        rows = frame.rows[:, np.concatenate([[0], *map(np.ravel, columns)])] / np.sqrt(count)
        return triangular(np.vstack([rows, 1e-3 * _EXACT * np.eye(rows.shape[1])]))

    def cost(target: Array, given: Array, lagged: Array) -> float:
        """The Bayesian information criterion of a regression, at its best number of lags."""
        rows = factor(given, lagged, target)[:, -len(target) :]
        sizes = 1 + len(given) + lagged.shape[1] * np.arange(lags + 1)
        sizes = sizes[(sizes < count / 2) | (sizes <= sizes[1])]
        fits = [np.log(np.abs(np.diag(triangular(rows[size:])))).sum() for size in sizes]
        return float(np.min(2 * count * np.array(fits) + len(target) * sizes * np.log(count)))

    if np.abs(factor(u, past[: window.past], y)[-len(y) :]).max() < _EXACT:
        return True
    direct, delayed = cost(y, u, past), cost(y, u[:0], past)
    if direct - delayed >= len(u) * len(y) * (np.log(count) - PENALTY):
        return False
    open_loop = direct + cost(u, y[:0], past[:, : window.n_inputs])
    late_feedback = direct + cost(u, y[:0], past)
    return min(open_loop - _MARGIN, late_feedback + _MARGIN) < delayed + cost(u, y, past)
