"""The exported folder, as a C programmer meets it."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import ddmpc
from ddmpc.errors import SettingError

NAMES = ['*/ #error "x" /*', "a\\", "line\nbreak ??/ °C %s", "d"]
WARNINGS = "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wdouble-promotion -Wvla -Werror -O2"


def run(*command, cwd, given=None):
    return subprocess.run(command, cwd=cwd, input=given, capture_output=True, encoding="utf-8")


def output(*command, cwd, given=None):
    done = run(*command, cwd=cwd, given=given)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def controller(make, tank):
    data = tank.collect(0)
    named = ddmpc.Trajectory(data.u, data.y, input_names=NAMES[:2], output_names=NAMES[2:])
    return make(
        ddmpc.MinMSEPredictor(named, 8, 8), du_bounds=(-1, 1), y_bounds=([-1, None], [0.3, 0.3])
    )


@pytest.fixture(scope="module")
def folder(controller, sanitisers, tmp_path_factory):
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    path = controller.export_c(tmp_path_factory.mktemp("export") / "new folder")
    output("make", "-j2", "all", "build/replay", f"CFLAGS={' '.join(sanitisers)}", cwd=path)
    return path


def test_the_replay_test_passes(folder):
    assert "PASSED: 200 steps" in output("make", "test", cwd=folder)


@pytest.mark.campaign
def test_the_replay_test_notices_another_controller(folder, sanitisers, tmp_path):
    other = shutil.copytree(folder, tmp_path / "other")
    text = (other / "ddmpc_data.h").read_text()
    (other / "ddmpc_data.h").write_text(text.replace("#define GATE (8.0)", "#define GATE (1e9)"))
    done = run("make", "test", f"CFLAGS={' '.join(sanitisers)}", cwd=other)
    assert done.returncode and "FAILED" in done.stdout


def test_the_example_gives_pythons_inputs_under_their_own_names(folder, controller):
    printed = output(folder / "build" / "example", cwd=folder, given="0.1 0 .2 .2\nnan 0 .2 .2\n")
    pattern = rf"{re.escape(NAMES[0])}=(\S+) {re.escape(NAMES[1])}=(\S+) status=0"
    expected = [controller.act(y, 0.2) for y in ([0.1, 0], [np.nan, 0])]
    np.testing.assert_allclose(np.array(re.findall(pattern, printed), float), expected, atol=1e-7)


def test_the_c_interface(folder, compiler, sanitisers):
    source, wrapped = Path(__file__).with_name("interface.c"), "-Wl,--wrap=malloc,--wrap=calloc"
    if run(*compiler, wrapped, "-xc", "-", cwd=folder, given="int main(void) {}").returncode:
        pytest.skip("the linker has no --wrap, with which allocations are counted")
    output(*compiler, *sanitisers, "-I.", source, "build/libddmpc.a", wrapped, "-lm", cwd=folder)
    assert output("./a.out", cwd=folder) == f"{NAMES[2]}|{NAMES[3]}"


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.campaign
def test_it_is_c99_without_a_warning_even_with_no_limits(make, compiler, dtype, tmp_path):
    limits = {"u_bounds": None, "y_bounds": None} if dtype == "float64" else {"du_bounds": (-1, 1)}
    make(**limits).export_c(tmp_path, dtype=dtype)
    precision = (tmp_path / "config.mk").read_text().split()[2:]
    options = *WARNINGS.split(), *precision, "-isystem", "daqp/include"
    output(*compiler, *options, "-c", "ddmpc.c", "example.c", "replay.c", cwd=tmp_path)


def test_an_export_carries_our_licence_and_daqps(make, daqp_files, tmp_path):
    make().export_c(tmp_path, name="tank")
    ours = Path(__file__).parents[2] / "LICENSE"
    assert (tmp_path / "ddmpc-LICENSE").read_text() == ours.read_text()
    assert (tmp_path / "daqp" / "LICENSE").read_bytes() == daqp_files["daqp/LICENSE"]


def first_input(folder, prefix="ddmpc"):
    """A C function, named as the folder, that gives its controller's first input."""
    return f"""#include "{folder}/ddmpc.h"
double {folder}(void) {{
    {prefix}_real y[{prefix.upper()}_OUTPUTS] = {{0}}, reference[] = {{0.2f, 0.2f}}, u[2];
    {prefix} *c = {prefix}_init();
    return c && {prefix}_step(c, y, reference, 1, 0, 0, u) == {prefix.upper()}_OK ? u[0] : -9;
}}
"""


MAIN = """#include <stdio.h>
double a(void), b(void);
int main(void) { printf("%.9g %.9g", a(), b()); }
"""


def built(controller, folder, **options):
    if not shutil.which("make"):
        pytest.skip("make is not installed")
    output("make", "CFLAGS=-O0 -fPIC", "all", cwd=controller.export_c(folder, **options))
    return folder / "build" / "libddmpc.a"


@pytest.mark.campaign
def test_named_exports_run_side_by_side_in_either_precision(make, compiler, tmp_path):
    a, b = make(u_bounds=(-0.5, 0.5)), make(u_bounds=(-0.3, 0.3))
    libraries = [
        built(a, tmp_path / "a", name="a"),
        built(b, tmp_path / "b", name="b_2", dtype="float32"),
    ]
    (tmp_path / "main.c").write_text(
        first_input("a", "ddmpc_a") + first_input("b", "ddmpc_b_2") + MAIN
    )
    output(*compiler, "-Wall", "-Werror", "main.c", *libraries, "-lm", cwd=tmp_path)
    expected = [each.act([0, 0], 0.2)[0] for each in (a, b)]
    assert abs(expected[0] - expected[1]) > 0.05
    printed = np.array(output("./a.out", cwd=tmp_path).split(), float)
    np.testing.assert_allclose(printed, expected, atol=5e-3)
    symbols = output("nm", "-g", "--defined-only", "-P", libraries[0], cwd=tmp_path)
    names = re.findall(r"(?m)^_?(\w+) [A-Z]", symbols)
    assert len(names) > 50 and all(name.startswith("ddmpc_a_") for name in names)
    assert "PASSED" in output("make", "CFLAGS=-O0", "test", cwd=tmp_path / "b")


@pytest.mark.campaign
def test_exports_that_would_clash_never_run_as_one(make, compiler, tmp_path):
    libraries = [built(make(), tmp_path / "a")]
    shutil.copytree(tmp_path / "a", tmp_path / "b")  # so that DAQP is compiled once
    libraries.append(built(make(u_bounds=(-0.3, 0.3)), tmp_path / "b"))
    for name, text in {"a": first_input("a"), "b": first_input("b"), "main": MAIN}.items():
        (tmp_path / f"{name}.c").write_text(text)
    linked = run(*compiler, "main.c", "a.c", "b.c", *libraries, "-lm", cwd=tmp_path)
    assert linked.returncode and re.search("multiple definition|duplicate symbol", linked.stderr)
    both = first_input("a") + first_input("b")
    compiled = run(*compiler, "-c", "-xc", "-", cwd=tmp_path, given=both)
    assert compiled.returncode and "name=" in compiled.stderr
    for name, library in zip("ab", libraries, strict=True):
        objects = library.with_name("ddmpc.o"), library
        output(*compiler, "-shared", *objects, "-lm", "-o", f"{name}.so", cwd=tmp_path)
    output(*compiler, "main.c", "a.c", "b.c", "./a.so", "./b.so", cwd=tmp_path)
    first, second = map(float, output("./a.out", cwd=tmp_path).split())
    assert (first, second) == (pytest.approx(make().act([0, 0], 0.2)[0]), -9)


@pytest.mark.parametrize("name", ["", "2nd", "my tank", "Tank", 3])
def test_a_name_that_c_cannot_take(make, daqp_files, tmp_path, name):
    with pytest.raises(SettingError, match="name becomes part of C names"):
        make().export_c(tmp_path, name=name)
    assert not list(tmp_path.iterdir())


def test_only_an_earlier_export_is_overwritten(make, daqp_files, tmp_path):
    (tmp_path / "Makefile").write_text("mine")
    with pytest.raises(SettingError, match="Makefile would be overwritten"):
        make().export_c(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    with pytest.raises(SettingError, match="Cannot export to"):
        make().export_c(tmp_path / "Makefile")
    make().export_c(tmp_path / "c")
    with pytest.warns(ddmpc.DDMPCWarning, match="time_limit is left out"):
        make(time_limit=1).export_c(tmp_path / "c", dtype="float32")
    assert "typedef float" in (tmp_path / "c" / "ddmpc_config.h").read_text()
