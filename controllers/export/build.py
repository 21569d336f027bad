"""An export as a shared library."""

import hashlib
import io
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from ddmpc.controllers.export.cache import cached
from ddmpc.controllers.export.precision import Precision
from ddmpc.controllers.export.sources import Files, hand_written, write
from ddmpc.errors import MissingExtraError

# As in DAQP's own wheel. Sums may be reordered, and so vectorised, but NaN and infinity stay.
_FLAGS = "-std=c99 -O3 -fassociative-math -fno-signed-zeros -fno-trapping-math -fno-math-errno"
_SHARED = "-fPIC -fvisibility=hidden -Idaqp/include"


def compiler() -> list[str]:
    """The command that the variable CC names, or else the first of cc, gcc and clang."""
    named = shlex.split(os.environ.get("CC", ""))
    for command in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    lack = f"CC names {named[0]!r}, which was not found" if named else "there is none on the PATH"
    raise MissingExtraError(
        f"compile() needs a C compiler, and {lack}. Install gcc or clang: `apt install gcc` on "
        "Debian or Ubuntu, `xcode-select --install` on macOS, MinGW-w64 on Windows. export_c() "
        "needs none."
    )


def vector_flags() -> list[str]:
    """Those for AVX2, if this processor has it. A large step then takes a third less time."""
    extensions = np.show_config(mode="dicts")["SIMD Extensions"]
    usable = {*extensions.get("baseline", ()), *extensions.get("found", ())}
    return ["-mavx2", "-mfma"] if "X86_V3" in usable or {"AVX2", "FMA3"} <= usable else []


def library(controller: Files, daqp: Files, precision: Precision) -> bytes:
    """The content of the library. CFLAGS is added to the flags, and DAQP's objects are cached."""
    command = [*compiler(), *_FLAGS.split(), *_SHARED.split(), *vector_flags()]
    command += ["-DDAQP_SINGLE_PRECISION"] * precision.single
    command += shlex.split(os.environ.get("CFLAGS", ""))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write(controller | daqp | {"binding.c": hand_written("binding.c")}, folder)

        def compile_daqp() -> bytes:
            _run([*command, "-c", *(file for file in daqp if file.endswith(".c"))], folder)
            with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
                for path in folder.glob("*.o"):
                    archive.write(path, path.name)
            return packed.getvalue()

        recipe = command, _run([*command, "--version"], folder), platform.machine(), daqp
        key = hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]
        with zipfile.ZipFile(
            io.BytesIO(cached(f"daqp-{key}.zip", compile_daqp, _is_whole))
        ) as kept:
            kept.extractall(folder)
            _run(
                [*command, "-shared", "binding.c", *kept.namelist(), "-lm", "-o", "ddmpc.so"],
                folder,
            )
        return (folder / "ddmpc.so").read_bytes()


def _is_whole(content: bytes) -> bool:
    try:
        return zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    except zipfile.BadZipFile:
        return False


def _run(command: list[str], folder: Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise MissingExtraError(
            f"{command[0]} could not build the controller. It must take gcc's options, and have "
            "the C library's headers; CC and CFLAGS choose another. It said:\n"
            + done.stderr[-1500:]
        )
    return done.stdout
