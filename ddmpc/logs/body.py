"""Give the rows under a header to pandas, once the lines that are not samples are set aside.

pandas pads a line that was cut short, and reads a whole column as text for one stray word. So
irregular lines are found beforehand, in bulk, and only those are looked at one by one.
"""

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ddmpc.errors import DataError
from ddmpc.logs.cells import STAMP, is_text, is_value
from ddmpc.logs.lines import comment, records, split
from ddmpc.logs.numbers import as_lines, proven_marks, usual_mark
from ddmpc.logs.table import Table, check_size

_TOTAL = r"(?:grand )?totals?|sum|summe|gesamt"
_STATISTIC = r"average|avg|mean|mittelwert|median|min(?:imum)?|max(?:imum)?|std|count"
# Only from version 3.1 on does pandas round every number correctly without being asked.
_VERSION = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _VERSION < (3, 1) else {}


def read_body(table: Table, valued: list[int], data: bytes, offset: int) -> None:
    """Replace the first rows, which `table` holds, by all the rows from byte `offset` of `data`."""
    delimiter, heads = table.delimiter or ",", [column.cells for column in table.columns]
    stream = _rectangular(table, valued, data, offset)
    stamps = [k for k, cells in enumerate(heads) if STAMP.fullmatch(cells[len(cells) // 2])]
    texts = [as_lines(heads[k]) for k in valued if k not in stamps]
    marks = {mark for text in texts for mark in proven_marks(text)}
    table.shown_decimal = min(marks) if len(marks) == 1 else None
    marks = marks or {usual_mark(x, delimiter) or "" for x in texts if "." in x or "," in x}
    # Where the decimal mark is in doubt, one that never occurs leaves all fractions as text.
    decimal = table.decimal or (len(marks) == 1 and min(marks)) or "\x01"
    # A Python string for each stamp would take longer to make than the whole table to read.
    plain = np.frombuffer(data, np.uint8, offset=offset).max() < 128
    types = {k: "S64" if plain and ":" in as_lines(heads[k]) else "O" for k in stamps}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        try:
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                skipinitialspace=delimiter != " ",
                decimal=decimal,
                dtype=types,
                **_EXACT,
            )
        except pd.errors.ParserError:
            frame = pd.DataFrame()
    if frame.shape != (len(table.positions), len(heads)):
        raise DataError(f"{table.source} has quotation marks that do not pair up. Remove them.")
    for k, column in enumerate(table.columns):
        table.columns[k] = column._replace(cells=np.asarray(frame[k].array, types.get(k)))


def _rectangular(table: Table, valued: list[int], data: bytes, offset: int) -> io.BytesIO:
    """The body with one line of full width for each row. Sets the positions of the rows."""
    delimiter, width, first = table.delimiter or ",", len(table.columns), table.positions[0]
    raw = np.frombuffer(data, np.uint8, offset=offset)
    ends = np.flatnonzero(raw == ord("\n"))
    starts = np.append(0, ends[:-1] + 1)
    check_size(table.source, values=len(ends) * width)
    fields, irregular = _count_fields(raw, starts, ends, delimiter, data.find(b'"', offset) >= 0)
    lacking = np.uint8(width % 256) - fields
    # A line may do without the remarks that follow its values.
    irregular |= lacking > (0 if delimiter == " " else width - 1 - max(valued, default=0))
    irregular[np.searchsorted(ends, _wordy_lines(table, valued, data, offset, raw[starts]))] = True
    kept, done = ends > starts, 0
    pieces: list[Any] = []

    def line(k: int) -> str:
        return raw[starts[k] : ends[k] + 1].tobytes().decode()

    for k in np.flatnonzero(irregular & kept).tolist():
        if not kept[k]:
            continue
        text, last = line(k), k
        if text.count('"') % 2 and comment(text) is None:  # A quoted cell may hold line ends.
            rows = records(map(line, range(k, min(k + 100, len(ends)))), delimiter, table.source)
            next(rows)
            last = k + next(rows, (min(100, len(ends) - k),))[0] - 1
            text = "".join(map(line, range(k, last + 1)))
        cells = _mend(text, table, valued, first + k)
        kept[k : last + 1], kept[k], lacking[k] = False, cells is not None, 0
        quoted = ('"' + cell.replace('"', '""').replace("\n", " ") + '"' for cell in cells or [])
        pieces += [raw[done : starts[k]], delimiter.join(quoted).encode()]
        done = ends[last]
    table.positions = first + np.flatnonzero(kept)
    if pieces:
        data, offset = b"".join([*pieces, raw[done:].data]), 0
    if lacking[kept].any():
        raw = np.frombuffer(data, np.uint8, offset=offset)
        ends = np.flatnonzero(raw == ord("\n"))
        ends = ends[np.diff(ends, prepend=-1) > 1]
        data, offset = np.insert(raw, ends.repeat(lacking[kept]), ord(delimiter)).tobytes(), 0
    stream = io.BytesIO(data)
    stream.seek(offset)
    return stream


def _count_fields(
    raw: NDArray[Any], starts: NDArray[Any], ends: NDArray[Any], delimiter: str, quoted: bool
) -> tuple[NDArray[np.uint8], NDArray[np.bool_]]:
    """The fields of each line, modulo 256 to save memory, and whether it leaves a quote open."""
    cuts = raw <= ord(" ") if delimiter == " " else raw == ord(delimiter)
    cuts[ends] = True
    if delimiter == " ":  # Only the first blank after a field counts.
        cuts[1:] &= ~cuts[:-1]
        cuts[0] = False
    unclosed = np.zeros(len(ends), dtype=bool)
    if quoted:
        quotes = raw == ord('"')
        quotes[ends] = unclosed = np.logical_xor.reduceat(quotes, starts)
        cuts &= ~np.logical_xor.accumulate(quotes)
    return np.add.reduceat(cuts.view(np.uint8), starts, dtype=np.uint8), unclosed


def _wordy_lines(
    table: Table, valued: list[int], data: bytes, offset: int, initials: NDArray[Any]
) -> list[int]:
    """Where in the body lines begin that are comments or summaries, or lack their first number."""
    numeric = (k for k in valued if re.match(r"\W*\d", table.columns[k].cells[-1]))
    probe, mark = next(numeric, 0), re.escape(table.delimiter or ",")
    if not probe and np.isin(initials, list(b"0123456789-\n"), kind="table").all():
        return []
    cell = r"[ \t]*+\S++[ \t]" if table.delimiter == " " else rf'(?:"[^"\n]*+"|[^{mark}\n]*+){mark}'
    pattern = rf'(?!{cell * probe}[ \t"]*+[-+]?+\.?+\d)'
    summary = _TOTAL if [probe] == valued[:1] else f"{_TOTAL}|{_STATISTIC}"
    pattern += rf'|(?=[ \t",;|]*+(?:[#%/!`]|(?i:{summary})\W))' if probe else ""
    found = re.compile(rf"\n(?:{pattern})(?=[^\n])".encode()).finditer(data, offset)
    return [match.end() - offset for match in found]


def _mend(text: str, table: Table, valued: list[int], position: int) -> list[str] | None:
    """The cells of an irregular line, at the width of the table; None if it counts as blank.

    A row that was cut short or commented out, repeats the header or sums the data up becomes a
    row of missing values.
    """
    width, delimiter = len(table.columns), table.delimiter or ","
    missing = [""] * width
    if (remark := comment(text)) is not None:
        cells = split(remark, delimiter)
        return missing if sum(map(is_value, cells)) > 1 + sum(map(is_text, cells)) else None
    below = split(text.split("\n")[1], delimiter)
    if len(below) >= width - 1 and sum(map(is_value, below)) >= 2:
        raise DataError(
            f"{table.source}, line {position}, opens a quotation mark that runs on over the rows "
            "below. Close or remove it."
        )
    cells = [cell.strip() for cell in split(text, delimiter)]
    if not any(cells):
        if table.delimiter in (",", ";") and len(cells) >= width:
            table.separator_rows.append(position)
        return None
    lead, word = next((k, cell) for k, cell in enumerate(cells) if cell)
    summary = rf"(?:{_TOTAL}|{_STATISTIC})\W*" if lead in valued else rf"(?:{_TOTAL})\W*"
    if word[0] not in "0123456789-+." and (
        re.fullmatch(summary, word, re.IGNORECASE)
        or all(c in ("", x.name, *x.labels) for c, x in zip(cells, table.columns, strict=False))
        or (lead in valued and is_text(word) and not any(map(is_value, cells)))
    ):
        return missing
    if len(cells) <= max(valued, default=0) or (text.count('"') % 2 and is_value(cells[-1])):
        return missing  # Which field is lost is unknown: the others may have moved or been cut.
    # Remarks beside the table, or with the delimiter in them, leave the values where they are.
    if len(cells) > width and is_value(cells[width]) and not is_text(cells[width - 1]):
        raise DataError(
            f"{table.source}, line {position}, has {len(cells)} fields where the table has "
            f"{width}: {text.strip()[:80]!r}. Is there an unquoted decimal comma, or a lost line "
            "end? Correct the line, or pass the right delimiter."
        )
    return (cells + missing)[:width]
