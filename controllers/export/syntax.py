"""Numbers, arrays and names as C text."""

import textwrap
from collections.abc import Iterable, Iterator

import numpy as np

from ddmpc.controllers.export.precision import Precision

Definitions = dict[str, int | float | np.ndarray]

_PLAIN = frozenset(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789 _-+.,:()[]")


def string(text: str) -> str:
    """A literal of the UTF-8 bytes. It has no quote, line break, trigraph or end of a comment."""
    data = text.encode("utf-8", "replace")
    return '"' + "".join(chr(byte) if byte in _PLAIN else f"\\{byte:03o}" for byte in data) + '"'


def definitions(tables: Definitions, precision: Precision) -> Iterator[str]:
    """One definition for each entry. Scalars are macros, so that they can size arrays."""
    for name, value in tables.items():
        if not isinstance(value, np.ndarray):
            text = _reals(np.array([value]), precision)[0] if isinstance(value, float) else +value
            yield f"#define {name} {text}"
        elif value.dtype.kind == "f":
            yield _array("ddmpc_real", name, _reals(value, precision))
        else:
            kind = "unsigned char" if value.dtype == bool else "int"
            yield _array(kind, name, map(str, value.astype(int).ravel()))


def _reals(values: np.ndarray, precision: Precision) -> list[str]:
    """The shortest literals that read back as these values."""
    special = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN", "0.0": "0", "-0.0": "0"}
    texts = map(str, precision.cast(values).ravel())
    return [special.get(text) or text + "f" * precision.single for text in texts]


def _array(kind: str, name: str, entries: Iterable[str]) -> str:
    body = textwrap.fill(", ".join(entries) or "0", 96, break_on_hyphens=False)
    if len(kind + name + body) < 78:
        return f"static const {kind} {name}[] = {{{body}}};"
    return f"static const {kind} {name}[] = {{\n{textwrap.indent(body, '    ')}\n}};"
