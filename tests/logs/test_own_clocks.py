"""Wide tables in which a channel has a time column, or a quality column, of its own."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from ddmpc import DDMPCWarning, read_log

START = pd.Timestamp("2024-03-12 23:50")


def trend(u_times, y_times, stamped):
    """Each value is its own time in seconds. The shorter pair of columns ends in empty cells."""
    columns = []
    for name, times in (("u", u_times), ("y", y_times)):
        clock = START + pd.to_timedelta(times, "s") if stamped else times
        columns += [pd.Series(clock, name=f"{name} Time" if stamped else "Time (s)")]
        columns += [pd.Series(times, name=name)]
    return pd.concat(columns, axis=1)


@pytest.mark.parametrize("source", ["text", "frame", "times to the right"])
@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize(
    ("y_times", "step"),
    [(np.arange(900, 2900, 10), 10), (np.arange(0, 3000, 30), 30)],
    ids=["from the next day on", "slower"],
)
def test_each_channel_is_placed_by_its_own_time(write, y_times, step, stamped, source):
    frame = trend(np.arange(0, 3000, 10), y_times, stamped)
    frame = frame.iloc[:, ::-1] if source == "times to the right" else frame
    log = write(frame.to_csv(index=False, sep=";")) if source == "text" else frame
    with pytest.warns(DDMPCWarning, match="the time column beside it"):
        data = read_log(log, "u", "y")
    assert data.sample_time == step and not data.breaks
    assert_array_equal(np.c_[data.u, data.y], np.c_[y_times, y_times])


def test_other_columns_of_times_move_nothing():
    times = np.arange(0, 600, 10)
    assert read_log(trend(times, times, True), "u", "y").sample_time == 10
    for name, other in {"run time": times + 500, "serviced": START}.items():
        frame = pd.DataFrame({"time": times, "u": times, name: other, "y": times})
        data = read_log(frame, "u", "y", time_unit="s")
        assert_array_equal(data.u, data.y)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("y Quality", "Good", "Bad"), ("y.quality", 192, 0)]
)
def test_a_value_that_its_quality_column_calls_bad_is_missing(name, good, bad):
    k = np.arange(20)
    frame = pd.DataFrame({"u": k, "y (K)": k, name: np.where(k == 9, bad, good)})
    with pytest.warns(DDMPCWarning, match="marked as bad"):
        assert np.flatnonzero(read_log(frame, "u", "y").missing).tolist() == [9]
    assert len(read_log(frame.rename(columns={name: "air quality"}), "u", "y")) == 20


@pytest.mark.parametrize("timing", [{"Ts": 0.5}, {"t": np.arange(20) / 2}])
def test_a_struct_may_give_the_unit_of_its_time(tmp_path, timing):
    signals = {"u": np.arange(20.0) % 3, "y": np.arange(20.0) % 5}
    scipy.io.savemat(tmp_path / "a.mat", {"run": signals | timing | {"TimeUnit": "minutes"}})
    assert read_log(tmp_path / "a.mat", "u", "y").sample_time == 30
