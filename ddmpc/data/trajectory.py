"""Input/output data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_count, as_positive, as_signal, frozen
from ddmpc.errors import DataError, UnsupportedError

# With more channels than this, and more channels than samples, a signal is taken to be transposed.
_PLAUSIBLE_CHANNELS = 32


class Trajectory:
    """An immutable record of inputs and outputs.

    Row k holds the output measured at time k and the input applied from k on.

    Args:
        u: Inputs, shaped (time, channel). A 1-D signal is one channel.
        y: Outputs, likewise.
        sample_time: Time between rows, in seconds.
        input_names: One name per input; "u0", "u1", ... by default.
        output_names: One name per output; "y0", "y1", ... by default.
        breaks: Rows at which a new experiment starts. No window of data spans a break.
    """

    u: Array
    y: Array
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
    ) -> None:
        u, y = as_signal(u, "u"), as_signal(y, "y")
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
        self.__dict__.update(
            u=frozen(u),
            y=frozen(y),
            sample_time=None if sample_time is None else as_positive(sample_time, "sample_time"),
            input_names=_names(input_names, u.shape[1], "u", "input_names"),
            output_names=_names(output_names, y.shape[1], "y", "output_names"),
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
        return parts[0].with_samples(u, y, breaks - {0, row})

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
        return self.with_samples(self.u[rows], self.y[rows], breaks)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trajectory) and all(
            np.array_equal(value, other.__dict__[name]) for name, value in self.__dict__.items()
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Trajectory is immutable. Make a new one instead.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, u=frozen(state["u"]), y=frozen(state["y"]))

    def __repr__(self) -> str:
        parts = f" in {len(self.breaks) + 1} experiments" if self.breaks else ""
        rate = f", sample_time={self.sample_time:g}" if self.sample_time else ""
        return (
            f"Trajectory({len(self)} samples{parts}, inputs={list(self.input_names)}, "
            f"outputs={list(self.output_names)}{rate})"
        )

    def with_samples(self, u: Array, y: Array, breaks: Iterable[int]) -> Trajectory:
        """These names and this sample time on other arrays, which are not checked or copied."""
        other = object.__new__(Trajectory)
        other.__setstate__({**self.__dict__, "u": u, "y": y, "breaks": tuple(sorted(breaks))})
        return other


def _names(names: Sequence[str] | None, count: int, prefix: str, argument: str) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{channel}" for channel in range(count))
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(given) != count:
        raise DataError(f"{argument} has {len(given)} name(s) for {count} channel(s).")
    return given
