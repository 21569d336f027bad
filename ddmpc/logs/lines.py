"""Single lines of text: their cells, their comment sign, and the delimiter of a file."""

import csv
import re
from collections.abc import Iterable, Iterator

from ddmpc.errors import DataError
from ddmpc.logs.cells import MISSING, is_value


def records(lines: Iterable[str], delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the index of the line on which it begins."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader, start = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            yield start, cells
            start = reader.line_num
    except csv.Error as cause:
        raise DataError(f"{source} cannot be read ({cause}). Is a quotation mark open?") from None


def split(line: str, delimiter: str) -> list[str]:
    """The cells of one line."""
    return next(records([line[:100_000].rstrip("\n")], delimiter, "The log"))[1]


def comment(line: str) -> str | None:
    """What follows the comment sign, if `line` is a comment. #N/A and a unit % are cells."""
    if (sign := re.match(r"\s*(?:#+|%+|//|!|```\w*)", line)) is None:
        return None
    first, *rest = re.split(r"[,;\t]", line.strip())
    word, *others = re.split(r"[,;\s]+", line.strip())
    is_cell = (rest and (first == "%" or MISSING.fullmatch(first))) or (
        others and word.strip("#") and MISSING.fullmatch(word)
    )
    return None if is_cell else line[sign.end() :]


def find_delimiter(lines: list[str]) -> str:
    """The delimiter that cuts the last of `lines` into values; " " stands for any blanks."""
    sample = [line for line in lines if re.search(r"\d", line) and comment(line) is None][-40:]
    cut = {mark: [split(line, mark) for line in sample] for mark in "\t;|, "}
    full = {mark: sum(sum(map(is_value, row)) >= 2 for row in cut[mark]) for mark in cut}
    most = max(full.values())

    def digits_in_values(mark: str) -> int:
        rows = [r for r in cut[mark] if len(r) > 1 and sum(map(is_value, r)) >= min(2, most + 1)]
        whole = [c for row in rows for c in row if is_value(c) and not re.fullmatch(r"\d+ \d+", c)]
        return sum(map(str.isdigit, "".join(whole)))

    def holds_several(cell: str) -> bool:
        return len(cell.split()) > 1 and not is_value(cell) and all(map(is_value, cell.split()))

    for mark in ";|\t":
        mixed = mark == "\t" and any(holds_several(cell) for row in cut[mark] for cell in row)
        if 2 * full[mark] > most and not mixed:
            return mark
    return max(",;\t ", key=digits_in_values)
