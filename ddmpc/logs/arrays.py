"""Sources that already hold typed values: DataFrames, and Parquet, mat, npy and npz files."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from pathlib import Path
from types import NoneType
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
from numpy.typing import NDArray

from ddmpc.errors import DataError, MissingExtraError
from ddmpc.logs.cells import TIME_NAME, as_text
from ddmpc.logs.table import Column, Key, Stated, Table, check_size, listing
from ddmpc.logs.units import SAMPLING_NAME

_KEPT = str, Real, Decimal, NoneType
_PICKLED = "holds pickled Python objects, which are never loaded. Save plain numeric arrays."


def read_frame(frame: pd.DataFrame, source: str = "the DataFrame") -> Table:
    """The table in a DataFrame. An index of times, or one with a name, may give the time."""
    check_size(source, values=frame.size)
    table = Table(source, [], np.arange(len(frame)))
    if frame.index.nlevels > 1 and len(frame):
        frame, table.positions = _run_by_run(frame)
    for k, title in enumerate(frame.columns):
        *labels, name = (str(x).strip() for x in (title if isinstance(title, tuple) else [title]))
        name = "" if not isinstance(title, str | tuple) and title == k else name
        table.columns.append(Column(name, _cells(frame.iloc[:, k]), tuple(labels)))
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    # Row numbers count too: they show where rows were dropped from the frame.
    if index.name or index.dtype.kind in "MmOif":
        name = index.name or ("time index" if index.dtype.kind == "f" else "index")
        table.index = Column(str(name), _cells(index.to_series()))
    return table


def _run_by_run(frame: pd.DataFrame) -> tuple[pd.DataFrame, NDArray[np.intp]]:
    """A frame indexed by such as (run, time), indexed by its time alone; and where its rows were.

    The time is the innermost level that has the name or the type of one, or else the innermost.
    """
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    timelike = [
        k
        for k, level in enumerate(levels)
        if level.dtype.kind in "Mm" or re.match(rf"(?i){TIME_NAME}|t\b", str(level.name))
    ]
    time, rows = (timelike or [len(levels) - 1])[-1], np.arange(len(frame))
    if levels[time].has_duplicates:  # the runs may be interleaved
        rows = np.argsort(frame.index.droplevel(time).factorize()[0], kind="stable")
    return frame.set_axis(levels[time]).iloc[rows], rows


def _cells(series: pd.Series) -> NDArray[Any]:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        series = series.dt.tz_convert(None)
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    if series.dtype == object:
        series = series.map(lambda cell: cell if isinstance(cell, _KEPT) else as_text(cell))
    return series.to_numpy(dtype=None if series.dtype.kind in "Mmc" else object)


def read_parquet(path: Path) -> Table:
    """The table in a Parquet file."""
    try:
        return read_frame(pd.read_parquet(path), path.name)
    except ImportError:
        raise MissingExtraError(
            f"Reading {path.name} needs pyarrow: pip install 'ddmpc[parquet]'."
        ) from None


def read_numpy(path: Path, variable: str | None, keys: list[Key]) -> Table:
    """The table in a NumPy file or archive."""
    found, pickled = {}, []
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        archive = np.load(file, allow_pickle=False) if is_archive else None
        for name in archive.files if archive is not None else [""]:
            try:
                array = np.load(file, allow_pickle=False) if archive is None else archive[name]
                found[name] = Column(name, array)
            except ValueError as cause:
                if "pickle" not in str(cause):
                    raise
                pickled.append(name)
    if pickled and (not found or any(key in pickled for key in (*keys, variable))):
        under = f", under {listing(map(repr, pickled))}," if is_archive else ""
        raise DataError(f"{path.name}{under} {_PICKLED}")
    return _from_variables(found, pickled, path.name, variable, keys)


def read_mat(path: Path, variable: str | None, keys: list[Key]) -> Table:
    """The table in a MATLAB file up to version 7. Fields of structs are named "log.u"."""
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable name")  # scipy's for each object
        names = None
        with suppress(TypeError):  # scipy cannot list a file that holds objects.
            shapes = {name: shape for name, shape, _ in scipy.io.whosmat(file)}
            top = (variable or "").partition(".")[0]
            names = [x for x in shapes if top not in shapes or x == top or shapes[x] == (1, 1)]
            check_size(path.name, values=sum(math.prod(shapes[name]) for name in names))
        content = scipy.io.loadmat(file, variable_names=names, simplify_cells=True)
    found = dict(_flatten({k: v for k, v in content.items() if not k.startswith("__")}, ""))
    numeric = {name: x for name, x in found.items() if x.cells.dtype.kind in "biufc"}
    objects = [name for name, x in found.items() if x.cells.dtype.kind in "OV" and x.cells.size]
    with suppress(DataError):  # Cell and struct arrays count only if the plain arrays do not do.
        plain = {name: x for name, x in numeric.items() if "[" not in name}
        table = _from_variables(plain, objects, path.name, variable, keys)
        if all(map(table.find, keys)):
            return table
    return _from_variables(numeric, objects, path.name, variable, keys)


def _flatten(value: Any, path: str, name: str = "") -> Iterator[tuple[str, Column]]:
    """Every array within `value`, by its path, and under the name that its struct gives it.

    Simulink keeps a signal in `signals(k).values` beside its `label`. dSPACE keeps one in
    `Y(k).Data` beside its `Path` and `Name`, and the time in `X.Data`.
    """
    if isinstance(value, dict):
        texts = {k.lower(): x.replace('"', "") for k, x in value.items() if isinstance(x, str)}
        title = texts.get("label") or texts.get("name") or texts.get("title") or ""
        title = f"{texts['path']}/{title}" if title and "path" in texts else title
        title = "time" if re.search(r"\.X(\[\d+\])?$", path) and "Data" in value else title
        for key, field in value.items():
            named = title if key in ("values", "Data") else ""
            timed = re.fullmatch(f"(?i){TIME_NAME}|t|{SAMPLING_NAME}", key)
            unit = (texts["timeunit"],) if timed and "timeunit" in texts else ()
            for inner, column in _flatten(field, f"{path}.{key}" if path else key, named):
                yield inner, column._replace(labels=column.labels + unit)
    elif isinstance(value, list) and all(map(_is_sample, value)):
        yield from _flatten({k: np.array(x) for k, x in pd.DataFrame(value).items()}, path)
    elif isinstance(value, list):
        for k, entry in enumerate(value):
            yield from _flatten(entry, f"{path}[{k}]")
    elif isinstance(value, scipy.io.matlab.MatlabOpaque):
        entry = value.ravel()[0][0]
        yield path if path != "None" else entry.decode(), Column(path, np.array([None]))
    else:
        # The block or variable that a signal belongs to is a name for it too.
        owner = re.sub(r"([./](signals|values|[Dd]ata|Out1|In1|Value))+$", "", name or path)
        yield path, Column(name or path, np.asarray(value), (path, re.split("[./]", owner)[-1]))


def _is_sample(entry: Any) -> bool:
    return isinstance(entry, dict) and all(map(np.isscalar, entry.values()))


def _from_variables(
    found: dict[str, Column], skipped: list[str], source: str, variable: str | None, keys: list[Key]
) -> Table:
    """One matrix as it is, or several arrays of one length side by side under their names."""
    arrays = {path: np.squeeze(x.cells) for path, x in found.items()}
    signals = {path: a for path, a in arrays.items() if a.ndim in (1, 2) and a.size}
    content = listing((f"{x.name!r} {x.cells.shape}" for x in found.values() if x.cells.ndim), 20)
    unread = (
        f" Objects such as {listing(map(repr, skipped))} were skipped: tables, timeseries and "
        "iddata cannot be read, so save their signals as plain arrays."
    ) * bool(skipped)
    if not signals:
        only = f", only {content}" if content else ""
        raise DataError(f"{source} holds no numeric vector or matrix{only}.{unread}")
    if variable is not None:
        signals = {
            p: a for p, a in signals.items() if re.match(re.escape(variable) + r"($|[.[])", p)
        }
        if not signals:
            raise DataError(
                f"{source} has no vector or matrix {variable!r}. It holds {content}.{unread}"
            )
    check_size(source, values=sum(a.size * len(a.dtype.names or ".") for a in signals.values()))
    tables: dict[int, Table] = {}
    for path, array in signals.items():
        # Samples outnumber channels, so time runs along the longer side.
        array = array.T if array.shape[0] < array.shape[-1] else array
        table = tables.setdefault(len(array), Table(source, [], np.arange(len(array))))
        table.columns += _columns(found[path]._replace(cells=array), len(signals) == 1)
        table.advice = f" The file holds {content}." * (len(signals) > 1) + unread
    names = [key for key in keys if isinstance(key, str)]
    several = len(signals) > 1 and (len(tables) > 1 or len(table.columns) > len(signals))
    if several and len(names) < len(keys):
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
    table = holding[0] if holding else tables[max(tables)]
    chosen = [table.columns[k] for name in names for k in table.matches(name)] or table.columns
    _choose_time(table, found, [_path(column) for column in chosen])
    return table


def _path(column: Column) -> str:
    return (*column.labels, column.name)[0]


def _choose_time(table: Table, found: dict[str, Column], chosen: list[str]) -> None:
    """Of the time vectors, and of scalars like Ts or fs, keep those nearest the `chosen` paths."""
    arrays = {path: np.squeeze(x.cells) for path, x in found.items()}
    homes = {tuple(path.split(".")[:-1]) for path in chosen}

    def nearness(path: str) -> tuple[int, bool]:
        """How many structs deep it lies with a chosen signal, and whether in no other struct."""
        home = tuple(path.split(".")[:-1])
        shared = max(n for n in range(len(home) + 1) if any(x[:n] == home[:n] for x in homes))
        return shared, shared == len(home)

    scalars = {
        path: nearness(path)
        for path, value in arrays.items()
        if value.ndim == 0 and value.dtype.kind in "iuf"
        if re.fullmatch(SAMPLING_NAME, path.rpartition(".")[2], re.IGNORECASE)
    }
    clocks = {
        k: nearness(_path(column))
        for k, column in enumerate(table.columns)
        if re.fullmatch(rf"(?i)(.*\.)?({TIME_NAME}|tout|(?-i:t))", column.name)
    }
    best, best_clock = (max(x.values(), default=(0, False)) for x in (scalars, clocks))
    table.other_clocks = [k for k, x in clocks.items() if x < best_clock or (x < best and not x[1])]
    for path in (path for path, near in scalars.items() if near == best):
        struct = path.rpartition(".")[0] + "."
        others = not best[1] and any(p.startswith(struct) and a.ndim for p, a in arrays.items())
        unit = "".join(found[path].labels[2:])  # after its path and its owner
        table.stated.append(Stated(path, float(arrays[path]), unit, elsewhere=others))


def _columns(column: Column, alone: bool) -> list[Column]:
    name, array, labels = column
    if array.dtype.names:
        parts = [Column(field, array[field]) for field in array.dtype.names]
    elif array.ndim > 1:
        parts = [
            Column("" if alone else f"{name}[{k}]", x, (*labels, *(f"{y}[{k}]" for y in labels)))
            for k, x in enumerate(array.T)
        ]
    else:
        text = array.dtype.kind in "SU"
        return [column._replace(cells=array.astype(str).astype(object)) if text else column]
    return [each for part in parts for each in _columns(part, False)]
