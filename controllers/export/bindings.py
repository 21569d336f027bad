"""How the translator calls each of the step's primitives, in c/algebra.c and c/workspace.c."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ddmpc.controllers.qp import LeastDistance, Workspace
from ddmpc.controllers.step import primitives
from ddmpc.controllers.translator.frame import Frame
from ddmpc.controllers.translator.library import LIBRARY
from ddmpc.controllers.translator.values import Type, Value, as_tuple, require, variable


def _call(frame: Frame, name: str, *arguments: Value | str | int, gives: str = "") -> Value:
    """Write a call, with each array by its address. It may return a number of the kind `gives`."""

    def text(v: Value | str | int) -> str:
        if not isinstance(v, Value):
            return str(v)
        if not v.type.size:
            return "NULL"
        return frame.stored(v).address if v.shape else v.at()

    call = f"{name}({', '.join(map(text, arguments))});"
    result = frame.temporary(Type(gives)) if gives else Value(Type(None))
    frame.emit(f"{result.at()} = {call}" if gives else call)
    return result


def _array(frame: Frame, kind: str, *shape: int) -> Value:
    of = Type(kind, shape)
    return frame.temporary(of) if of.size else frame.empty(of)


def _precise(frame: Frame, v: Value) -> Value:
    require(v.is_known, "only a constant can be made precise")
    return frame.program.constant(v.known, v.name, frame.program.double)


def _solve_positive(frame: Frame, matrix: Value, right: Value) -> Value:
    require(len(right.shape) == 2 and matrix.shape == right.shape[:1] * 2, "the shapes do not fit")
    spent, result = (_array(frame, frame.program.double, *v.shape) for v in (matrix, right))
    frame.copy(spent, matrix)
    frame.copy(result, right)
    _call(frame, "solve_positive", *right.shape, spent, result)
    return result


def _largest_size(frame: Frame, v: Value) -> Value:
    return LIBRARY[np.ndarray.max](frame, LIBRARY[np.abs](frame, v))


def _plus_gram(frame: Frame, base: Value, rows: Value, weights: Value) -> Value:
    count, size = rows.shape
    require(base.shape == (size, size) and weights.shape == (count,), "the shapes do not fit")
    # A Hessian is the largest thing in a step. So it borrows the memory of the QP's rows, which
    # `_load` fills only afterwards, and the result of an inner call is added to in place.
    frame.uses_workspace = True
    frame.copy(total := variable("workspace->rows", base.type), base)
    if rows.is_known:
        _call(frame, "add_table_gram", total, frame.program.table(rows), weights)
    else:
        _call(frame, "add_gram", total, count, size, rows, weights)
    return total


def _block_products(frame: Frame, vectors: Value, blocks: Value) -> Value:
    require(blocks.is_known and vectors.type.size == blocks.shape[0], "the shapes do not fit")
    result = _array(frame, "real", vectors.shape[0], blocks.shape[1])
    _call(frame, "block_products", result, vectors.shape[1], vectors, frame.program.table(blocks))
    return result


def _least_distance(frame: Frame, solver: Value, room: Value, price: Value) -> Value:
    rows, weights, program = solver.known.rows, solver.known.weights, frame.program
    count, size = rows.shape
    require(room.shape == (count,), "the shapes do not fit")
    prices = np.r_[np.full(count - len(weights), np.inf), weights]
    parts = {"ROWS": rows.ravel(), "GRAM": (rows @ rows.T).ravel(), "WEIGHTS": prices}
    fixed = [
        program.constant(x, f"{solver.name}_{name}", program.double) for name, x in parts.items()
    ]
    x, multipliers = _array(frame, "real", size), _array(frame, "real", count)
    spare = _array(frame, program.double, count * (count + 4)), _array(frame, "int", count)
    outcome = _call(
        frame,
        "least_distance",
        count,
        size,
        *fixed,
        room,
        price,
        *spare,
        x,
        multipliers,
        gives="int",
    )
    return as_tuple([x, multipliers, outcome])


def _on_workspace(frame: Frame, name: str, *arguments: Value, gives: str) -> Value:
    frame.uses_workspace = True
    return _call(frame, name, "workspace", *arguments, gives=gives)


def _load(frame: Frame, qp: Value, hessian: Value, soft_rows: Value) -> Value:
    """The matrices are worked out straight into the workspace."""
    size, start = hessian.shape[0], 0
    with frame.each(size, size) as (i, j), frame.block(f"if ({j} >= {i})"):
        frame.emit(f"triangle_row(workspace->factor, {i})[{j}] = {hessian.at(i, j)};")
    for rows in (frame.program.constant(qp.known.hard_rows, "INPUT_ROWS"), soft_rows):
        frame.copy(variable("workspace->rows", rows.type).view(rows.type, start), rows)
        start += rows.type.size
    return _on_workspace(frame, "qp_load", gives="int")


def _solve(
    frame: Frame,
    qp: Value,
    gradient: Value,
    lower: Value,
    upper: Value,
    room: Value,
    price: Value,
    deadline: Value,
) -> Value:
    x, multipliers = _array(frame, "real", *gradient.shape), _array(frame, "real", *room.shape)
    solved = _on_workspace(
        frame, "qp_solve", gradient, lower, upper, room, price, x, multipliers, gives="bool"
    )
    return as_tuple([x, multipliers, solved])


PRIMITIVES: dict[Any, Callable[..., Value]] = {
    primitives.precise: _precise,
    primitives.solve_positive: _solve_positive,
    primitives.plus_gram: _plus_gram,
    primitives.block_products: _block_products,
    primitives.largest_size: _largest_size,
    primitives.power_of_two_above: lambda frame, x: _call(
        frame, "power_of_two_above", x, gives="real"
    ),
    LeastDistance.solve: _least_distance,
    Workspace.resume: lambda frame, _, stamp: _on_workspace(
        frame, "qp_resume", stamp, gives="bool"
    ),
    Workspace.expired: lambda frame, *_: _on_workspace(frame, "qp_expired", gives="bool"),
    Workspace.load: _load,
    Workspace.solve: _solve,
}
