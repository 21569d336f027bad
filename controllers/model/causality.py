"""Keep the optimiser away from gains that are only noise.

Fitted to noisy data, a predictor lets inputs act on earlier outputs, and on outputs within the
plant's dead time. An optimiser would meet a limit on paper by driving those inputs hard.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from ddmpc.arguments import Array
from ddmpc.linalg import triangular
from ddmpc.predictors.model import LinearModel

_SIGNIFICANCE = 1e-4


def causal(model: LinearModel) -> LinearModel:
    """`model` with no gain from any input to an earlier output.

    Each step is predicted as if the inputs after it were those that minimise ‖g‖. The true output
    is the same for that query, and its ‖g‖ is no larger, so the model's covariance still covers it.
    """
    window = model.window
    if is_causal(model):
        return model
    entries = np.arange(window.query_size)
    latest_first = entries[window.future_inputs][::-1]
    order = np.concatenate([latest_first, np.setdiff1d(entries, latest_first)])
    count = len(latest_first)
    # Row i of the factor vanishes exactly where input i minimises ‖g‖, given all that is earlier.
    factor = triangular(model.error_model.norm[:, order])[:count]
    output_step = np.arange(window.horizon).repeat(window.n_outputs)
    input_step = np.arange(window.horizon).repeat(window.n_inputs)[::-1]
    too_late = input_step > output_step[:, None]

    def without_late_inputs(matrix: Array) -> Array:
        ordered = matrix[:, order]
        parts = solve_triangular(factor[:, :count], ordered[:, :count].T, trans="T").T
        ordered -= (parts * too_late) @ factor
        ordered[:, :count][too_late] = 0
        return np.ascontiguousarray(ordered[:, np.argsort(order)])

    return replace(
        model, gain=without_late_inputs(model.gain), bias=without_late_inputs(model.bias)
    )


def is_causal(model: LinearModel) -> bool:
    """Whether no input acts on an earlier output."""
    window = model.window
    gains = model.gain[:, window.future_inputs].reshape(
        window.horizon, -1, window.horizon, window.n_inputs
    )
    return not gains.swapaxes(1, 2)[np.triu_indices(window.horizon, 1)].any()


def is_significant(gain: Array, error_root: Array) -> bool:
    """Whether `gain` differs from zero by more than its error, of covariance rootᵀ·root."""
    if not gain.any():
        return False
    covariance = error_root.T @ error_root
    covariance += np.diag(1e-12 * np.diag(covariance) + 1e-300)
    statistic = gain @ np.linalg.solve(covariance, gain)
    return bool(statistic > chdtri(np.count_nonzero(gain), _SIGNIFICANCE))
