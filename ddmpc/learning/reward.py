"""A controller's weights, from an environment's reward."""

from typing import Any

import numpy as np

from ddmpc.arguments import Array

_EXPLAINED = 0.9  # of the reward's variance: with less, the reward is not near a quadratic
# Of the errors' whole cost, the least that each output has. A plan needs some weight on all of
# them, such as on a speed, to settle.
_FLOOR = 1e-3


def weights_from(errors: Array, u: Array, rewards: Array, usable: np.ndarray) -> dict[str, Any]:
    """Diagonal Q and R with −reward ≈ c + ‖error‖²_Q + ‖u‖²_R, or {} if there are none.

    They are fitted by non-negative least squares, to the errors before or after each input,
    whichever explains more. R is left out unless every input has a weight.

    Args:
        errors, u, rewards: One row a sample.
        usable: The samples that are followed by another of their episode.
    """
    from scipy.optimize import nnls  # slow to load

    rows = np.flatnonzero(usable[:-1] & np.isfinite(errors[:-1] + errors[1:]).all(axis=1))
    rows = rows[np.isfinite(rewards[rows]) & np.isfinite(u[rows]).all(axis=1)]
    if len(rows) < 2 * (errors.shape[1] + u.shape[1]) or not np.ptp(rewards[rows]):
        return {}
    cost, count = rewards[rows].mean() - rewards[rows], errors.shape[1]
    fits = []
    for delay in (0, 1):
        squares = np.hstack([errors[rows + delay], u[rows]]) ** 2
        sizes = squares.mean(axis=0) + 1e-300
        shares, left = nnls(squares / sizes - squares.mean(axis=0) / sizes, cost)
        fits.append((left, delay, shares, sizes))
    left, _, shares, sizes = min(fits)
    if left**2 > (1 - _EXPLAINED) * (cost @ cost) or not shares[:count].any():
        return {}
    floor = _FLOOR * shares[:count].sum()
    weights = {"Q": np.maximum(shares[:count], floor) / sizes[:count]}
    if (shares[count:] > _FLOOR * floor).all():
        weights["R"] = shares[count:] / sizes[count:]
    return weights
