"""One analysis of a log: what it marks missing, what it finds despite gaps, and its reuse."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

from ddmpc import Trajectory
from ddmpc.data.parts import complete_parts
from ddmpc.screening import analyse, analysis, unscreened

ROWS = np.arange(1500)
READ = ROWS % 5 == 2


def column(seed=0, hold=7):
    """(u, y): a quick tray, and an analyser with a dead time of 12 samples."""
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, len(ROWS)).repeat(hold)[ROWS]
    y = np.c_[lfilter([0, 0.2], [1, -0.8], u), lfilter([0] * 13 + [0.1], [1, -0.9], u)]
    return u, y + rng.normal(0, 0.01, y.shape)


def slow(y, kind):
    y = y.copy()
    y[:, 1] = {
        "blank": np.where(READ, y[:, 1], np.nan),
        "placeholder": np.where(READ, y[:, 1], -9999),
        "held": y[np.maximum.accumulate(ROWS * READ), 1],
        "interpolated": np.interp(ROWS, ROWS[READ], y[READ, 1]),
    }[kind]
    return y


def test_a_sound_log_is_analysed_once_and_left_as_it_is(monkeypatch):
    log, calls, repair = Trajectory(*column()), [], analysis.repair
    monkeypatch.setattr(analysis, "repair", lambda data: calls.append(data) or repair(data))
    result = analyse(log)
    assert not calls
    assert result.data is log and result.findings == [] and not result.feedback.found.any()
    copy = pickle.loads(pickle.dumps(result))
    assert analyse(log) is result and copy.data is copy.log and len(calls) == 1
    np.testing.assert_array_equal(copy.dead_times, [[0], [12]])
    assert pickle.loads(pickle.dumps(log)) == log == log[:]


@pytest.mark.parametrize("kind", ["blank", "placeholder", "held", "interpolated"])
def test_a_slow_analyser_leaves_gaps_in_its_own_channel(kind):
    u, y = column()
    result = analyse(Trajectory(u, slow(y, kind)))
    data = result.data
    assert len(data) == len(ROWS) and not data.breaks and not data.missing[:, 0].any()
    np.testing.assert_array_equal(~data.missing[10:-10, 1], READ[10:-10])
    np.testing.assert_allclose(data.y[~data.missing], y[~data.missing])
    np.testing.assert_array_equal(result.dead_times, [[0], [12]])
    assert not result.feedback.found.any() and not result.feedthrough
    assert len(result.findings) == (kind != "blank")
    assert analyse(data).data is data and analyse(data).findings == []


def test_damage_costs_an_output_its_readings_and_an_input_its_rows():
    u, y = column()
    y = slow(y, "blank")
    y[100, 0], y[400, 0], y[600:700, 0] = -9999, 3, y[600, 0]
    y[1002, 1], u[1300] = 2.5, -9999
    log = Trajectory(u, y)
    data = analyse(log).data
    assert data.breaks == (1300,) and len(data) == len(ROWS) - 1
    lost = np.argwhere(data.missing[:1300] & ~log.missing[:1300]).tolist()
    assert lost == [[100, 0], [400, 0], *([row, 0] for row in range(600, 700)), [1002, 1]]
    with unscreened():
        assert analyse(log).data is log and analyse(log).findings == []


@pytest.mark.parametrize("late", [0, 1])
def test_a_controller_that_acts_on_a_slow_reading_is_found(late):
    rng, x, correction, reading, rows = np.random.default_rng(0), 0.0, 0.0, 0.0, []
    for k in ROWS:
        y = x + 0.1 * rng.normal() if READ[k] else np.nan
        reading = y if READ[k] else reading
        correction = -reading if READ[k - late] else correction
        rows.append((u := correction + 0.2 * rng.normal(), y))
        x = 0.9 * x + 0.1 * (u + 0.5 * rng.normal())
    result = analyse(Trajectory(*np.transpose(rows)))
    assert result.feedback.found.all() and not result.feedthrough


@pytest.mark.parametrize(("direct", "hold"), [(0, 1), (0, 5), (0, 7), (0.5, 1)])
def test_feedthrough_is_told_from_slow_readings(direct, hold):
    u, y = column(hold=hold)
    result = analyse(Trajectory(u, np.where(READ, y[:, 0] + direct * u, np.nan)))
    assert result.feedthrough == bool(direct) and not result.feedback.found.any()


@pytest.mark.parametrize("seed", range(20))
def test_parts_hold_each_output_once_with_readings_and_mean_inputs(seed):
    rng = np.random.default_rng(seed)
    gaps = rng.random((200, 4)) < rng.choice([0, 0.01, 0.3, 0.9], 4)
    log = Trajectory(ROWS[:200], rng.normal(size=gaps.shape), breaks=[77], missing=gaps)
    parts = complete_parts(log)
    assert sorted(k for part in parts for k in part.outputs) == [0, 1, 2, 3]
    for part, rows, outputs in parts:
        assert not gaps[rows][:, outputs].any()
        np.testing.assert_array_equal(part.y, log.y[rows][:, outputs])
        for span in part.spans:
            own = rows[span]
            assert not own[0] < 77 <= own[-1]
            np.testing.assert_allclose(part.u[span[:-1], 0], (own[:-1] + own[1:] - 1) / 2)


def odd_log(seed):
    """Any length, with breaks, gaps of every density, constant channels and several damages."""
    rng = np.random.default_rng(seed)
    rows, inputs, outputs = rng.choice([1, 3, 12, 60, 300]), *rng.integers(1, 4, 2)
    u = rng.normal(size=(rows, inputs)).repeat(rng.integers(1, 9), axis=0)[:rows]
    y = lfilter([0, 0.3], [1, -0.7], u @ rng.normal(size=(inputs, outputs)), axis=0)
    y += rng.choice([0, 0.01]) * rng.normal(size=y.shape)
    for signal in (*u.T, *y.T):
        start, period = rng.integers(rows), rng.integers(2, 7)
        match rng.integers(10):
            case 0:
                signal[:] = 1
            case 1:
                signal[start : start + rng.integers(1, 50)] = -9999
            case 2:
                signal[start : start + 60] = signal[start]
            case 3:
                signal[:] = signal[np.arange(rows) // period * period]
    gaps = rng.random(y.shape) < rng.choice([0, 0, 0.02, 0.3, 0.8, 0.99], outputs)
    gaps[rng.integers(rows)] = False
    breaks = rng.integers(1, rows, rng.choice([0, 1, 20])) if rows > 1 else []
    return Trajectory(u, y, breaks=breaks, missing=gaps)


@pytest.mark.parametrize("seed", range(40))
def test_any_log_is_analysed_and_no_reading_is_made_up(seed):
    log = odd_log(seed)
    result = analyse(log)
    assert result.dead_times.shape == (log.n_outputs, log.n_inputs)
    assert result.feedthrough in (False, True) and all(result.findings)
    assert result.feedback is None or result.feedback.found.shape == (log.n_inputs,)
    data = result.data
    assert np.isin(data.y[~data.missing], log.y[~log.missing]).all() and np.isfinite(data.y).all()
