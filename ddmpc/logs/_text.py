"""Text files: their encoding, delimiter and comments."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

from ddmpc.errors import DataError, warn
from ddmpc.logs._cells import MISSING, is_text, is_value
from ddmpc.logs._grid import gather
from ddmpc.logs._layout import HEAD_ROWS, Row, find_layout
from ddmpc.logs._table import Table, check_size

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_COMMENT = re.compile(r"\s*(?:#+|%+|//|!|```\w*)")
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_MAX_LINE = 1_000_000


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("ddmpc.cp1252", _as_windows_1252)


def read_text(path: Path, encoding: str | None, delimiter: str | None) -> Table:
    """The table in a CSV, TSV or whitespace file."""
    with path.open("rb") as raw:
        start = raw.read(65536)
    codec = encoding or _encoding(start)
    errors = "ddmpc.cp1252" if encoding is None and codec == "utf-8" else "strict"
    try:
        with path.open(encoding=codec, errors=errors) as file:
            lines = list(islice(_lines(file, path.name), HEAD_ROWS))
            if len(re.findall("[\x01-\x08\x0e-\x19]", "".join(lines)[:2000])) > 8:
                raise DataError(f"{path.name} is neither text nor an xlsx, mat, npy or npz file.")
            if lines and (declared := _DECLARED.fullmatch(lines[0])):
                delimiter, lines[0] = delimiter or declared[1], ""
            delimiter = delimiter or _delimiter(lines)
            layout = find_layout(_head(lines, delimiter, path.name), path.name)
            # Refuse at once if even lines as long as the longest so far would be too many.
            longest = len(max(lines, key=len).encode(codec, "replace"))
            check_size(path.name, values=path.stat().st_size // longest * len(layout.names))
            file.seek(0)
            rows = _rows(
                _body(_lines(file, path.name), layout.start, delimiter), delimiter, path.name
            )
            table = gather(rows, layout, path.name, delimiter)
    except UnicodeError as cause:
        raise DataError(
            f"{path.name} is not valid {codec} text ({cause}). Pass the right encoding."
        ) from None
    if errors != "strict" and "\ufffd" in start.decode("utf-8", "replace")[:-1]:
        table.advice = (
            " The file is not UTF-8 and was read as Windows-1252; if the names look garbled, pass "
            "its encoding, such as encoding='cp1251', 'gbk' or 'shift_jis'."
        )
        if re.search(r"[^\x00-\x7f]{4}", " ".join(table.names)):
            warn(f"{path.name} has the columns {table.names}.{table.advice}")
    return table


def _encoding(start: bytes) -> str:
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    if abs(even - odd) > len(start[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _lines(file: TextIO, source: str) -> Iterator[str]:
    while line := file.readline(_MAX_LINE):
        if len(line) == _MAX_LINE:
            raise DataError(
                f"{source} has a line of over {_MAX_LINE:,} characters. A log has a row per sample."
            )
        yield line.strip("\ufeff\0\x1a").replace("\0\n", "\n") if line[-2:] != "\0\0" else ""


def _comment(line: str) -> str | None:
    """What follows the comment sign, if `line` is a comment. #N/A and a unit % are cells."""
    sign = _COMMENT.match(line)
    if sign is None:
        return None
    first, *rest = re.split(r"[,;\t]", line.strip())
    if rest and first in ("#", "%"):
        return None
    word, *others = re.split(r"[,;\s]+", line.strip())
    is_cell = word.strip("#") and MISSING.fullmatch(word) and others
    return None if is_cell or (rest and MISSING.fullmatch(first)) else line[sign.end() :]


def _body(lines: Iterable[str], start: int, delimiter: str) -> Iterator[str]:
    """`lines` with everything above the data, and every comment, left blank."""
    for number, line in enumerate(lines, 1):
        if number < start:
            yield ""
        elif line[:1].isdigit() or (comment := _comment(line)) is None:
            yield line
        else:
            # A sample that was commented out leaves a hole.
            cells = _split(comment, delimiter)
            yield "nan" if sum(map(is_value, cells)) > 1 + sum(map(is_text, cells)) else ""


def _rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the number of the line on which it begins."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as cause:
        raise DataError(
            f"{source} cannot be read from line {line} on ({cause}). Is a quotation mark left open?"
        ) from None


def _split(line: str, delimiter: str) -> list[str]:
    return next(_rows([line[:100_000].rstrip("\n")], delimiter, "The log"))[1]


def _head(lines: list[str], delimiter: str, source: str) -> list[Row]:
    comments = [_comment(line) for line in lines]
    plain = [line if text is None else "" for line, text in zip(lines, comments, strict=True)]
    rows = [Row(n, cells, lines[n - 1]) for n, cells in _rows(plain, delimiter, source)]
    rows += [Row(n, _split(c, delimiter), c, True) for n, c in enumerate(comments, 1) if c]
    return sorted(rows, key=lambda row: row.position)


def _delimiter(lines: list[str]) -> str:
    """The delimiter that cuts the last of `lines` into values."""
    sample = [line for line in lines if re.search(r"\d", line) and _comment(line) is None][-40:]
    cut = {mark: [_split(line, mark) for line in sample] for mark in "\t;|, "}

    def rows_of_values(mark: str) -> int:
        return sum(sum(map(is_value, cells)) >= 2 for cells in cut[mark])

    def digits_in_values(mark: str) -> int:
        needed = min(2, most + 1)
        rows = [row for row in cut[mark] if len(row) > 1 and sum(map(is_value, row)) >= needed]
        cells = [cell for row in rows for cell in row]
        whole = [c for c in cells if is_value(c) and not re.fullmatch(r"\d+ \d+", c)]
        return sum(map(str.isdigit, "".join(whole)))

    def holds_several(cell: str) -> bool:
        return len(cell.split()) > 1 and not is_value(cell) and all(map(is_value, cell.split()))

    most = max(map(rows_of_values, cut))
    for mark in ";|\t":
        mixed = mark == "\t" and any(holds_several(cell) for cells in cut[mark] for cell in cells)
        if 2 * rows_of_values(mark) > most and not mixed:
            return mark
    return max(",;\t ", key=digits_in_values)
