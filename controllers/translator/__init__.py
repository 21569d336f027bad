"""Translates pure numpy functions into C99 that never allocates, with their names and comments.

Every shape is fixed by an example of each argument. Numbers, arrays, lists and NamedTuples are
passed to the C function. Any other object is a constant: its attributes are read when translating,
and a branch that they rule out is left out. docs/architecture.md lists the subset. Whatever lies
outside it is refused, with its file and line.

C differs from Python only where Python raises, where an int leaves 32 bits, in the order of sums,
and in that a product skips zeros of a matrix even where they meet infinity or NaN.
"""

from collections.abc import Callable, Mapping
from typing import Any

from ddmpc.controllers.translator.function import Function, TranslationError, translated
from ddmpc.controllers.translator.program import SUPPORT, Program
from ddmpc.controllers.translator.values import Type, Value

__all__ = ["SUPPORT", "Translation", "TranslationError"]


class Translation(Program):
    """The C for some functions and all that they call.

    It compiles in this order: a typedef of `real`, `SUPPORT`, `declarations()`, `data()`, what the
    primitives need, and `code()`.
    """

    def __init__(
        self, single: bool = False, primitives: Mapping[Any, Callable[..., Value]] | None = None
    ) -> None:
        super().__init__(single, primitives or {})

    def add(self, function: Callable[..., Any], *examples: Any) -> Function:
        """Translate `function`, for arguments like these. A `Type` stands for a value."""
        given = [Value(x) if isinstance(x, Type) else self.constant(x) for x in examples]
        return translated(self, function, given)

    def code(self) -> str:
        """The functions, each after those that it calls."""
        return "\n".join(function.text for function in self.functions.values())
