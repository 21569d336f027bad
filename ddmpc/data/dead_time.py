"""The dead time from each input to each output, estimated from a log."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from ddmpc.arguments import Array
from ddmpc.data.excitation import busiest_stretch
from ddmpc.data.parts import complete_parts
from ddmpc.data.trajectory import Trajectory

_OUTPUT_LAGS = 8  # take up the plant's own dynamics, and average the sensor's noise
_TERMS_PER_INPUT = 8  # as many as the numerator of a transfer function of that order has
_FALSE_ALARM = 1e-3  # how often an output is found to follow an input that it does not
_ONSET = 0.1  # the share of an input's largest coefficient at which its effect begins
_ROUNDING = 1e-11  # the share of a sum of squares that a Gram matrix cannot resolve
# Bounds on the cost, which is rows x (inputs x lags)².
_MAX_LAG, _MAX_TERMS, _MAX_ROWS = 250, 1000, 10_000


def estimate_dead_time(data: Trajectory) -> Array:
    """The apparent dead time in samples, shaped (outputs, inputs); NaN where no effect shows.

    With a dead time d, u_k first acts on y_k+d+1. Each output is regressed on its own past, and
    on those earlier inputs that forward selection finds significant: a sparse ARX model. It
    leaves out the input of the same row, so feedback does not mislead it. A response that starts
    slowly is lost in the noise at first, and that time counts as dead time too.

    Lags up to a third of the longest experiment are searched, and at most 250. Only readings are
    regressed, each on the readings before it, so a slow analyser's dead time is found to the row.
    """
    return data.remembered(estimate_dead_time, lambda: _estimate(data)).copy()


def _estimate(data: Trajectory) -> Array:
    data = busiest_stretch(data, _MAX_ROWS).standardised()
    longest, inputs = max(map(len, data.spans)), data.n_inputs
    lags = min(longest // 3, _MAX_LAG, max(_MAX_TERMS // inputs, 1))
    dead_time = np.full((data.n_outputs, inputs), np.nan)
    if longest < 10:
        return dead_time
    # Each experiment's inputs are taken to rest before it starts.
    padded = [np.pad(each.u, ((lags, 0), (0, 0)), mode="edge") for each in data.experiments]
    earlier = sliding_window_view(np.concatenate(padded), lags, axis=0)[..., ::-1]
    for part in complete_parts(data):
        if own := min(_OUTPUT_LAGS, max(map(len, part.log.spans)) // 10):
            spans = [span for span in part.log.spans if len(span) > own]
            rows = np.concatenate([part.rows[span.start + own : span.stop] for span in spans])
            outputs = [_lagged(part.log.y[span.start : span.stop], own) for span in spans]
            rows += lags * np.searchsorted(data.breaks, rows, side="right")
            dead_time[part.outputs] = _onsets(np.concatenate(outputs), earlier[rows])
    return dead_time


def _onsets(outputs: Array, earlier: Array) -> Array:
    """The lag at which each input's effect on each output begins.

    Args:
        outputs: Shaped (row, output, 1 + lag): each reading, and those before it.
        earlier: The inputs before each reading, shaped (row, input, lag). Both are overwritten.
    """
    (_, inputs, lags), own = earlier.shape, outputs.shape[2] - 1
    onsets, earlier = np.full((outputs.shape[1], inputs), np.nan), earlier.reshape(len(earlier), -1)
    earlier -= earlier.mean(axis=0)
    outputs -= outputs.mean(axis=0)
    crosses = np.tensordot(outputs, earlier, (0, 0))
    gram, first = np.empty((1 + own + earlier.shape[1],) * 2), 1 + own
    gram[first:, first:] = earlier.T @ earlier
    for output, y in enumerate(outputs.swapaxes(0, 1)):
        gram[:first] = np.hstack([y.T @ y, crosses[output]])
        gram[:, :first] = gram[:first].T
        effects = _significant_effects(gram, own, len(y), _TERMS_PER_INPUT * inputs)
        for channel, effect in enumerate(np.abs(effects).reshape(inputs, lags)):
            if effect.any():
                onsets[output, channel] = np.argmax(effect >= _ONSET * effect.max())
    return onsets


def _lagged(signal: Array, lags: int) -> Array:
    """Entry (k, channel, j) is sample k + lags − j."""
    return sliding_window_view(signal, lags + 1, axis=0)[..., ::-1]


def _significant_effects(gram: Array, forced: int, rows: int, most: int) -> Array:
    """The coefficient of each candidate, by stepwise regression; zero unless it is significant.

    Args:
        gram: Of the target, then the `forced` regressors, then the candidates.
        most: How many candidates may enter.
    """
    first, rounding = 1 + forced, _ROUNDING * np.diag(gram).max() + 1e-300
    gram = gram.copy()
    gram[np.diag_indices_from(gram)] += rounding
    threshold = chdtri(1, _FALSE_ALARM / (len(gram) - first))  # Bonferroni
    # One column of a Cholesky factor for each regressor that enters.
    factor, entered = np.empty((len(gram), 0)), list[int]()
    for step in range(min(forced + most, rows // 2)):
        remaining = np.maximum(np.diag(gram) - np.sum(factor**2, axis=1), rounding)
        index = 1 + step
        if step >= forced:
            explained = (gram[0] - factor @ factor[0]) ** 2 / remaining
            explained[[0, *entered]] = 0
            # Lags that the log cannot tell apart, as under a periodic input, go to the shortest.
            index = int(np.argmax(explained >= (1 - 1e-6) * explained.max()))
            if explained[index] * (rows - step) <= threshold * remaining[0]:
                break
        column = (gram[index] - factor @ factor[index]) / np.sqrt(remaining[index])
        factor, entered = np.column_stack([factor, column]), [*entered, index]
    effects = np.zeros(len(gram))
    while len(entered) > forced:
        inverse = np.linalg.inv(gram[np.ix_(entered, entered)])
        coefficients = np.linalg.solve(gram[np.ix_(entered, entered)], gram[entered, 0])
        residual = max(gram[0, 0] - gram[0, entered] @ coefficients, rounding)
        evidence = (coefficients**2 / np.diag(inverse))[forced:] * (rows - len(entered)) / residual
        if evidence.min() > threshold:
            effects[entered] = coefficients
            break
        del entered[forced + int(np.argmin(evidence))]  # it stood in for one that entered later
    return effects[first:]
