"""Seeded random programs in the translator's subset, and a way to run them as C."""

import importlib.util
import subprocess

import numpy as np

from ddmpc.controllers.translator import SUPPORT, Translation

N = 9  # a square matrix of this size is large enough to be stored as a table
PRELUDE = f"""
from math import exp, isnan, sqrt
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

rng = np.random.default_rng(0)
K = SimpleNamespace(
    dense=rng.normal(size=({N}, {N})) / 3,
    sparse=np.triu(rng.normal(size=({N}, {N})), 2) * (rng.random(({N}, {N})) < 0.4),
    order=rng.integers(-{N}, {N}, {N}),
    starts=np.array([0, 1, 5]),
    none=np.zeros((0, {N})),
    mask=rng.random({N}) < 0.5,
    gains=rng.normal(size={N}).tolist(),
    on=True,
    off=None,
)
HALF = 0.5


class Pair(NamedTuple):
    vector: np.ndarray
    number: float
    count: int = 0


class Item(NamedTuple):
    value: float
    large: bool


def item(value, limit):
    if abs(value) > limit:
        return Item(0.0, True)
    return Item(value, False)


def swapped(first, second):
    first, second = second[::-1], first
    return first, second


def shifted(pair, by=1.0):
    if pair.number > by:
        return pair
    return pair._replace(vector=pair.vector[K.order] - by, count=pair.count + 1)
"""
# In a form, <v> stands for any vector, <m> a matrix, <s> a float, <n> an int, <c> a condition,
# <b> a vector of bools and <p> a Pair. The first forms of each kind end the recursion.
LEAVES = {
    "v": ["u", "v", "w", "p.vector", "np.array(K.gains)"],
    "m": ["a", "b", "K.dense", "K.sparse"],
    "s": ["x", "y", "p.number", "HALF", "-1.25", "(1 - HALF)"],
    "n": ["n", "p.count", "2"],
    "c": ["K.on", "K.off is None", "(x > y)"],
    "b": ["K.mask", "(u > v)"],
    "p": ["p", "q"],
}
FORMS = {
    "v": f"""(<v> + <v>) | (<v> - <s> * <v>) | (<v> / (1 + <v>**2)) | (-<v>) | <m>.dot(<v>)
        | <v>.dot(<m>) | <v>[::-1] | <v>[K.order] | np.concatenate((<v>[4:], <v>[:-5]))
        | np.where(<b>, <v>, <s>) | np.maximum(<v>, <v>) | np.minimum(<s>, <v>) | <m>[-2]
        | np.sqrt(np.abs(<v>)) | <m>.diagonal() | <m>[:, 3] | <m>.sum(axis=0) | <m>.max(axis=-1)
        | np.vecdot(<m>, <v>) | <p>.vector | (<v> if <c> else <v>) | (<b> * <v>)
        | <v>.reshape(3, -1).T.ravel() | np.minimum.reduceat(<m>, K.starts)[1]
        | np.concatenate((K.none.dot(<v>), <v>)) | (<v> + K.none.dot(<v>).dot(K.none))
        | np.array([e * <s> - g for e, g in zip(<v>.tolist(), K.gains, strict=True)])
        | np.array([each.value for each in [item(x, <s>) for x in <v>.tolist()]])
        | np.concatenate(([<s>, <s>], <v>[2:])) | shifted(<p>, by=<s>).vector
        | swapped(<v>, <v>)[0] | <m>.ravel()[5 : 5 + {N}]""",
    "m": """(<m> + <m>) | <m>.T | (<m>.dot(<m>) / 4) | (<v>[:, None] * <v>) | (<m> - <v>[None])
        | <m>[::-1, ::-1] | np.concatenate((<m>[2:], <m>[:2])) | <m>[K.order]""",
    "s": """(<s> + <s>) | (<s> - (<s> - <s>)) | (<s> / (2 + abs(<s>))) | min(<s>, <s>, <s>)
        | max(<s>, <s>) | sqrt(abs(<s>)) | exp(-abs(<s>)) | <v>.dot(<v>) | <v>.min() | <v>[-1]
        | <m>.sum() | (<s> if <c> else <s>) | (<n> / 4) | max(<v>.tolist()) | <m>[1, -1]
        | item(<s>, <s>).value | float(<c>) | (-<s>)""",
    "n": """(<n> + 1) | np.count_nonzero(<b>) | min(<n>, <n>) | (<n> - int(<c>)) | len(<v>[1:])
        | sum([item(e, 1.0).large for e in <v>.tolist()])""",
    "c": """(<s> < <s> + 0.123) | (<c> and <c>) | (<c> or <c>) | (not <c>) | <b>.any() | <b>.all()
        | (-1.1 < <s> <= 1.3) | (<n> == <n>) | isnan(<s>) | any(e > 1.1 for e in <v>.tolist())""",
    "b": "(<v> > <v> + 0.123) | (<b> & <b>) | (~<b>) | np.isfinite(<v>) | (<m> < 0.9).all(axis=1)",
    "p": "Pair(<v>, <s>) | shifted(<p>) | shifted(<p>, <s>) | <p>._replace(number=<s>, count=<n>)",
}
ASSIGNMENTS = """u = <v> | v = <v> | w = <v> | a = <m> | b = <m> | x = <s> | y = <s> | x += <s>
    | n = <n> | p = <p> | q = <p> | u, v = v, u | u, v = swapped(<v>, <v>) | x, y = y, <s>
    | w, x, n = <p> | p, u = q, p.vector | u, v = <m>[:2] | w = u | q = p"""


def options(text):
    return [form.strip() for form in text.split("|")]


def filled(form, rng, depth):
    head, bracket, rest = form.partition("<")
    if not bracket:
        return form
    if rest[1:2] != ">":
        return head + "<" + filled(rest, rng, depth)
    kind = rest[0]
    forms = options(FORMS[kind]) if rng.random() < depth / 3 else LEAVES[kind]
    return head + filled(rng.choice(forms), rng, depth - 1) + filled(rest[2:], rng, depth)


def statements(rng, count, indent, in_loop=False):
    lines = []
    for _ in range(count):
        kind, inner = rng.random() * (len(indent) < 12), indent + "    "
        if kind < 0.75:
            lines.append(indent + filled(rng.choice(options(ASSIGNMENTS)), rng, 3))
        elif kind < 0.88:
            lines += [indent + filled("if <c>:", rng, 3), *statements(rng, 2, inner, in_loop)]
            if in_loop and rng.random() < 0.5:
                lines.append(inner + "break")
            elif rng.random() < 0.5:
                lines += [indent + "else:", *statements(rng, 1, inner, in_loop)]
        else:
            loops = "for _ in range(2):", "for y in <v>[:2].tolist():", "for w in <m>[:2]:"
            lines += [indent + filled(rng.choice(loops), rng, 1), *statements(rng, 2, inner, True)]
    return lines


def random_function(seed):
    rng = np.random.default_rng(seed)
    lines = [f"def f{seed}(u, v, a, x):", "    w, b, y, n = u, a, 0.3, 1"]
    lines += ["    p = Pair(v, x)", "    q = p", *statements(rng, 6, "    ")]
    numbers = "np.array([x * e for e in K.gains]) + y + n + p.number + q.count"
    lines.append(f"    return np.concatenate((u, v, w, p.vector, q.vector, a[1], b[2], {numbers}))")
    return "\n".join(lines)


def imported(source, folder):
    (path := folder / "program.py").write_text(source, "utf-8")
    spec = importlib.util.spec_from_file_location("program", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def run_as_c(functions, arguments, command, folder, single=False):
    """What each function, which returns one vector, gives in C. Scratch has its exact size."""
    translation, calls = Translation(single), []
    given = [translation.constant(np.ravel(x) if np.ndim(x) else x, "given") for x in arguments]
    for function in functions:
        made = translation.add(function, *arguments)
        size = made.results[0].size
        texts = ["scratch"] * bool(made.scratch) + [v.address if v.shape else v.at() for v in given]
        calls.append(
            f"{{ char *scratch = malloc({made.scratch}); real result[{size}];"
            f"{made.name}({', '.join(texts)}, result); free(scratch);"
            f'EACH(i, {size}) printf("%.17g ", (double)result[i]); puts(""); }}'
        )
    parts = ["#include <stdio.h>\n#include <stdlib.h>"]
    parts += [f"typedef {'float' if single else 'double'} real;", SUPPORT]
    parts += [translation.declarations(), translation.data(), translation.code()]
    (folder / "program.c").write_text(
        "\n".join([*parts, "int main(void) {", *calls, "}\n"]), "utf-8"
    )
    built = subprocess.run(
        [*command, "program.c", "-lm"], cwd=folder, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr[:3000]
    done = subprocess.run(folder / "a.out", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
    return [np.array(line.split(), float) for line in done.stdout.splitlines()]
