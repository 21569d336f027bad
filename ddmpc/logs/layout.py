"""Find the header and the first row of data among the first rows of a file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from ddmpc.errors import DataError
from ddmpc.logs.cells import (
    CLOCK,
    COUNTER_NAME,
    DATE,
    STAMP,
    TIME_NAME,
    is_text,
    is_value,
    plain_number,
    uninert,
)
from ddmpc.logs.table import Column, Table, listing

HEAD_ROWS = 500

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/].*|[-1]|deg ?[CFK]?|(?i:secs?|seconds?|mins?|minutes?|hours?|rpm|psi"
    r"|volts?|amps?|watts?|kelvin|celsius|percent|units?|ppm|rad|ts)"
    r"|[mkMµμunch]?(?:s|m|g|l|L|V|A|W|N|Nm|K|C|J|Pa|bar|Hz|h)"
)


class Row(NamedTuple):
    """The cells of a row, its number in the source and, for text, the line it was cut from."""

    position: int
    cells: list[str]
    line: str = ""
    comment: bool = False


def find_layout(head: list[Row], source: str) -> tuple[Table, list[int]]:
    """The table within `head`, under any title or export details, and its columns of values."""
    rows = [row for row in head if any(map(str.strip, row.cells))]
    counts = [0 if row.comment else sum(map(is_value, row.cells)) for row in rows]
    if not any(counts):
        found = f"it begins {' '.join(rows[0].cells)[:60]!r}" if rows else "it is empty"
        raise DataError(f"{source} has no rows of numbers at its top: {found}.")
    needed = min(2, max(counts))
    body = [row.cells for row, count in zip(rows, counts, strict=True) if count >= needed]
    width = Counter(map(_used, reversed(body))).most_common(1)[0][0]
    width = max(width, Counter(map(len, reversed(body))).most_common(1)[0][0])
    body = [cells for cells in body if len(cells) >= min(width, _used(body[len(body) // 2]))]
    columns = [[cells[k] for cells in body if k < len(cells)] for k in range(width)]
    valued = [k for k, c in enumerate(columns) if sum(map(is_value, c)) > sum(map(is_text, c))]
    first = _first_data_row(rows, valued or list(range(width)))
    data, table = [row for row in rows[first:] if not row.comment], Table(source, [], np.empty(0))
    headed = any(not row.comment and _used(row.cells) > 1 for row in rows[:first])
    if not headed and _is_numbered_header(data[0].cells, [row.cells for row in data[1:]], table):
        first, data = rows.index(data[1]), data[1:]
    table.positions = np.array([row.position for row in data])
    headers = _header_rows(rows[:first], valued, width, data, table)
    chosen = _names_row(headers)
    for k in range(max(width, _used(chosen))):
        labels = (c[k] for c in headers if "".join(c[k : k + 1]) and c[: len(chosen)] != chosen)
        cells = np.array(["".join(row.cells[k : k + 1]).strip() for row in data], dtype=object)
        table.columns.append(Column(uninert("".join(chosen[k : k + 1])), cells, tuple(labels)))
    above = [row for row in rows[:first] if not row.comment]
    if above and not chosen:
        table.advice = f" {' '.join(above[-1].cells)[:60]!r}, above the data, was skipped."
    numeric = [row for row in above if all(map(is_value, filter(str.strip, row.cells)))]
    if stray := [str(row.position) for row in numeric if _trimmed(row.cells) not in headers]:
        table.notes.append(
            f"line(s) {listing(stray)} hold numbers above the table and were skipped"
        )
    return table, valued


def _used(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max((k + 1 for k, cell in enumerate(cells) if cell.strip()), default=0)


def _first_data_row(rows: list[Row], valued: list[int]) -> int:
    picked = [[row.cells[k].strip() for k in valued if k < len(row.cells)] for row in rows]
    data = [k for k, row in enumerate(rows) if not row.comment]
    values = {k: sum(map(is_value, picked[k])) for k in data}
    texts = {k: [cell for cell in picked[k] if is_text(cell)] for k in data}
    clean = [k for k in data if values[k] and not texts[k]] or [k for k in data if values[k]]
    typical = sorted(values[k] for k in clean)[len(clean) // 2]
    first = next(k for k in clean if values[k] == typical or 2 * values[k] > typical + 1)
    # Rows with holes or typing errors just above are data too, and must not pass for a header.
    for k in reversed([k for k in data if k < first]):
        worded = any(not re.search(r"\d", cell) for cell in texts[k])
        if values[k] and not is_text(picked[k][0]):  # Names may be numbers, but seldom fractions.
            worded = worded and not re.search(r"\d[.,]\d", " ".join(picked[k]))
        above = [j for j in data if j < k]
        under_header = bool(above) and not values[above[-1]] and len(texts[above[-1]]) > 1
        only_dashes = all(set(cell) <= {"-"} for cell in picked[k]) and any(picked[k])
        if (
            (len(picked[k]) < len(valued) and (values[k] < 2 or texts[k]))
            or only_dashes
            or (texts[k] and (not values[k] or all(map(_UNIT.fullmatch, texts[k]))))
            or ((worded or len(texts[k]) > values[k]) and not under_header)
            or not any(picked[k])
        ):
            break
        first = k
    return first


def _is_numbered_header(cells: list[str], below: list[list[str]], table: Table) -> bool:
    """Whether `cells` are numbers of channels, as in the header 0, 1, 2 that pandas writes."""
    span = slice(int(cells[0] == ""), _used(cells))
    given, under = cells[span], pd.DataFrame(list(zip_longest(*below))[span]).T
    whole = {int(cell) for cell in given if _is_whole(cell)}
    if len(under) < 2 or not under.shape[1] == len(given) == len(whole) > 1:
        return False
    numbers = np.array(given, dtype=float)
    in_order, unlike = (np.diff(numbers) == 1).all(), not under.map(_is_whole).any(axis=None)
    if 0 in numbers:
        return bool(in_order and (unlike or cells[0] == ""))
    values = under.map(plain_number)
    far = (abs(values.median() - numbers) > 2 * (values.max() - values.min())).any()
    # Any one of these signs is common in a first sample.
    if header := len(below) >= 10 and sum(map(bool, (in_order, unlike, far))) >= 2:
        table.notes.append(f"{listing(given)} was taken for a header; if it is a sample, add one")
    return header


def _is_whole(cell: object) -> bool:
    return bool(re.fullmatch(r" *[0-9]{1,9} *", str(cell)))


def _header_rows(
    above: list[Row], valued: list[int], width: int, data: list[Row], table: Table
) -> list[list[str]]:
    """The rows above the data that have a cell for most columns, top to bottom."""
    headers: list[list[str]] = []
    for comments in (False, True):
        rows = [row for row in above if row.comment == comments][-4:]
        for row in reversed(rows):
            if headers and len(row.cells) == 1:  # A title.
                break
            fitting = (
                cells
                for cells in _splits(row, data[0].cells)
                if len(cells) > max(valued, default=0)
                and (_used(cells) <= width or (cells == _trimmed(row.cells) and not comments))
                and (2 * sum(bool(cells[k]) for k in valued) > len(valued) or _all_units(cells))
            )
            cells = next(fitting, None)
            if cells and not all(set(cell) <= set("-=:") for cell in cells):
                # Export details hold values; so may names, but only right above the data or units.
                adjacent = _all_units(headers[0]) if headers else row is above[-1]
                if any(map(is_value, cells)) and not adjacent:
                    break
                headers.insert(0, cells)
            elif headers:
                break
            elif not comments and row is rows[-1] and row.line and not cells:
                headers += _short_header(row, valued, data, table)
        # Right above the units, a first name such as %valve is no comment.
        named = any(row.comment and row.line[0] != " " for row in above[-2:-1])
        if headers and not (named and _all_units(headers[0])):
            break
    return headers


def _short_header(row: Row, valued: list[int], data: list[Row], table: Table) -> list[list[str]]:
    """`row` as a header, if it holds names, but too few for the columns of `data`."""
    names, fields = _trimmed(row.cells[: _used(row.cells)]), max(valued, default=0) + 1
    delimited = re.search('[,;\t"]', row.line)
    if not (2 <= len(names) < fields and delimited and all(map(is_text, names))):
        return []
    counts = f"{len(names)} names on line {row.position}, but {fields} fields in the rows below"
    pointed = any(re.fullmatch(r" *-?\d*\.\d+ *", cell) for x in data for cell in x.cells)
    if "," in row.line and not pointed:
        raise DataError(
            f"{table.source} has {counts}. If commas separate both fields and decimals, export it "
            "again with semicolons; otherwise give every column a name."
        )
    firsts = [x.cells[0].strip() for x in data]
    numbered = any(firsts == [str(k + start) for k in range(len(data))] for start in (0, 1))
    timed = re.match(rf"(?i)({TIME_NAME}|{COUNTER_NAME}|t)(\b|_)", names[0])
    one_short, from_r = fields == len(names) + 1, row.line.startswith('"') and firsts[0] == "1"
    if one_short and (from_r or (not timed and (numbered or STAMP.fullmatch(firsts[0])))):
        return [["", *names]]  # R and pandas may give the index no name.
    if not timed or (one_short and numbered):
        table.notes.append(f"there are {counts}; the first ones were named")
    return [names]


def _trimmed(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()) for cell in cells]


def _splits(row: Row, data: list[str]) -> Iterator[list[str]]:
    """Ways to cut a header line, which people do not always separate like the data."""
    ways = [row.cells]
    if not re.search("[,;]", row.line):
        ways.append(re.split(r"\s*\t\s*|\s{2,}", row.line.strip()))
        ways.append(re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?|\S+", row.line))
    elif len(row.cells) == 1 or row.comment or row.cells[0].endswith((",", ";")):
        ways.insert(0, re.split("[,;]", row.line))
    ways = [way for way in ways if len(way) > 1]
    stamped = len(data) > 1 and re.fullmatch(f"{DATE} {CLOCK}", f"{data[0]} {data[1]}")
    for way in ways:
        if _used(way) == _used(data):
            yield _trimmed(way)
    for way in ways:
        if len(way) == len(data) - 1 and stamped:  # One name for a date and a clock time.
            yield _trimmed([way[0], "", *way[1:]])
    # Between blanks, more words than columns cannot be told apart into names.
    if len(row.cells) <= len(data) or row.cells != row.line.split() or "\t" in row.line:
        yield _trimmed(row.cells)


def _all_units(cells: list[str]) -> bool:
    return any(cells) and all(_UNIT.fullmatch(cell) for cell in cells if cell)


def _names_row(headers: list[list[str]]) -> list[str]:
    """The header row above the units if there are any, else the lowest with the most names."""
    for upper, lower in pairwise(headers):
        filled = [cell for cell in lower if cell]
        units = sum(
            bool(_UNIT.fullmatch(cell)) and not re.search(r"\w ?[(\[]", cell) for cell in filled
        )
        if 2 * units >= len(filled) and sum(map(bool, upper)) >= len(filled):
            return upper
    return max(reversed(headers), key=lambda cells: len(set(cells) - {""}), default=[])
