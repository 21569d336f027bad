"""One controller in a loaded shared library."""

import ctypes
import platform
import sys
import tempfile
import weakref
from ctypes import c_char_p, c_int, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from ddmpc.controllers.export.build import vector_flags
from ddmpc.errors import UnsupportedError

# The result and the arguments of each function in c/binding.c. Arrays are passed as bytes.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "init": (c_void_p,),
    "free": (None, c_void_p),
    "state_size": (c_int,),
    "record_size": (c_int,),
    "reset": (c_int, c_void_p, c_char_p, c_char_p, c_int),
    "step": (c_int, c_void_p, c_char_p, c_char_p, c_int, c_char_p, c_int, c_void_p),
    "report_applied": (c_int, c_void_p, c_char_p, c_char_p),
    "set_limits": (c_int, c_void_p, c_int, c_char_p, c_char_p, c_int),
    "set_price": (c_int, c_void_p, c_char_p, c_int),
    "set_u_reference": (c_int, c_void_p, c_char_p),
    "set_max_iterations": (None, c_void_p, c_int),
    "last_step": (c_void_p, c_void_p),
}


class Handle:
    """A `ddmpc *` and its functions. A copy or a pickle takes the library and the state along.

    Attributes:
        functions: Those of c/binding.c, by their names less "bound_". They take `pointer` first.
    """

    def __init__(self, content: bytes, state: bytes = b"", built_on: str | None = None) -> None:
        if built_on not in (None, _platform()):
            raise UnsupportedError(
                f"This controller was compiled on {built_on}, and cannot run on {_platform()}. "
                "Send the StochasticMPC, and call compile() there."
            )
        self._content, self.functions = content, _load(content)
        self.pointer: int = self.functions["init"]()
        if not self.pointer:
            raise MemoryError("There is no memory for the compiled controller.")
        weakref.finalize(self, self.functions["free"], self.pointer).atexit = False
        ctypes.memmove(self.pointer, state, len(state))

    def call(self, name: str, *arguments: Any) -> Any:
        return self.functions[name](self.pointer, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        state = ctypes.string_at(self.pointer, self.functions["state_size"]())
        return Handle, (self._content, state, _platform())


def _platform() -> str:
    return " ".join([sys.platform, platform.machine(), *vector_flags()])


@cache  # a library cannot be unloaded, so each is loaded once
def _load(content: bytes) -> dict[str, Any]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "ddmpc.so")
        path.write_bytes(content)
        try:
            library = ctypes.CDLL(str(path))
        except OSError as error:
            raise UnsupportedError(
                f"Cannot load the compiled controller: {error}. If programs may not run from "
                f"{path.parent.parent}, set TMPDIR to another folder."
            ) from error
    functions = {name: library[f"bound_{name}"] for name in _SIGNATURES}
    for name, (result, *arguments) in _SIGNATURES.items():
        functions[name].restype, functions[name].argtypes = result, arguments
    return functions
