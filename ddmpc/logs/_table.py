"""The table that every format is read into, and the choice of its columns."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

from numpy.typing import NDArray

from ddmpc.errors import DataError, SettingError

MAX_BYTES = 2_000_000_000
MAX_VALUES = 200_000_000

Key: TypeAlias = str | int

_BRACKETS = re.compile(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]$")


@dataclass(frozen=True)
class Column:
    """One column, not yet interpreted.

    Attributes:
        name: The trimmed header text; empty if there is none.
        cells: An array, or text with one cell per line, which takes a fraction of the memory
            of a list of strings.
        labels: The other header cells of this column, such as a unit or a group name.
    """

    name: str
    cells: str | NDArray[Any]
    labels: tuple[str, ...] = ()


@dataclass
class Table:
    """Columns of equal length, and what messages need in order to point into the source.

    Attributes:
        source: The name of the file, sheet or variable.
        columns: The columns, in order.
        positions: The number by which the user knows each row.
        row_word: What the source calls a row.
        delimiter: The field separator, if the source is text.
        advice: A sentence to add when a column name is not found.
        index: The time index of a DataFrame.
        hollow: Positions of skipped rows that held nothing but separators.
    """

    source: str
    columns: list[Column]
    positions: Sequence[int]
    row_word: str = "row"
    delimiter: str | None = None
    advice: str = ""
    index: Column | None = None
    hollow: Sequence[int] = ()

    @property
    def names(self) -> list[str]:
        """A name for every column."""
        return [column.name or f"column {k}" for k, column in enumerate(self.columns)]

    def where(self, row: int) -> str:
        """The row as the user finds it, such as "line 12"."""
        return f"{self.row_word} {self.positions[row]}"

    def cell(self, column: int, row: int) -> str:
        """The cell as the user finds it."""
        return f"{self.source}, {self.where(row)}, column {self.names[column]!r}"

    def find(self, key: Key) -> list[int]:
        """The column that `key` means; for the name of a matrix, all of its columns."""
        count, names = len(self.columns), self.names
        if isinstance(key, int):
            if not -count <= key < count:
                raise DataError(
                    f"{self.source} has no column {key}: its {count} column(s) count from 0 and "
                    f"are {listing(map(repr, names), 40)}."
                )
            return [key % count]
        found = self.matches(key)
        if len(found) == 1 or (found and all(names[k].startswith(f"{key}[") for k in found)):
            return found
        if found:
            raise DataError(
                f"{key!r} fits several columns of {self.source}: "
                f"{listing(f'{k} ({names[k]!r})' for k in found)}. Give the index of one."
            )
        folded = {fold(form): name for name in names for form in (name, split_unit(name)[0])}
        nearest = difflib.get_close_matches(fold(key), folded, n=1, cutoff=0.5)
        if not any(column.name for column in self.columns):
            hint = " It has no header that fits its columns: give them by index, from 0."
        else:
            hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
        raise DataError(
            f"{self.source} has no column {key!r}. Its columns are "
            f"{listing(map(repr, names), 40)}.{hint}{self.advice}"
        )

    def matches(self, key: str) -> list[int]:
        """The columns that fit `key`, by the strictest comparison under which any does."""
        wanted = fold(key)
        ranks = [
            [
                name == key.strip(),
                fold(name) == wanted,
                fold(split_unit(name)[0]) == wanted,
                any(
                    wanted in map(fold, (label, f"{label}{name}", f"{name}({label})"))
                    for label in column.labels
                ),
                True,
            ].index(True)
            for name, column in zip(self.names, self.columns, strict=True)
        ]
        return [k for k, rank in enumerate(ranks) if rank == min(*ranks, 3)]


def as_keys(value: Any, name: str) -> list[Key]:
    """Column names and indices, from one or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset)
    keys = list(value) if several else [value]
    if not keys or any(isinstance(k, bool) or not isinstance(k, str | Integral) for k in keys):
        raise SettingError(
            f"{name} must be a column name, an index from 0, or a list of them, not {value!r}."
        )
    return [str(key) if isinstance(key, str) else int(key) for key in keys]


def fold(name: str) -> str:
    """`name` without the differences that people do not see or mean: case, blanks, encoding."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """("Time", "s") from "Time (s)"; the unit is empty if no brackets end the name."""
    name = unicodedata.normalize("NFKC", name)
    found = _BRACKETS.search(name)
    return (name[: found.start()], found[1].strip()) if found else (name, "")


def listing(items: Iterable[str], most: int = 5) -> str:
    """The first few `items`, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def check_size(source: str, *, size: int = 0, values: int = 0) -> None:
    """Refuse a log of more bytes or values than the limits allow."""
    for amount, limit, what in ((size, MAX_BYTES, "bytes"), (values, MAX_VALUES, "values")):
        if amount > limit:
            raise DataError(
                f"{source} holds {amount:,} {what} or more, above the limit of {limit:,}. "
                "Save the stretch and the columns that you need as a smaller log."
            )
