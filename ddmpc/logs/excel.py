"""Excel workbooks. A sheet is laid out as freely as a CSV file, so it is read as one."""

import warnings
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from ddmpc.errors import ColumnError, DataError, MissingExtraError
from ddmpc.logs.layout import HEAD_ROWS
from ddmpc.logs.table import Key, Table, fold, listing
from ddmpc.logs.text import parse


def read_excel(path: Path, sheet: Key | None, keys: list[Key], decimal: str | None) -> Table:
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
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            return _table(_choose(book.worksheets, path.name, sheet, keys), path.name, decimal)


def _choose(sheets: list[Any], source: str, sheet: Key | None, keys: list[Key]) -> Any:
    titles = listing((repr(each.title) for each in sheets), 20)
    if sheet is not None:
        for index, each in enumerate(sheets):
            if fold(sheet) == fold(each.title) if isinstance(sheet, str) else sheet == index:
                return each
        raise DataError(f"{source} has no sheet {sheet!r}. Its sheets are {titles}.")
    tables, fitting = [], []
    for each in sheets:
        with suppress(DataError):
            table = _table(each, source, None, HEAD_ROWS)
            tables.append(each)
            found = [table.matches(k) if isinstance(k, str) else table.find(k) for k in keys]
            if len(table.positions) > 1 and all(found):
                fitting.append(each)
    if len(candidates := fitting or tables or sheets) == 1:
        return candidates[0]
    rest = f"with the columns {keys}. Pass sheet= one of {titles}."
    if fitting:
        raise DataError(f"{source} has several sheets {rest}")
    raise ColumnError(f"{source} has no sheet {rest}")


def _table(sheet: Any, workbook: str, decimal: str | None, most: int | None = None) -> Table:
    sheet.reset_dimensions()  # Some programs declare a wrong extent.
    rows = [list(map(_as_text, row)) for row in islice(sheet.iter_rows(values_only=True), most)]
    width = max(map(len, rows), default=0)
    text = "".join('"' + '","'.join(row + [""] * (width - len(row))) + '"\n' for row in rows)
    return parse(text.encode(), f"{workbook} (sheet {sheet.title!r})", ",", decimal, sheet=True)


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.16e}"  # The one form whose point can never be a thousands separator.
    return "" if value is None else " ".join(str(value).replace('"', '""').splitlines())
