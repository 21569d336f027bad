"""A CSV file that grows by a row a sample, and that `read_log` reads."""

import csv
import io
import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ddmpc.errors import SettingError
from ddmpc.logs.cells import inert
from ddmpc.storage import FilePath

logger = logging.getLogger(__name__)


class Journal:
    """Appends to `path`, which is opened for each row, so that a crash loses none."""

    def __init__(self, path: FilePath, columns: Sequence[str]) -> None:
        self._path, self._header, self._failing = Path(path), ["time", *map(inert, columns)], False
        if len(set(self._header)) < len(self._header):
            raise SettingError(f"The log's columns {self._header} need a name each.")
        with self._path.open("a+", newline="", encoding="utf-8", errors="replace") as file:
            file.seek(0)
            if (found := next(csv.reader(file), self._header)) != self._header:
                raise SettingError(
                    f"{path} has the columns {found}, and not {self._header}. Log to another file."
                )

    def append(self, time: float, cells: Sequence[Any]) -> None:
        """Add the row of this Unix time. A full disk is reported, and does not stop the plant."""
        stamp = datetime.fromtimestamp(round(time, 3), UTC).isoformat(timespec="milliseconds")
        try:
            self._write([stamp, *(inert(cell) if cell == cell else "" for cell in cells)])
            self._failing = False
        except OSError as error:
            if not self._failing:
                logger.warning("Rows are being lost from %s: %s", self._path, error)
            self._failing = True

    def _write(self, row: list[Any]) -> None:
        """The whole row or none of it, since a number that is cut short still reads as one."""
        text = io.StringIO(newline="")
        with self._path.open("ab+", buffering=0) as file:
            size = file.seek(0, io.SEEK_END)
            if size and file.seek(size - 1) and file.read() != b"\n":
                text.write("\r\n")  # the last run was cut off in the middle of a row
            csv.writer(text).writerows([row] if size else [self._header, row])
            rest = text.getvalue().encode()
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                file.truncate(size)
                raise
