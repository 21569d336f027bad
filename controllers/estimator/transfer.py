"""An estimate in terms that hold for any model of the plant: what the outputs will do next.

Two estimates that foresee the same course under the same input lead to the same plan. So a run
that moves to another model in this way, after an update or from a file, goes on without a bump.
"""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.linalg import psd_root

_PRECISION = 0.03  # of the noise: how closely a course is matched


def course(estimator: Estimator, z: Array, steps: int) -> Array:
    """The next outputs if the inputs stay as they are, shaped (steps, outputs)."""
    outputs = []
    for _ in range(steps):
        z, y = np.split(estimator.predict @ z, [estimator.size])
        outputs.append(y)
    return np.array(outputs)


def on_course(estimator: Estimator, outputs: Array, loads: Array, last_input: Array) -> Array:
    """The estimate z with this `course`, that is nearest to a plant at rest under these loads.

    Args:
        loads: What they add to (u, y).
    """
    m, p = len(last_input), outputs.shape[1]
    z = estimator.at_rest @ np.r_[1, last_input - loads[:m], outputs[0] - loads[m:]]
    z += loads @ estimator.loads
    z[-m:] = last_input
    root, free = psd_root(estimator.broad_covariance).T, estimator.free_response(len(outputs))
    # A later output counts less by as much as the noise grows, as it does on an unstable plant.
    noise = free @ psd_root(estimator.calm[:-p, :-p]).T
    std = _PRECISION * np.sqrt(estimator.variance + np.sum(noise**2, axis=2))
    effects = (free @ root / std[..., None]).reshape(-1, len(root))
    missed = ((outputs - course(estimator, z, len(outputs))) / std).ravel()
    rows = np.vstack([effects, np.eye(len(root))])
    return z + estimator.spread @ root @ np.linalg.lstsq(rows, np.pad(missed, (0, len(root))))[0]
