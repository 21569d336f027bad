"""Text files: from bytes in any encoding to a table."""

import io
import math
import re
from itertools import islice
from pathlib import Path

from charset_normalizer import from_bytes

from ddmpc.errors import DataError, warn
from ddmpc.logs.body import read_body
from ddmpc.logs.instruments import translate
from ddmpc.logs.layout import HEAD_ROWS, Row, find_layout
from ddmpc.logs.lines import comment, find_delimiter, records, split
from ddmpc.logs.table import Table
from ddmpc.logs.units import statements

_MAX_LINE = 1_000_000
_UNICODE = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# With more code pages to choose from, Western names come out garbled. Latin-1 takes any byte, so a
# file in another code page still gives its numbers.
_CODE_PAGES = ["cp1252", "latin_1"]


def read_text(
    path: Path, encoding: str | None, delimiter: str | None, decimal: str | None
) -> Table:
    """The table in a CSV, TSV or whitespace file, or in an instrument's variant of one."""
    data = path.read_bytes()
    codec = encoding or _encoding_of(data)
    data = _as_utf8(data, codec, path.name)
    if len(re.findall(b"[\x01-\x08\x0e-\x19]", data[:2000])) > 8:
        raise DataError(f"{path.name} is neither text nor an xlsx, mat, npy, npz or Parquet file.")
    if declared := re.match(rb'(?i)"?sep=([^"\n])"?[ \t]*(?=\n)', data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    if delimiter and not delimiter.isascii():  # pandas wants one byte.
        delimiter, data = "\x1f", data.replace(delimiter.encode(), b"\x1f")
    top, text = translate(data, path.name) or ("", "")
    data = (top + text).encode() or data
    table = parse(data, path.name, delimiter, decimal, first_line=1 - top.count("\n"))
    if not encoding and codec in _CODE_PAGES:
        advice = (
            " The file is not UTF-8 and was read as Windows-1252; if the names look garbled, pass "
            "its encoding, such as encoding='cp1251', 'gbk' or 'shift_jis'."
        )
        table.advice += advice
        if re.search(r"[^\x00-\x7f]{4}", " ".join(table.names)):
            warn(f"{path.name} has the columns {table.names}.{advice}")
    return table


def _encoding_of(data: bytes) -> str:
    """The likeliest encoding, from the start of the file, among those that decode all of it."""
    # A table of numbers is a mess by the measures of prose, so no threshold is set on that. By the
    # same measures "ΔT" is likelier garbled than meant, but valid UTF-8 is no accident, unless
    # it has the zeros of UTF-16.
    matches = from_bytes(
        data, steps=1, chunk_size=2048, threshold=math.inf, cp_isolation=_UNICODE + _CODE_PAGES
    )
    ranked = [match.encoding for match in matches]
    return "utf_8" if "utf_8" in ranked and 0 not in data[:64].rstrip(b"\0") else ranked[0]


def _as_utf8(data: bytes, encoding: str, source: str) -> bytes:
    """UTF-8 with a plain end to every line."""
    try:
        data = data.decode(encoding).replace("\ufeff", "").encode()
    except UnicodeError as cause:
        raise DataError(
            f"{source} is not valid {encoding} text ({cause}). Pass the right encoding."
        ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data or b"\x1a" in data:  # A power cut leaves zeros, and spoils the line they cut.
        data = re.sub(rb"(?m)^[^\n\0]+\0[^\n]+", b"nan", data).translate(None, b"\0\x1a")
    return data if data.endswith(b"\n") else data + b"\n"


def parse(
    data: bytes,
    source: str,
    delimiter: str | None,
    decimal: str | None,
    *,
    first_line: int = 1,
    sheet: bool = False,
) -> Table:
    """The table in `data`: its layout is found from the first lines, and pandas reads the rest."""
    lines = [line.decode() for line in islice(io.BytesIO(data), HEAD_ROWS)]
    if max(map(len, lines), default=0) > _MAX_LINE:
        raise DataError(
            f"{source} has a line of over {_MAX_LINE:,} characters. A log has a row per sample."
        )
    delimiter = delimiter or find_delimiter(lines)
    comments = list(map(comment, lines))
    plain = [line if c is None else "" for line, c in zip(lines, comments, strict=True)]
    rows = [
        Row(k + first_line, cells, "" if sheet else lines[k])
        for k, cells in records(plain, delimiter, source)
    ]
    rows += [Row(n, split(c, delimiter), c, True) for n, c in enumerate(comments, first_line) if c]
    table, valued = find_layout(sorted(rows), source)
    table.delimiter, table.decimal = None if sheet else delimiter, decimal
    above = lines[: table.positions[0] - first_line]
    read_body(table, valued, data[len("".join(above).encode()) :])
    cut = above if delimiter == " " else ("\t".join(split(line, delimiter)) for line in above)
    table.stated = statements("\n".join(cut), table)
    # In a CSV file without a header, an empty first column may be a dead channel: it counts.
    has_margin = any(column.name for column in table.columns) or table.delimiter not in (",", ";")
    for end in (-1, 0) if has_margin else (-1,):
        while len(table.columns) > 1 and not table.columns[end].name:
            if any(cell == cell and str(cell).strip() for cell in table.columns[end].cells):
                break
            del table.columns[end]
    return table
