"""Give the rows under a header to pandas, once the lines that are not samples are mended.

pandas would pad a line that was cut short, and read a row of totals as a sample.
"""

import io
import re
import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddmpc.errors import DataError
from ddmpc.logs.cells import STAMP, is_text, is_value
from ddmpc.logs.lines import comment, split
from ddmpc.logs.numbers import ROUNDS_RIGHT, as_lines, proven_marks, usual_mark
from ddmpc.logs.table import Table, check_size

_TOTAL = r"(?:grand )?totals?|sum|summe|gesamt"
_SUMMARY = rf"{_TOTAL}|average|avg|mean|mittelwert|median|min(?:imum)?|max(?:imum)?|std|count"


def read_body(table: Table, valued: list[int], body: bytes) -> None:
    """Replace the first rows, which `table` holds, by all those of `body`."""
    delimiter, heads = table.delimiter or ",", [column.cells for column in table.columns]
    body = _mended(table, valued, body)
    stamps = [k for k, cells in enumerate(heads) if STAMP.fullmatch(cells[len(cells) // 2])]
    texts = [as_lines(heads[k]) for k in valued if k not in stamps]
    marks = {mark for text in texts for mark in proven_marks(text)}
    table.shown_decimal = min(marks) if len(marks) == 1 else None
    marks = marks or {usual_mark(x, delimiter) or "" for x in texts if "." in x or "," in x}
    # A Python string for each stamp would take longer to make than the whole table to read.
    types = {k: "S64" if body.isascii() and ":" in as_lines(heads[k]) else "O" for k in stamps}
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        try:
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == " " else delimiter,
                names=range(len(heads)),
                skipinitialspace=delimiter != " ",
                # Where the mark is in doubt, one that never occurs leaves all fractions as text.
                decimal=table.decimal or (len(marks) == 1 and min(marks)) or "\x01",
                dtype=types,
                **({} if ROUNDS_RIGHT else {"float_precision": "round_trip"}),
            )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
    if len(frame) != len(table.positions):
        raise DataError(f"{table.source} has quotation marks that do not pair up. Remove them.")
    for k, column in enumerate(table.columns):
        table.columns[k] = column._replace(cells=np.asarray(frame[k].array, types.get(k)))


def _mended(table: Table, valued: list[int], body: bytes) -> bytes:
    """`body` with its irregular lines rewritten. Sets the positions of the rows."""
    delimiter, first = table.delimiter or ",", table.positions[0]
    starts = np.append(0, np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")) + 1)
    check_size(table.source, values=(len(starts) - 1) * len(table.columns))
    # Outside a comment, a quoted cell may hold line ends.
    mark = r" \t" if delimiter == " " else re.escape(delimiter)
    row = re.compile(rf' *[#%/!`].*|(?:(?<![^{mark}\n]) *+"(?:[^"]|"")*+"?|.)++'.encode())
    pieces, done, kept = [], 0, np.diff(starts) > 1
    for k in np.flatnonzero(kept & _irregular(table, valued, body, starts)).tolist():
        if starts[k] >= done and (found := row.match(body, starts[k])):
            cells = _mend(found[0].decode(), table, valued, first + k)
            quoted = ('"' + cell.replace('"', '""').replace("\n", " ") + '"' for cell in cells)
            pieces += [body[done : starts[k]], delimiter.join(quoted).encode()]
            kept[k : k + 1 + found[0].count(b"\n")], kept[k], done = False, bool(cells), found.end()
    table.positions = first + np.flatnonzero(kept)
    return b"".join([*pieces, body[done:]])


def _irregular(
    table: Table, valued: list[int], body: bytes, starts: NDArray[np.intp]
) -> NDArray[np.bool_]:
    """The lines with too few or too many cells, an open quote, or a word for their first number."""
    raw, blanks = np.frombuffer(body, np.uint8), table.delimiter == " "
    mark = re.escape(table.delimiter or ",")
    cuts = raw > ord(" ") if blanks else raw == ord(mark[-1])
    if blanks:  # Each cell counts once, at its start. In place, as the file may be large.
        cuts[1:] &= ~cuts[:-1]
    odd = np.zeros(len(starts) - 1, dtype=bool)
    if b'"' in body:
        quotes = raw == ord('"')
        quotes[starts[1:] - 1] = odd = np.logical_xor.reduceat(quotes, starts[:-1])
        cuts &= np.logical_xor.accumulate(quotes) == quotes
    cells = np.diff(np.searchsorted(np.flatnonzero(cuts), starts)) + (not blanks)
    # A line may do without the remarks that follow its values.
    odd |= (cells <= max(valued, default=0)) | (cells > len(table.columns))
    first = next((k for k in valued if re.match(r"\W*\d", table.columns[k].cells[-1])), 0)
    if first or not np.isin(raw[starts[:-1]], list(b"0123456789-\n"), kind="table").all():
        cell = r"[ \t]*+\S++[ \t]" if blanks else rf'(?:"[^"\n]*+"|[^{mark}\n]*+){mark}'
        wordy = rf'(?!(?:{cell}){{{first}}}[ \t"]*+[-+]?+\.?+\d)'
        wordy += rf'|[ \t",;|]*+(?:[#%/!`]|(?i:{_SUMMARY})\W)' * bool(first)
        found = re.finditer(rf"\n(?=.)(?={wordy})".encode(), body)
        odd[np.searchsorted(starts, [line.end() for line in found])] = True
    return odd


def _mend(line: str, table: Table, valued: list[int], position: int) -> list[str]:
    """The cells of an irregular line; none if it counts as blank.

    A row that was cut short or commented out, repeats the header or sums the data up becomes a
    row of missing values.
    """
    width, delimiter, missing = len(table.columns), table.delimiter or ",", [""]
    if (remark := comment(line)) is not None:
        cells = split(remark, delimiter)
        return missing if sum(map(is_value, cells)) > 1 + sum(map(is_text, cells)) else []
    below = (split(text, delimiter) for text in line.split("\n")[1:])
    if any(len(cells) >= width - 1 and sum(map(is_value, cells)) >= 2 for cells in below):
        raise DataError(
            f"{table.source}, line {position}, opens a quotation mark that runs on over the rows "
            "below. Close or remove it."
        )
    cells = [cell.strip() for cell in split(line, delimiter)]
    if not any(cells):
        if table.delimiter in (",", ";") and len(cells) >= width:
            table.separator_rows.append(position)
        return []
    lead, word = next((k, cell) for k, cell in enumerate(cells) if cell)
    if word[0] not in "0123456789-+." and (
        re.fullmatch(rf"(?i)(?:{_SUMMARY if lead in valued else _TOTAL})\W*", word)
        or all(c in ("", x.name, *x.labels) for c, x in zip(cells, table.columns, strict=False))
        or (lead in valued and is_text(word) and not any(map(is_value, cells)))
    ):
        return missing
    if len(cells) <= max(valued, default=0) or (line.count('"') % 2 and is_value(cells[-1])):
        return missing  # Which field is lost is unknown: the others may have moved or been cut.
    # Remarks beside the table, or with the delimiter in them, leave the values where they are.
    if len(cells) > width and is_value(cells[width]) and not is_text(cells[width - 1]):
        raise DataError(
            f"{table.source}, line {position}, has {len(cells)} fields where the table has "
            f"{width}: {line.strip()[:80]!r}. Is there an unquoted decimal comma, or a lost line "
            "end? Correct the line, or pass the right delimiter."
        )
    return cells[:width]
