"""Input/output data."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ddmpc.arguments import Array, as_array, as_count, as_positive, as_signal, frozen
from ddmpc.errors import DataError, UnsupportedError

T = TypeVar("T")

# With more channels than this, and more channels than samples, a signal is taken to be transposed.
_PLAUSIBLE_CHANNELS = 32


class Trajectory:
    """An immutable record of inputs and outputs.

    Row k holds the output measured at time k and the input applied from k on.

    Args:
        u: Inputs, shaped (time, channel). A 1-D signal is one channel.
        y: Outputs, likewise. NaN stands for a reading that is missing.
        sample_time: Time between rows, in seconds.
        input_names: One name per input; "u0", "u1", ... by default.
        output_names: One name per output; "y0", "y1", ... by default.
        breaks: Rows at which a new experiment starts. No window of data spans a break.
        missing: Shaped like `y`, and True where `y` is not a reading, whatever its value.

    Attributes:
        y: Always finite: a straight line bridges each gap between two readings.
        missing: True where a sensor gave no reading. Those entries of `y` are never fitted.
    """

    u: Array
    y: Array
    missing: NDArray[np.bool_]
    sample_time: float | None
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    breaks: tuple[int, ...]

    def __init__(
        self,
        u: ArrayLike,
        y: ArrayLike,
        sample_time: float | None = None,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        breaks: Iterable[int] = (),
        missing: ArrayLike | None = None,
    ) -> None:
        u, (y, missing) = as_signal(u, "u"), _readings(y, missing)
        for name, signal, names in (("u", u, input_names), ("y", y, output_names)):
            if names is None and signal.shape[1] > max(len(signal), _PLAUSIBLE_CHANNELS):
                raise DataError(
                    f"{name} has shape {signal.shape} and looks transposed: signals are shaped "
                    f"(time, channel). Pass {name}.T, or name the channels if there are that many."
                )
        if len(u) != len(y):
            raise DataError(
                f"u and y must have the same number of rows, but have shapes {u.shape} and "
                f"{y.shape}. Signals are shaped (time, channel); is one transposed?"
            )
        starts = sorted({as_count(row, "Each of breaks") for row in breaks})
        if starts and starts[-1] >= len(u):
            raise DataError(f"The break at row {starts[-1]} lies beyond the {len(u)} rows of data.")
        output_names = _names(output_names, y.shape[1], "y", "output_names")
        if len(y) and (silent := missing.all(axis=0)).any():
            raise DataError(
                f"Output {output_names[silent.argmax()]!r} has no reading at all: each of its "
                f"{len(y)} value(s) is NaN or marked missing. Check the sensor, or leave it out."
            )
        missing.flags.writeable = False
        self.__dict__.update(
            u=frozen(u),
            y=frozen(_bridged(y, missing, starts)),
            missing=missing,
            sample_time=None if sample_time is None else as_positive(sample_time, "sample_time"),
            input_names=_names(input_names, u.shape[1], "u", "input_names"),
            output_names=output_names,
            breaks=tuple(starts),
        )

    @classmethod
    def concatenate(cls, experiments: Trajectory | Iterable[Trajectory]) -> Trajectory:
        """Several experiments on one plant as one trajectory, with a break between each two."""
        if isinstance(experiments, Trajectory):
            return experiments
        parts = list(experiments) if isinstance(experiments, Iterable) else [experiments]
        if not all(isinstance(part, Trajectory) for part in parts):
            raise UnsupportedError(
                f"Expected a Trajectory or a list of them, got {type(experiments).__name__}. "
                "Wrap arrays as Trajectory(u, y), or read a table with read_log."
            )
        if not parts:
            raise DataError("The list of experiments is empty.")
        for part in parts[1:]:
            parts[0].check_same_plant(part)
        breaks, row = set(), 0
        for part in parts:
            breaks |= {row + start for start in (0, *part.breaks)}
            row += len(part)
        u, y = np.vstack([part.u for part in parts]), np.vstack([part.y for part in parts])
        missing = np.vstack([part.missing for part in parts])
        return parts[0].with_samples(u, y, breaks - {0, row}, missing)

    @property
    def n_inputs(self) -> int:
        """Number of input channels, n_u."""
        return self.u.shape[1]

    @property
    def n_outputs(self) -> int:
        """Number of output channels, n_y."""
        return self.y.shape[1]

    @property
    def spans(self) -> list[range]:
        """The rows of each experiment."""
        return [range(*ends) for ends in pairwise((0, *self.breaks, len(self)))]

    @property
    def complete_spans(self) -> list[range]:
        """The stretches of rows, each within one experiment, in which no reading is missing."""
        lost = np.flatnonzero(self.missing.any(axis=1))
        if not len(lost):
            return self.spans
        cuts = np.unique([0, *self.breaks, *lost, *(lost + 1), len(self)]).tolist()
        return [range(*ends) for ends in pairwise(cuts) if not self.missing[ends[0]].any()]

    @property
    def experiments(self) -> list[Trajectory]:
        """The unbroken stretches, in order."""
        return [self[span.start : span.stop] for span in self.spans]

    def standardised(self) -> Trajectory:
        """This log with every channel at zero mean and unit variance; a constant one is zero."""
        u, y = (
            (signal - signal.mean(0)) / np.where(np.ptp(signal, axis=0) > 0, signal.std(0), np.inf)
            for signal in (self.u, self.y)
        )
        return self.with_samples(u, y, self.breaks)

    def check_same_plant(self, other: Trajectory) -> None:
        """Raise a `DataError` unless `other` has these channels, in this order, at this rate."""
        if (other.n_inputs, other.n_outputs) != (self.n_inputs, self.n_outputs):
            raise DataError(
                f"Expected data with {self.n_inputs} input(s) and {self.n_outputs} output(s), "
                f"got {other.n_inputs} and {other.n_outputs}."
            )
        mine, theirs = self.input_names + self.output_names, other.input_names + other.output_names
        if mine != theirs and set(mine) == set(theirs):
            raise DataError(f"Expected the channels in the order {mine}, got {theirs}.")
        times = self.sample_time, other.sample_time
        if times[0] and times[1] and not np.isclose(times[0], times[1], rtol=0.05, atol=0):
            raise DataError(
                f"The sample times differ, {times[0]:g} and {times[1]:g}. Resample to one rate."
            )

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: slice) -> Trajectory:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise UnsupportedError(
                f"A Trajectory takes a slice of consecutive rows, like data[:700], not {rows!r}. "
                "Index data.u and data.y for anything else."
            )
        start, stop, _ = rows.indices(len(self))
        breaks = [row - start for row in self.breaks if start < row < stop]
        return self.with_samples(self.u[rows], self.y[rows], breaks, self.missing[rows])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Trajectory):
            return False
        mine, theirs = (log.__getstate__() | {"y": log.y[~log.missing]} for log in (self, other))
        return all(np.array_equal(value, theirs[name]) for name, value in mine.items())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Trajectory is immutable. Make a new one instead.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_remembered"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, u=frozen(state["u"]), y=frozen(state["y"]))
        self.missing.flags.writeable = False

    def __repr__(self) -> str:
        parts = f" in {len(self.breaks) + 1} experiments" if self.breaks else ""
        rate = f", sample_time={self.sample_time:g}" if self.sample_time else ""
        gaps = f", {self.missing.sum()} reading(s) missing" if self.missing.any() else ""
        return (
            f"Trajectory({len(self)} samples{parts}, inputs={list(self.input_names)}, "
            f"outputs={list(self.output_names)}{rate}{gaps})"
        )

    def with_samples(
        self, u: Array, y: Array, breaks: Iterable[int], missing: NDArray[np.bool_] | None = None
    ) -> Trajectory:
        """These names and this sample time on other arrays, which are not checked or copied.

        Args:
            missing: By default this log's own, which is right where `y` is its outputs in other
                units. Other rows or channels of a log with gaps need theirs.
        """
        if missing is None:
            if y.shape == self.y.shape:
                missing = self.missing
            elif y.size and self.missing.any():
                raise DataError("Other rows or outputs of a log with gaps need their `missing`.")
            else:
                missing = np.zeros(y.shape, dtype=bool)
        other = object.__new__(Trajectory)
        arrays = {"u": u, "y": y, "missing": missing, "breaks": tuple(sorted(breaks))}
        other.__setstate__(self.__getstate__() | arrays)
        return other

    def with_channels(self, inputs: Iterable[int], outputs: Iterable[int]) -> Trajectory:
        """This log with only these channels, by index; itself if those are all, in their order."""
        inputs, outputs = list(inputs), list(outputs)
        if (inputs, outputs) == (list(range(self.n_inputs)), list(range(self.n_outputs))):
            return self
        y, missing = self.y.take(outputs, axis=1), self.missing.take(outputs, axis=1)
        other = self.with_samples(self.u.take(inputs, axis=1), y, self.breaks, missing)
        other.__dict__.update(
            input_names=tuple(self.input_names[k] for k in inputs),
            output_names=tuple(self.output_names[k] for k in outputs),
        )
        return other

    def remembered(self, key: Hashable, work_out: Callable[[], T]) -> T:
        """The result of `work_out`, which is called once for this log and `key`, and not saved."""
        results: dict[Hashable, T] = self.__dict__.setdefault("_remembered", {})
        if key not in results:
            results[key] = work_out()
        return results[key]

    def without_readings(self, which: NDArray[np.bool_]) -> Trajectory:
        """This log with the readings in `which`, shaped like `y`, marked missing and bridged."""
        missing = self.missing | which
        if np.array_equal(missing, self.missing):
            return self
        y = _bridged(self.y.copy(), missing, self.breaks)
        return self.with_samples(self.u, y, self.breaks, missing)


def _readings(y: ArrayLike, missing: ArrayLike | None) -> tuple[Array, NDArray[np.bool_]]:
    """`y` as a signal that is zero where it has no reading, and where that is."""
    values = as_array(y, "y", DataError)
    gaps = np.isnan(values)
    if missing is not None:
        given = np.asarray(missing)
        if given.dtype != bool or given.squeeze().shape != values.squeeze().shape:
            raise DataError(
                f"missing must be a Boolean array shaped like y, {values.shape}, but is "
                f"{given.dtype} with shape {given.shape}."
            )
        gaps = gaps | given.reshape(values.shape)
    signal = as_signal(np.where(gaps, 0.0, values), "y")
    return signal, gaps.reshape(signal.shape)


def _bridged(y: Array, missing: NDArray[np.bool_], breaks: Sequence[int]) -> Array:
    """`y`, changed in place: straight lines across its gaps, level at the ends of an experiment."""
    for output in np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0)):
        signal, gaps = y[:, output], missing[:, output]
        # The first pass serves an experiment that has no reading of its own.
        for start, stop in [(0, len(y)), *pairwise((0, *breaks, len(y)))]:
            lost, read = (start + np.flatnonzero(gaps[start:stop] == gap) for gap in (True, False))
            if len(read):
                signal[lost] = np.interp(lost, read, signal[read])
    return y


def _names(names: Sequence[str] | None, count: int, prefix: str, argument: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{channel}" for channel in range(count))
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != count:
        raise DataError(f"{argument} has {len(given)} name(s) for {count} channel(s).")
    return given
