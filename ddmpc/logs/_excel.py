"""Excel workbooks."""

import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from ddmpc.errors import DataError, MissingExtraError
from ddmpc.logs._cells import as_cell
from ddmpc.logs._grid import gather
from ddmpc.logs._layout import HEAD_ROWS, Row, find_layout
from ddmpc.logs._table import Key, Table, fold, listing


def read_excel(path: Path, sheet: Key | None, keys: list[Key]) -> Table:
    """The table on `sheet`, by default on the only sheet that has the columns in `keys`."""
    try:
        import openpyxl
    except ImportError:
        raise MissingExtraError(
            f"Reading the workbook {path.name} needs openpyxl: pip install 'ddmpc[excel]'."
        ) from None
    with path.open("rb") as file, warnings.catch_warnings():
        # openpyxl warns about styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        try:
            chosen = _choose(book.worksheets, path.name, sheet, keys)
            return _table(chosen, path.name)
        finally:
            book.close()


def _choose(sheets: list[Any], source: str, sheet: Key | None, keys: list[Key]) -> Any:
    titles = listing((repr(each.title) for each in sheets), 20)
    if sheet is not None:
        for index, each in enumerate(sheets):
            if fold(sheet) == fold(each.title) if isinstance(sheet, str) else sheet == index:
                return each
        raise DataError(f"{source} has no sheet {sheet!r}. Its sheets are {titles}.")
    if len(sheets) == 1:
        return sheets[0]
    tables, fitting = [], []
    for each in sheets:
        try:
            table = _table(each, source, HEAD_ROWS)
        except DataError:
            continue
        tables.append(each)
        count = len(table.columns)
        if len(table.positions) > 1 and all(
            table.matches(key) if isinstance(key, str) else key < count for key in keys
        ):
            fitting.append(each)
    candidates = fitting or tables
    if len(candidates) == 1:
        return candidates[0]
    cause = "several sheets" if fitting else "no sheet"
    raise DataError(f"{source} has {cause} with the columns {keys}. Pass sheet= one of {titles}.")


def _table(sheet: Any, workbook: str, most: int | None = None) -> Table:
    source = f"{workbook} (sheet {sheet.title!r})"
    head = [Row(*row) for row in islice(_rows(sheet), HEAD_ROWS)]
    width = max((len(row.cells) for row in head), default=0)
    for row in head:
        row.cells.extend([""] * (width - len(row.cells)))
    return gather(islice(_rows(sheet), most), find_layout(head, source), source, None)


def _rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs declare a wrong extent.
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [as_cell(value) for value in values]
