"""Turn a column into floats, whichever way its numbers are spelled."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.errors import DataError
from ddmpc.logs.cells import MISSING, STATUS, SWITCHES, UNIT, as_text, normalise
from ddmpc.logs.table import Table, listing

# Only from version 3.1 on does pandas round every number correctly without being asked.
ROUNDS_RIGHT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_OTHER = {".": ",", ",": "."}
_SWAP = str.maketrans(_OTHER)


def _lines(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^ *[+-]?(?:{pattern})(?: ?{UNIT})? *$", re.MULTILINE)


# Numbers that make sense with one decimal mark only: 12,5 or 0,125 or 1.234,5 or 1.234.567.
_PROOF = {
    mark: _lines(
        rf"(?![1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\deE]))\d*[{mark}]\d+"
        rf"|\d{{1,3}}(?:[{other}'’ ]\d{{3}})+[{mark}]\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2,}}"
    )
    for mark, other in _OTHER.items()
}
_EITHER_WAY = _lines(r"[1-9]\d{0,2}([.,])\d{3}(?![eE][+-]?\d)")
_PADDED, _WHOLE = _lines(r"[1-9]\d{0,2}[.,]\d\d0"), _lines(r"\d{1,3}")
_SPELLING = {
    mark: re.compile(
        rf"([+-]?)(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}(?:[{other}'’ ]\d{{3}})+)(?:[{mark}](\d*))?"
        rf"(?:[eEdD]([+-]?\d+))? ?({UNIT})?"
    )
    for mark, other in _OTHER.items()
}


def as_lines(cells: Iterable[Any]) -> str:
    """The texts among `cells`, one to a line."""
    return normalise("\n".join(cell for cell in cells if isinstance(cell, str)))


def proven_marks(text: str) -> list[str]:
    """The decimal marks that some line of `text` needs, in order of appearance."""
    marks = (x for x in ".," if x in text or re.search(rf"[{_OTHER[x]}]\d{{3}}[.,]", text))
    found = {mark: m.start() for mark in marks if (m := _PROOF[mark].search(text))}
    return sorted(found, key=found.__getitem__)


def usual_mark(text: str, delimiter: str | None) -> str | None:
    """The mark in numbers like 1.234, if it is the decimal mark that goes with the delimiter."""
    # Whoever writes 1.250 for a fraction does not write 30 for a whole number.
    grouped = _PADDED.search(text) and _WHOLE.search(text)
    found, usual = _EITHER_WAY.search(text), "," if delimiter == ";" else "."
    return usual if found and found[1] == usual and not grouped else None


def to_numbers(table: Table, column: int) -> Array:
    """The values of a column, with NaN or infinity where one is missing."""
    cells, name = table.columns[column].cells, table.names[column]
    if cells.dtype.kind in "biuf":
        return np.asarray(cells, dtype=np.float64)
    if cells.dtype.kind not in "OS":
        raise DataError(
            f"Column {name!r} of {table.source} holds {cells.dtype} values, not real numbers. "
            "Choose another column."
        )
    cells = cells.astype(object)
    mark = table.decimal or _decimal_mark(table, column, cells)
    try:
        numbers = _plain_numbers(cells, mark)
    except OverflowError:
        raise DataError(f"Column {name!r} of {table.source} has a number beyond 1e308.") from None
    rest = np.flatnonzero(~np.isfinite(numbers))
    codes, distinct = pd.factorize(cells[rest])
    values, words = np.full(len(distinct) + 1, np.nan), []  # Code -1 is the last.
    unit = "" if len(rest) < len(cells) else None
    for code, cell in enumerate(map(as_text, distinct)):
        parts = _SPELLING[mark].fullmatch(SWITCHES.get(cell.lower(), cell))
        if parts and unit in (None, parts[5] or ""):
            sign, whole, fraction, exponent, unit = parts.groups("")
            whole = "".join(filter(str.isdigit, whole))
            values[code] = float(f"{sign}{whole}.{fraction}e{exponent or 0}")
        elif not unit and re.fullmatch(r"[+-]?\d\.\d+[eE][+-]?\d+", cell):  # From a workbook.
            values[code], unit = float(cell), ""
        elif STATUS.fullmatch(cell):
            words.append(repr(cell[:60]))
        elif not MISSING.fullmatch(cell):
            cause = "is not a number"
            if parts:
                cause = f"is not written in the unit of the other cells ({unit or 'none'})"
            elif _PROOF[_OTHER[mark]].match(cell):
                cause += f" if the decimal mark is {mark!r} (option: decimal)"
            raise DataError(
                f"{table.cell(column, rest[np.argmax(codes == code)])}: {cell[:60]!r} {cause}. "
                "Correct the cell, empty it to mark the value as missing, or choose another column."
            )
    if words:
        table.notes.append(f"{listing(words)} in {name!r} was taken for a missing value")
    numbers[rest] = values[codes]
    return numbers


def _plain_numbers(cells: NDArray[Any], mark: str) -> Array:
    """The values of the cells that pandas can read, and NaN for the others."""
    if mark == ",":
        cells = np.array([x.translate(_SWAP) if isinstance(x, str) else x for x in cells], object)
    numbers = np.array(pd.to_numeric(cells, errors="coerce"), dtype=float)
    if not ROUNDS_RIGHT:
        with suppress(ValueError):
            numbers[np.isfinite(numbers)] = cells[np.isfinite(numbers)]
    return numbers


def _decimal_mark(table: Table, column: int, cells: NDArray[Any]) -> str:
    """The decimal mark, as the column, else its neighbours, else the delimiter shows it."""
    own = proven_marks(as_lines(cells[:1000])) or proven_marks(text := as_lines(pd.unique(cells)))
    if own:
        return own[0]
    if (unclear := _EITHER_WAY.search(text)) is None:
        return "."
    others = proven_marks(as_lines(cell for other in table.columns for cell in other.cells[:5000]))
    if mark := others[0] if len(others) == 1 else table.shown_decimal:
        return mark
    if mark := usual_mark(text, table.delimiter):
        return mark
    value, mark = unclear[0].strip(), unclear[1]
    row = next(k for k, c in enumerate(table.columns[column].cells) if value in as_text(c))
    raise DataError(
        f"{table.cell(column, row)}: {value!r} is ambiguous, as {mark!r} may be the decimal mark "
        f"or a thousands separator. Pass decimal={mark!r} for {value.replace(mark, '.')} or "
        f"decimal={_OTHER[mark]!r} for {value.replace(mark, '')}."
    )
