"""How a run is scored."""

import numpy as np

ALLOWED = 0.05  # the share of steps that may cross the limit
CLOSE = 0.05  # an error of this share of the step passes, whatever the rival's
_ROUNDING = 1e-4  # of the step: a plant without noise may sit on its limit


def scores(case, y):
    """(settled error, whole-run error, violations) of true outputs shaped (time, ..., outputs).

    An error is the distance from the target as a share of the step, for the worst stepped output:
    its root mean square over the second half of the run, and its mean over all of it.
    """
    errors = (y[..., : len(case.target)] - case.target) / case.step
    settled = np.sqrt(np.mean(errors[len(y) // 2 :] ** 2, axis=0)).max(axis=-1)
    whole = np.abs(errors).mean(axis=0).max(axis=-1)
    return np.array([settled, whole, np.mean(errors[..., 0] > _ROUNDING, axis=0)])


def passed(ours, rival):
    """Whether the settled error is within twice the rival's, or close, with the limit kept."""
    return ours[0] <= max(2 * rival[0], CLOSE) and ours[2] <= ALLOWED
