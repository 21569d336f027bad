"""Signals that are known ahead: references and disturbance forecasts."""

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_finite
from ddmpc.errors import SettingError


def preview(given: ArrayLike | None, last: Array, name: str) -> Array:
    """The signal from now on, with at least as many rows as `last`, the previous step's result.

    `given` is a scalar, one value per channel, or rows of those, the last of which is held.
    None carries `last` on by one step.
    """
    if given is None:
        return np.concatenate([last[1:], last[-1:]])
    steps, channels = last.shape
    rows = as_finite(given, name)
    if rows.ndim < 2 and (rows.ndim == 0 or channels == 1 or len(rows) == channels):
        rows = rows.reshape(-1, 1) if channels == 1 or rows.ndim == 0 else rows[None]
    elif rows.ndim != 2 or rows.shape[1] != channels:
        rows = rows[:0]
    if not rows.size:
        raise SettingError(
            f"{name} must be a scalar, {channels} value(s), or shaped (steps, {channels}) to look "
            f"ahead, but has shape {np.shape(given)}."
        )
    result = np.empty((steps, channels))
    result[: len(rows)], result[len(rows) :] = rows[:steps], rows[-1]
    return result
