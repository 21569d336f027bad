"""Tell the format of a file from its content, so that a wrong extension does no harm."""

import re
import zipfile
from pathlib import Path

from ddmpc.errors import DataError, DDMPCError, LogNotFoundError, SettingError
from ddmpc.logs.arrays import read_mat, read_numpy, read_parquet
from ddmpc.logs.excel import read_excel
from ddmpc.logs.table import Key, Table, check_size
from ddmpc.logs.text import read_text

_REFUSED = {
    b"MATLAB 7.3": "a MATLAB 7.3 (HDF5) file. Save it again with save(name, '-v7')",
    b"\x89HDF": "an HDF5 file. Load it yourself and pass a DataFrame",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
    b"%PDF-": "a PDF document. Export the data as CSV",
    b"\x80[\x02-\x05]": "a pickle, which is never loaded as it can run code. Save it as CSV",
}
_KNOWN = {b"\x93NUMPY": "npy", b"MATLAB 5.0 MAT": "mat", b"PAR1\x15": "Parquet"}


def read_file(
    path: Path,
    keys: list[Key],
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    sheet: Key | None,
    variable: str | None,
) -> Table:
    """The table in the file at `path` that holds the columns `keys`."""
    if not path.exists():
        raise LogNotFoundError(f"There is no file {str(path)!r} (looked for {path.absolute()}).")
    if not path.is_file():
        kind = "a directory" if path.is_dir() else "not a regular file"
        raise DataError(f"{str(path)!r} is {kind}. Give the path of one log file.")
    check_size(path.name, size=path.stat().st_size)
    kind = _format(path)
    if sheet is not None and kind != "xlsx":
        raise SettingError(f"sheet is for xlsx files, but {path.name} is {kind}.")
    if variable is not None and kind not in ("mat", "npz"):
        raise SettingError(f"variable is for mat and npz files, but {path.name} is {kind}.")
    if kind == "text":
        return read_text(path, encoding, delimiter, decimal)
    try:
        if kind == "xlsx":
            return read_excel(path, sheet, keys, decimal)
        if kind == "Parquet":
            return read_parquet(path)
        return (read_mat if kind == "mat" else read_numpy)(path, variable, keys)
    except DDMPCError:
        raise
    except MemoryError:  # Arrays are made at the size that the file declares.
        raise DataError(f"{path.name} is damaged, or too large for the memory at hand.") from None
    except Exception as cause:  # On a damaged file these libraries raise errors of many classes.
        raise DataError(
            f"{path.name} is a damaged or incomplete {kind} file ({cause}). Save or copy it again."
        ) from cause


def _format(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise DataError(f"{path.name} is empty (0 bytes).")
    for magic, what in _REFUSED.items():
        if re.match(magic, start):
            raise DataError(f"{path.name} is {what}.")
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_format(path)
    version_4 = path.suffix.lower() == ".mat" and b"\0\0" in start[:4]
    known = (kind for magic, kind in _KNOWN.items() if start.startswith(magic))
    return next(known, "mat" if version_4 else "text")


def _archive_format(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError):
        raise DataError(
            f"{path.name} is a damaged or incomplete xlsx or npz file. Save or copy it again."
        ) from None
    check_size(f"{path.name}, unpacked,", size=sum(member.file_size for member in members))
    if any(member.filename == "xl/workbook.xml" for member in members):
        return "xlsx"
    if all(member.filename.endswith(".npy") for member in members):
        return "npz"
    raise DataError(
        f"{path.name} is a zip archive, but neither xlsx nor npz. Unpack it, or save it as CSV."
    )
