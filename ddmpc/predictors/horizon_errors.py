"""The errors over a horizon, and their calibrated radius, from the fit's held-out innovations.

The error k steps ahead is a known sum of the next k innovations. So every row of the log is scored,
however long the predictor's past is.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.identification.plant import Plant
from ddmpc.linalg import triangular
from ddmpc.predictors.calibration import calibrated_radius
from ddmpc.uncertainty.radius import CalibratedRadius

_PRIOR_WINDOWS = 4  # per predicted value: how many windows the model's white noise is worth
_SCORED_PER_FOLD = 1000


class HorizonErrors(NamedTuple):
    """In the fit's standardised units.

    Attributes:
        innovations: The covariance of a horizon's worth of them, which may not be quite white.
        covariance: That of the errors in the measured outputs that they add up to.
    """

    innovations: Array
    covariance: Array
    radius: CalibratedRadius


def horizon_errors(plant: Plant, horizon: int, samples: int) -> HorizonErrors:
    """Each block of the log is scored by the covariance that the other blocks give.

    Args:
        samples: The length of the log.
    """
    p, to_errors = len(plant.noise_root), plant.to_errors(horizon)
    whitened = solve_triangular(plant.noise_root, plant.held_out.T, lower=True).T
    log = Trajectory(whitened[:, :1], whitened, output_names=list(map(str, range(p))))
    matrix = SignalMatrix(log.with_samples(whitened[:, :0], whitened, ()), 1, horizon)
    size, white = horizon * p, np.kron(np.eye(horizon), plant.noise_root)
    to_errors, prior = to_errors @ white, _PRIOR_WINDOWS * size

    def covariance(windows: SignalMatrix) -> Array:
        return (windows.gram[-size:, -size:] + prior * np.eye(size)) / (len(windows) + prior)

    folds, weights = [], []
    for training, held_out in matrix.folds():
        root = cholesky(covariance(training), lower=True)
        which = np.unique(np.linspace(0, len(held_out) - 1, _SCORED_PER_FOLD).astype(np.intp))
        innovations = held_out.columns(which)[:, -size:].T
        errors = (to_errors @ innovations).reshape(horizon, p, -1)
        spread = (to_errors @ root).reshape(horizon, p, -1)
        by_step = np.array([triangular(rows.T).T for rows in spread])
        whole = solve_triangular(root, innovations, lower=True)
        folds.append(
            {
                "horizon": np.linalg.norm(whole, axis=0)[:, None],
                "step": np.linalg.norm(np.linalg.solve(by_step, errors), axis=1).T,
                "constraint": np.abs(errors.reshape(size, -1).T)
                / np.linalg.norm(spread, axis=2).ravel(),
            }
        )
        weights.append(np.full(len(which), len(held_out) / len(which)))
    radius = calibrated_radius(matrix, folds, weights, len(matrix))
    radius = CalibratedRadius(matrix.window, radius.scores, radius.counts, samples)
    found = covariance(matrix)
    return HorizonErrors(white @ found @ white.T, to_errors @ found @ to_errors.T, radius)
