"""Whatever a file holds, it is read or refused with one of our errors."""

import io
import re

import numpy as np
import pytest
import scipy.io

from tests import fuzzing
from tests.logs.test_instruments import BY_TAG, SCOPES, labview, rows
from tests.logs.test_text_logs import SAME

TEXTS = [*SAME.values(), *SCOPES.values(), *BY_TAG.values(), labview("No"), labview("Multi")]
TEXTS += [
    "time,u,y\n" + rows(form + ",{u},{y}", range(count))
    for form in ("{t}", "{stamp}", "{stamp:%d/%m/%y %I:%M %p}", "{stamp:%d %b %X}", "45356.{k:03}")
    for count in (2, 4, 30)
]
TEXTS += ["# dt = 1 ms\nu,y\n" + rows("{u},{y}"), "101,102\n" + rows("{u},{y}")]
TOKENS = ["", "0", "-1", "1e308", "-1e308", "1e-320", "1e999", "9" * 30, "9" * 400, "nan", "inf"]
TOKENS += ["²", "٣", "1,234", "true", "Total", "0001-01-01", "99:99", "5 days", "e", "#", "%", "\\"]
TOKENS += [*'",;:. \t\n\r\0\x0b\x0c\x1c\x85\xa0\u2028', '""', "\n\n", "sep=^\n", "sep=]\n"]


def damaged(rng):
    parts = re.findall(r"[\d.]+|[^\W\d]+|\W", TEXTS[rng.integers(len(TEXTS))])
    for _ in range(rng.integers(1, 4)):
        start = int(len(parts) * rng.random() ** 2)
        token, length = TOKENS[rng.integers(len(TOKENS))], rng.choice([0, 1, 1, 1, 5, 5000])
        parts[start : start + length] = [token]
    return bytes([rng.choice([0, 0, 1, 1, 2, 3, 4, 5])]) + "".join(parts).encode()


@pytest.mark.parametrize("count", [200, pytest.param(5000, marks=pytest.mark.campaign)])
def test_damaged_text(tmp_path, count):
    rng = np.random.default_rng(count)
    read = [fuzzing.log(damaged(rng), tmp_path / "log") is not None for _ in range(count)]
    assert 0.1 < np.mean(read) < 0.9


@pytest.mark.parametrize("form", ["npz", "mat 4"])
def test_damaged_arrays(tmp_path, form):
    rng, stream = np.random.default_rng(0), io.BytesIO()
    arrays = {"t": np.arange(9.0), "u": np.ones(9), "y": np.ones(9)}
    np.savez(stream, **arrays) if form == "npz" else scipy.io.savemat(stream, arrays, format="4")
    read = []
    for _ in range(100):
        content = bytearray(stream.getvalue())
        content[rng.integers(len(content))] = rng.integers(256)
        read.append(fuzzing.log(b"\0" + content, tmp_path / "log.mat") is not None)
    assert any(read) and not all(read)


@pytest.mark.parametrize(
    "content",
    [
        b"\0\1\0\0\0\0\0\0\x040;-0.125\n51;17.;021.5\n2.0;8;22.25\n",
        b"\x011,1,x\n1,2,3\n4,5,6\n7,8,9\n",
        b"\0time,u,y\n0,1,2\n1e308,1,2\n-1e308,1,2\n3,1,2\n4,1,9\n",
        b"\0u,y\n1," + b"9" * 400 + b"\n1,9\n",
    ],
)
def test_what_fuzzing_found(tmp_path, content):
    data = fuzzing.log(content, tmp_path / "log.mat")
    assert data is None or data.y[-1, 0] == 9


def test_a_damaged_directory_of_an_archive(tmp_path):
    stream = io.BytesIO()
    np.savez(stream, u=np.ones(9), y=np.ones(9))
    for place in range(stream.getvalue().index(b"PK\1\2"), stream.tell()):
        content = bytearray(stream.getvalue())
        content[place] = 255
        data = fuzzing.log(b"\0" + content, tmp_path / "log.npz")
        assert data is None or data.y.tolist() == [[1]] * 9
