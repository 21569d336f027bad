"""How `ddmpc check` takes the words that name columns."""

import argparse
import json

import numpy as np
import pytest
from scipy.signal import lfilter

from ddmpc.cli import main
from ddmpc.cli.check import reading
from ddmpc.errors import DataError

BODY = "".join(f"{k},{k + 10}.5,{k + 20}.5\n" for k in range(9))


def read(path, inputs, outputs):
    parser = argparse.ArgumentParser()
    reading.configure(parser)
    return reading.read(parser.parse_args([str(path), "--inputs", inputs, "--outputs", outputs]))[0]


@pytest.mark.parametrize(
    ("header", "inputs", "outputs"),
    [
        ("time,2,1", "2", "1"),
        ("time,101,102", "101", "102"),
        ("time,2,y", "2", "y"),
        ("time,u,y", "1", "2"),
        ("time,2,y", "1", "2"),
        ("time,ai/2,ai/1", "1", "2"),
        ('time,"u, in %",y', "u, in %", "y"),
    ],
)
def test_numbers_are_names_if_the_header_has_them_all(write, header, inputs, outputs):
    log = read(write(f"{header}\n{BODY}"), inputs, outputs)
    assert (log.u[0, 0], log.y[0, 0]) == (10.5, 20.5)


def test_a_fault_in_a_column_so_named_does_not_turn_names_into_indices(write):
    with pytest.raises(DataError, match="column '2'"):
        read(write("time,2,1,0\n" + BODY.replace("\n", ",1\n").replace("15.5", "1.5.5")), "2", "0")


@pytest.mark.parametrize(
    ("flags", "measured"),
    [
        ("--inputs u d", []),
        ("--inputs u,d", []),
        ("--inputs u[0] u[1] --disturbances d", ["d[0]", "d[1]"]),
        ("--inputs u d --disturbances d[1]", ["d[1]"]),
    ],
)
def test_a_name_may_stand_for_a_matrix(tmp_path, capsys, flags, measured):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(400, 4))
    y = lfilter([0, 0.5], [1, -0.5], inputs @ rng.normal(size=(4, 2)), axis=0)
    y += 0.02 * rng.normal(size=y.shape)
    np.savez(tmp_path / "log.npz", u=inputs[:, :2], d=inputs[:, 2:], y=y)
    options = f"{flags} --outputs y --past 2 --horizon 4 --json --no-figure"
    assert main(["check", str(tmp_path / "log.npz"), *options.split()]) == 0
    report, names = json.loads(capsys.readouterr().out), {}
    assert [x["name"] for x in report["inputs"] if x["disturbance"]] == measured
    exec(report["program"].partition("u_bounds")[0], names)
    np.testing.assert_array_equal(np.hstack([names["data"].u, names["data"].y]), np.c_[inputs, y])
