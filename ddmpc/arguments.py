"""Turn what users pass into checked float64 arrays, following the library's conventions."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddmpc.errors import DataError, DDMPCError, SettingError

Array: TypeAlias = NDArray[np.float64]
Side: TypeAlias = ArrayLike | Sequence[float | None] | None
Bounds: TypeAlias = tuple[Side, Side]
Seed: TypeAlias = int | np.random.Generator | None
T = TypeVar("T")

FLOAT = np.dtype(np.float64)
MOST_STEPS = 10_000_000  # of a run, whose record takes over a kilobyte a step
LONGEST_RUN = 100_000  # samples: more than a day at one a second


def as_array(value: Any, name: str, error: type[DDMPCError] = SettingError) -> Array:
    """A fresh float64 copy of `value`, of any shape."""
    if type(value) is np.ndarray and value.dtype == FLOAT:
        return value.copy()
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError("got None" if value is None else "got complex values")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as cause:
        raise error(f"{name} must be a regular array of real numbers: {cause}.") from None


def as_finite(value: Any, name: str, error: type[DDMPCError] = SettingError) -> Array:
    """Like `as_array`, refusing NaN and infinity."""
    array = as_array(value, name, error)
    if not np.isfinite(array).all():
        raise error(f"{name} contains NaN or infinity; every entry must be finite.")
    return array


def is_finite_vector(value: Any, size: int) -> bool:
    """A quick test for code that runs at every step: whether `value` needs no conversion."""
    return (
        type(value) is np.ndarray
        and value.dtype == FLOAT
        and value.shape == (size,)
        and math.isfinite(sum(value.tolist()))
    )


def as_signal(value: Any, name: str, shape: tuple[int, int] | None = None) -> Array:
    """A finite (time, channel) array. A 1-D signal is one channel."""
    given = as_array(value, name, DataError)
    signal = given[:, None] if given.ndim == 1 else given
    if signal.ndim != 2 or signal.shape[1] == 0:
        raise DataError(f"{name} must be shaped (time, channel), but has shape {given.shape}.")
    if shape is not None and signal.shape != shape:
        hint = " It looks transposed." if signal.shape == shape[::-1] else ""
        raise DataError(
            f"{name} must have shape {shape}, (time, channel), but has shape {given.shape}.{hint}"
        )
    if not np.isfinite(signal).all():
        rows, channels = np.nonzero(~np.isfinite(signal))
        raise DataError(
            f"{name} has {len(rows)} NaN or infinite value(s), the first in row {rows[0]}, "
            f"channel {channels[0]}. Remove them; read_log splits a log at missing values."
        )
    return signal


def per_channel(value: ArrayLike, channels: int, name: str) -> Array:
    """One finite value per channel, from a scalar or a vector."""
    array = as_finite(value, name)
    if array.shape not in ((), (channels,)):
        raise SettingError(
            f"{name} must be a scalar or {channels} value(s), one per channel, "
            f"but has shape {array.shape}."
        )
    return np.full(channels, array)


def as_std(value: ArrayLike, channels: int, name: str = "noise_std") -> Array:
    """One standard deviation per channel."""
    std = per_channel(value, channels, name)
    if (std < 0).any():
        raise SettingError(f"{name} is a standard deviation and cannot be negative: {std}.")
    if (std > 1e150).any():
        raise SettingError(f"{name} is too large for its square to be a number: {std}.")
    return std


def as_psd(value: ArrayLike, size: int, name: str) -> Array:
    """A positive semidefinite weight or covariance, from a scalar, a diagonal or a matrix."""
    matrix = as_finite(value, name)
    if matrix.shape in ((), (size,)):
        matrix = np.eye(size) * matrix
    if matrix.shape != (size, size):
        raise SettingError(
            f"{name} must be a scalar, {size} diagonal value(s) or a {size}x{size} matrix, "
            f"but has shape {matrix.shape}."
        )
    # Judge the correlation form, so that a channel in small units cannot hide behind a large one.
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = scale.max() or 1.0
    unit = matrix / np.outer(scale, scale)
    if (np.abs(unit - unit.T) > 1e-8 + 1e-5 * np.abs(unit)).any():
        raise SettingError(f"{name} must be symmetric.")
    if np.linalg.eigvalsh(unit)[0] < -1e-9:
        raise SettingError(
            f"{name} must be positive semidefinite, but has the negative eigenvalue "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}."
        )
    return (matrix + matrix.T) / 2


def as_bounds(
    bounds: Bounds | None, channels: int, name: str, steps: int | None = None
) -> tuple[Array, Array]:
    """(low, high) with one entry per channel, infinite where there is no bound.

    With `steps`, a side may also be shaped (steps, channels); both sides then come back so.
    """
    try:
        sides = (None, None) if bounds is None else tuple(bounds)
    except TypeError:
        sides = ()
    if len(sides) != 2:
        raise SettingError(f"{name} must be a pair (low, high), but is {bounds!r}.")
    low, high = np.broadcast_arrays(
        _as_side(sides[0], -np.inf, channels, name, steps),
        _as_side(sides[1], np.inf, channels, name, steps),
    )
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    if crossed.any():
        where = tuple(np.argwhere(crossed)[0])
        raise SettingError(
            f"{name} are crossed on channel {where[-1]}: no value lies between low {low[where]:g} "
            f"and high {high[where]:g}. Give them as (low, high)."
        )
    return frozen(low.copy()), frozen(high.copy())


def with_missing(side: Any, missing: float) -> Any:
    """One side of a bound, with `missing` for each None in it."""
    if side is None:
        return missing
    if isinstance(side, float | int) or (isinstance(side, np.ndarray) and side.dtype == FLOAT):
        return side
    entries = np.array(side, dtype=object)
    return np.where(np.equal(entries, np.array(None)), missing, entries)


def _as_side(side: Any, missing: float, channels: int, name: str, steps: int | None) -> Array:
    array = as_array(with_missing(side, missing), name)
    if np.isnan(array).any():
        raise SettingError(f"{name} contain NaN. Use None where there is no bound.")
    if array.shape in ((), (channels,)):
        return np.full(channels, array)
    if array.shape == (steps, channels) or (channels == 1 and array.shape == (steps,)):
        return array.reshape(-1, channels)
    varying = f", or shaped ({steps}, {channels}) to vary along the horizon" if steps else ""
    raise SettingError(
        f"Each side of {name} must be None, a scalar or {channels} value(s), one per channel"
        f"{varying}, but one has shape {array.shape}."
    )


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise SettingError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def as_min_runs(given: Any, count: int) -> tuple[int, ...]:
    """The minimum run of each of `count` on/off inputs."""
    runs = tuple(as_count(run, "min_run") for run in np.array(given, dtype=object).flat)
    if not count and max(runs, default=1) > 1:
        raise SettingError("min_run is for inputs that are on or off. Name them in on_off=.")
    if max(runs, default=1) > LONGEST_RUN:
        raise SettingError(
            f"min_run is {max(runs):,}, but at most {LONGEST_RUN:,} is allowed. It counts samples."
        )
    if len(runs) not in (1, count):
        raise SettingError(f"min_run must be one number, or one for each of the {count} in on_off.")
    return runs if len(runs) == count else runs * count


def as_steps(value: Any) -> int:
    """The length of a closed-loop run."""
    if (steps := as_count(value, "steps")) > MOST_STEPS:
        raise SettingError(
            f"steps is {steps:,}, but a run keeps every step in memory, and may have at most "
            f"{MOST_STEPS:,}. Use a Policy in a loop of your own."
        )
    return steps


def as_positive(value: Any, name: str) -> float:
    """A finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise SettingError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def as_confidence(value: Any) -> float:
    """A probability strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SettingError(
            f"confidence must lie strictly between 0 and 1 (0.95 for 95%), not {value!r}."
        )
    return float(value)


def as_columns(items: Sequence[int | str], names: Sequence[str], what: str) -> list[int]:
    """The indices of some inputs, given by index or by one of these `names`."""
    given = list(items) if np.iterable(items) and not isinstance(items, str) else [items]
    lookup: dict[Any, int] = {}
    for index, name in enumerate(names):
        lookup |= {index: index, index - len(names): index, name: index}
    valid = [isinstance(x, str | int | np.integer) and not isinstance(x, bool) for x in given]
    if unknown := [x for x, ok in zip(given, valid, strict=True) if not ok or x not in lookup]:
        raise SettingError(f"{what} {unknown} are not among the inputs {list(names)}.")
    return [lookup[item] for item in given]


def as_disturbances(disturbances: Sequence[int | str], names: Sequence[str]) -> tuple[int, ...]:
    """The indices of the measured disturbances among the inputs with these `names`."""
    columns = as_columns(disturbances, names, "disturbances")
    if columns != sorted(set(columns)):
        raise SettingError(f"List each of the disturbances once, in the order of {list(names)}.")
    if len(columns) == len(names):
        raise SettingError("Every input is listed in disturbances, which leaves none to choose.")
    return tuple(columns)


def check_choice(value: Any, choices: Collection[str], name: str) -> None:
    """Refuse a `value` that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise SettingError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def shallow(original: T) -> T:
    """`copy.copy` of a plain object, several times as fast, for code that runs at every step."""
    new = object.__new__(type(original))
    new.__dict__.update(original.__dict__)
    return new


def frozen(array: Array) -> Array:
    """`array` itself, made read-only."""
    array.flags.writeable = False
    return array
