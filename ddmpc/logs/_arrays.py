"""Sources that already hold typed values: mat, npy and npz files, and DataFrames."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
from numpy.typing import NDArray

from ddmpc.errors import DataError
from ddmpc.logs._cells import as_cell
from ddmpc.logs._table import Column, Key, Table, check_size, listing

_PICKLED = "holds pickled Python objects, which are never loaded. Save plain numeric arrays."


def read_frame(frame: pd.DataFrame) -> Table:
    """The table in a DataFrame. An index of times, or one with a name, may give the time."""
    source = "the DataFrame"
    check_size(source, values=frame.size)
    columns = []
    for k, title in enumerate(frame.columns):
        *labels, name = (str(x).strip() for x in (title if isinstance(title, tuple) else [title]))
        unnamed = not isinstance(title, str | tuple) and title == k
        columns.append(Column("" if unnamed else name, _cells(frame.iloc[:, k]), tuple(labels)))
    table = Table(source, columns, range(len(frame)))
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    # Row numbers count too: they show where rows were dropped from the frame.
    if index.nlevels == 1 and (index.name or index.dtype.kind in "MmOi"):
        table.index = Column(str(index.name or "index"), _cells(index.to_series()))
    return table


def _cells(series: pd.Series) -> str | NDArray[Any]:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if series.dtype.kind in "Mmc":
        return series.to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    return _as_text(series)


def _as_text(values: Any) -> str:
    return "\n".join(as_cell(value).replace("\n", " ") for value in values)


def read_npy(path: Path) -> Table:
    """The table in a NumPy file: a matrix or a structured array."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as cause:
        if "object" in str(cause).lower():
            raise DataError(f"{path.name} {_PICKLED}") from None
        raise
    check_size(path.name, values=array.size * len(array.dtype.names or "."))
    return _from_variables({"": np.array(array)}, path.name, None, [])


def read_npz(path: Path, variable: str | None, keys: list[Key]) -> Table:
    """The table in a NumPy archive."""
    arrays, pickled = {}, []
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as cause:
                if "pickle" not in str(cause):
                    raise
                pickled.append(name)
    if pickled and (not arrays or any(key in pickled for key in (*keys, variable))):
        raise DataError(f"{path.name}, under {listing(map(repr, pickled))}, {_PICKLED}")
    return _from_variables(arrays, path.name, variable, keys)


def read_mat(path: Path, variable: str | None, keys: list[Key]) -> Table:
    """The table in a MATLAB file up to version 7. Fields of structs are named "log.u"."""
    with path.open("rb") as file:
        shapes = {name: shape for name, shape, _ in scipy.io.whosmat(file)}
        top = (variable or "").partition(".")[0]
        names = [top] if top in shapes else list(shapes)
        check_size(path.name, values=sum(math.prod(shapes[name]) for name in names))
        content = scipy.io.loadmat(file, variable_names=names, simplify_cells=True)
    return _from_variables(dict(_flatten(content, "")), path.name, variable, keys)


def _flatten(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc" and name[0] != "_":
            yield prefix + name, value


def _from_variables(
    arrays: dict[str, NDArray[Any]], source: str, variable: str | None, keys: list[Key]
) -> Table:
    """One matrix as it is, or several arrays of one length side by side under their names."""
    squeezed = {name: np.squeeze(array) for name, array in arrays.items()}
    signals = {name: a for name, a in squeezed.items() if a.ndim in (1, 2) and a.size}
    content = listing((f"{name!r} {array.shape}" for name, array in arrays.items()), 20)
    if not signals:
        raise DataError(
            f"{source} holds no numeric vector or matrix{f', only {content}' if content else ''}. "
            "Save the signals as plain arrays; MATLAB tables, timeseries and iddata cannot be read."
        )
    if variable is not None:
        signals = {n: a for n, a in signals.items() if f"{n}.".startswith(f"{variable}.")}
        if not signals:
            raise DataError(f"{source} has no vector or matrix {variable!r}. It holds {content}.")
    # Samples outnumber channels, so time runs along the longer side.
    signals = {name: a.T if a.shape[0] < a.shape[-1] else a for name, a in signals.items()}
    check_size(source, values=sum(array.size for array in signals.values()))
    tables: dict[int, Table] = {}
    for name, array in signals.items():
        table = tables.setdefault(len(array), Table(source, [], range(len(array))))
        table.columns += _columns(name, array, len(signals) == 1)
        table.advice = f" The file holds {content}." if len(signals) > 1 else ""
    if len(signals) == 1:
        return table
    names = [key for key in keys if isinstance(key, str)]
    if len(names) < len(keys) and (len(tables) > 1 or len(table.columns) > len(signals)):
        raise DataError(
            f"{source} holds several arrays: {content}. Pass variable= the one whose columns you "
            "are counting, or give inputs and outputs by name."
        )
    holding = [table for table in tables.values() if any(map(table.matches, names))]
    if len(holding) > 1:
        raise DataError(
            f"{names} in {source} differ in length: it holds {content}. Cut them to the same "
            "samples, or pass variable= the struct that you mean."
        )
    return holding[0] if holding else tables[max(tables)]


def _columns(name: str, array: NDArray[Any], alone: bool) -> list[Column]:
    labels = (name.rpartition(".")[2],) if "." in name else ()
    if array.dtype.names:
        return [c for field in array.dtype.names for c in _columns(field, array[field], False)]
    if array.ndim == 1:
        text = array.dtype.kind in "SU"
        return [Column(name, _as_text(array.astype(str)) if text else array, labels)]
    return [
        column
        for k in range(array.shape[1])
        for column in _columns("" if alone else f"{name}[{k}]", array[:, k], False)
    ]
