"""The signal matrix Z, held as the data it is cut from and a window-sized factor."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array, as_count, check_choice
from ddmpc.data.trajectory import Trajectory
from ddmpc.data.window import Window
from ddmpc.errors import DataError, SettingError
from ddmpc.linalg import triangular

MAX_CHANNELS = 128  # inputs and outputs together
MAX_WINDOW_SIZE = 4000
MAX_VALUES = 200_000_000
FOLDS = 8
_BLOCK = 4096  # columns in memory at a time


class SignalMatrix:
    """Every window of `data` that lies within one experiment, as the columns of Z, equation (3).

    A window that holds a missing reading is left out.

    Z itself is never stored: `columns` cuts it from the data and `factor` is built block by
    block, so time is linear in the length of the log and memory is independent of it.

    Args:
        kind: "hankel" for overlapping windows, "page" for disjoint ones.
        weights: How much each sample counts; a window counts as much as its last sample.

    Attributes:
        starts: The first row of each window, t_i.
    """

    def __init__(
        self,
        data: Trajectory,
        past: int,
        horizon: int,
        kind: str = "hankel",
        weights: Array | None = None,
    ) -> None:
        check_choice(kind, ("hankel", "page"), "matrix")
        self.data = data
        self.window = Window(
            as_count(past, "past"), as_count(horizon, "horizon"), data.n_inputs, data.n_outputs
        )
        self._check_size()
        length = self.window.length
        self.stride = 1 if kind == "hankel" else length
        spans = [span for span in data.complete_spans if len(span) >= length] or [range(0)]
        self.starts = np.concatenate(
            [np.arange(span.start, span.stop - length + 1, self.stride) for span in spans]
        )
        self.weights = np.ones(len(self)) if weights is None else weights[self.starts + length - 1]
        if weights is not None and len(self):
            # Scaled so that their sum is the effective number of columns.
            self.weights *= self.weights.sum() / (self.weights @ self.weights)
        self._pieces = [_Piece(self, range(*ends)) for ends in pairwise(self._cuts())]

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def effective_columns(self) -> float:
        """M, or its equivalent when the columns are weighted."""
        return float(self.weights.sum())

    def columns(self, which: slice | NDArray[np.intp] = slice(None)) -> Array:
        """The chosen columns, unweighted and transposed: one `Window` vector z_i of (2) a row."""
        starts, window = self.starts[which], self.window
        if not len(starts):
            return np.empty((0, window.size))
        parts = [_windows(signal, window.length)[starts] for signal in (self.data.u, self.data.y)]
        return np.concatenate([np.ones((len(starts), 1)), *parts], axis=1)

    @cached_property
    def factor(self) -> Array:
        """The square lower-triangular L of the LQ factorisation Z = LQ, so that ZZᵀ = LLᵀ."""
        return triangular(self.root).T

    @property
    def root(self) -> Array:
        """Rows R with RᵀR = ZZᵀ, not yet triangular. Their number does not grow with the log."""
        return np.concatenate([np.empty((0, self.window.size)), *(p.rows for p in self._pieces)])

    @property
    def gram(self) -> Array:
        """ZZᵀ. It is quicker to get than `factor`, and has half the digits."""
        total = np.zeros((self.window.size,) * 2)
        for piece in self._pieces:
            total += piece.gram
        return total

    def folds(self) -> Iterator[tuple[SignalMatrix, SignalMatrix]]:
        """(training, held-out) pairs for blocked cross-validation. A pair shares no sample."""
        for held_out, excluded in self._blocks():
            yield (
                self._subset([p for p in self._pieces if p.columns.start not in excluded]),
                self._subset([p for p in self._pieces if p.columns.start in held_out]),
            )

    def require(self, columns: int) -> None:
        """Raise a `DataError` that says how many samples it takes to have this many columns."""
        if len(self) >= columns:
            return
        window, data = self.window, self.data
        needed = window.length + (columns - 1) * self.stride
        hints = ["shorten past or horizon"]
        if self.stride > 1:
            hints.append('use matrix="hankel"')
        if max(data.n_inputs, data.n_outputs) > len(data):
            hints.append("check that the signals are not transposed")
        pieces = f" in {len(data.spans)} experiments" if data.breaks else ""
        gaps = (
            f" Windows that hold any of the {data.missing.sum()} missing readings do not count; "
            'the default MinMSEPredictor, with matrix="posterior", takes such logs.'
        )
        raise DataError(
            f"Too little data: past={window.past} and horizon={window.horizon} with "
            f"{window.n_inputs} input(s) and {window.n_outputs} output(s) need at least {needed} "
            f"samples in a row ({columns} windows of {window.length}), but {len(data)} samples"
            f"{pieces} give {len(self)}. Record more, or {', or '.join(hints)}."
            + gaps
            * bool(data.missing.any())
        )

    def _check_size(self) -> None:
        check_log_size(self.data)
        window = self.window
        if window.size - 1 > MAX_WINDOW_SIZE:
            raise SettingError(
                f"(past + horizon) x (inputs + outputs) is {window.size - 1}, beyond the limit of "
                f"{MAX_WINDOW_SIZE}. Shorten the window, sample more slowly, or drop channels."
            )

    def _blocks(self) -> list[tuple[range, range]]:
        """For each fold, its columns, and those that share a sample with them."""
        edges = np.unique(np.linspace(0, len(self), FOLDS + 1).astype(int))
        reach = self.window.length - 1
        return [
            (
                range(first, stop),
                range(
                    np.searchsorted(self.starts, self.starts[first] - reach),
                    np.searchsorted(self.starts, self.starts[stop - 1] + reach, side="right"),
                ),
            )
            for first, stop in pairwise(edges)
        ]

    def _cuts(self) -> list[int]:
        spans = [span for block in self._blocks() for span in block]
        return sorted({end for span in spans for end in (span.start, span.stop)})

    def _subset(self, pieces: list[_Piece]) -> SignalMatrix:
        kept = np.zeros(len(self), dtype=bool)
        for piece in pieces:
            kept[piece.columns.start : piece.columns.stop] = True
        subset = copy.copy(self)
        subset.__dict__.pop("factor", None)
        subset.starts, subset.weights = self.starts[kept], self.weights[kept]
        subset._pieces = pieces
        return subset


def check_log_size(data: Trajectory) -> None:
    """Raise a `DataError` if the log is beyond what can be fitted, whatever the window."""
    if data.n_inputs + data.n_outputs > MAX_CHANNELS:
        raise DataError(
            f"The data have {data.n_inputs} inputs and {data.n_outputs} outputs, beyond the limit "
            f"of {MAX_CHANNELS} channels in all. Leave out those that need no control, or split "
            "the plant into parts that hardly interact."
        )
    if (values := data.u.size + data.y.size) > MAX_VALUES:
        raise DataError(
            f"The data hold {values:,} values, beyond the limit of {MAX_VALUES:,}. "
            "Fit on a slice of them."
        )


def _windows(signal: Array, length: int) -> Array:
    """A view whose row t holds samples t to t + length − 1; `sliding_window_view` is slower."""
    flat, (count, width) = signal.ravel(), signal.shape
    strides = (width * flat.itemsize, flat.itemsize)
    return np.ndarray((count - length + 1, length * width), flat.dtype, flat, strides=strides)


class _Piece:
    """Consecutive columns that every fold takes or leaves together, so are factorised once."""

    def __init__(self, matrix: SignalMatrix, columns: range) -> None:
        self.matrix, self.columns = matrix, columns

    @cached_property
    def rows(self) -> Array:
        """At most twice `window.size` rows with the same Gram matrix as these columns."""
        size = self.matrix.window.size
        rows = np.empty((0, size))
        for first in self.columns[::_BLOCK]:
            which = slice(first, min(first + _BLOCK, self.columns.stop))
            block = self.matrix.columns(which) * np.sqrt(self.matrix.weights[which])[:, None]
            rows = np.concatenate([rows, block])
            if len(rows) > 2 * size:  # fewer are quicker to keep than to factorise
                rows = triangular(rows)
        return rows

    @cached_property
    def gram(self) -> Array:
        return self.rows.T @ self.rows
