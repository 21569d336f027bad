"""Outputs that are read or stored more seldom than the log has rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ddmpc import DataError, DDMPCWarning, read_log

K = np.arange(600)
U = (K // 50 % 3).astype(float)


def by_tag(times, **tags):
    """One row per tag and time; each tag is (its values, the rows at which they are stored)."""
    parts = (
        pd.DataFrame({"time (s)": times[rows], "tag": name, "value": values[rows]})
        for name, (values, rows) in tags.items()
    )
    return pd.concat(parts)


def changes(values):
    return np.diff(values, prepend=np.inf) != 0


def test_a_blank_analyser_costs_no_row_and_no_warning():
    frame = pd.DataFrame({"u": U, "tray": K, "analyser": np.where(K % 5 == 3, K, np.nan)})
    log = read_log(frame, "u", ["tray", "analyser"])
    assert not log.breaks
    assert_array_equal(log.missing, np.c_[K < 0, K % 5 != 3])
    assert not read_log(frame, "u", ["tray", "analyser"], every=5).missing.any()


@pytest.mark.parametrize("outputs", [["analyser", "tray"], ["tray", "analyser"]])
def test_a_slow_tag_does_not_slow_the_others(outputs):
    frame = by_tag(2.0 * K, u=(U, K), tray=(K, K), analyser=(-K, K[::5]))
    log = read_log(frame, "u", outputs)
    assert (log.sample_time, len(log), log.breaks) == (2, len(K), ())
    assert_array_equal(log.y[~log.missing.any(axis=1), outputs.index("analyser")], -K[::5])


@pytest.mark.parametrize("input_rows", [K, changes(U)], ids=["polled", "on change"])
@pytest.mark.parametrize("share", [0.15, 0.5, 0.8])
def test_an_output_that_is_stored_on_change_keeps_the_rate_of_its_polls(share, input_rows):
    rng = np.random.default_rng(0)
    y = np.cumsum((rng.random(len(K)) < share) | (K[-1] == K)) / 16
    frame = by_tag(15 * K + rng.uniform(0, 0.5, len(K)), u=(U, input_rows), y=(y, changes(y)))
    with pytest.warns(DDMPCWarning, match="'y' are missing"):
        log = read_log(frame, "u", "y")
    assert log.sample_time == pytest.approx(15, rel=1e-3) and not log.breaks
    assert_array_equal(log.u[:, 0], U)
    assert_array_equal(np.where(log.missing, 0, log.y)[:, 0], y * changes(y))


def test_an_input_is_not_held_across_an_outage_of_the_logger():
    y = np.cumsum(np.random.default_rng(0).random(len(K)) < 0.5) + 0.0
    for stored in (K, changes(y) | (K == 299) | (K == 300)):
        values = np.where(np.isin(K, [299, 300]), -K, y)
        frame = by_tag(1.0 * K + 500 * (K >= 300), u=(U, changes(U)), y=(values, stored))
        with pytest.warns(DDMPCWarning, match="1 gap"):
            assert read_log(frame, "u", "y").breaks == (300,)


def test_a_lost_reading_of_a_tag_is_no_break_while_the_others_go_on():
    with pytest.warns(DDMPCWarning, match="3 reading"):
        log = read_log(by_tag(1.0 * K, u=(U, K), y=(K, np.delete(K, [7, 90, 91]))), "u", "y")
    assert not log.breaks and np.flatnonzero(log.missing).tolist() == [7, 90, 91]


def test_times_without_a_period_are_refused():
    times = np.random.default_rng(0).exponential(10, len(K)).cumsum()
    with pytest.raises(DataError, match="not sampled at one rate"):
        read_log(by_tag(times, u=(U, changes(U)), y=(K, K)), "u", "y")
