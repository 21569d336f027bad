"""A hash of what an object is and does, which is the same in every process that builds it alike.

A pickle will not serve. It holds a function by its name alone, or with its file and line numbers,
and so misses an edit or sees one where there is none.
"""

import copyreg
import dis
import importlib
import io
import logging
import os
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property
from itertools import pairwise
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...), np.dtype, np.generic)
# These carry no setting, and cannot be pickled.
_PLUMBING = (io.IOBase, logging.Logger, type(threading.Lock()), type(threading.RLock()))
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF")


def fingerprint(value: Any, strict: bool = True) -> str:
    """The hash of `value`, and of all that it refers to.

    The user's functions and classes count by their code, with their defaults, closures and the
    global variables that they read. Those of an installed package count by name and version.

    Raises:
        TypeError: Some part cannot be pickled, so its state is unknown. Unless `strict`, such a
            part counts by its type alone.
    """
    import joblib

    return str(joblib.hash(repr(_Describer(strict).describe(value))))


class _Describer:
    """Turns an object into nested lists of text."""

    def __init__(self, strict: bool) -> None:
        self._strict = strict
        self._seen: dict[int, tuple[Any, Any]] = {}  # keeps the object, so that its id stays taken

    def describe(self, value: Any) -> Any:
        import joblib

        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "a cycle"
            parts = self._parts(value)
            if not isinstance(parts, str):
                parts = [self.describe(part) for part in parts]
            self._seen[id(value)] = value, joblib.hash(repr([type(value).__name__, parts]))
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Any:
        """What `value` consists of, or a text that says all about it."""
        import joblib

        if isinstance(value, _PLUMBING):
            return ""
        if isinstance(value, np.ndarray):
            if value.dtype.hasobject:
                return value.tolist()
            return joblib.hash((value.dtype.str, value.shape, value.tobytes()))
        if type(value) in (list, tuple):
            return value
        if type(value) in (dict, MappingProxyType):
            return [part for item in value.items() for part in item]
        if type(value) in (set, frozenset):
            return str(sorted(map(self.describe, value)))
        if isinstance(value, CodeType):
            return value.co_code, value.co_consts, value.co_names, value.co_exceptiontable
        if isinstance(value, FunctionType):
            return _function_parts(value)
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, ModuleType):
            return _release(value.__name__) or _members(value)
        if isinstance(value, type):
            if release := _release(value.__module__):
                return release, value.__qualname__
            return value.__bases__, _members(value)
        if isinstance(value, property):
            return value.fget, value.fset
        if isinstance(value, cached_property):
            return [value.func]
        if hasattr(type(value), "__dlpack__") and hasattr(value, "tolist"):
            return repr(value.tolist())  # a tensor, whose pickle holds an address
        if wrapped := getattr(value, "__dict__", {}).get("__wrapped__"):
            return [wrapped]  # as of functools.cache
        if isinstance(value, staticmethod | classmethod):
            return [value.__func__]
        return _pickled_parts(value, self._strict)


def _function_parts(function: FunctionType) -> list[Any]:
    code, release = function.__code__, _release(function.__globals__.get("__name__", ""))
    scope = {} if release else dict(function.__globals__)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            scope[name] = cell.cell_contents
    read = {name: scope[name] for name in _names_read(code, scope) if name in scope}
    own = [function.__qualname__] if release else [code, vars(function), *_imported(code)]
    return [release, *own, read, function.__defaults__, function.__kwdefaults__]


def _imported(code: CodeType) -> Iterator[ModuleType]:
    """The modules that `code` imports for itself."""
    for each in dis.get_instructions(code):
        if each.opname == "IMPORT_NAME":
            with suppress(ImportError, ValueError):  # The run will show that.
                yield importlib.import_module(each.argval)


def _names_read(code: CodeType, scope: dict[str, Any]) -> Iterator[str]:
    """The outer variables that `code` reads. To append to a list is not to read it."""
    for this, following in pairwise(dis.get_instructions(code)):
        appends = following.argval == "append" and following.opname in ("LOAD_METHOD", "LOAD_ATTR")
        if this.opname in _LOADS and not (appends and type(scope.get(this.argval)) is list):
            yield this.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_read(constant, scope)


def _members(owner: Any) -> list[Any]:
    """The names and values in a class or a module, without Python's own bookkeeping."""
    return [
        (name, value)
        for name, value in vars(owner).items()
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_"))
        if not hasattr(value, "__objclass__")  # the descriptor of a slot
    ]


def _pickled_parts(value: Any, strict: bool) -> Any:
    reducer: Any = copyreg.dispatch_table.get(type(value))
    try:
        parts = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception as cause:  # Each type refuses with an error of its own.
        if not strict:
            return type(value).__qualname__
        raise TypeError(f"a {type(value).__name__} that cannot be pickled ({cause})") from None
    if isinstance(parts, str):
        return f"{getattr(value, '__module__', '')}.{parts}"
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


@cache
def _release(module: str) -> str:
    """The name and version of an installed module, or "" for one of the user's own."""
    top = module.partition(".")[0]
    package = sys.modules.get(top)
    file = getattr(sys.modules.get(module), "__file__", None) or getattr(package, "__file__", None)
    folders = tuple(sysconfig.get_path(name) + os.sep for name in ("purelib", "platlib"))
    installed = file is not None and (file.startswith(folders) or "-packages" + os.sep in file)
    if top != "__main__" and (installed or top == "ddmpc" or top in sys.stdlib_module_names):
        return f"{module} {getattr(package, '__version__', '')}"
    return ""
