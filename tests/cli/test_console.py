import io
import sys

import pytest

from ddmpc.cli import main

COMPARE = [
    "compare",
    "g1",
    "--controllers",
    "known",
    "--datasets",
    "1",
    "-j",
    "1",
    "--csv",
    "a.csv",
]
REPRODUCE = ["reproduce", "--plants", "2", "--jobs", "1", "--output", "."]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [(COMPARE, r"known \u03c3"), (["compare", "ω水"], r"'\u03c9\u6c34'")],
)
def test_any_console_gets_readable_text(encoding, arguments, expected, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    main(arguments)
    assert expected in stream.buffer.getvalue().decode(encoding)
    assert stream.errors == "strict"


@pytest.mark.parametrize(
    ("arguments", "file"), [(COMPARE, "a.csv"), (REPRODUCE, "tables.csv"), (["demo"], "demo.png")]
)
@pytest.mark.campaign
def test_files_are_saved_before_anything_is_printed(arguments, file, tmp_path, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            raise OSError("No space left on device")

    monkeypatch.setattr(sys, "stdout", Full())
    assert main(arguments) == 2
    assert (tmp_path / file).stat().st_size > 100
