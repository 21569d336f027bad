"""The part of numpy and of Python's built-ins that can be translated.

Each entry of `LIBRARY` takes the calling `Frame` and the arguments, and gives the result.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from ddmpc.controllers.translator.frame import Frame
from ddmpc.controllers.translator.values import (
    NUMBERS,
    Index,
    Type,
    Value,
    choice,
    converted,
    infix,
    offset,
    prefix,
    require,
    widest,
)


def entrywise(
    rule: Callable[..., str], kind: str, *values: Value, cast: str | None = None
) -> Value:
    """A rule for each entry, with numpy's broadcasting. The operands are converted to `cast`."""
    require(all(v.kind in NUMBERS for v in values), "this needs numbers")
    require(not any(v.type.is_list for v in values), "a list must be made an array first")
    shape = np.broadcast_shapes(*(v.shape for v in values))

    def entry(v: Value, index: tuple[Index, ...]) -> str:
        own = zip(v.shape, index[len(index) - len(v.shape) :], strict=True)
        return converted(v.at(*(i if length > 1 else 0 for length, i in own)), v.kind, cast)

    return Value(Type(kind, shape), lambda *index: rule(*(entry(v, index) for v in values)))


def arithmetic(sign: str, frame: Frame, a: Value, b: Value) -> Value:
    require(widest(a, b) != "bool", "numpy and Python differ on arithmetic between two bools")
    kind = widest(a, b, least="real" if sign == "/" else "int")
    if sign == "/" and widest(a, b) == "int":
        a = entrywise(partial(prefix, "(real)"), "real", a)
    return entrywise(lambda x, y: infix(x, sign, y), kind, a, b, cast=kind)


def comparison(sign: str, frame: Frame, a: Value, b: Value) -> Value:
    return entrywise(lambda x, y: infix(x, sign, y), "bool", a, b, cast=widest(a, b))


def logic(sign: str, frame: Frame, *values: Value) -> Value:
    require(widest(*values) == "bool", "this needs bools")
    if sign == "!":
        require(values[0].shape, "Python's ~ is no negation of a single bool; use not")
        return entrywise(partial(prefix, "!"), "bool", *values)
    return entrywise(lambda x, y: infix(x, sign, y), "bool", *values)


def negative(frame: Frame, v: Value) -> Value:
    require(v.kind != "bool", "a bool has no sign")
    return entrywise(partial(prefix, "-"), v.kind, v)


def power(frame: Frame, v: Value, exponent: Value) -> Value:
    require(exponent.known == 2, "the only power is the square")
    return function("squared", "int", frame, v)


def function(name: str, least: str, frame: Frame, *values: Value) -> Value:
    """A function of support.c, in its version for the widest of the arguments."""
    kind = widest(*values, least=least)
    name += "" if kind == "real" else f"_{kind}"
    return entrywise(lambda *texts: f"{name}({', '.join(texts)})", kind, *values, cast=kind)


def test(name: str, frame: Frame, v: Value) -> Value:
    require(v.kind in NUMBERS[2:], f"{name} needs floats")
    return entrywise(lambda x: infix(f"{name}({x})", "!=", 0), "bool", v)


def truth(v: Value) -> Value:
    return v if v.kind == "bool" else entrywise(lambda x: infix(x, "!=", 0), "bool", v)


def where(frame: Frame, condition: Value, a: Value, b: Value) -> Value:
    kind = widest(a, b)
    return entrywise(choice, kind, truth(condition), a, b, cast=kind)


def as_float(frame: Frame, v: Value) -> Value:
    require(v.type.is_number, "float() needs a number")
    return entrywise(partial(prefix, "(real)"), "real", v)


def as_int(frame: Frame, v: Value) -> Value:
    require(v.type.is_number and v.kind in NUMBERS[:2], "int() needs a bool or an int")
    return entrywise(partial(prefix, "(int)"), "int", v)


def relabelled(is_list: bool, frame: Frame, v: Value) -> Value:
    """np.array and tolist, which change nothing in C."""
    require(v.shape and v.kind in NUMBERS, "this needs an array or a list of numbers")
    return replace(v, type=v.type._replace(is_list=is_list))


def reshape(frame: Frame, v: Value, *shape: Value) -> Value:
    require(all(each.is_known for each in shape), "a shape must be known when translating")
    new = np.empty(v.shape).reshape(*[each.known for each in shape] or [-1]).shape
    return frame.stored(v).view(Type(v.kind, new))


def transposed(v: Value) -> Value:
    require(not v.type.is_list, "a list has no transpose")
    return Value(Type(v.kind, v.shape[::-1]), lambda *index: v.at(*index[::-1]))


def diagonal(frame: Frame, v: Value) -> Value:
    require(len(v.shape) == 2, "only a matrix has a diagonal")
    return Value(Type(v.kind, (min(v.shape),)), lambda i: v.at(i, i))


def subscript(frame: Frame, v: Value, key: Value) -> Value:
    """Indexing by integers, slices and None, or by one array of integers. All must be known, so
    no access can be out of bounds."""
    require(key.is_known, "an index must be known when translating; loop with zip instead")
    require(v.shape and not (v.type.is_list and isinstance(key.known, tuple)), "too many indices")
    shape = np.empty(v.shape)[key.known].shape  # raises if that is out of bounds
    if key.shape:
        require(key.kind == "int" and not v.type.is_list, "an array can be indexed only by ints")
        rows = frame.program.constant(np.asarray(key.known) % v.shape[0], key.name)
        used = len(rows.shape)
        return Value(Type(v.kind, shape), lambda *i: v.at(rows.at(*i[:used]), *i[used:]))
    first, *rest = key.known if isinstance(key.known, tuple) else (key.known,)
    require(all(k is None or isinstance(k, int | slice) for k in [first, *rest]), "unknown index")
    if not rest and isinstance(first, int):
        return v.row(first % v.shape[0])
    of = Type(v.kind, shape, v.type.is_list)
    if not rest and v.cell and first is not None and first.step is None:
        return v.view(of, first.indices(v.shape[0])[0] * math.prod(v.shape[1:]))

    def at(*index: Index) -> str:
        new, old = list(index), list[Index]()
        for k in (first, *rest):
            if k is None:
                new.pop(0)
            elif isinstance(k, slice):
                start, _, stride = k.indices(v.shape[len(old)])
                old.append(offset(start, stride, new.pop(0)))
            else:
                old.append(k % v.shape[len(old)])
        return v.at(*old, *new)

    return Value(of, at)


def concatenate(frame: Frame, parts: Value) -> Value:
    """Along the first axis."""
    require(parts.parts, "concatenate needs a tuple that is written out")
    each = [relabelled(False, frame, part) for part in parts.parts or ()]
    shape = np.concatenate([np.empty(part.shape) for part in each]).shape
    result, start = frame.temporary(Type(widest(*each), shape)), 0
    for part in each:
        if part.type.size:
            frame.copy(result.view(Type(result.kind, part.shape), start), part)
        start += part.type.size
    return result


def reduction(name: str, frame: Frame, v: Value, axis: Value | None = None) -> Value:
    """sum, any, all, or a function of support.c, over all entries or along one axis."""
    require(v.shape and (axis is None or axis.is_known), "this needs an array and a known axis")
    v = relabelled(False, frame, v)
    v = truth(v) if name in ("any", "all") else v
    axes = range(len(v.shape))
    along = list(axes) if axis is None else [axes[axis.known]]
    kept = [k for k in axes if k not in along]
    kind = "bool" if name in ("any", "all") else widest(v, least="int")
    of = Type(kind, tuple(v.shape[k] for k in kept))
    if not of.size:
        return Value(of)
    total = frame.temporary(Type(kind))
    result = frame.temporary(of) if of.shape else total

    def entry(outer: list[Index], inner: list[Index]) -> str:
        return v.at(*(i for _, i in sorted(zip(kept + along, outer + inner, strict=True))))

    with frame.each(*result.shape) as outer:
        sign = {"sum": "+", "any": "||", "all": "&&"}.get(name)
        require(sign or v.type.size, "an empty array has no least or greatest entry")
        frame.emit(
            f"{total.at()} = {int(name == 'all') if sign else entry(outer, [0] * len(along))};"
        )
        if v.type.size:
            with frame.each(*(v.shape[k] for k in along)) as inner:
                text = entry(outer, inner)
                if sign is None:
                    text = function(
                        name, kind, frame, total, Value(Type(kind), partial(str, text))
                    ).at()
                frame.emit(f"{total.at()} = {infix(total.at(), sign, text) if sign else text};")
        if result.shape:
            frame.emit(f"{result.at(*outer)} = {total.at()};")
    return result


def extreme(name: str, frame: Frame, *values: Value) -> Value:
    """Python's min and max, which unlike numpy's keep the first of two if either is NaN."""
    require(
        all(len(v.shape) == (len(values) == 1) for v in values), "this needs numbers, or a list"
    )
    if len(values) == 1:
        return reduction(name, frame, *values)
    return reduce(partial(function, name, "int", frame), values)


def over_list(name: str, frame: Frame, v: Value) -> Value:
    require(len(v.shape) == 1, f"{name}() needs a list of numbers")
    return reduction(name, frame, v)


def least_of_spans(frame: Frame, v: Value, starts: Value) -> Value:
    """np.minimum.reduceat: the least rows from each start up to the next."""
    require(starts.is_known and len(v.shape) == 2, "this needs a matrix and known starts")
    require(v.type.size, "this matrix is empty")
    edges = np.append(starts.known, v.shape[0])
    require(edges[0] >= 0 and (np.diff(edges) > 0).all(), "the starts must rise within the matrix")
    edge = frame.program.constant(edges, starts.name + "_EDGES")
    result = frame.temporary(Type(v.kind, (len(edges) - 1, v.shape[1])))
    with frame.each(*result.shape) as (i, j):
        least, row = result.row(i).row(j), frame.fresh("row")
        frame.copy(least, v.row(edge.at(i)).row(j))
        frame.emit(
            f"for (int {row} = {edge.at(i)} + 1; {row} < {edge.at(offset(1, 1, i))}; {row}++) "
            f"{least.at()} = {function('minimum', 'int', frame, least, v.row(row).row(j)).at()};"
        )
    return result


def vecdot(frame: Frame, a: Value, b: Value) -> Value:
    require(a.shape and a.shape[-1:] == b.shape[-1:], "the last axes must be of one length")
    return reduction("sum", frame, arithmetic("*", frame, a, b), frame.program.constant(-1))


def dot(frame: Frame, a: Value, b: Value) -> Value:
    """The product of two vectors or matrices."""
    require({len(a.shape), len(b.shape)} <= {1, 2}, "dot needs vectors or matrices")
    require(a.shape[-1] == b.shape[0], f"{a.shape} and {b.shape} have no product")
    require(widest(a, b) != "bool", "numpy and Python differ on arithmetic between two bools")
    a, b, program = relabelled(False, frame, a), relabelled(False, frame, b), frame.program
    of = Type(widest(a, b), a.shape[:-1] + b.shape[1:])
    if not (a.type.size and b.type.size):
        return program.constant(np.zeros(of.shape)[()])
    if not of.shape:
        return vecdot(frame, a, b)
    for matrix, vector, name in ((a, b, "table_times"), (b, a, "times_table")):
        if program.is_table(matrix) and len(vector.shape) == 1 and of.kind == "real":
            vector, result = frame.stored(vector, "real"), frame.temporary(of)
            frame.emit(f"{name}({result.address}, {program.table(matrix)}, {vector.address});")
            return result
    a = frame.stored(a) if len(b.shape) == 2 else a
    result = frame.temporary(of)
    with frame.each(*a.shape[:-1]) as outer:
        row, to = (reduce(Value.row, outer, each) for each in (a, result))
        if len(b.shape) == 1:
            frame.copy(to, vecdot(frame, row, b))
        elif b.cell is None:  # as for a transpose, whose columns lie in a row
            frame.copy(to, vecdot(frame, transposed(b), row))
        else:
            frame.copy(to, program.constant(np.zeros(to.shape, int)))
            with frame.each(b.shape[0]) as (k,), frame.block(f"if ({row.at(k)} != 0)"):
                frame.copy(
                    to, arithmetic("+", frame, to, arithmetic("*", frame, row.row(k), b.row(k)))
                )
    return result


def scalar(rule: Callable[..., Value]) -> Callable[..., Value]:
    """The version of a rule in the module math."""

    def checked(frame: Frame, v: Value) -> Value:
        require(v.type.is_number, "this needs a number")
        return rule(frame, v)

    return checked


_SIGNS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_REDUCTIONS = {"sum": "sum", "any": "any", "all": "all", "min": "minimum", "max": "maximum"}
LIBRARY: dict[Any, Callable[..., Value]] = {
    **{getattr(operator, name): partial(arithmetic, sign) for name, sign in _SIGNS.items()},
    **{getattr(operator, name): partial(comparison, sign) for name, sign in _ORDERS.items()},
    **{getattr(np.ndarray, name): partial(reduction, of) for name, of in _REDUCTIONS.items()},
    **{each: partial(over_list, each.__name__) for each in (sum, any, all)},
    operator.and_: partial(logic, "&&"),
    operator.or_: partial(logic, "||"),
    operator.invert: partial(logic, "!"),
    operator.neg: negative,
    operator.pow: power,
    operator.getitem: subscript,
    abs: partial(function, "absolute", "int"),
    min: partial(extreme, "smaller"),
    max: partial(extreme, "larger"),
    float: as_float,
    int: as_int,
    bool: scalar(lambda frame, v: truth(v)),
    math.sqrt: scalar(partial(function, "square_root", "real")),
    math.exp: scalar(partial(function, "exponential", "real")),
    math.isnan: scalar(partial(test, "isnan")),
    np.abs: partial(function, "absolute", "int"),
    np.sqrt: partial(function, "square_root", "real"),
    np.minimum: partial(function, "minimum", "int"),
    np.maximum: partial(function, "maximum", "int"),
    np.minimum.reduceat: least_of_spans,
    np.isnan: partial(test, "isnan"),
    np.isfinite: partial(test, "isfinite"),
    np.where: where,
    np.count_nonzero: lambda frame, v: reduction("sum", frame, truth(relabelled(False, frame, v))),
    np.array: partial(relabelled, False),
    np.concatenate: concatenate,
    np.vecdot: vecdot,
    np.ndarray.dot: dot,
    np.ndarray.tolist: partial(relabelled, True),
    np.ndarray.reshape: reshape,
    np.ndarray.ravel: reshape,
    np.ndarray.diagonal: diagonal,
}
# These have no C. Their arguments must be known, and they are called when translating.
EVALUATED = np.zeros, np.ones, np.full, np.eye, np.arange, range, slice, isinstance
