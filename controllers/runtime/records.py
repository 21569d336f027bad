"""A record of the step's state as the plain values of a saved file, and back."""

from typing import Any

import numpy as np

from ddmpc.controllers.step.primitives import HUGE, MOST


def plain(value: Any) -> Any:
    """Records as dicts and lists as lists, down to arrays and numbers."""
    if hasattr(value, "_fields"):
        return {name: plain(field) for name, field in value._asdict().items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value if value is None else np.asarray(value)


def like(fresh: Any, saved: Any, name: str = "state") -> Any:
    """The inverse of `plain`, checked against the same record as a new run has it.

    Raises:
        ValueError: A shape or a type differs, or a number is absurd where the fresh one is finite.
    """
    if fresh is None:
        return None
    if hasattr(fresh, "_fields"):
        return type(fresh)(*(like(x, saved[key], key) for key, x in fresh._asdict().items()))
    if isinstance(fresh, list):
        return [like(a, b, name) for a, b in zip(fresh, saved, strict=True)]
    model, array = np.asarray(fresh), np.asarray(saved)
    if array.shape != model.shape or array.dtype.kind not in "bif":
        raise ValueError(f"{name} is not an array of numbers of shape {model.shape}")
    low, high = (-HUGE, HUGE) if model.dtype == float else (-1, MOST)
    if (np.isfinite(model) & ~((low <= array) & (array <= high))).any():
        raise ValueError(f"{name} is not within {low:g} and {high:g}")
    array = array.astype(model.dtype)
    return array if isinstance(fresh, np.ndarray) else array.item()
