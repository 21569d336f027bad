"""Expressions. One whose operands are all known is worked out in Python, when translating."""

import ast
import inspect
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ddmpc.controllers.translator import library
from ddmpc.controllers.translator.frame import Frame, Place
from ddmpc.controllers.translator.library import EVALUATED, LIBRARY
from ddmpc.controllers.translator.values import (
    Index,
    Refusal,
    Struct,
    Type,
    Value,
    as_tuple,
    infix,
    prefix,
    require,
)

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.Invert: operator.invert,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
Places = Sequence[Place]  # for a result, or for each part of a tuple; none for temporaries


class Expressions:
    """The expressions of one function. `Function` adds its statements."""

    frame: Frame
    variables: dict[str, Value]

    def outside(self, name: str) -> Any:
        """What a name that is no variable stands for."""
        raise NotImplementedError

    def bind(self, target: ast.expr, v: Value, scoped: bool = False) -> None:
        raise NotImplementedError

    def call(self, callee: Any, arguments: list[Value], places: Places) -> Value:
        """A call of another translated function."""
        raise NotImplementedError

    def value(self, node: ast.expr, places: Places = ()) -> Value:
        """What the node comes to. A call or a record is written straight into its `places`."""
        v = self._value(node, places)
        return v if v.type.size or v.is_known else self.frame.empty(v.type)

    def condition(self, node: ast.expr) -> Value:
        """The truth of the node."""
        if isinstance(node, ast.BoolOp):
            return self._joined(node.op, [partial(self.condition, part) for part in node.values])
        v = self.value(node)
        require(not v.shape, "an array or a list is not a condition; use any, all or len")
        return self.constant(bool(v.known)) if v.is_known else library.truth(v)

    def constant(self, x: Any, name: str = "") -> Value:
        if type(x) is tuple:
            return as_tuple([self.constant(part) for part in x])
        return self.frame.program.constant(x, name)

    def iterated(self, node: ast.expr) -> tuple[int, Callable[[Index], Value]]:
        """The length of a range, a list, an array or a zip of those, and its i-th item."""
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "zip":
            lengths, items = zip(*map(self.iterated, node.args), strict=True)
            require(len(set(lengths)) == 1, f"zip is given the lengths {lengths}")
            return lengths[0], lambda i: as_tuple([item(i) for item in items])
        v = self.value(node)
        if isinstance(v.known, range):
            require(v.known == range(len(v.known)), "a range must count from zero")
            return len(v.known), lambda i: Value(Type("int"), lambda: str(i))
        require(v.shape, "only a range, a list, an array or a zip can be looped over")
        return v.shape[0], self.frame.snapshot(v).row

    def _value(self, node: ast.expr, places: Places) -> Value:
        match node:
            case ast.Constant(value=x) if x is None or isinstance(x, int | float):
                return self.constant(x)
            case ast.Name(id=name):
                return self.variables.get(name) or self.constant(self.outside(name), name)
            case ast.Attribute(value=owner, attr=name):
                return self._attribute(self.value(owner), name)
            case ast.Tuple(elts=parts):
                fit = len(places) == len(parts)
                return as_tuple([self.value(x, places[k : k + fit]) for k, x in enumerate(parts)])
            case ast.List(elts=parts):
                return self._list([self.value(part) for part in parts])
            case ast.Slice(lower=lower, upper=upper, step=step):
                parts = [part or ast.Constant(None) for part in (lower, upper, step)]
                return self._apply(slice, [self.value(part) for part in parts])
            case ast.Subscript(value=owner, slice=key):
                v, index = self.value(owner), self.value(key)
                if v.parts is not None and isinstance(index.known, int):
                    return v.parts[index.known]
                return self._apply(operator.getitem, [v, index])
            case ast.UnaryOp(op=ast.Not(), operand=part):
                if (v := self.condition(part)).is_known:
                    return self.constant(not v.known)
                return Value(v.type, lambda: prefix("!", v.at()))
            case ast.UnaryOp(op=op, operand=part) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [self.value(part)])
            case ast.BinOp(left=a, op=op, right=b) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], [self.value(a), self.value(b)])
            case ast.Compare(
                left=a, ops=[ast.Is() | ast.IsNot() as op], comparators=[ast.Constant(None)]
            ):
                return self.constant((self.value(a).known is None) == isinstance(op, ast.Is))
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                pairs = pairwise(map(self.value, [node.left, *node.comparators]))
                each = zip(ops, pairs, strict=True)
                tests = [partial(self._apply, _OPERATORS[type(op)], list(ab)) for op, ab in each]
                return tests[0]() if len(tests) == 1 else self._joined(ast.And(), tests)
            case ast.BoolOp(op=op, values=parts):
                return self._joined(op, [partial(self.value, part) for part in parts])
            case ast.IfExp(test=test, body=a, orelse=b):
                return self._either(self.condition(test), *(partial(self.value, x) for x in (a, b)))
            case ast.ListComp(elt=item, generators=[ast.comprehension(ifs=[]) as loop]):
                return self._comprehension(item, loop)
            case ast.Call():
                return self._call(node, places)
        raise Refusal(f"`{ast.unparse(node)}` is outside the subset that can be translated")

    def _attribute(self, owner: Value, name: str) -> Value:
        if name == "shape" and owner.shape and not owner.type.is_list:
            return self.constant(owner.shape)
        if name == "T" and owner.shape:
            return library.transposed(owner)
        if owner.is_known:
            stem = "" if inspect.ismodule(owner.known) else owner.name
            return self.constant(getattr(owner.known, name), f"{stem}_{name}")
        return self.frame.member(owner, name)

    def _apply(self, function: Any, arguments: list[Value], **keywords: Value) -> Value:
        """A function of the library."""
        every = [*arguments, *keywords.values()]
        if all(v.is_known for v in every):
            x = function(*(v.known for v in arguments), **{k: v.known for k, v in keywords.items()})
            v = self.constant(x, "_".join(v.name for v in every) * (np.ndim(x) > 0))
            if v.type.is_number and v.kind == "real" and any(each.name for each in every):
                # C works it out too, so that the names stay.
                return replace(LIBRARY[function](self.frame, *arguments, **keywords), known=x)
            return v
        require(function in LIBRARY, f"the arguments of {function.__name__} must be known")
        require(keywords.keys() <= {"axis"}, "the only keyword of the library is axis")
        return LIBRARY[function](self.frame, *arguments, **keywords)

    def _call(self, node: ast.Call, places: Places) -> Value:
        frame, program, first = self.frame, self.frame.program, []
        if isinstance(node.func, ast.Attribute):
            owner, name = self.value(node.func.value), node.func.attr
            if isinstance(owner.kind, Struct) and name == "_replace":
                fields = {name: frame.member(owner, name) for name in owner.kind.record._fields}
                fields |= {str(k.arg): self.value(k.value) for k in node.keywords}
                return self._record(owner.kind.record, list(fields.values()), places)
            if owner.shape:
                require(not owner.type.is_list, f"a list cannot be changed, and has no {name}")
                callee, first = getattr(np.ndarray, name, None), [owner]
            elif inspect.ismethod(callee := self._attribute(owner, name).known):
                callee, first = callee.__func__, [owner]
        else:
            callee = self.value(node.func).known
        nodes = node.args
        require(callee is not None, f"an array has no method {ast.unparse(node.func)}")
        assert callee is not None
        if callee in (any, all, sum, min, max) and isinstance(nodes[0], ast.GeneratorExp):
            nodes = [ast.ListComp(nodes[0].elt, nodes[0].generators), *nodes[1:]]
        arguments = first + [self.value(each) for each in nodes]
        keywords = {str(k.arg): self.value(k.value) for k in node.keywords}
        if callee is len:
            (v,) = arguments
            return self.constant(len(v.known) if v.is_known else v.shape[0])
        if callee in program.primitives:
            return program.primitives[callee](frame, *arguments, **keywords)
        if callee in LIBRARY or callee in EVALUATED:
            return self._apply(callee, arguments, **keywords)
        is_record = hasattr(callee, "_fields")
        ours = inspect.isfunction(callee) and callee.__module__.split(".")[0] not in (
            "numpy",
            "scipy",
        )
        require(is_record or ours, f"{ast.unparse(node.func)} has no translation")
        bound = inspect.signature(callee).bind(*arguments, **keywords)
        bound.apply_defaults()
        arguments = [
            v if isinstance(v, Value) else self.constant(v) for v in bound.arguments.values()
        ]
        return (self._record if is_record else self.call)(callee, arguments, places)

    def _record(self, record: Any, fields: list[Value], places: Places) -> Value:
        require(all(v.kind or v.known is None for v in fields), "a field exists only in Python")
        struct = self.frame.program.struct(record, [v.type for v in fields])
        result = (places[0] if len(places) == 1 else self.frame.temporary)(Type(struct))
        require(result.type == Type(struct), f"the shapes in this {record.__name__} have changed")
        for name, v in zip(record._fields, fields, strict=True):
            if v.type.has_data:
                self.frame.copy(self.frame.member(result, name), v)
        return result

    def _list(self, items: list[Value]) -> Value:
        if all(v.is_known for v in items):
            return self.constant([v.known for v in items])
        require(all(v.type.is_number for v in items), "the items must be numbers")
        result = self.frame.temporary(Type(library.widest(*items), (len(items),), True))
        for i, v in enumerate(items):
            self.frame.copy(result.row(i), v)
        return result

    def _comprehension(self, item: ast.expr, loop: ast.comprehension) -> Value:
        (length, at), outer = self.iterated(loop.iter), self.variables
        if not length:
            return self.constant([])
        self.variables = dict(outer)
        with self.frame.each(length) as (i,):
            self.bind(loop.target, at(i), scoped=True)
            v = self.value(item)
            require(v.kind is not None and not v.shape, "the items must be numbers or records")
            result = self.frame.temporary(Type(v.kind, (length,), True))
            self.frame.copy(result.row(i), v)
        self.variables = outer
        return result

    def _joined(self, op: ast.boolop, parts: Sequence[Callable[[], Value]]) -> Value:
        """`and` or `or`. Each part is translated only if those before it leave the result open."""
        first, decisive = parts[0](), isinstance(op, ast.Or)
        require(first.type == Type("bool"), "outside a condition, and and or need bools")
        if len(parts) == 1 or (first.is_known and first.known == decisive):
            return first
        if first.is_known:
            return self._joined(op, parts[1:])
        with self._aside() as lines:
            rest = self._joined(op, parts[1:])
        if not lines:
            if rest.is_known:
                return rest if rest.known == decisive else first
            return Value(
                first.type, lambda: infix(first.at(), "||" if decisive else "&&", rest.at())
            )
        result = self.frame.put(first, self.frame.temporary)
        with self.frame.block(f"if ({'!' * decisive}{result.at()})"):
            self.frame.lines += lines
            self.frame.copy(result, rest)
        return result

    def _either(self, test: Value, *sides: Callable[[], Value]) -> Value:
        if test.is_known:
            return sides[not test.known]()
        found = []
        for side in sides:
            with self._aside() as lines:
                found.append((side(), lines))
        (a, _), (b, _) = found
        require(a.kind is not None and a.type[1:] == b.type[1:], "the two sides differ in type")
        of = a.type if isinstance(a.kind, Struct) else a.type._replace(kind=library.widest(a, b))
        if of.is_number and not any(lines for _, lines in found):
            return library.where(self.frame, test, a, b)
        result = self.frame.temporary(of)
        for opening, (v, lines) in zip((f"if ({test.at()})", "else"), found, strict=True):
            with self.frame.block(opening):
                self.frame.lines += lines
                self.frame.copy(result, v)
        return result

    @contextmanager
    def _aside(self) -> Iterator[list[str]]:
        """Collects the lines that are written within it, for a block that is yet to be opened."""
        frame, outer = self.frame, (self.frame.lines, self.frame.indent)
        frame.lines, frame.indent = [], frame.indent + "    "
        yield frame.lines
        frame.lines, frame.indent = outer
