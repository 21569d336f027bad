"""What the functions of one translation share: structs, constants and names."""

import math
import re
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.resources import files
from itertools import count
from typing import Any, get_args, get_type_hints

import numpy as np

from ddmpc.controllers.translator.values import (
    NUMBERS,
    Index,
    Struct,
    Type,
    Value,
    compound,
    in_memory,
    require,
)

SUPPORT = (files("ddmpc.controllers.translator") / "support.c").read_text("ascii")
_WORDS = """auto bool case char const default do double enum extern float goto inline int long
register restrict short signed sizeof static struct switch typedef union unsigned void volatile true
false real result scratch spare workspace isnan isfinite free main INFINITY NAN Table Stretch
Workspace"""
RESERVED = {*_WORDS.split(), *re.findall(r"(\w+)(?:##\w+)?\(", SUPPORT)}
_GAP = 4  # fewer zeros in a row than this take less room and time than a new stretch
_SMALL = 64  # a matrix with fewer entries is stored in full


class Program:
    """One translation.

    Args:
        single: Whether `real` is C's float.
        primitives: For each Python function that has a counterpart in C, a function of the
            calling `Frame` and the arguments that writes the call.
    """

    def __init__(self, single: bool, primitives: Mapping[Any, Callable[..., Value]]) -> None:
        self.single, self.primitives = single, primitives
        self.double = "double" if single else "real"
        self.functions: dict[tuple, Any] = {}
        self.structs: dict[tuple, Struct] = {}
        self._data: dict[Any, tuple[str, str]] = {}
        self._names = set(RESERVED)

    def unique(self, stem: str) -> str:
        """A name for the whole file."""
        names = (stem if k == 1 else f"{stem}_{k}" for k in count(1))
        self._names.add(name := next(name for name in names if name not in self._names))
        return name

    def struct(self, record: Any, given: list[Type]) -> Struct:
        """The struct for these fields. Where one is annotated as a float or as precise, it is."""
        fields = []
        for hint, each in zip(
            get_type_hints(record, include_extras=True).values(), given, strict=True
        ):
            if "double" in get_args(hint):
                each = each._replace(kind=self.double)
            elif hint is float or each.kind == "double":
                each = each._replace(kind="real")
            fields.append(each if each.size else each._replace(kind="real"))
        if (key := (record, *fields)) not in self.structs:
            self.structs[key] = Struct(self.unique(record.__name__), record, tuple(fields))
        return self.structs[key]

    def type_of(self, x: Any) -> Type:
        if isinstance(x, np.ndarray | np.generic) and x.dtype.kind in "bif":
            return Type({"b": "bool", "i": "int", "f": "real"}[x.dtype.kind], x.shape)
        if isinstance(x, bool | int | float):
            return self.type_of(np.asarray(x))
        if isinstance(x, list):
            items = set(map(self.type_of, x)) or {Type("real")}
            require(len(items) == 1, "the items of a list must be of one type")
            item = items.pop()
            return Type(item.kind, (len(x), *item.shape), True)
        if hasattr(type(x), "_fields"):
            return Type(self.struct(type(x), list(map(self.type_of, x))))
        return Type(None)

    def bytes_of(self, of: Type) -> int:
        """At least C's sizeof, and a multiple of the strictest alignment."""
        if isinstance(of.kind, Struct):
            return of.size * max(sum(self.bytes_of(f) for f in of.kind.fields if f.has_data), 8)
        width = {"bool": 1, "int": 4, "real": 4 if self.single else 8, "double": 8}[of.kind]
        return -(-width * of.size // 8) * 8

    def constant(self, x: Any, name: str = "", kind: Any = None) -> Value:
        """A Python object that is fixed. C gets its definition only if C comes to read it.

        A float with an attribute `single` has that value in a translation to float32.
        """
        if isinstance(x, float):
            x = float(getattr(x, "single", x) if self.single else x)
        of, name = self.type_of(x), re.sub(r"\W+", "_", name).strip("_").upper()
        of = of._replace(kind=kind or of.kind)
        if not of.has_data:
            return Value(of, known=x, name=name)
        if of.is_number and not (name and np.isfinite(x)):
            return Value(of, lambda: self.literal(x, of.kind), known=x)
        first = np.ravel(x)[0] if of.shape and of.kind in NUMBERS else None
        if first is not None and np.array_equal(x, np.full(of.shape, first), equal_nan=True):
            return Value(of, lambda *_: self.literal(first, of.kind), known=x, name=name)
        return self._named(x, name or "CONSTANT", of)

    def table(self, v: Value) -> str:
        """The address of a known matrix, stored as the stretches of its rows that are not zero."""

        def define(name: str) -> str:
            firsts, stretches, values = [0], [], list[float]()
            for row in v.known:
                columns = np.flatnonzero(row)
                for part in filter(
                    len, np.split(columns, np.flatnonzero(np.diff(columns) > _GAP) + 1)
                ):
                    stretches.append(f"{{{len(values)}, {part[0]}, {part[-1] + 1 - part[0]}}}")
                    values += row[part[0] : part[-1] + 1].tolist()
                firsts.append(len(stretches))
            return (
                f"static const Table {name} = {{{v.shape[0]}, {v.shape[1]}, "
                f"(const int32_t[]){self._braces(firsts, 'int')}, "
                f"(const Stretch[]){{{', '.join(stretches or ['{0, 0, 0}'])}}}, "
                f"(const real[]){self._braces(values or [0.0], 'real')}}};"
            )

        return "&" + self._defined(("table", v.shape, v.known.tobytes()), v.name or "TABLE", define)

    def is_table(self, v: Value) -> bool:
        """Whether `v` is stored as a `table`."""
        large = len(v.shape) == 2 and v.type.size >= _SMALL
        return large and v.kind == "real" and isinstance(v.known, np.ndarray)

    def literal(self, x: Any, kind: str) -> str:
        if kind in ("bool", "int"):
            require(abs(int(x)) < 2**31, f"{x} is too large for an int")
            text = str(bool(x)).lower() if kind == "bool" else str(int(x))
        else:
            short = self.single and kind == "real"
            with np.errstate(over="ignore"):
                x = np.float32(x) if short else float(x)
            text = (
                "NAN"
                if math.isnan(x)
                else "INFINITY"
                if math.isinf(x)
                else str(abs(x)) + "f" * short
            )
            text = text if short or math.isfinite(x) else f"({kind}){text}"
            text = "-" * bool(x < 0) + text
        return compound(text, "!") if text[0] in "-(" else text

    def declarations(self) -> str:
        """The structs, each after those that it holds."""
        texts = []
        for struct in self.structs.values():
            each = zip(struct.record._fields, struct.fields, strict=True)
            lines = [f"    {declaration(c_name(name), of)};" for name, of in each if of.has_data]
            lines, ending = lines or ["    char nothing;"], f"}} {struct.name};\n"
            texts += [*comment(struct.record.__doc__ or "", ""), "typedef struct {", *lines, ending]
        return "\n".join(texts)

    def data(self) -> str:
        """The constants that the functions read."""
        lines = (re.findall(r"(.{1,95}|\S+)(?: |$)", text) for _, text in self._data.values())
        return "".join(
            " \\\n    ".join(x) + "\n" if x[0][0] == "#" else "\n    ".join(x) + "\n" for x in lines
        )

    def _named(self, x: Any, stem: str, of: Type) -> Value:
        def define(name: str) -> str:
            if of.is_number:
                return f"#define {name} ({self.literal(x, of.kind)})"
            return f"static const {declaration(name, of)} = {self._braces(x, of.kind)};"

        def cell(k: Index) -> str:
            content = x.tobytes() if isinstance(x, np.ndarray) else self._braces(x, of.kind)
            name = self._defined((of, stem * of.is_number, content), stem, define)
            return f"{name}[{k}]" if of.shape else name

        v = replace(in_memory(of, cell, lasting=True), known=x, name=stem)
        if self.is_table(v):
            return replace(v, cell=None, at=lambda i, j: f"table_entry({self.table(v)}, {i}, {j})")
        return replace(v, cell=None) if of.is_number else v

    def _defined(self, key: Any, stem: str, define: Callable[[str], str]) -> str:
        if key not in self._data:
            name = self.unique(stem)
            self._data[key] = name, define(name)
        return self._data[key][0]

    def _braces(self, x: Any, kind: Any) -> str:
        if isinstance(x, list | np.ndarray):
            items = x if isinstance(kind, Struct) else np.ravel(x)
            parts = [self._braces(item, kind) for item in items]
        elif isinstance(kind, Struct):
            parts = [
                self._braces(a, of.kind)
                for a, of in zip(x, kind.fields, strict=True)
                if of.has_data
            ]
        else:
            return "0" if x == 0 else self.literal(x, kind)
        return "{" + (", ".join(parts) or "0") + "}"


def c_name(name: str) -> str:
    return name + "_" * (name in RESERVED)


def declaration(name: str, of: Type) -> str:
    return f"{of.kind} {name}" + f"[{' * '.join(map(str, of.shape))}]" * bool(of.shape)


def comment(text: str, indent: str) -> list[str]:
    """A docstring or a comment as the lines of a C comment, which nothing in it can end."""
    first, _, rest = re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", r" \g<0>", text.strip()).partition("\n")
    lines = [f"/* {first}", *(f" * {line}".rstrip() for line in textwrap.dedent(rest).splitlines())]
    return [indent + line for line in [*lines[:-1], lines[-1] + " */"]] if first else []
