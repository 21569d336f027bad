"""What the translator knows of an expression: its type, and the C text of each of its entries."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

NUMBERS = "bool", "int", "real", "double"  # from the narrowest to the widest
UNKNOWN: Any = object()
Index = int | str

# C's operators, from the loosest to the tightest. "!" stands for all that come before an operand.
_LEVELS = "?", "||", "&&", "== != < <= > >=", "+ -", "* /", "!"
_LEVEL = {sign: level for level, signs in enumerate(_LEVELS) for sign in signs.split()}


class Refusal(Exception):
    """The source is outside the subset. The statement that holds it adds its file and line."""


def require(condition: Any, reason: str) -> None:
    if not condition:
        raise Refusal(reason)


class Compound(str):
    """C text with an operator at its top, which may need brackets as an operand."""

    level: int


def compound(text: str, sign: str) -> Compound:
    result = Compound(text)
    result.level = _LEVEL[sign]
    return result


def operand(text: Index, of: str) -> str:
    """`text`, in brackets unless it binds more tightly than the operator `of`."""
    return f"({text})" if getattr(text, "level", len(_LEVELS)) <= _LEVEL[of] else str(text)


def infix(a: Index, sign: str, b: Index) -> Compound:
    chained = sign in "+-*/&&||" and getattr(a, "level", None) == _LEVEL[sign]
    of = "&&" if sign == "||" else sign  # compilers warn of a || b && c
    return compound(f"{a if chained else operand(a, of)} {sign} {operand(b, of)}", sign)


def prefix(sign: str, text: Index) -> Compound:
    """A sign, a negation or a cast. A negation is bracketed in a comparison, as compilers ask."""
    return compound(sign + operand(text, "!"), "==" if sign == "!" else "!")


def choice(condition: str, a: str, b: str) -> Compound:
    return compound(f"{operand(condition, '?')} ? {operand(a, '?')} : {operand(b, '?')}", "?")


def offset(start: Index, stride: int, index: Index) -> Index:
    """start + stride·index, worked out as far as it is known."""
    if isinstance(index, int):
        step: Index = stride * index
    else:
        step = index if stride == 1 else infix(stride, "*", index)
    if isinstance(start, int) and isinstance(step, int):
        return start + step
    return step if start == 0 else start if step == 0 else infix(start, "+", step)


class Type(NamedTuple):
    """A number or a record, or an array or a list of those.

    Attributes:
        kind: One of `NUMBERS`, or a `Struct`; None for what C never sees.
        is_list: A list is stored like an array, but Python's arithmetic means something else on it.
    """

    kind: Any
    shape: tuple[int, ...] = ()
    is_list: bool = False

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def is_number(self) -> bool:
        return self.kind in NUMBERS and not self.shape

    @property
    def has_data(self) -> bool:
        return self.kind is not None and self.size > 0

    def __str__(self) -> str:
        shape = f" {'list' if self.is_list else 'array'} {self.shape}" if self.shape else ""
        return f"{self.kind}{shape}"


class Struct(NamedTuple):
    """A NamedTuple class with the types of its fields. Other shapes make another struct."""

    name: str
    record: Any
    fields: tuple[Type, ...]

    def __str__(self) -> str:
        return self.name


def _absent(*_: Index) -> str:
    raise Refusal("this exists only in Python, and cannot be stored or computed with")


@dataclass(frozen=True)
class Value:
    """An expression. Arithmetic on arrays is put off until the result is stored, so it needs one
    loop and no memory in between.

    Attributes:
        at: The C of the entry at an index.
        cell: If the entries lie in memory, row by row: the C of the k-th of them.
        lasting: Whether that memory stays as it is until the function returns.
        known, name: The Python object, if it is fixed when translating, and its name in C.
        parts: Those of a tuple.
    """

    type: Type
    at: Callable[..., str] = _absent
    cell: Callable[[Index], str] | None = None
    lasting: bool = False
    known: Any = UNKNOWN
    name: str = ""
    parts: tuple["Value", ...] | None = None

    @property
    def kind(self) -> Any:
        return self.type.kind

    @property
    def shape(self) -> tuple[int, ...]:
        return self.type.shape

    @property
    def is_known(self) -> bool:
        return self.known is not UNKNOWN

    @property
    def address(self) -> str:
        assert self.cell is not None
        first = self.cell(0)
        if first.startswith("*"):
            return first[1:]
        return first.removesuffix("[0]") if first.endswith("[0]") else "&" + first

    def view(self, new: Type, start: Index = 0) -> "Value":
        """The stored entries from the `start`-th on, as another type."""
        cell = self.cell
        assert cell is not None
        return in_memory(new, lambda k: cell(offset(start, 1, k)), self.lasting)

    def row(self, i: Index) -> "Value":
        """The i-th item along the first axis."""
        item = Type(self.kind, self.shape[1:], self.type.is_list and len(self.shape) > 1)
        if self.cell is not None:
            return self.view(item, offset(0, item.size, i))
        return Value(item, lambda *rest: self.at(i, *rest))


def in_memory(of: Type, cell: Callable[[Index], str], lasting: bool = False) -> Value:
    def at(*index: Index) -> str:
        flat: Index = 0
        for axis, i in enumerate(index):
            flat = offset(flat, prod(of.shape[axis + 1 :]), i)
        return cell(flat)

    return Value(of, at, cell, lasting)


def variable(name: str, of: Type, lasting: bool = False) -> Value:
    """What C calls `name`: an array, or else one number or record."""
    return in_memory(of, (lambda k: f"{name}[{k}]") if of.shape else lambda _: name, lasting)


def pointed_to(name: str, of: Type, lasting: bool = False) -> Value:
    return variable(name if of.shape else "*" + name, of, lasting)


def as_tuple(parts: list[Value]) -> Value:
    known = tuple(part.known for part in parts) if all(p.is_known for p in parts) else UNKNOWN
    return Value(Type(None), known=known, parts=tuple(parts))


def widest(*values: Value, least: str = "bool") -> str:
    require(all(v.kind in NUMBERS for v in values), "this needs numbers")
    return max([least, *(v.kind for v in values)], key=NUMBERS.index)


def converted(text: str, kind: Any, to: Any) -> str:
    """C text of one kind as another. Compilers warn of a silent change of precision."""
    return prefix(f"({to})", text) if kind != to and {kind, to} == {"real", "double"} else text
