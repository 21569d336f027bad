"""Gather the rows under a header into columns, setting aside those that are not samples."""

import re
from array import array
from collections.abc import Iterable

from ddmpc.errors import DataError
from ddmpc.logs._cells import is_text, is_value
from ddmpc.logs._layout import Layout
from ddmpc.logs._table import Column, Table, check_size

_BLOCK_ROWS = 500
_NUMBER_STARTS = frozenset("0123456789-+.")
_SUMMARY = re.compile(
    r"((?:grand )?totals?|sum|summe|gesamt)\W*|(?:average|avg|mean|mittelwert|median|min(?:imum)?"
    r"|max(?:imum)?|std|count)\W*",
    re.IGNORECASE,
)


def gather(
    rows: Iterable[tuple[int, list[str]]], layout: Layout, source: str, delimiter: str | None
) -> Table:
    """The table in `rows`, given as (position, cells); `delimiter` is None for a sheet.

    Blank rows are skipped. A row that was cut short, repeats the header or sums the data up
    becomes a row of missing values.
    """
    width = len(layout.names)
    table = Table(source, [], [], "line" if delimiter else "row", delimiter)
    positions, hollow = array("q"), []
    blocks: list[list[str]] = [[] for _ in range(width)]
    block: list[list[str]] = []
    probe = layout.valued[0] if layout.valued else 0

    def flush() -> None:
        check_size(source, values=len(positions) * width)
        for parts, cells in zip(blocks, zip(*block, strict=True), strict=False):
            text = "\n".join(cells)
            if text.count("\n") >= len(cells):
                _refuse_open_quote(table, cells, positions[-len(cells) :], width)
                text = "\n".join(cell.replace("\n", " ") for cell in cells)
            parts.append(text)
        block.clear()

    for position, cells in rows:
        if position < layout.start:
            continue
        if len(cells) != width or probe or cells[0].lstrip()[:1] not in _NUMBER_STARTS:
            if not "".join(cells).strip():
                if delimiter in (",", ";") and len(cells) >= width:
                    hollow.append(position)
                continue
            cells = _mend(cells, layout, table, position)
        positions.append(position)
        block.append(cells)
        if len(block) == _BLOCK_ROWS:
            flush()
    flush()

    for name, parts, labels in zip(layout.names, blocks, layout.labels, strict=True):
        table.columns.append(Column(name, "\n".join(parts), labels))
        parts.clear()
    table.positions = positions
    table.hollow = [position for position in hollow if position < positions[-1]]
    # In a CSV file without a header, an empty first column may be a dead channel: it counts.
    has_margin = any(layout.names) or delimiter not in (",", ";")
    for end in (-1, 0) if has_margin else (-1,):
        while not table.columns[end].name and not str(table.columns[end].cells).strip():
            del table.columns[end]
    return table


def _mend(cells: list[str], layout: Layout, table: Table, position: int) -> list[str]:
    """`cells` at the width of the table."""
    width, valued = len(layout.names), layout.valued
    void = [""] * width
    lead, word = next((k, cell.strip()) for k, cell in enumerate(cells) if cell.strip())
    if word[0] not in _NUMBER_STARTS:
        summary = _SUMMARY.fullmatch(word)
        if summary and (summary[1] or lead in valued):
            return void
        trimmed = [cell.strip() for cell in cells]
        if any(trimmed == header[: len(cells)] for header in layout.headers):
            return void
        if lead in valued and is_text(word) and not any(map(is_value, cells)):
            return void
    if len(cells) < width:
        _refuse_open_quote(table, cells, [position] * len(cells), width)
        # A field is lost, and which one is unknown: the others may have moved or been cut.
        if table.delimiter and len(cells) <= max(valued, default=0):
            return void
        return cells + void[len(cells) :]
    extra = "".join(cells[width:]).strip()
    # Remarks beside the table, or with the delimiter in them, leave the values where they are.
    shifted = extra and is_value(cells[width]) and not is_text(cells[width - 1])
    if table.delimiter and shifted:
        raise DataError(
            f"{table.source}, line {position}, has {len(cells)} fields where the table has "
            f"{width}: {table.delimiter.join(cells)[:80]!r}. Is there an unquoted decimal "
            "comma, or a lost line end? Correct the line, or pass the right delimiter."
        )
    return cells[:width]


def _refuse_open_quote(
    table: Table, cells: Iterable[str], positions: Iterable[int], width: int
) -> None:
    """Refuse a quoted cell that has swallowed rows of data."""
    for cell, position in zip(cells, positions, strict=True):
        if table.delimiter and "\n" in cell:
            fields = cell.split("\n")[1].split(table.delimiter.strip(" ") or None)
            if len(fields) >= width - 1 and sum(map(is_value, fields)) >= 2:
                raise DataError(
                    f"{table.source}, line {position}, opens a quotation mark that runs on over "
                    "the rows below. Close or remove it."
                )
