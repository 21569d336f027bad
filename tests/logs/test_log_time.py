"""The time column: finding it, reading it, and telling jitter from gaps."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ddmpc.errors import DataError, DDMPCWarning
from ddmpc.logs import read_log

K = np.arange(60)


@pytest.fixture
def read(write):
    """Read a log with the given times, whose input counts the rows."""

    def read(times, header="time", sep=",", **options):
        rows = "".join(f"{t}{sep}{k}{sep}{k % 7}\n" for k, t in enumerate(times))
        return read_log(write(f"{header}{sep}u{sep}y\n{rows}"), "u", "y", **options)

    return read


@pytest.mark.parametrize(
    ("header", "seconds"),
    [
        *[(name, 2) for name in ("t", "T", "Time", "Zeit [s]", "timestamp", "Elapsed Time", "sec")],
        *[(name, 0.002) for name in ("Time (ms)", "time_ms", "timeMs", "millis", "t/ms")],
        ("t [µs]", 2e-6),
        ("Zeit in min", 120),
        ("Time (hours)", 7200),
        *[(name, None) for name in ("position", "T (°C)", "sample", "h")],
    ],
)
def test_headers(read, header, seconds):
    assert read(2 * K, header).sample_time == seconds


def test_a_unit_from_the_units_row_or_the_option(write, read):
    assert read_log(write("t,u,y\nms,V,V\n0,1,2\n5,1,2\n10,1,2\n"), 1, 2).sample_time == 0.005
    assert read(K, time_unit="min").sample_time == 60
    with pytest.warns(DDMPCWarning, match="'years'.*time_unit"):
        assert read(K, "time (years)").sample_time is None


def test_time_can_be_chosen_or_switched_off(read):
    assert read(3 * K, "x", time="x").sample_time == read(3 * K, "x", time=0).sample_time == 3
    log = read(np.delete(K, 9), time=None)
    assert (log.sample_time, log.breaks) == (None, ())


def test_signals_do_not_pass_for_time(read, write):
    assert read(20 + np.sin(K), "T").sample_time is None
    assert read(1 - np.exp(-K / 9), "T").sample_time is None
    ramp = write("".join(f"{k},{k % 3}\n" for k in K))
    assert read_log(ramp, 0, 1).sample_time is None


@pytest.mark.parametrize("header", ["t", "sample"])
def test_a_gap_shows_in_a_plain_counter(read, header):
    with pytest.warns(DDMPCWarning, match="line 11"):
        assert read(np.delete(K, 9), header).breaks == (9,)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%m/%d %H:%M:%S UTC",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%y %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M:%S",
        "%d-%b-%Y %H:%M:%S",
        "%b %d, %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%M:%S.0",
    ],
)
def test_stamps_across_midnight(read, form):
    stamps = pd.date_range("2024-03-04 23:59:00", periods=60, freq="2s").strftime(form)
    log = read(stamps, sep=";")
    assert (log.sample_time, log.breaks, len(log)) == (2, (), 60)


@pytest.mark.parametrize("sep", [",", " "])
@pytest.mark.parametrize("date", ["%Y-%m-%d", "%d/%m/%Y"])
def test_date_and_clock_columns_show_a_gap_of_a_whole_day(read, sep, date):
    stamps = pd.Timestamp("2024-03-20 23:59:00") + pd.to_timedelta(2 * K + 86400 * (K >= 40), "s")
    for options in ({}, {"time": ["Time", "Date"]}):
        with pytest.warns(DDMPCWarning, match=r"\+86402 s at line 42"):
            log = read(stamps.strftime(f"{date}{sep}%H:%M:%S"), f"Date{sep}Time", sep, **options)
        assert (log.sample_time, log.breaks) == (2, (40,))


def test_a_missing_clock_time_beside_a_date(read):
    stamps = [f"2024-03-04,10:00:{k:02}" if k != 5 else "," for k in K]
    with pytest.warns(DDMPCWarning, match="line 7"):
        assert read(stamps, "Date,Time").breaks == (5,)


def test_one_name_over_a_date_and_a_clock_time(read):
    log = read(pd.date_range("2024-03-04", periods=9, freq="5s"), "stamp", " ")
    assert (log.sample_time, log.u[-1, 0]) == (5, 8)


def test_a_constant_date_is_no_time(read):
    assert read(["2024-03-04"] * 9, "date").sample_time is None
    assert read([f"2024-03-04,{k / 2}" for k in K], "date,time").sample_time == 0.5


def test_offsets_carry_a_log_through_the_end_of_summer_time(read):
    stamps = pd.date_range("2024-10-27", periods=30, freq="10min", tz="Europe/Berlin")
    for times in (stamps, stamps.strftime("%d.%m.%Y %H:%M:%S %z")):
        assert read(times).sample_time == 600
    with pytest.warns(DDMPCWarning, match="-3000 s"):
        assert read(stamps.tz_localize(None)).breaks == (18,)


@pytest.mark.parametrize("per_second", [1, 10**3, 10**6, 10**9])
def test_unix_time(read, per_second):
    assert read((1_700_000_000 + 2 * K) * per_second).sample_time == pytest.approx(2)


def test_ambiguous_times_need_an_option(read):
    days = [f"{day:02}/03/2024" for day in range(1, 10)]
    with pytest.raises(DataError, match=r"'01/03/2024'.*dayfirst="):
        read(days)
    assert read(days, dayfirst=True).sample_time == 86400
    short = [f"10:{k:02}" for k in K]
    with pytest.warns(DDMPCWarning, match="hours and minutes"):
        assert read(short).sample_time is None
    assert read(short, time_unit="h").sample_time == 60
    assert read(short, time_unit="min").sample_time == 1


@pytest.mark.parametrize("header", ["time", "Timestamp", "t", "Date"])
@pytest.mark.parametrize(
    ("step", "decimals"), [(0.1, 16), (1, 16), (10, 6), (60, 4), (900, 4), (3600, 5), (7200, 16)]
)
def test_serial_dates(read, header, step, decimals):
    log = read((45356.9 + step * np.arange(600) / 86400).round(decimals), header)
    # The first and the last stamp are each off by half their last digit.
    error = 86400 * 10.0**-decimals / 599
    assert (log.sample_time, log.breaks) == (pytest.approx(step, abs=error, rel=1e-12), ())


def test_what_else_may_look_like_serial_dates(read):
    assert read(45356 + K / 100).sample_time == 0.01  # Seconds since midnight.
    with pytest.warns(DDMPCWarning, match="as spreadsheet dates.*time_unit"):
        assert read(45356 + K / 1024).sample_time is None
    assert read(45356 + K / 1024, time_unit="d").sample_time == 86400 / 1024
    assert read(45356 + K / 1024, time_unit="s").sample_time == pytest.approx(1 / 1024)


def test_a_serial_date_beside_a_fraction_of_a_day(read):
    days, clock = np.divmod(45356.99 + K / 1440, 1)
    stamps = [f"{day:.0f},{fraction}" for day, fraction in zip(days, clock, strict=True)]
    for options in ({}, {"time": ["Time", "Date"]}):
        log = read(stamps, "Date,Time", **options)
        assert (log.sample_time, log.breaks) == (60, ())


@pytest.mark.parametrize("header", ["millis", "x (ms)"])
def test_a_clock_known_by_its_unit_may_be_any_column(write, header):
    path = write(f"u,y,{header}\n" + "".join(f"1,2,{20 * k}\n" for k in K))
    assert read_log(path, "u", "y").sample_time == 0.02


def test_an_index_of_fractions_is_time_and_one_of_whole_numbers_counts(read):
    assert (read(K / 4, "").sample_time, read(K, "").sample_time) == (0.25, None)


STATED = [
    "# dt = 0.02",
    "% Ts=2e-2 s",
    "Sample rate: 50 Hz",
    "Sampling Frequency (kHz),0.05",
    '"Sample Interval","20","ms"',
    "Sample time [ms],20,20",
    "Rig 2, fs=50, gain=3",
    "Logging interval: 20 ms\nOperator,A",
    "sample_rate_hz: 50",
    "dt_ms=20",
    '# {"dt": 0.02}',
    "Sampled at 50 samples/s",
    "XIncrement,2e-2",
]
NO_TIME = "u,y\n" + "".join(f"{k}.5,{k % 7}.25\n" for k in K)


@pytest.mark.parametrize("line", STATED)
def test_a_sample_time_in_the_header(write, line):
    for text in (f"{line}\n{NO_TIME}", f"{line}\n{NO_TIME}".translate({44: ";", 46: ","})):
        log = read_log(write(text), "u", "y")
        assert (log.sample_time, len(log)) == (pytest.approx(0.02), 60)
    assert read_log(write(text), "u", "y", time=None).sample_time is None


@pytest.mark.parametrize(
    "line",
    ["# Ts = 25 °C", "FS: 10 V", "Sample time: 10:00:00", "Sample time,2024-01-31", "# width 3"],
)
def test_what_only_looks_like_a_sample_time(write, line):
    assert read_log(write(f"{line}\n{NO_TIME}"), "u", "y").sample_time is None


@pytest.mark.parametrize(
    "line",
    [
        "Sampling period: 1,5 s",
        "Sample rate: 1,000 Hz",
        "Sample rate,1 000,Hz",
        "Sample time: 1 min 30 s",
        "Logging interval,00:00:10",
        "dt = 1/50",
        "Scan rate: 2 per minute",
    ],
)
def test_a_sample_time_that_is_not_understood_is_pointed_out(write, line):
    with pytest.warns(DDMPCWarning, match="so the sample time is not set"):
        assert read_log(write(f"{line}\n{NO_TIME}"), "u", "y").sample_time is None


def test_the_first_of_numbered_columns_may_be_the_time(write):
    text = pd.DataFrame(np.column_stack([K / 4 + 0.1, K + 0.5, K + 0.5])).to_csv(index=False)
    assert read_log(write(text), 1, 2).sample_time == 0.25


def test_a_sample_time_in_the_header_may_lack_its_unit_or_give_the_clocks(write, read):
    path = write(f"Sample time: 20\n{NO_TIME}")
    with pytest.warns(DDMPCWarning, match="'Sample time' has no unit"):
        read_log(path, "u", "y")
    assert read_log(path, "u", "y", time_unit="ms").sample_time == 0.02
    for times in (20 * K, K):
        with pytest.warns(DDMPCWarning, match="as the log states"):
            assert read(times, "# fs = 50 Hz\ntime").sample_time == 0.02
    assert read(60 * K + 36000, "# Interval: 1 min\ntime").sample_time == 60


@pytest.mark.parametrize("form", ["%.3g", "%.4g"])
@pytest.mark.parametrize("step", [0.01, 0.25, 1 / 3, 0.5, 1, 1.06, 2.5, 7.3])
@pytest.mark.parametrize("start", [0, 57])
def test_stamps_with_few_significant_digits_are_one_piece(read, form, step, start):
    with warnings.catch_warnings(action="ignore", category=DDMPCWarning):
        log = read([form % t for t in start + step * np.arange(2500)], "time (s)")
    assert (log.sample_time, log.breaks, len(log)) == (pytest.approx(step, rel=0.01), (), 2500)


@pytest.mark.parametrize(
    ("form", "step"), [*(("%.3g", step) for step in (0.0004, 0.02, 0.1, 1, 2)), ("%.3f", 0.001)]
)
@pytest.mark.parametrize(("late", "wander"), [(0.0015, 0.005), (0, 0.05)])
def test_a_wandering_clock_with_three_digits_is_one_piece(read, form, step, late, wander):
    steps = step * np.random.default_rng(0).normal(1 + late, wander, 3000)
    with pytest.warns(DDMPCWarning, match="evenly spaced"):
        log = read([form % t for t in steps.cumsum()], "time (s)")
    assert (log.sample_time, log.breaks) == (pytest.approx(step, rel=0.02), ())


@pytest.mark.parametrize("lost", [range(50, 51), range(500, 504), range(700, 740)])
def test_rows_lost_among_stamps_with_few_digits_are_not_bridged(read, lost):
    kept = np.delete(np.arange(1200), lost)
    with pytest.warns(DDMPCWarning, match="too few digits.*gap"):
        log = read([f"{t:.3g}" for t in 0.2 * kept])
    assert all((np.diff(kept[span]) == 1).all() for span in log.spans)
    assert sum(len(span) for span in log.spans if len(span) > 5) > len(kept) - 12


@pytest.mark.parametrize("step", [0.1, 0.25, 0.5, 0.97, 0.99, 1.25])
def test_stamps_rounded_to_three_decimals_are_one_piece(read, step):
    with pytest.warns(DDMPCWarning, match="evenly spaced"):
        log = read([f"{t:.3f}" for t in step / 1000 * np.arange(1010)])
    assert (log.sample_time, log.breaks) == (pytest.approx(step / 1000, rel=0.01), ())


@pytest.mark.parametrize("seed", range(20))
def test_jitter_passes_and_every_dropped_row_is_found(read, seed):
    rng = np.random.default_rng(seed)
    kept = np.delete(np.arange(400), rng.choice(np.arange(1, 399), 6, replace=False))
    with pytest.warns(DDMPCWarning, match="gap"):
        log = read(0.1 * (kept + rng.uniform(-0.2, 0.2, len(kept))))
    assert log.breaks == tuple(np.flatnonzero(np.diff(kept) > 1) + 1)
    # Each of at most 7 experiments adds two stamp errors of 0.2 steps to a sum of 387 steps.
    assert log.sample_time == pytest.approx(0.1, rel=7 * 0.4 / 387)


def test_a_late_stamp_is_no_gap(read):
    log = read(K + 0.8 * (K == 20))
    assert (log.sample_time, log.breaks) == (1, ())


@pytest.mark.parametrize("header", ["time", "t"])
def test_newest_first(read, header):
    assert_array_equal(read(K[::-1], header).u[:, 0], K[::-1])


def test_a_falling_first_column_without_a_name_is_pointed_out(write):
    path = write("".join(f"{60 - k},{k},1\n" for k in K))
    with pytest.warns(DDMPCWarning, match="time=0"):
        read_log(path, 1, 2)
    assert read_log(path, 1, 2, time=0).u[0, 0] == 59


def test_a_restarted_clock_and_a_repeated_stamp_split_the_log(read):
    with pytest.warns(DDMPCWarning, match="-29 s at line 32"):
        assert read(K % 30).breaks == (30,)
    with pytest.warns(DDMPCWarning, match=r"\+0 s at line 32"):
        assert read(K - (K >= 30)).breaks == (30,)


def test_a_row_written_twice_counts_once(write):
    path = write("t,u,y\n" + "".join(f"{k},{k},1\n" for k in sorted([*K, 9])))
    with pytest.warns(DDMPCWarning, match="repeat.*line 12"):
        log = read_log(path, "u", "y")
    assert_array_equal(log.u[:, 0], K)
    assert log.breaks == ()


@pytest.mark.parametrize("step", [0.1, 0.25, 0.4, 0.8])
def test_stamps_coarser_than_the_sampling(read, step):
    with pytest.warns(DDMPCWarning, match="share their time stamps"):
        log = read(np.floor(0.33 + step * np.arange(400)), "t")
    assert (log.sample_time, log.breaks) == (pytest.approx(step, rel=0.01), ())


def test_a_row_lost_under_a_coarse_stamp_is_not_bridged(read):
    kept = np.delete(np.arange(200), 102)
    with pytest.warns(DDMPCWarning, match="gap"):
        log = read(kept // 4)
    assert all((np.diff(kept[span]) == 1).all() for span in log.spans)
    assert log.sample_time == 0.25


@pytest.mark.parametrize("step", [1.02, 1.06, 1.2, 1.4])
def test_stamps_rounded_to_less_than_the_sampling_are_one_piece(read, step):
    times = np.cumsum(np.random.default_rng(0).normal(step, 0.003, 600))
    with pytest.warns(DDMPCWarning, match="rounded to 1 s"):
        log = read(pd.to_datetime(np.floor(times), unit="s"))
    assert (log.sample_time, log.breaks) == (pytest.approx(step, rel=0.01), ())


def test_rows_lost_among_rounded_stamps_still_split_the_log(read):
    kept = np.delete(np.arange(400), [108, 250, 251, 252])
    with pytest.warns(DDMPCWarning, match="2 gap"):
        log = read(np.floor(0.01 + 1.06 * kept).astype(int))
    assert log.breaks == (108, 249)


def test_rows_lost_at_random_are_not_taken_for_rounding(read):
    kept = np.delete(np.arange(400), np.random.default_rng(0).choice(range(2, 398, 2), 20, False))
    with pytest.warns(DDMPCWarning, match="20 gap"):
        assert read(kept).sample_time == 1


@pytest.mark.parametrize(
    ("start", "step", "unit", "seconds"),
    [
        (112_500_000, 4000, "us", 0.004),
        (1_500_000_000, 4000, "us", 0.004),  # An uptime that looks like Unix time.
        (12 * 10**9, 2 * 10**7, "ns", 0.02),
        (0, 100, "ms", 0.1),
        (0, 1000, "ms", 1),
        (0, 60_000, "ms", 60),
        (5230, 10, "ms", 0.01),
        (5230, 1, "ms", 0.001),
        (52341, 30, "ms", 0.03),
        (52320, 60, "ms", 0.06),
        (0, 10, "ms", 0.01),
        (0, 4, "ms", 0.004),
        (1_500_000_000, 500, "us", 0.0005),
    ],
)
def test_a_fine_clock_is_not_silently_taken_for_seconds(read, start, step, unit, seconds):
    with pytest.warns(DDMPCWarning, match="time_unit"):
        read(start + step * K, "timestamp")
    assert read(start + step * K, "timestamp", time_unit=unit).sample_time == seconds


@pytest.mark.parametrize("step", [1, 2, 7.5, 30, 60, 300, 900, 1800, 3600, 86400])
def test_a_usual_step_in_seconds_raises_no_warning(read, step):
    assert read(step * K).sample_time == step


@pytest.mark.parametrize("seed", range(10))
def test_random_stamps_give_the_gaps_between_them(read, seed):
    rng = np.random.default_rng(seed)
    step, lost = rng.choice([0.125, 1, 7, 600, 7200]), rng.integers(5, 295)
    offsets = pd.to_timedelta(rng.integers(10**8) + step * np.delete(np.arange(300), lost), "s")
    stamps = pd.Timestamp("2023-01-01") + offsets
    unpadded = [
        f"{s.month}/{s.day}/{s.year} {(s.hour - 1) % 12 + 1}:{s:%M:%S.%f}\u202f{s:%p}"
        for s in stamps
    ]
    for texts in ([s.isoformat() for s in stamps], stamps.strftime("%d %b %Y %X.%f"), unpadded):
        with pytest.warns(DDMPCWarning, match="1 gap"):
            log = read(texts)
        assert (log.sample_time, log.breaks) == (step, (lost,))


def test_a_change_of_rate_is_pointed_out(read):
    with pytest.warns(DDMPCWarning, match="vary widely"):
        assert read(np.cumsum(np.repeat([1, 1.3], 100))).sample_time is None


def test_a_missing_time_splits_the_log_once(read):
    with pytest.warns(DDMPCWarning, match="'time'.*line 7") as caught:
        log = read(["" if k == 5 else k for k in K])
    assert (log.breaks, len(log), len(caught)) == ((5,), 59, 1)


@pytest.mark.parametrize(
    ("times", "header", "message"),
    [
        (np.random.default_rng(0).permutation(K), "time", "not sampled at one rate"),
        (np.random.default_rng(0).exponential(size=99).cumsum(), "t", "not sampled at one rate"),
        ([*K, "6o"], "time", "line 62.*'6o'.*time=None"),
        (["about 0", *K[1:]], "t", "line 2.*time=None"),
        ([*(f"10:00:{k:02}" for k in K), "soon"], "time", "line 62.*'soon'"),
        ([*(f"10:00:{k:02}" for k in K), "10:61:00"], "time", "line 62.*'10:61:00'"),
        (["2024-02-27", "2024-02-28", "2024-02-31"], "date", "line 4.*'2024-02-31'"),
    ],
)
def test_refusals(read, times, header, message):
    with pytest.raises(DataError, match=message):
        read(times, header)


@pytest.mark.parametrize(("form", "step"), [("%Y%m%d%H", 3600), ("%Y%m%d%H%M", 60)])
def test_packed_stamps_may_end_with_the_hour_or_the_minute(read, form, step):
    stamps = pd.date_range("2024-02-28 23:00", periods=len(K), freq=f"{step}s").strftime(form)
    data = read(stamps, "date")
    assert data.sample_time == step and not data.breaks
    assert read(2024022800 + K).sample_time == 1  # Unix time, in 2034


def test_a_time_of_day_as_a_fraction_is_not_silently_taken_for_seconds(read):
    with pytest.warns(DDMPCWarning, match="spreadsheet's days"):
        read((0.3 + K / 1440).round(8))
    assert read((0.3 + K / 1440).round(8), time_unit="d").sample_time == pytest.approx(60, 1e-4)
    assert read(K / 120).sample_time == pytest.approx(1 / 120)
