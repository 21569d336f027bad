"""The lines and the memory of one C function.

Numbers are C variables. Arrays and records lie in scratch memory that the caller provides: first
the named ones, then the temporaries of the current statement, then the frame of any function
that it calls. Nothing recurses and all shapes are fixed, so the total is known beforehand.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import count

import numpy as np

from ddmpc.controllers.translator.program import RESERVED, Program, c_name
from ddmpc.controllers.translator.values import (
    NUMBERS,
    Index,
    Struct,
    Type,
    Value,
    converted,
    pointed_to,
    require,
    variable,
)

Place = Callable[[Type], Value]  # gives the memory for a result, once its type is known


class Frame:
    """A function while it is written.

    Attributes:
        named, spare: The bytes of each part of its scratch memory.
        uses_workspace: Whether it reaches a primitive that needs the caller's `Workspace`.
    """

    def __init__(self, program: Program, python_names: set[str]) -> None:
        self.program, self.lines, self.declared = program, list[str](), dict[str, str]()
        self.named = self.spare = self._spare_in_use = 0
        self.indent, self.uses_workspace = "    ", False
        self._taken = python_names | RESERVED

    def emit(self, line: str) -> None:
        self.lines.append(self.indent + line)

    def fresh(self, *stems: str) -> str:
        """A name that the function has not used."""
        names = (f"{stem}{k or ''}" for k in count() for stem in stems)
        self._taken.add(name := next(name for name in names if name not in self._taken))
        return name

    @contextmanager
    def block(self, opening: str) -> Iterator[None]:
        first, outer = len(self.lines), self.indent
        self.emit(opening + " {")
        self.indent += "    "
        yield
        self.indent = outer
        if opening.startswith("EACH") and len(self.lines) == first + 2:
            self.lines[first:] = [f"{outer}{opening} {self.lines[-1].lstrip()}"]
        else:
            self.emit("}")

    @contextmanager
    def each(self, *shape: int) -> Iterator[list[Index]]:
        """Loops over all indices of this shape."""
        index: list[Index] = [self.fresh("i", "j", "k") if length > 1 else 0 for length in shape]
        with ExitStack() as loops:
            for i, length in zip(index, shape, strict=True):
                if length > 1:
                    loops.enter_context(self.block(f"EACH({i}, {length})"))
            yield index
        self._taken.difference_update(index)

    @contextmanager
    def statement(self) -> Iterator[None]:
        """Temporaries that are made within this are given up at its end."""
        in_use = self._spare_in_use
        yield
        self._spare_in_use = in_use

    def local(self, name: str, of: Type, lasting: bool) -> Value:
        """Memory for a variable."""
        v = self._declare(name, of, f"scratch + {self.named}", lasting)
        self.named += 0 if of.is_number else self.program.bytes_of(of)
        return v

    def temporary(self, of: Type) -> Value:
        v = self._declare(self.fresh("t"), of, f"spare + {self._spare_in_use}", False)
        self._spare_in_use += 0 if of.is_number else self.program.bytes_of(of)
        self.spare = max(self.spare, self._spare_in_use)
        return v

    def lent(self, size: int) -> str:
        """The address of scratch memory for one call, beyond the temporaries that are in use."""
        self.spare = max(self.spare, self._spare_in_use + size)
        return f"spare + {self._spare_in_use}".removesuffix(" + 0")

    def alias(self, name: str, v: Value, lasting: bool) -> Value:
        """A pointer to what is stored already."""
        self.declared[name] = f"const {v.kind} *{name} = 0;"
        self.emit(f"{name} = {v.address};")
        return pointed_to(name, v.type, lasting)

    def empty(self, of: Type) -> Value:
        """What stands for an array with no entries, or for None."""
        if of.kind is None:
            return self.program.constant(None)
        dtype = {"bool": bool, "int": int}.get(of.kind, float)
        return self.program.constant([] if of.is_list else np.zeros(of.shape, dtype))

    def copy(self, to: Value, v: Value) -> None:
        floats = to.kind in NUMBERS[2:] and v.kind in NUMBERS[1:]
        alike = (to.kind == v.kind or floats) and to.type[1:] == v.type[1:]
        require(alike, f"{v.type} cannot take the place of {to.type}")
        if not v.type.has_data or (v.cell and to.cell and to.address == v.address):
            return
        if v.cell and to.cell and v.shape:
            to, v = (each.view(Type(each.kind, (v.type.size,))) for each in (to, v))
        with self.each(*to.shape) as index:
            self.emit(f"{to.at(*index)} = {converted(v.at(*index), v.kind, to.kind)};")

    def put(self, v: Value, place: Place) -> Value:
        """Work `v` out in this place."""
        require(v.kind is not None, "this exists only in Python, and cannot be stored")
        self.copy(to := place(v.type), v)
        return to

    def stored(self, v: Value, kind: str | None = None) -> Value:
        """`v` in memory, as this kind."""
        if not v.type.size or (v.cell and kind in (None, v.kind)):
            return v
        return self.put(v, lambda of: self.temporary(of._replace(kind=kind or of.kind)))

    def snapshot(self, v: Value) -> Value:
        """`v` as it is now, whatever is assigned afterwards."""
        return v if v.lasting or v.is_known else self.put(v, self.temporary)

    def member(self, v: Value, name: str) -> Value:
        """A field of a record."""
        require(isinstance(v.kind, Struct) and not v.shape, f"{v.type} has no {name}")
        require(name in v.kind.record._fields, f"{v.kind} has no field {name}")
        of, text = v.kind.fields[v.kind.record._fields.index(name)], self.stored(v).at()
        text = f"{text[1:]}->" if text.startswith("*") else f"{text}."
        return variable(text + c_name(name), of, v.lasting) if of.has_data else self.empty(of)

    def _declare(self, name: str, of: Type, where: str, lasting: bool) -> Value:
        if of.is_number:
            self.declared[name] = f"{of.kind} {name} = 0;"
            return variable(name, of, lasting)
        self.declared[name] = f"{of.kind} *const {name} = (void *)({where.removesuffix(' + 0')});"
        return pointed_to(name, of, lasting)
