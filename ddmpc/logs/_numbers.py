"""Turn a column into floats, whichever way its numbers are spelled."""

import re
from contextlib import suppress

import numpy as np

from ddmpc.arguments import Array
from ddmpc.errors import DataError
from ddmpc.logs._cells import MISSING, SWITCHES, UNIT, normalise
from ddmpc.logs._table import Table

_OTHER = {".": ",", ",": "."}
# Characters of a column that are searched for its decimal mark on behalf of another column.
_EVIDENCE = 200_000


def _lines(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^ *[+-]?(?:{pattern})(?: ?{UNIT})? *$", re.MULTILINE)


# Numbers that make sense with one decimal mark only: 12,5 or 0,125 or 1.234,5 or 1.234.567.
_PROOF = {
    mark: _lines(
        rf"(?![1-9]\d{{0,2}}[{mark}]\d{{3}}(?!\d))\d*[{mark}]\d+"
        rf"|\d{{1,3}}(?:[{other}'’ ]\d{{3}})+[{mark}]\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}}){{2}}"
        + (r"|\d*,\d+[eE][+-]?\d+" if mark == "," else "")
    )
    for mark, other in _OTHER.items()
}
_EITHER_WAY = _lines(r"[1-9]\d{0,2}([.,])\d{3}(?![eE][+-]?\d)")
_PADDED = _lines(r"[1-9]\d{0,2}[.,]\d\d0")
_WHOLE = _lines(r"\d{1,3}")
_SPELLING = {
    mark: re.compile(
        rf"([+-]?)(\d*|[1-9]\d{{0,2}}(?:[{other}'’ ]\d{{3}})+)(?:[{mark}](\d*))?"
        rf"(?:[eEdD]([+-]?\d+))? ?({UNIT})?"
    )
    for mark, other in _OTHER.items()
}
_EXPONENT_FORM = re.compile(r"[+-]?\d\.\d+[eE][+-]?\d+")


def to_numbers(table: Table, column: int, decimal: str | None) -> Array:
    """The values of a column, with NaN or infinity where one is missing."""
    cells = table.columns[column].cells
    if not isinstance(cells, str):
        if cells.dtype.kind not in "biuf":
            raise DataError(
                f"Column {table.names[column]!r} of {table.source} holds {cells.dtype} values, "
                "not real numbers. Choose another column."
            )
        return np.asarray(cells, dtype=np.float64)
    text = normalise(cells)
    mark = decimal or _decimal_mark(table, column, text)
    if _OTHER[mark] not in text and "_" not in text:
        # The quick way; whatever it cannot read is left to the one that can say why.
        plain = text.replace(",", ".").split("\n")
        for convert in (float, _plain):
            with suppress(ValueError):
                return np.fromiter(map(convert, plain), np.float64)
        del plain
    return _cell_by_cell(table, column, text.split("\n"), mark)


def _plain(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        if MISSING.fullmatch(cell.strip()):
            return np.nan
        raise


def _decimal_mark(table: Table, column: int, text: str) -> str:
    """The decimal mark, as the column, else its neighbours, else the delimiter shows it."""
    if own := _proven(text):
        return own[0]
    doubtful = _EITHER_WAY.search(text) if "," in text or "." in text else None
    if doubtful is None:
        return "."
    others = {
        mark
        for other in table.columns
        if isinstance(other.cells, str)
        for mark in _proven(normalise(other.cells[:_EVIDENCE].rpartition("\n")[0]))
    }
    if len(others) == 1:
        return others.pop()
    mark = doubtful[1]
    # Whoever writes 1.250 for a fraction does not write 30 for a whole number.
    grouped = _PADDED.search(text) and _WHOLE.search(text)
    if not grouped and mark == ("," if table.delimiter == ";" else "."):
        return mark
    value = doubtful[0].strip()
    raise DataError(
        f"{table.cell(column, text.count(chr(10), 0, doubtful.start()))}: {value!r} is ambiguous, "
        f"as {mark!r} may be the decimal mark or a thousands separator. Pass decimal={mark!r} for "
        f"{value.replace(mark, '.')} or decimal={_OTHER[mark]!r} for {value.replace(mark, '')}."
    )


def _proven(text: str) -> list[str]:
    """The decimal marks that some number in `text` needs, in order of appearance."""
    if "," not in text and "." not in text:
        return []
    head = text[:_EVIDENCE].rpartition("\n")[0] if len(text) > _EVIDENCE else text
    for part in (head, text):
        found = sorted((m.start(), mark) for mark in ".," if (m := _PROOF[mark].search(part)))
        if found or ("," not in text and _EXPONENT_FORM.search(head)):
            break
    return [mark for _, mark in found]


def _cell_by_cell(table: Table, column: int, cells: list[str], mark: str) -> Array:
    values = np.empty(len(cells))
    unit = None
    for row, raw in enumerate(cells):
        cell = raw.strip()
        parts = _SPELLING[mark].fullmatch(cell)
        if parts and (parts[2] or parts[3]) and unit in (None, parts[5] or ""):
            sign, whole, fraction, exponent, unit = parts.groups("")
            whole = whole if whole.isdigit() else "".join(filter(str.isdigit, whole))
            values[row] = float(f"{sign}{whole}.{fraction}e{exponent or 0}")
        elif MISSING.fullmatch(cell):
            values[row] = np.nan
        elif not unit and (_EXPONENT_FORM.fullmatch(cell) or cell.lower() in SWITCHES):
            values[row], unit = float(SWITCHES.get(cell.lower(), cell)), ""
        else:
            if parts and (parts[2] or parts[3]):
                cause = f"is not written in the unit of the cells above ({unit or 'none'})."
            elif _PROOF[_OTHER[mark]].match(cell):
                cause = f"is not a number if the decimal mark is {mark!r} (option: decimal)."
            else:
                cause = "is not a number."
            raise DataError(
                f"{table.cell(column, row)}: {cell[:60]!r} {cause} Correct the cell, empty it to "
                "mark the value as missing, or choose another column."
            )
    return values
