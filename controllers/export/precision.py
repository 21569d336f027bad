"""The two floating-point types of an export, and the tolerances that go with each."""

from typing import Any, NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.qp import PRIMAL_TOLERANCE
from ddmpc.errors import SettingError

_SMALLEST = 1e-12  # in float32, the square of a thousandth of such a signal is still in range
_WORST_CONDITION = 1e6  # float32 inputs are off by about 1e-8 times the condition number


class Precision(NamedTuple):
    """Those of the step itself are its `Tolerance` constants.

    Attributes:
        primal_tolerance: By how much DAQP may miss a scaled constraint.
        agreement: How far an input may be from Python's in the replay test, in the log's standard
            deviations.
    """

    dtype: np.dtype
    primal_tolerance: float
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


DOUBLE = Precision(np.dtype(np.float64), PRIMAL_TOLERANCE, 1e-5)
SINGLE = Precision(np.dtype(np.float32), 1e-5, 1e-2)


def precision_for(design: Design, dtype: Any) -> Precision:
    """The precision that `dtype` names, if it is enough for this design."""
    try:
        precision = {DOUBLE.dtype: DOUBLE, SINGLE.dtype: SINGLE}[np.dtype(dtype)]
    except (KeyError, TypeError, ValueError):
        raise SettingError(f'dtype must be "float64" or "float32", not {dtype!r}.') from None
    if precision.single and (fault := _beyond_float32(design)):
        raise SettingError(f"float32 is too coarse for this controller: {fault}, or use float64.")
    return precision


def _beyond_float32(design: Design) -> str | None:
    """Each of these would move the inputs by about `agreement` or more."""
    dynamics, hessian, rounding = design.dynamics, design.problem.hessian, np.finfo(np.float32).eps
    if design.options.on_off:
        return "rounding would decide between ways of switching. Do without on_off"
    if design.options.price is not None and not np.any(design.options.Q):
        return "with Q=0 it is close to a linear programme, whose corners rounding confuses. Give Q"
    names = dynamics.input_names + dynamics.output_names
    means = np.concatenate([dynamics.scales.input_mean, dynamics.scales.output_mean])
    sizes = np.concatenate([dynamics.input_scale, dynamics.output_scale])
    for name, mean, size in zip(names, means, sizes, strict=True):
        if rounding * abs(mean) > SINGLE.agreement * size:
            return f"{name!r} varies by {size:.2g} about {mean:.6g}. Subtract that from the log"
        if not _SMALLEST < size < 1 / _SMALLEST:
            return f"{name!r} is of the size {size:.2g}. Log it in other units"
    diagonal = np.sqrt(np.diag(hessian))
    if (condition := np.linalg.cond(hessian / np.outer(diagonal, diagonal))) > _WORST_CONDITION:
        return (
            f"its Hessian has the condition number {condition:.1e}, above {_WORST_CONDITION:.0e}, "
            "as with an unstable plant or an input that costs nothing. Raise R_move, shorten the "
            "horizon"
        )
    return None
