"""Statements, and whole functions."""

import ast
import builtins
import inspect
import io
import re
import textwrap
import tokenize
from dataclasses import replace
from functools import partial
from typing import Any

from ddmpc.controllers.translator.expressions import Expressions, Places
from ddmpc.controllers.translator.frame import Frame
from ddmpc.controllers.translator.program import Program, c_name, comment
from ddmpc.controllers.translator.values import (
    Refusal,
    Type,
    Value,
    as_tuple,
    pointed_to,
    require,
    variable,
)
from ddmpc.errors import UnsupportedError


class TranslationError(UnsupportedError):
    """Source that cannot be translated. The message has its file and line."""


class _Reassigned(Exception):
    """A name that was taken to be assigned once is assigned again."""


def translated(program: Program, function: Any, arguments: list[Value]) -> "Function":
    """The version of `function` for arguments of these types, and for these fixed objects."""
    key = (
        function,
        *(v.type if v.type.has_data else (v.type, id(v.known) * (not v.shape)) for v in arguments),
    )
    if key not in program.functions:
        require((function, "begun") not in program.functions, f"{function.__name__} calls itself")
        program.functions[function, "begun"] = None
        reassigned: set[str] = set()
        while key not in program.functions:
            try:
                program.functions[key] = Function(program, function, arguments, reassigned)
            except _Reassigned as error:
                reassigned.add(error.args[0])
        del program.functions[function, "begun"]
    return program.functions[key]


class Function(Expressions):
    """One C function.

    Nothing is changed in place, so a value may be shared or copied at will. A name that is assigned
    once stands for a constant, or points at lasting memory, where it can. One that is `reassigned`
    has memory of its own.

    Attributes:
        results: The type of each value that it returns. One number is returned as such, and all
            else through pointers, which the caller never lets overlap with the arguments.
        scratch: The bytes that it needs, with all that it calls.
    """

    def __init__(
        self, program: Program, function: Any, arguments: list[Value], reassigned: set[str]
    ) -> None:
        self._function, self._reassigned, self._arguments = function, reassigned, arguments
        lines, self._first_line = inspect.getsourcelines(function)
        source = textwrap.dedent("".join(lines))
        tokens = tokenize.generate_tokens(io.StringIO(source).readline)
        self._comments = {t.start[0]: t.string[1:] for t in tokens if t.type == tokenize.COMMENT}
        (tree,) = ast.parse(source).body
        require(
            isinstance(tree, ast.FunctionDef) and not tree.decorator_list,
            "this is no plain function",
        )
        assert isinstance(tree, ast.FunctionDef)
        names = list(inspect.signature(function).parameters)
        self._locals = {*names, *_names(tree, ast.Store)}
        self.frame, self.variables = Frame(program, set(self._locals)), {}
        self.results: dict[int, Type] = {}
        self.arity: int | None = None  # of the tuple that it returns; 0 if that is no tuple
        self._loops, self._parameters = 0, dict[str, str]()
        for name, v in zip(names, arguments, strict=True):
            self._take(name, v)
        if not self._block(tree.body[bool(ast.get_docstring(tree)) :]):
            raise self._error(tree, f"{function.__name__} can end without a return")
        self.name = program.unique(re.sub(r"\W+", "_", function.__qualname__).strip("_"))
        self.scratch = self.frame.named + self.frame.spare
        self.text = self._text()

    @property
    def returns_number(self) -> bool:
        return self.arity == 0 and self.results[0].is_number

    def outside(self, name: str) -> Any:
        require(name not in self._locals, f"{name} has no value here")
        known = vars(builtins) | self._function.__globals__
        require(name in known, f"{name} is not defined at the top of its module")
        return known[name]

    def bind(self, target: ast.expr, v: Value, scoped: bool = False) -> None:
        """Assign to a name or to a tuple of names. Those of a comprehension are `scoped`."""
        if isinstance(target, ast.Tuple):
            parts = self._unpacked(v)
            require(len(parts) == len(target.elts), f"there are {len(parts)} values to unpack")
            for each, part in zip(target.elts, parts, strict=True):
                self.bind(each, part, scoped)
            return
        require(isinstance(target, ast.Name), "only whole names can be assigned; use np.where")
        if (name := ast.unparse(target)) == "_" or self.variables.get(name) is v:
            return
        if scoped:
            if v.type.has_data:
                own = c_name(name) if c_name(name) not in self.frame.declared else ""
                own = own if name not in self.variables and name not in self._reassigned else ""
                own = self.frame.fresh(name + "_") if not own or name in self._parameters else own
                is_view = v.cell is not None and not v.type.is_number
                place = partial(self.frame.local, own, lasting=False)
                v = self.frame.alias(own, v, False) if is_view else self.frame.put(v, place)
            self.variables[name] = v
        elif not v.type.has_data:
            require(v.is_known, "a tuple must be unpacked where it is made")
            old = self.variables.setdefault(name, v)
            require(
                old.type == v.type and (v.shape or old.known is v.known), f"{name} changes its type"
            )
        elif name in self._reassigned or name in self.variables:
            self.frame.put(v, partial(self._place, name))
        elif v.is_known:
            self.variables[name] = v
        elif v.lasting and not v.type.is_number:
            self.variables[name] = self.frame.alias(self._own(name), v, not self._loops)
        else:
            self.frame.put(v, partial(self._place, name))

    def call(self, callee: Any, arguments: list[Value], places: Places) -> Value:
        frame = self.frame
        require(all(v.kind or v.is_known for v in arguments), "a tuple cannot be an argument")
        called = translated(frame.program, callee, arguments)
        texts = []
        for v in arguments:
            if v.type.has_data:
                texts.append(v.at() if v.type.is_number else frame.stored(v).address)
        frame.uses_workspace |= called.frame.uses_workspace
        if places and places[0] == self._returned:  # all that it gives is returned as it is
            places = [partial(self._returned, k=k) for k in range(called.arity or 1)]
        results = []
        for k in range(called.arity or 1):
            of = called.results.get(k, Type(None))
            place = places[k] if len(places) == (called.arity or 1) else frame.temporary
            results.append(place(of) if of.has_data else frame.empty(of))
            require(
                not of.has_data or results[-1].type == of,
                f"{of} cannot take the place of {results[-1].type}",
            )
        scratch = [frame.lent(called.scratch)] if called.scratch else []
        texts = ["workspace"] * called.frame.uses_workspace + scratch + texts
        if called.returns_number:
            frame.emit(f"{results[0].at()} = {called.name}({', '.join(texts)});")
        else:
            texts += [v.address for v in results if v.type.has_data]
            frame.emit(f"{called.name}({', '.join(texts)});")
        return as_tuple(results) if called.arity else results[0]

    def _take(self, name: str, v: Value) -> None:
        """Receive an argument."""
        if not v.type.has_data:
            self.variables[name] = replace(v, name=name.upper())
            return
        changes, is_number = name in self._reassigned, v.type.is_number
        own = self.frame.fresh(f"first_{name}") if changes and not is_number else c_name(name)
        self._parameters[own] = f"{v.kind} {own}" if is_number else f"const {v.kind} *{own}"
        given = variable(own, v.type, not changes) if is_number else pointed_to(own, v.type, True)
        if changes and not is_number:
            self.frame.put(given, partial(self._place, name))
        else:
            self.variables[name] = given

    def _own(self, name: str) -> str:
        """The C name of a variable, unless a comprehension has taken that."""
        return self.frame.fresh(name + "_") if c_name(name) in self.frame.declared else c_name(name)

    def _place(self, name: str, of: Type) -> Value:
        """The memory of a variable."""
        if name == "_":
            return self.frame.temporary(of)
        if name not in self.variables:
            lasting = name not in self._reassigned and not self._loops
            self.variables[name] = self.frame.local(self._own(name), of, lasting)
        elif name not in self._reassigned:
            raise _Reassigned(name)
        require(self.variables[name].cell, f"{name} changes its type")
        return self.variables[name]

    def _unpacked(self, v: Value) -> list[Value]:
        if v.parts is not None:
            return list(v.parts)
        if v.shape:
            return [v.row(i) for i in range(v.shape[0])]
        require(hasattr(v.kind, "record"), f"{v.type} cannot be unpacked")
        return [self._attribute(v, name) for name in v.kind.record._fields]

    def _block(self, statements: list[ast.stmt]) -> bool:
        """Translate these. Says whether they always leave by a return or a break."""
        for node in statements:
            head = getattr(node, "test", getattr(node, "iter", node))  # of an if or a for
            above = [line for line in self._comments if line <= (head.end_lineno or 0)]
            text = "\n".join(self._comments.pop(line) for line in above)
            self._uncommented = len(self.frame.lines)
            self.frame.lines += comment(text, self.frame.indent)
            try:
                with self.frame.statement():
                    if self._statement(node):
                        return True
            except TranslationError:
                raise
            except (
                Refusal,
                TypeError,
                ValueError,
                LookupError,
                AttributeError,
                ArithmeticError,
            ) as error:
                raise self._error(node, str(error)) from error
        return False

    def _statement(self, node: ast.stmt) -> bool:
        match node:
            case ast.Assign(targets=[target], value=value):
                self._assign(target, value)
            case ast.AugAssign(target=ast.Name(id=name) as target, op=op, value=value):
                require(self.value(target).type.is_number, f"this would change {name} in place")
                self.bind(target, self.value(ast.BinOp(target, op, value)))
            case ast.If():
                return self._if(node)
            case ast.For(orelse=[]):
                self._for(node)
            case ast.Return(value=ast.expr() as value):
                self._return(value)
                return True
            case ast.Break():
                self.frame.emit("break;")
                return True
            case ast.Assert():
                pass  # it is there for the type checker
            case _:
                raise Refusal(f"`{ast.unparse(node).splitlines()[0]}` is outside the subset")
        return False

    def _assign(self, target: ast.expr, node: ast.expr) -> None:
        targets = target.elts if isinstance(target, ast.Tuple) else [target]
        written = _names(target, ast.Store)
        overlaps = bool(written & _names(node, ast.Load) & self.variables.keys())
        direct = not overlaps and all(isinstance(each, ast.Name) for each in targets)
        v = self.value(node, [partial(self._place, ast.unparse(t)) for t in targets] * direct)
        fresh = isinstance(node, ast.Call) and v.parts is not None  # so it is in temporaries
        if overlaps and not v.type.is_number and not fresh:
            # All of it is read before any of it is written.
            parts = [self.frame.snapshot(part) for part in v.parts or [v]]
            v = parts[0] if v.parts is None else as_tuple(parts)
        self.bind(target, v)

    def _if(self, node: ast.If) -> bool:
        """A condition that is known leaves only its own branch. The other may be any Python."""
        test = self.condition(node.test)
        if test.is_known:
            if not test.known:  # nor does the comment on the condition stay
                del self.frame.lines[self._uncommented :]
            self._skip_comments([] if test.known else node.body)
            leaves = self._block(node.body if test.known else node.orelse)
            self._skip_comments([node])
            return leaves
        with self.frame.block(f"if ({test.at()})"):
            leaves = self._block(node.body)
        if not node.orelse:
            return False
        with self.frame.block("else"):
            return self._block(node.orelse) and leaves

    def _for(self, node: ast.For) -> None:
        length, item = self.iterated(node.iter)
        if length:
            self._loops += 1
            i = self.frame.fresh("turn")
            with self.frame.block(f"for (int {i} = 0; {i} < {length}; {i}++)"):
                self.bind(node.target, item(i))
                self._block(node.body)
            self._loops -= 1
        self._skip_comments([node])

    def _return(self, node: ast.expr) -> None:
        """A None in a tuple leaves that result unwritten. Python would raise if it were read."""
        places: Places = [self._returned]
        if isinstance(node, ast.Tuple):
            places = [partial(self._returned, k=k) for k in range(len(node.elts))]
        v = self.value(node, places)
        parts = [v] if v.parts is None else v.parts
        require(self.arity in (None, len(v.parts or ())), "the returns differ in their lengths")
        self.arity = len(v.parts or ())
        if v.type.is_number:
            first = self.results.setdefault(0, v.type)
            v = v if v.type == first else self.frame.put(v, lambda _: self.frame.temporary(first))
            self.frame.emit(f"return {v.at()};")
            return
        for k, part in enumerate(parts):
            require(
                part.kind is not None or (part.known is None and self.arity),
                "this cannot be returned",
            )
            if part.type.has_data:
                self.frame.put(part, partial(self._result, k))
            elif part.kind is not None:
                require(
                    self.results.setdefault(k, part.type)[1:] == part.type[1:], "the returns differ"
                )
        self.frame.emit("return;")

    def _returned(self, of: Type, k: int = 0) -> Value:
        """Where the k-th value of a return is worked out."""
        return self.frame.temporary(of) if of.is_number else self._result(k, of)

    def _result(self, k: int, of: Type) -> Value:
        return pointed_to(f"result{k or ''}", self.results.setdefault(k, of))

    def _skip_comments(self, statements: list[ast.stmt]) -> None:
        last = max((node.end_lineno or 0 for node in statements), default=0)
        self._comments = {line: text for line, text in self._comments.items() if line > last}

    def _error(self, node: ast.stmt, reason: str) -> TranslationError:
        line = self._first_line + node.lineno - 1
        return TranslationError(f"{inspect.getsourcefile(self._function)}:{line}: {reason}.")

    def _text(self) -> str:
        frame, parameters = self.frame, list(self._parameters.values())
        first = ["Workspace *workspace"] * frame.uses_workspace + ["char *scratch"] * bool(
            self.scratch
        )
        if not self.returns_number:
            each = sorted(self.results.items())
            parameters += [f"{of.kind} *result{k or ''}" for k, of in each if of.has_data]
        kind = self.results[0].kind if self.returns_number else "void"
        head = f"static {kind} {self.name}({', '.join(first + parameters) or 'void'})"
        spare = {"spare": f"char *const spare = scratch + {frame.named};"} if frame.spare else {}
        declared = spare | frame.declared
        body = "\n".join(frame.lines).removesuffix("\n    return;")
        code = re.sub(r"/\*.*?\*/|(\.|->)\w+|\b\w+ = ", " ", body, flags=re.S)
        read = set(re.findall(r"\w+", code)) | {"spare"}
        unread = [f"(void){name};" for name in [*self._parameters, *declared] if name not in read]
        wrap = partial(textwrap.wrap, width=100, subsequent_indent="    ", break_long_words=False)
        top = ["    " + line for line in [*declared.values(), *unread]]
        doc = comment(self._function.__doc__ or "", "")
        return "\n".join([*doc, *wrap(head), "{", *top, *[""] * bool(top), body, "}\n"])


def _names(tree: ast.AST, context: type) -> set[str]:
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    return {node.id for node in names if isinstance(node.ctx, context)}
