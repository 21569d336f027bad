"""Which class a saved predictor is of. A file never decides what is imported."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ddmpc.errors import UnsupportedError
from ddmpc.storage import Section


def is_ours(kind: type) -> bool:
    """Whether the library defines this class."""
    return kind.__module__.partition(".")[0] == "ddmpc"


def origin(kind: type) -> Section | None:
    """What tells a user's class from others of its name; None for the library's."""
    if is_ours(kind):
        return None
    return {"module": _module(kind), "name": kind.__qualname__, "code": _digest(kind)}


def find(section: Section, asked: type, root: type, keys: Callable[[type], dict[str, str]]) -> Any:
    """The class derived from `root` that saved `section`, provided that it is an `asked`.

    `keys` gives the settings that a class takes.
    """
    name, family = str(section["kind"]), [root]
    for kind in family:
        family += kind.__subclasses__()[::-1]  # the newest first, as when a notebook cell is rerun
    named = [kind for kind in family if kind.__name__ == name]
    saved = section.get("origin")
    if saved:
        fitting = [kind for kind in named if _place(kind) == (saved["module"], saved["name"])]
        moved = (kind for kind in named if not is_ours(kind) and _digest(kind) == saved["code"])
        fitting += moved if saved["code"] else []
    elif "origin" in section:
        fitting = list(filter(is_ours, named))
    else:  # The first files of format 1 have only the name and the settings to go by.
        fitting = [k for k in named if set(keys(k).values()) == set(section["settings"])] or named
        if asked not in fitting and len(places := set(map(_place, fitting))) > 1:
            raise UnsupportedError(
                f"The file holds a {name}, and several classes have that name: "
                f"{', '.join(sorted(map('.'.join, places)))}. Call load on the one that saved it, "
                "or define only that one."
            )
    if fitting := [kind for kind in fitting if issubclass(kind, asked)]:
        return asked if asked in fitting else fitting[0]
    message = (
        f"The file holds a {name}{' from ' + saved['module'] if saved else ''}, which is not this "
        f"{asked.__name__} or a subclass that has been defined. Import its class, and call "
        f"{name}.load."
    )
    if saved and not all(map(is_ours, named)):
        message += (
            f" If the {name} here is that class, moved and changed, first set {name}.__module__ = "
            f"{saved['module']!r} and {name}.__qualname__ = {saved['name']!r}."
        )
    raise UnsupportedError(message)


def _place(kind: type) -> tuple[str, str]:
    return _module(kind), kind.__qualname__


def _module(kind: type) -> str:
    """The name that imports the class's module. Every script runs as __main__."""
    module = sys.modules.get(kind.__module__)
    if kind.__module__ != "__main__" or not (file := getattr(module, "__file__", None)):
        return kind.__module__
    return getattr(getattr(module, "__spec__", None), "name", None) or Path(file).stem


def _digest(kind: type) -> str | None:
    """Of the class's methods and the constants that they read; None if their source is not kept."""
    parts: list[Any] = [each.__name__ for each in kind.__mro__[:-1] if is_ours(each)][:1]
    for each in (each for each in kind.__mro__[:-1] if not is_ours(each)):
        values = {name: x for name, x in vars(each).items() if not name.startswith("__")}
        for method in filter(inspect.isfunction, vars(each).values()):
            try:
                parts.append(inspect.getsource(method).split())
                read = inspect.getclosurevars(method)
            except (OSError, ValueError):
                return None
            values |= {**read.globals, **read.nonlocals}
        parts += sorted(item for item in values.items() if isinstance(item[1], int | float | str))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
