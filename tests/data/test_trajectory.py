import pickle

import numpy as np
import pytest

from ddmpc import DDMPCError, Trajectory
from ddmpc.data.rows import downsample, leave_out


def test_lists_and_one_dimensional_signals_become_float_columns():
    data = Trajectory([1, 2, 3], [[1, 2], [3, 4], [5, 6]], 0.5, output_names=["a", "b"])
    assert data.u.shape == (3, 1) and data.y.dtype == np.float64
    assert (data.input_names, data.output_names, data.sample_time) == (("u0",), ("a", "b"), 0.5)


def test_is_immutable_even_after_pickling_and_owns_its_data():
    u = np.arange(4.0)
    data = Trajectory(u, u)
    u[0] = 9
    assert data.u[0, 0] == 0
    for copy in (data, pickle.loads(pickle.dumps(data)), data[1:]):
        with pytest.raises(ValueError, match="read-only"):
            copy.y[0] = 1
        with pytest.raises(AttributeError, match="immutable"):
            copy.u = u


def test_slices_keep_names_and_breaks():
    part = Trajectory(np.arange(5), np.arange(5), 2.0, input_names=["valve"])
    data = Trajectory.concatenate([part, part[:0], part, part])
    assert data.breaks == (5, 10)
    assert data[3:10].breaks == (2,) and data[-5:] == part
    assert data.experiments == [part] * 3


def test_gaps_are_marked_and_bridged_within_each_experiment():
    nan, u = np.nan, np.arange(8)
    data = Trajectory(u, [nan, 1, nan, 3, nan, nan, 8, nan], breaks=[5])
    assert data.y[:, 0].tolist() == [1, 1, 2, 3, 3, 8, 8, 8]
    assert data.missing[:, 0].tolist() == [1, 0, 1, 0, 1, 1, 0, 1]
    assert data.complete_spans == [range(1, 2), range(3, 4), range(6, 7)]
    marked = Trajectory(u, np.where(data.missing, -9999, data.y), breaks=[5], missing=data.missing)
    assert marked == data != Trajectory(u, data.y, breaks=[5])
    np.testing.assert_array_equal(marked.y, data.y)


def test_gaps_go_wherever_their_rows_go():
    rng = np.random.default_rng(0)
    gaps = rng.random((60, 2)) < 0.3
    data = Trajectory(np.arange(60), np.where(gaps, np.nan, rng.normal(size=(60, 2))))
    for other in (
        data[7:40],
        Trajectory.concatenate([data[30:], data[:9]]),
        leave_out(data, [3, (20, 30)]),
        pickle.loads(pickle.dumps(data)),
    ):
        np.testing.assert_array_equal(other.missing, gaps[other.u[:, 0].astype(int)])
        assert not other.missing.flags.writeable
    np.testing.assert_array_equal(data.standardised().missing, gaps)
    slow = data.without_readings(np.outer(np.arange(60) % 5 != 3, [True, False]))
    np.testing.assert_array_equal(downsample(slow, 5).missing, gaps[3::5])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Trajectory(np.ones((2, 400)), np.ones((2, 400))), "transposed"),
        (lambda: Trajectory(np.ones(4), np.ones(5)), "same number of rows"),
        (lambda: Trajectory([1, np.nan], [1, 2]), "NaN.*row 1, channel 0"),
        (lambda: Trajectory([1, 2], [1, np.inf]), "infinite.*row 1, channel 0"),
        (lambda: Trajectory([1, 2], [np.nan] * 2, output_names="pH"), "'pH' has no reading"),
        (lambda: Trajectory([1, 2], [1, 2], missing=[0, 1]), "Boolean"),
        (lambda: Trajectory([1, 2], [1, 2], missing=[True]), "shaped like y"),
        (lambda: Trajectory(np.ones((2, 2, 2)), [1, 2]), "time, channel"),
        (lambda: Trajectory(["a"], [1]), "real numbers"),
        (lambda: Trajectory([1j], [1]), "complex"),
        (lambda: Trajectory([1], [1], -1), "sample_time"),
        (lambda: Trajectory([1], [1], input_names=["a", "b"]), "2 name"),
        (lambda: Trajectory([1], [1], breaks=[1]), "beyond"),
        (lambda: Trajectory([1, 2], [1, 2])[::2], "consecutive"),
        (lambda: Trajectory.concatenate(np.ones((3, 2))), "Trajectory\\(u, y\\)"),
        (lambda: Trajectory.concatenate([Trajectory([1], [1], t) for t in (1, 2)]), "sample times"),
        (lambda: Trajectory.concatenate([Trajectory([1], y) for y in ([1], [[1, 2]])]), "output"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(DDMPCError, match=message):
        make()
