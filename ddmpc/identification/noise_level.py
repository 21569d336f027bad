"""The level of white noise on each output, estimated from the data."""

import numpy as np
from scipy.linalg import solve_triangular

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.errors import DataError
from ddmpc.linalg import triangular


def noise_floor(matrix: SignalMatrix) -> Array:
    """The least noise assumed on each output: well above rounding error, far below any sensor.

    With it, noise-free data need no special case: predictions are exact and regions tiny. It is
    10⁻⁸ of the output's standard deviation, the least that survives being squared and added to
    its variance. It depends on the operating point only for an output that barely moves.
    """
    window = matrix.window
    rows = matrix.factor[window.past_outputs][: window.n_outputs]
    std, size = np.linalg.norm(rows[:, 1:], axis=1), np.linalg.norm(rows, axis=1)
    floor = np.maximum(1e-8 * std, 1e-11 * size) / np.sqrt(matrix.effective_columns)
    return np.where(floor > 0, floor, 1e-11)


def estimate_noise_std(matrix: SignalMatrix) -> Array:
    """The standard deviation of the white noise on each output.

    Given the inputs, a window of outputs varies with the initial state, in a few directions, and
    with the noise, in all. The inverse of its covariance is therefore close to 1/σ² times a
    projector on the other directions, and its trace over one channel gives that channel's σ.
    """
    window, outputs = matrix.window, matrix.window.n_outputs
    first = window.inputs.stop
    spare = matrix.effective_columns - first
    steps = int(np.clip(spare // (2 * outputs), window.past + 1, window.length))
    rows = slice(first, first + steps * outputs)
    floor = noise_floor(matrix)
    regulariser = np.diag(np.tile(floor, steps))
    root = triangular(np.vstack([matrix.factor[rows, rows].T / np.sqrt(spare), regulariser]))

    def per_output(values: Array) -> Array:
        return values.reshape(steps, outputs).sum(axis=0)

    # The inverse of a sample covariance is too large by spare / (spare − size − 1).
    share = max(spare - len(root) - 1, 1) / spare
    precision = share * per_output(np.sum(solve_triangular(root, np.eye(len(root))) ** 2, axis=1))
    std = np.sqrt(steps / precision)
    _, values, directions = np.linalg.svd(root / np.tile(std, steps))
    state = values > 1 + np.sqrt(len(root) / spare)  # beyond what noise alone would reach
    taken = per_output((1 - values[state] ** -2.0) @ directions[state] ** 2)
    return np.maximum(np.sqrt(np.maximum(steps - taken, 1) / precision), floor)


def check_noise_level(excess: Array, names: tuple[str, ...]) -> None:
    """Refuse a given noise level that the log contradicts.

    Args:
        excess: For each output, the size of its errors over what that level explains.
    """
    if excess[worst := int(np.argmax(excess))] > 3:
        raise DataError(
            f"Output {names[worst]!r} is {excess[worst]:.3g} times less predictable than the given "
            "noise allows, so the regions would be too small. The plant has more noise than that, "
            "or needs a longer past. Give no noise to have it learnt."
        )
