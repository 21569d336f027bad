"""Text files: from bytes in any encoding to a table."""

import codecs
import io
import re
from itertools import islice
from pathlib import Path
from typing import Any

from ddmpc.errors import DataError, warn
from ddmpc.logs.body import read_body
from ddmpc.logs.instruments import translate
from ddmpc.logs.layout import HEAD_ROWS, Row, find_layout
from ddmpc.logs.lines import comment, find_delimiter, records, split
from ddmpc.logs.table import Table
from ddmpc.logs.units import statements

_MAX_LINE = 1_000_000
_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32"}
_MARKS |= {b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}


def _as_windows_1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("ddmpc.cp1252", _as_windows_1252)


def read_text(
    path: Path, encoding: str | None, delimiter: str | None, decimal: str | None
) -> Table:
    """The table in a CSV, TSV or whitespace file, or in an instrument's variant of one."""
    data, legacy = _as_utf8(path.read_bytes(), encoding, path.name)
    if len(re.findall(b"[\x01-\x08\x0e-\x19]", data[:2000])) > 8:
        raise DataError(f"{path.name} is neither text nor an xlsx, mat, npy, npz or Parquet file.")
    if declared := re.match(rb'(?i)"?sep=([^"\n])"?[ \t]*(?=\n)', data):
        delimiter, data = delimiter or declared[1].decode(), data[declared.end() :]
    if delimiter and not delimiter.isascii():  # pandas wants one byte.
        delimiter, data = "\x1f", data.replace(delimiter.encode(), b"\x1f")
    top, text = translate(data, path.name) or ("", "")
    data = (top + text).encode() or data
    table = parse(data, path.name, delimiter, decimal, first_line=1 - top.count("\n"))
    if legacy:
        advice = (
            " The file is not UTF-8 and was read as Windows-1252; if the names look garbled, pass "
            "its encoding, such as encoding='cp1251', 'gbk' or 'shift_jis'."
        )
        table.advice += advice
        if re.search(r"[^\x00-\x7f]{4}", " ".join(table.names)):
            warn(f"{path.name} has the columns {table.names}.{advice}")
    return table


def _as_utf8(data: bytes, encoding: str | None, source: str) -> tuple[bytes, bool]:
    """UTF-8 with a plain end to every line, and whether Windows-1252 had to be assumed."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    codec = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not codec and abs(even - odd) > len(data[:2000]) / 4:
        codec = "utf-16-be" if even > odd else "utf-16-le"
    legacy = not codec and "\ufffd" in data[:65536].decode("utf-8", "replace")[:-1]
    if codec or not data.isascii():
        try:
            text = data.decode(codec or "utf-8", "strict" if codec else "ddmpc.cp1252")
            data = text.replace("\ufeff", "").encode()
        except UnicodeError as cause:
            raise DataError(
                f"{source} is not valid {codec} text ({cause}). Pass the right encoding."
            ) from None
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in data or b"\x1a" in data:  # A power cut leaves zeros, and spoils the line they cut.
        data = re.sub(rb"(?m)^[^\n\0]+\0[^\n]+", b"nan", data).translate(None, b"\0\x1a")
    return data if data.endswith(b"\n") else data + b"\n", legacy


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
