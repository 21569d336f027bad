"""Files that take long to fetch or to build, kept from one process to the next."""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_in_memory: dict[Path, bytes] = {}  # what could not be written, as under a read-only home


def cached(name: str, make: Callable[[], bytes], is_sound: Callable[[bytes], bool]) -> bytes:
    """The content of a file in the user's cache, which `make` gives if it is absent or damaged.

    Processes may race: each writes a file of its own, and then renames it.
    """
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    path = Path(home, "ddmpc", name)
    with suppress(OSError):
        if is_sound(content := _in_memory.get(path) or path.read_bytes()):
            return content
    content = make()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            Path(folder, name).write_bytes(content)
            Path(folder, name).replace(path)
    except OSError:
        _in_memory[path] = content
    return content
