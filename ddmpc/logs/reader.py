"""`read_log`. The modules that need pandas are imported when it is first called."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ddmpc.arguments import as_count, check_choice
from ddmpc.data.rows import downsample, leave_out
from ddmpc.data.trajectory import Trajectory
from ddmpc.errors import DataError, SettingError, UnsupportedError
from ddmpc.logs.table import Doubt, Key

if TYPE_CHECKING:
    import pandas as pd


def read_log(
    path: str | os.PathLike[str] | pd.DataFrame,
    inputs: str | int | Sequence[str | int],
    outputs: str | int | Sequence[str | int],
    *,
    time: str | int | Sequence[str | int] | None = "auto",
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    variable: str | None = None,
    every: int = 1,
    exclude: int | tuple[int, int] | Iterable[int | tuple[int, int] | range] = (),
) -> Trajectory:
    """Read a log from a text, xlsx, mat, npy, npz or Parquet file, or a DataFrame.

    Each row holds the output measured at its time and the input applied from then on. Gaps in
    time and missing inputs become `breaks` of the trajectory, and readings that an output lacks are
    marked `missing`, with a warning that says where. The options are needed only where a message
    asks for one; docs/log-formats.md lists what is detected.

    Args:
        path: The file, whose format is told from its content, or a pandas DataFrame.
        inputs: The input columns, by name or by index from 0; one or a list. Names match
            regardless of case and blanks, and without a unit in brackets or a path in front. In
            a log with one row per tag and time, give the tags.
        outputs: The output columns, likewise.
        time: The time column, or a date and a clock column. "auto" looks for it; None takes the
            rows as evenly spaced and leaves `sample_time` unset.
        time_unit: Unit of a numeric time column or a stored sample time: "ns", "us", "ms",
            "s", "min", "h" or "d". By default the one in the header, else seconds. Where that
            is in doubt, `sample_time` is left unset.
        dayfirst: Whether 01/02/2024 is the first of February.
        decimal: The decimal mark, "." or ",".
        delimiter: The character between fields; " " for any run of blanks and tabs.
        encoding: The encoding of a text file, such as "cp1251".
        sheet: The sheet of a workbook, by name or index from 0.
        variable: The matrix or struct to read from a mat or npz file.
        every: Keep one row in this many. The outputs are taken at the rows where a historian
            stored them, if it holds or interpolates in between, and the inputs are averaged.
        exclude: Row numbers and (start, stop) ranges, stop not included, to leave out. They count
            from 0 in the trajectory that the same call gives without `exclude`. The log breaks
            there.

    Returns:
        The trajectory, with channel names and, if the log gives it, `sample_time` in seconds.

    Raises:
        DataError: The log is unreadable, ambiguous or too large, or lacks a column.
        LogNotFoundError: There is no such file.
        MissingExtraError: The file is a workbook or Parquet, and that extra is not installed.
    """
    import pandas as pd

    from ddmpc.logs.arrays import read_frame
    from ddmpc.logs.clock import find_clock
    from ddmpc.logs.formats import read_file
    from ddmpc.logs.sampling import split_experiments
    from ddmpc.logs.tags import aligned, pivot, wide_values
    from ddmpc.logs.units import UNITS, stated_step

    input_keys, output_keys = _as_keys(inputs, "inputs"), _as_keys(outputs, "outputs")
    time_keys = None if time is None or time is False else _as_keys(time, "time")
    if time_unit is not None:
        check_choice(time_unit, UNITS, "time_unit")
    delimiter = "\t" if delimiter == r"\t" else delimiter
    _check_options(dayfirst, decimal, delimiter, encoding)
    every = as_count(every, "every")

    if isinstance(path, pd.DataFrame):
        table = read_frame(path)
    elif isinstance(path, str | os.PathLike):
        file, keys = Path(os.path.expanduser(path)), input_keys + output_keys
        table = read_file(file, keys, encoding, delimiter, decimal, sheet, variable)
    else:
        raise UnsupportedError(
            f"read_log takes a path or a pandas DataFrame, not {type(path).__name__}. "
            "Wrap arrays as Trajectory(u, y)."
        )
    if not len(table.positions):
        raise DataError(f"There are no rows in {table.source}.")
    table.decimal, table.dayfirst, table.time_unit = decimal, dayfirst, time_unit
    table, clock = pivot(table, input_keys, output_keys, time_keys) or (table, None)

    u, y = ([k for key in keys for k in table.find(key)] for keys in (input_keys, output_keys))
    for column in u + y:
        if (u + y).count(column) > 1:
            how = "as both an input and an output" if column in u and column in y else "twice"
            name = table.names[column]
            raise SettingError(f"Column {name!r} is given {how}. Give each column once.")
    if time_keys == ["auto"] and not clock and (joined := aligned(table, u + y, len(u))):
        (table, clock), u, y = joined, [*range(len(u))], [*range(len(u), len(u + y))]
    channels = [(table.names[column], wide_values(table, column)) for column in u + y]
    if time_keys and not clock:
        clock = find_clock(table, time_keys, u + y)
    stated, notes = stated_step(table) if time_keys and not (clock and clock.unit) else (None, [])
    table.notes += notes
    rows, breaks, sample_time = split_experiments(table, channels, len(u), clock)
    doubted = any(isinstance(note, Doubt) for note in table.notes)
    del table, clock  # The columns that were not chosen may be many.
    names = [name for name, _ in channels]
    values = np.array([signal[rows] for _, signal in channels]).T
    data = Trajectory(
        values[:, : len(u)],
        values[:, len(u) :],
        (sample_time or stated) if time_keys and not doubted else None,
        input_names=names[: len(u)],
        output_names=names[len(u) :],
        breaks=breaks,
        missing=~np.isfinite(values[:, len(u) :]),
    )
    return leave_out(downsample(data, every) if every > 1 else data, exclude)


def _as_keys(value: Any, name: str) -> list[Key]:
    """Column names and indices, from one or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset)
    keys = list(value) if several else [value]
    if not keys or any(isinstance(k, bool) or not isinstance(k, str | Integral) for k in keys):
        raise SettingError(
            f"{name} must be a column name, an index from 0, or a list of them, not {value!r}."
        )
    return [str(key) if isinstance(key, str) else int(key) for key in keys]


def _check_options(dayfirst: Any, decimal: Any, delimiter: Any, encoding: Any) -> None:
    if dayfirst is not None and not isinstance(dayfirst, bool):
        raise SettingError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
    if decimal is not None:
        check_choice(decimal, (".", ","), "decimal")
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise SettingError(
            f"delimiter must be one character, such as ';' or ' ' for blanks, not {delimiter!r}."
        )
    if encoding is not None:
        try:
            "a".encode(encoding)
        except (LookupError, TypeError):
            raise SettingError(
                f"encoding must name a text encoding, such as 'cp1252', not {encoding!r}."
            ) from None
