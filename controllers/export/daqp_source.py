"""DAQP's C sources, which its wheel lacks: from its source distribution, or from the user."""

import hashlib
import importlib.util
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zlib
from pathlib import Path

from ddmpc.controllers.export.cache import cached
from ddmpc.errors import MissingExtraError, SettingError
from ddmpc.storage import FilePath

# The release that the C step is tested with. The price of a soft limit is part of the controller,
# and earlier releases have no weights per row to state it with.
VERSION = "0.11.0"
_SHA256 = "2f27baf18d2acca14186498e651b34e0bed455627e777d3fd8ba655e7e40f920"
_ARCHIVE = f"daqp-{VERSION}.tar.gz"
_WANTED = re.compile(r"(?:csrc/)?(src/\w+\.c|include/\w+\.h|LICENSE)", re.ASCII)
_LARGEST = 2**21  # bytes of one file; DAQP's largest has 54 kB
_REMEDY = (
    f"Get {_ARCHIVE} with `pip download --no-deps --no-binary daqp daqp=={VERSION}` on any "
    "machine, and pass its path as daqp=, or set DDMPC_DAQP to it."
)


def files(path: FilePath | None = None) -> dict[str, bytes]:
    """The sources, headers and licence, named as in an export.

    Args:
        path: A source distribution, packed or not, or a checkout. By default DDMPC_DAQP, or else
            the tested release, which pip downloads once.
    """
    path = path or os.environ.get("DDMPC_DAQP")
    if not path:
        found = _unpacked(cached(_ARCHIVE, _download, _is_the_release))
    else:
        try:
            found = (
                _in_folder(Path(path))
                if Path(path).is_dir()
                else _unpacked(Path(path).read_bytes())
            )
        except (OSError, EOFError, tarfile.TarError, zlib.error) as error:
            reason = str(error).splitlines()[0].rstrip(":")
            raise SettingError(f"Cannot read DAQP from {path}: {reason}. {_REMEDY}") from error
    if "src/api.c" not in found or b"daqp_set_soft_weights" not in found.get("include/api.h", b""):
        raise SettingError(
            f"{path} does not hold the C sources of DAQP {VERSION} or later, with weights for "
            f"each soft constraint. {_REMEDY}"
        )
    return {f"daqp/{name}": content for name, content in sorted(found.items())}


def _is_the_release(archive: bytes) -> bool:
    return hashlib.sha256(archive).hexdigest() == _SHA256


def _download() -> bytes:
    """Through pip, for the user's index, proxy and certificates.

    It builds the archive's metadata, and so runs its code, but only once the hash has matched.
    """
    pip = (
        [sys.executable, "-m", "pip"] if importlib.util.find_spec("pip") else [shutil.which("pip")]
    )
    problem = "pip is not installed"
    with tempfile.TemporaryDirectory() as folder:
        wanted = Path(folder, "requirements.txt")
        wanted.write_text(f"daqp=={VERSION} --hash=sha256:{_SHA256}\n")
        if pip[0]:
            options = "--quiet", "--no-input", "--no-deps", "--no-binary=daqp", "--require-hashes"
            command = [*map(str, pip), "download", *options, "-r", str(wanted), "-d", folder]
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            archive = Path(folder, _ARCHIVE)
            if archive.is_file() and _is_the_release(content := archive.read_bytes()):
                return content
            problem = "pip could not download them:\n" + "\n".join(done.stderr.splitlines()[-6:])
    raise MissingExtraError(f"The export needs DAQP's C sources, and {problem}\n{_REMEDY}")


def _unpacked(archive: bytes) -> dict[str, bytes]:
    """Only regular files of the expected names are read, and no path of the archive is written."""
    found = {}
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        for member in tar:
            match = _WANTED.fullmatch(member.name.partition("/")[2])
            if match and member.isfile() and member.size <= _LARGEST:
                stream = tar.extractfile(member)
                assert stream is not None
                found[match[1]] = stream.read()
    return found


def _in_folder(folder: Path) -> dict[str, bytes]:
    paths = [*folder.glob("LICENSE"), *folder.glob("*/*.[ch]"), *folder.glob("csrc/*/*.[ch]")]
    matches = {path: _WANTED.fullmatch(path.relative_to(folder).as_posix()) for path in paths}
    return {match[1]: path.read_bytes() for path, match in matches.items() if match}
