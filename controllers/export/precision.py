"""The two floating-point types of an export, and the tolerances that go with each."""

from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.step import ROUNDING
from ddmpc.errors import SettingError


class Precision(NamedTuple):
    """Those of float64 are the Python step's.

    Attributes:
        huge, tiny: Numbers whose squares are still in range.
        primal_tolerance: By how much DAQP may miss a scaled constraint.
        rate_slack: What is added to a scaled rate limit, so that one that just holds is feasible.
        rate_rounding: The share of an input by which a rate limit may give way unreported.
        rounding: Likewise for a scaled output limit.
        agreement: How far an input may be from Python's in the replay test, in the log's standard
            deviations.
    """

    dtype: np.dtype
    huge: float
    tiny: float
    primal_tolerance: float
    rate_slack: float
    rate_rounding: float
    rounding: float
    agreement: float

    @property
    def single(self) -> bool:
        return self.dtype == np.float32

    def cast(self, values: Array) -> np.ndarray:
        """The nearest values of this type, infinite beyond its range."""
        if not self.single:
            return values
        with np.errstate(over="ignore"):
            return values.astype(self.dtype)

    def inward(self, low: Array, high: Array) -> np.ndarray:
        """Bounds of this type that lie within these, unless no such value does."""
        near = self.cast(np.stack([low, high]))
        stepped = np.nextafter(near, near[::-1])
        inner = np.where([near[0] < low, near[1] > high], stepped, near)
        return np.where(inner[0] <= inner[1], inner, near)


DOUBLE = Precision(np.dtype(np.float64), 1e150, 1e-150, 1e-9, 1e-8, 1e-12, ROUNDING, 1e-5)
SINGLE = Precision(np.dtype(np.float32), 1e15, 1e-15, 1e-5, 1e-5, 1e-6, 1e-3, 1e-2)


def as_precision(dtype: Any) -> Precision:
    """The precision that an argument `dtype` names."""
    for precision in (DOUBLE, SINGLE):
        if dtype in (precision.dtype.name, precision.dtype.type) or dtype is precision.dtype:
            return precision
    raise SettingError(f'dtype must be "float64" or "float32", not {dtype!r}.')
