"""A doubtful sample time stays unset, status codes are heeded, and an index keeps its time."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from ddmpc import DDMPCWarning, read_log

U, Y = np.random.default_rng(0).normal(size=(2, 60))


def test_a_clock_of_doubtful_unit_shows_its_gaps_and_sets_no_sample_time():
    frame = pd.DataFrame({"time": 100 * np.arange(60), "u": U, "y": Y}).drop(30)
    with pytest.warns(DDMPCWarning, match="sample time is not set"):
        log = read_log(frame, "u", "y")
    assert log.sample_time is None and len(log.spans) == 2
    assert read_log(frame[:30], "u", "y", time_unit="ms").sample_time == 0.1


@pytest.mark.parametrize(("name", "step"), [("dT", 4), ("deltaT", 4), ("TS", 4), ("FS", 0.25)])
def test_a_scalar_that_may_be_another_quantity_needs_confirming(name, step, tmp_path):
    scipy.io.savemat(path := tmp_path / "log.mat", {"u": U, "y": Y, name: 4.0})
    with pytest.warns(DDMPCWarning, match=f"{name!r} has no unit"):
        assert read_log(path, "u", "y").sample_time is None
    assert read_log(path, "u", "y", time_unit="s").sample_time == step
    scipy.io.savemat(path, {"u": U, "y": Y, name: 4.0, "dt": 0.5})
    assert read_log(path, "u", "y").sample_time == 0.5


@pytest.mark.parametrize("column", ["y Quality", "y.StatusCode"])
@pytest.mark.parametrize(
    ("good", "bad"),
    [(0, 0x808C0000), (0x400, 0x40900000), (0, 0x808C0000 - 2**32), ("0x00000000", "0x808C0000")],
)
def test_opc_ua_status_codes_mark_values_as_missing(column, good, bad, tmp_path):
    frame = pd.DataFrame({"time": np.arange(60.0), "u": U, "y": Y, column: good})
    frame.loc[20:24, ["y", column]] = 99, bad
    frame.to_csv(tmp_path / "log.csv", index=False)
    with pytest.warns(DDMPCWarning, match="5 value.* marked as bad"):
        assert read_log(tmp_path / "log.csv", "u", "y").y.max() < 9


@pytest.mark.parametrize("levels", [["run", "time"], ["time", "run"]])
def test_an_index_of_runs_and_times_gives_the_sample_time_and_the_breaks(levels):
    frame = pd.DataFrame({"run": np.arange(60) // 20, "time": np.arange(60) % 20 / 2, "u": U})
    with pytest.warns(DDMPCWarning, match="3 experiments"):
        log = read_log(frame.assign(y=Y).set_index(levels).sort_index(), "u", "y")
    assert log.sample_time == 0.5 and np.array_equal(log.y[:, 0], Y)
