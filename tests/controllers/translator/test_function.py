"""The translator: random programs give the same in Python and in C, and all else is refused."""

import numpy as np
import pytest

from ddmpc.controllers.translator import Translation, TranslationError
from ddmpc.controllers.translator.frame import Frame
from tests.controllers.translator.programs import PRELUDE, N, imported, random_function, run_as_c

STRICT = "-std=c99 -pedantic -Wshadow -Wvla -Wdouble-promotion -Werror"


def disagreements(seeds, command, folder, single=False):
    module = imported("\n\n".join([PRELUDE, *map(random_function, seeds)]), folder)
    rng, functions = np.random.default_rng(1), [getattr(module, f"f{seed}") for seed in seeds]
    arguments = *rng.normal(size=(2, N)), rng.normal(size=(N, N)) / 3, 0.7
    found = run_as_c(functions, arguments, [*command, *STRICT.split()], folder, single)
    expected = [function(*arguments) for function in functions]
    each, tolerance = zip(seeds, found, expected, strict=True), 1e-3 if single else 1e-9
    return [seed for seed, c, y in each if not np.abs(c - y).max() <= tolerance * np.abs(y).max()]


def test_random_programs_give_the_same_in_c(c_compiler, tmp_path):
    assert disagreements(range(12), c_compiler, tmp_path) == []


@pytest.mark.campaign
@pytest.mark.parametrize("single", [False, True])
def test_many_more_under_the_sanitisers(single, c_compiler, sanitisers, tmp_path):
    seeds = range(1000, 1060) if single else range(100, 300)
    assert disagreements(seeds, [*c_compiler, *sanitisers], tmp_path, single) == []


@pytest.mark.campaign
def test_they_notice_a_translator_that_overwrites_what_it_reads(c_compiler, tmp_path, monkeypatch):
    monkeypatch.setattr(Frame, "snapshot", lambda self, v: v)
    assert len(disagreements(range(30), c_compiler, tmp_path)) > 5


def test_nan_is_kept_or_dropped_as_in_python(c_compiler, tmp_path):
    source = """
def f(v):
    a, b = v.tolist()
    python = np.array([min(a, b) + 0 * e + max(b, b) for e in v[1:].tolist()])
    first = np.array([max(b, a) + e for e in v[1:].tolist()])
    return np.concatenate((python, first, np.maximum(v, v[::-1]), v.min() + v, np.minimum(v, 0)))
"""
    f, v = imported(PRELUDE + source, tmp_path).f, np.array([np.nan, 1.0])
    np.testing.assert_array_equal(run_as_c([f], [v], c_compiler, tmp_path)[0], f(v))


def test_names_and_comments_are_kept_and_cannot_end_a_comment(c_compiler, tmp_path):
    source = '''
def level(flow):
    """The level */ in m ??/"""
    double = HALF * flow  # a keyword of C /* is no matter
    if K.off is not None:
        # This is left out.
        print("any Python")
    return double
'''
    level = imported(PRELUDE + source, tmp_path).level
    assert run_as_c([level], [np.arange(2.0)], c_compiler, tmp_path)[0].tolist() == [0, 0.5]
    text = (tmp_path / "program.c").read_text()
    assert "HALF * flow[i]" in text and "a keyword of C" in text and "The level" in text
    assert "left out" not in text


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("v[0] = x", "only whole names"),
        ("v += 1", "in place"),
        ("while x > 0: x -= 1", "outside the subset"),
        ("x = v[np.count_nonzero(v)]", "index must be known"),
        ("x = v[9]", "out of bounds"),
        ("v = v[v > 0]", "index must be known"),
        ("v = v[1:]", "cannot take the place"),
        ("v = v + v[1:]", "broadcast"),
        ("v = np.array(v.tolist() + v.tolist())", "list must be made an array"),
        ("v = 1.0 * ((v > 0) + (v > 1))", "two bools"),
        ("x = x or 1.0", "need bools"),
        ("x = 1.0 if v else 2.0", "not a condition"),
        ("v = np.sort(v)", "no translation"),
        ("v = np.zeros(np.count_nonzero(v))", "must be known"),
        ("v = f(v, x)", "calls itself"),
        ("n = 1; n = x", "cannot take the place"),
        ("x = x**3", "only power"),
        ("v = np.array([e for e in v.tolist() if e])", "outside the subset"),
        ("x = sum([a * b for a, b in zip(v, v[1:])])", "lengths"),
        ("x = later; later = 1.0", "no value here"),
    ],
)
def test_what_cannot_be_translated_is_refused_by_file_and_line(line, reason, tmp_path):
    module = imported(f"import numpy as np\ndef f(v, x):\n    {line}\n    return v\n", tmp_path)
    with pytest.raises(TranslationError, match=rf"program\.py:3: .*{reason}"):
        Translation().add(module.f, np.arange(3.0), 1.0)
