"""Leaving rows out, and taking a log at a slower rate."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc.cli import main
from ddmpc.errors import DDMPCWarning, SettingError
from ddmpc.logs import read_log

K = np.arange(200)
FRAME = pd.DataFrame({"time": K / 2, "u": K, "y": np.random.default_rng(0).normal(size=200)})


@pytest.mark.parametrize(
    ("exclude", "gone", "breaks"),
    [
        ([17, (30, 40)], [17, *range(30, 40)], (17, 29)),
        ((30, 40), range(30, 40), (30,)),
        ([30, 40], [30, 40], (30, 39)),
        ([range(5), (3, 8), (190, 999)], [*range(8), *range(190, 200)], ()),
        (np.array([4, 5]), [4, 5], (4,)),
        (-1, [199], ()),
    ],
)
def test_excluded_rows_break_the_log(exclude, gone, breaks):
    log = read_log(FRAME, "u", "y", exclude=exclude)
    assert_array_equal(log.u[:, 0], np.delete(K, gone))
    assert (log.breaks, log.sample_time) == (breaks, 0.5)


def test_rows_count_as_in_the_log_without_exclude():
    with pytest.warns(DDMPCWarning, match="gap"):
        whole, log = (
            read_log(FRAME.drop(range(50, 57)), "u", "y", every=2, exclude=rows)
            for rows in ([], [60])
        )
    assert_array_equal(log.y, np.delete(whole.y, 60, axis=0))
    assert log.breaks == (*whole.breaks, 60)


@pytest.mark.parametrize("exclude", [200, (9, 3), [(200, 300)], "17", [1.5], [True], (0, 200)])
def test_rows_that_cannot_be_excluded(exclude):
    with pytest.raises(SettingError, match=r"exclude.*200 rows"):
        read_log(FRAME, "u", "y", exclude=exclude)


@pytest.mark.parametrize("interpolated", [False, True])
@pytest.mark.parametrize(("every", "phase"), [(2, 1), (3, 0), (5, 3), (12, 11)])
def test_a_slower_rate_keeps_the_stored_rows(interpolated, every, phase):
    stored = K[phase::every]
    values = FRAME.y[stored].to_numpy()
    y = np.interp(K, stored, values) if interpolated else values[np.maximum(K - phase, 0) // every]
    log = read_log(FRAME.assign(y=y.round(3)), "u", "y", every=every)
    assert_array_equal(log.y[:, 0], values.round(3))
    assert_allclose(log.u[:, 0], [K[row : row + every].mean() for row in stored])
    assert log.sample_time == every / 2


def test_the_flags_of_check(write, capsys):
    path = write(FRAME.assign(u=FRAME.y.shift(-1, fill_value=0)).to_csv(index=False))
    flags = "--inputs u --outputs y --no-figure --json --every 2 --exclude 3 10:20"
    main(["check", str(path), *flags.split()])
    assert json.loads(capsys.readouterr().out)["samples"] == 89
