"""The file that predictors and controllers are saved in: arrays and JSON, and no code.

A file holds named sections. In memory a section is a tree of dicts and lists whose leaves are
numbers, strings, None and NumPy arrays. docs/saving.md describes the format.
"""

import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.lib import format as npy

from ddmpc.arguments import Array
from ddmpc.errors import DataError, DDMPCError, LogNotFoundError, UnsupportedError

Section: TypeAlias = dict[str, Any]
FilePath: TypeAlias = str | os.PathLike[str]

VERSION = 3  # the one that is written; all earlier ones are read
MAX_BYTES = 2**30  # some 10⁸ samples; reading takes about twice the file's size in memory
_MAX_JSON_BYTES, _MAX_DIRECTORY_BYTES = 2**24, 2**20
_MANIFEST, _ARRAY = "ddmpc.json", "$array"
_TYPES = {"f": "<f8", "i": "<i8", "u": "<i8", "b": "|b1"}
_LARGEST = 1e100  # beyond any unit; the products of larger values overflow
_END_RECORD = 22  # bytes, at the end of a ZIP file that has no comment


class Sections(dict[str, Section]):
    """What a file holds."""

    version: int


def write(path: FilePath, sections: Mapping[str, Section]) -> None:
    """Write a file, or leave any that is there as it was.

    Raises:
        UnsupportedError: A value cannot be saved. The message names it.
    """
    arrays: dict[str, np.ndarray] = {}
    tree = {name: _encode(section, name, arrays) for name, section in sections.items()}
    manifest = json.dumps({"format": "ddmpc", "version": VERSION, "sections": tree}, indent=1)
    size = len(manifest) + sum(8 * array.size for array in arrays.values())
    if size > MAX_BYTES - 4 * _MAX_DIRECTORY_BYTES or len(manifest) > _MAX_JSON_BYTES:
        raise DataError(
            f"Cannot save {size:,} bytes: a file holds at most {MAX_BYTES:,}, of which "
            f"{_MAX_JSON_BYTES:,} outside arrays. The log is saved too; fit on a slice of it."
        )
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise LogNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot save to {path}: it is not a regular file. Give a file's name.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w") as member:
                        values = array.astype(_TYPES[array.dtype.kind], copy=False)
                        npy.write_array(member, values, (1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def reading(path: FilePath) -> Iterator[Sections]:
    """The sections of a file. Build objects from them inside the `with` block.

    A missing key or a value of the wrong kind there means that the file is damaged, and is
    reported so. An `UnsupportedError` passes as it is.

    Raises:
        DataError: The file is damaged, oversized, of another kind, or from a newer release.
    """
    file = Path(path)
    if not file.is_file():
        raise LogNotFoundError(f"There is no file {file}.")
    if (size := file.stat().st_size) > MAX_BYTES:
        raise DataError(f"{file} has {size:,} bytes, but ddmpc saves no more than {MAX_BYTES:,}.")
    with file.open("rb") as stream:
        with _reported_as_damage(file):
            archive = _open(stream, size)
            manifest = json.loads(archive.read(_MANIFEST))
            version = manifest["version"]
            if manifest["format"] != "ddmpc" or type(version) is not int or version < 1:
                raise ValueError("it names another format")
        if version > VERSION:
            raise DataError(
                f"{file} is in format {version}, but this release of ddmpc reads formats up to "
                f"{VERSION}. Upgrade ddmpc."
            )
        with _reported_as_damage(file):
            sections = _decode(manifest["sections"], archive, {})
            sections = Sections({name: x for name, x in sections.items() if isinstance(x, dict)})
            sections.version = version
    with _reported_as_damage(file):
        yield sections


def array_in(section: Section, name: str, *shape: int | None) -> Array:
    """The finite array `section[name]`, checked to have this shape; None allows any length."""
    array = section[name]
    if (
        not isinstance(array, np.ndarray)
        or array.ndim != len(shape)
        or any(size not in (None, found) for size, found in zip(shape, array.shape, strict=True))
        or not (np.abs(array) < _LARGEST).all()
    ):
        raise ValueError(f"{name} is not a finite array of shape {shape}, within ±{_LARGEST:g}")
    return array.astype(np.float64, copy=False)


@contextmanager
def _reported_as_damage(file: Path) -> Iterator[None]:
    try:
        yield
    except (UnsupportedError, MemoryError):
        raise
    except Exception as error:  # the parsers of ZIP, JSON and NPY raise a dozen kinds between them
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        cause = cause if isinstance(error, DDMPCError) else cause[:200]
        raise DataError(
            f"{file} is damaged, or was not saved by ddmpc: {cause.rstrip('.')}. Restore it from "
            "a copy, or fit again and save."
        ) from error


def _open(stream: io.BufferedReader, size: int) -> zipfile.ZipFile:
    """The archive, once it is certain that reading it takes no more memory than its size."""
    stream.seek(max(size - _END_RECORD, 0))
    end = stream.read()
    if not end.startswith(b"PK\x05\x06"):
        raise ValueError("it does not end as a ZIP archive does")
    if int.from_bytes(end[12:16], "little") > _MAX_DIRECTORY_BYTES:
        raise ValueError("it lists too many members")
    archive = zipfile.ZipFile(stream)
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it is compressed")
    if sum(max(member.file_size, member.compress_size) for member in members) > size:
        raise ValueError("its members claim more bytes than it has")
    if _MANIFEST not in archive.namelist():
        raise KeyError(_MANIFEST)
    if archive.getinfo(_MANIFEST).file_size > _MAX_JSON_BYTES:
        raise ValueError(f"{_MANIFEST} is oversized")
    return archive


def _encode(value: Any, where: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as JSON, with its arrays moved to `arrays`. `where` names it."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        value = np.array(value)  # JSON has no infinity
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in _TYPES:
        name = next((name for name, array in arrays.items() if array is value), None)
        if name is None:
            label = "".join(c if c.isascii() and c.isalnum() else "_" for c in where)
            name = f"{len(arrays)}_{label[:80]}.npy"
            arrays[name] = value
        return {_ARRAY: name}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{where}[{k}]", arrays) for k, item in enumerate(value)]
    if isinstance(value, dict) and all(isinstance(key, str) and key != _ARRAY for key in value):
        return {key: _encode(item, f"{where}.{key}", arrays) for key, item in value.items()}
    raise UnsupportedError(
        f"Cannot save {where}, which is a {type(value).__name__}. A file holds only numbers, "
        "strings and arrays, and lists and dicts of them."
    )


def _decode(value: Any, archive: zipfile.ZipFile, arrays: dict[str, Any]) -> Any:
    """The inverse of `_encode`. `arrays` holds those read so far, so that each is read once."""
    if isinstance(value, list):
        return [_decode(item, archive, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if _ARRAY not in value:
        return {key: _decode(item, archive, arrays) for key, item in value.items()}
    name = value[_ARRAY]
    if name not in arrays:
        arrays[name] = _read_array(archive.read(name), name)
    return arrays[name]


def _read_array(content: bytes, name: str) -> Any:
    """An NPY member as an array, or as a number if it has no axes.

    NumPy sets aside memory for the shape that is declared, so that is checked first.
    """
    stream = io.BytesIO(content)
    if npy.read_magic(stream) != (1, 0):
        raise ValueError(f"{name} is not in NPY format 1.0")
    shape, _, dtype = npy.read_array_header_1_0(stream)
    if dtype.str not in _TYPES.values():
        raise ValueError(f"{name} holds {dtype}, not plain numbers")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"{name} declares the shape {shape}, but has {len(content)} bytes")
    values = np.load(io.BytesIO(content), allow_pickle=False)
    return values if shape else values.item()
