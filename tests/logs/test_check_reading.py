"""How `ddmpc check` takes the words that name columns."""

import argparse

import pytest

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
