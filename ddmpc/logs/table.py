"""The table that every format is read into, and the choice of its columns."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

from ddmpc.errors import ColumnError, DataError

MAX_BYTES = 2_000_000_000
MAX_VALUES = 200_000_000

Key: TypeAlias = str | int


class Column(NamedTuple):
    """A name, which may be empty, the cells, and other header cells such as a unit or a group."""

    name: str
    cells: NDArray[Any]  # Of objects wherever text is left to interpret, or of bytes for stamps.
    labels: tuple[str, ...] = ()


class Stated(NamedTuple):
    """A sample time or rate, as a header line or a scalar variable gives it."""

    name: str
    value: float
    unit: str = ""
    bare: bool = False  # Typed as a whole number, as milliseconds are.
    elsewhere: bool = False  # In a struct with signals other than the chosen ones.


class Doubt(str):
    """A note that the unit or the rate of a clock is in doubt, so that it sets no sample time."""


@dataclass
class Table:
    """Columns of equal length, how to interpret them, and how to point into their source."""

    source: str
    columns: list[Column]
    positions: NDArray[Any]  # The number by which the user knows each row.
    delimiter: str | None = None  # Only text has one, and its rows are called lines.
    index: Column | None = None  # Of a DataFrame.
    stated: list[Stated] = field(default_factory=list)
    other_clocks: list[int] = field(default_factory=list)  # Time columns of other signals.
    shown_decimal: str | None = None  # The decimal mark that the first rows prove.
    separator_rows: list[int] = field(default_factory=list)  # Skipped as blank.
    notes: list[str] = field(default_factory=list)  # Clauses of the reader's one warning.
    advice: str = ""  # Sentences to add when a name is not found.
    decimal: str | None = None  # These three are the options of `read_log`.
    dayfirst: bool | None = None
    time_unit: str | None = None

    @property
    def names(self) -> list[str]:
        """A name for every column."""
        return [column.name or f"column {k}" for k, column in enumerate(self.columns)]

    def where(self, row: int) -> str:
        """The row as the user finds it, such as "line 12"."""
        return f"{'line' if self.delimiter else 'row'} {self.positions[row]}"

    def cell(self, column: int, row: int) -> str:
        """The cell as the user finds it."""
        return f"{self.source}, {self.where(row)}, column {self.names[column]!r}"

    def find(self, key: Key) -> list[int]:
        """The column that `key` means; for the name of a matrix, all of its columns."""
        count, names = len(self.columns), self.names
        if isinstance(key, int):
            if not -count <= key < count:
                raise ColumnError(
                    f"{self.source} has no column {key}: its {count} column(s) count from 0 and "
                    f"are {listing(map(repr, names), 40)}."
                )
            return [key % count]
        found = self.matches(key)
        matrices = {names[k].rpartition("[")[0] for k in found}
        if len(found) == 1 or (len(matrices) == 1 and names[found[0]].endswith("[0]")):
            return found
        if found:
            raise ColumnError(
                f"{key!r} fits several columns of {self.source}: "
                f"{listing(f'{k} ({names[k]!r})' for k in found)}. Give the index of one."
            )
        folded = {fold(form): name for name in names for form in (name, split_unit(name)[0])}
        nearest = difflib.get_close_matches(fold(key), folded, n=1, cutoff=0.5)
        hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
        if not any(column.name for column in self.columns):
            hint = " It has no header that fits its columns: give them by index, from 0."
        raise ColumnError(
            f"{self.source} has no column {key!r}. Its columns are "
            f"{listing(map(repr, names), 40)}.{hint}{self.advice}"
        )

    def matches(self, key: str) -> list[int]:
        """The columns that fit `key`, by the strictest comparison under which any does."""
        wanted, ranks = fold(key), []
        for name, (_, _, labels) in zip(self.names, self.columns, strict=True):
            forms = fold(name), fold(split_unit(name)[0])
            labelled = (form for x in labels for form in (x, x + name, f"{name}({x})"))
            fits = (
                name == key.strip(),
                *(form == wanted for form in forms),
                wanted in map(fold, labelled),
                wanted.lstrip("#%") in forms,  # The sign may have passed for that of a comment.
                any(form.endswith((f".{wanted}", f"/{wanted}")) for form in forms),
            )
            ranks.append(fits.index(True) if any(fits) else None)
        best = min((rank for rank in ranks if rank is not None), default=-1)
        return [k for k, rank in enumerate(ranks) if rank == best]


def fold(name: str) -> str:
    """`name` without the differences that people do not see or mean: case, blanks, encoding."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


def split_unit(name: str) -> tuple[str, str]:
    """("Time", "s") from "Time (s)"; the unit is empty if no brackets end the name."""
    name = unicodedata.normalize("NFKC", name)
    found = re.search(r"\s*[(\[{]([^()\[\]{}]*)[)\]}]$", name)
    return (name[: found.start()], found[1].strip()) if found else (name, "")


def listing(items: Iterable[str], most: int = 5) -> str:
    """The first few `items`, with dots if there are more."""
    first = list(islice(items, most + 1))
    return ", ".join(first[:most] + ["..."] * (len(first) > most))


def check_size(source: str, *, size: int = 0, values: int = 0) -> None:
    """Refuse a log of more bytes or values than the limits allow."""
    for amount, limit, what in ((size, MAX_BYTES, "bytes"), (values, MAX_VALUES, "values")):
        if amount > limit:
            raise DataError(
                f"{source} holds {amount:,} {what} or more, above the limit of {limit:,}. "
                "Save the stretch and the columns that you need as a smaller log."
            )
