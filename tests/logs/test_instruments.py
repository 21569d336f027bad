"""Files as instruments and historians write them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ddmpc.errors import DataError, DDMPCWarning
from ddmpc.logs import read_log

K = np.arange(40)
U, Y = np.random.default_rng(0).normal(size=(2, 40)).round(4)
STAMPS = pd.date_range("2024-03-04 10:00", periods=40, freq="10s")


def rows(form, which=K):
    return "".join(
        form.format(k=k, t=k / 100, u=U[k], y=Y[k], stamp=STAMPS[k]) + "\n" for k in which
    )


def assert_clean(log, sample_time=0.01, kept=K, unread=()):
    y = np.where(np.isin(K, unread), np.nan, Y)
    values = np.hstack([log.u, np.where(log.missing, np.nan, log.y)])
    assert_array_equal(values, np.column_stack([U, y])[kept])
    assert log.sample_time == sample_time
    assert log.breaks == tuple(np.flatnonzero(np.diff(kept) > 1) + 1)


def labview(x_columns, segments=(K,), relative=True, steps="0.01\t0.01", samples=20):
    text = (
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
        f"X_Columns\t{x_columns}\nDate\t2024/03/04\nTime\t09:59:00\n***End_of_Header***\t\n"
    )
    names, form = {
        "No": ("u", "\t{u}\t{y}"),
        "One": ("u", "{t}\t{u}\t{y}"),
        "Multi": ("u\tX_Value", "{t}\t{u}\t{t}\t{y}"),
    }[x_columns]
    for segment in segments:
        start, clock = relative * segment[0] / 100, f"10:00:{segment[0] / 100:022.19f}"
        text += (
            f"\t\nChannels\t2\t\t\nSamples\t{samples}\t{samples}\t\n"
            f"Date\t2024/03/04\t2024/03/04\t\nTime\t{clock}\t{clock}\t\nY_Unit_Label\tV\tV\t\n"
            f"X0\t{start}\t{start}\t\nDelta_X\t{steps}\t\n"
            "***Start_Special***\n1\t2\t3\n***End_Special***\n***End_of_Header***\t\t\t\n"
            f"X_Value\t{names}\ty\tComment\n{rows(form, segment)}"
        )
    return text


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("segments", [[K], [K[:20], K[20:]]], ids=["one header", "two"])
@pytest.mark.parametrize("marks", ["\t.", "\t,", ",."])
def test_labview(write, x_columns, segments, marks):
    text = labview(x_columns, segments).translate(str.maketrans("\t.", marks))
    text = text.replace(",Tab", ",Comma").replace("\n", "\r\n")
    assert_clean(read_log(write(text, "log.lvm"), "u", "y"))


@pytest.mark.parametrize("relative", [True, False])
def test_a_pause_between_labview_segments_is_a_break(write, relative):
    with pytest.warns(DDMPCWarning, match="1 gap"):
        log = read_log(write(labview("No", [K[:15], K[20:]], relative)), "u", "y")
    assert_clean(log, kept=np.delete(K, range(15, 20)))


def test_labview_steps_that_cannot_be_the_sample_time(write):
    assert_clean(read_log(write(labview("No", steps="1\t1", samples=1)), "u", "y"), None)
    with pytest.raises(DataError, match="different sample times"):
        read_log(write(labview("Multi", steps="0.01\t0.02")), "u", "y")


SETTINGS = ["Record Length,4.0e+01,", "Sample Interval,1.0e-02,", "Trigger Point,0,", ",,"]
SETTINGS += ["Source,CH1,", "Vertical Units,V,", "Probe Atten,1.000000,", *[",,"] * 33]
SCOPES = {
    "Rigol": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-6.0e-03,1.000000e-02\n"
    + rows("{k},{u:e},{y:e},"),
    "Rigol, without X": "CH1,CH2,Start,Increment,\nVolt,Volt,-6.0e-03,1.000000e-02\n"
    + rows("{u:e},{y:e},"),
    "Rigol, in seconds": "X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t:e},{u:e},{y:e},"),
    "Rigol, without an axis": "CH1(V),CH2(V),t0 = -0.2s, tInc = 1e-02,\n" + rows("{u:e},{y:e},,"),
    "Keysight": "x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+E},{u:+E},{y:+E}"),
    "Siglent": "Record Length,Analog:40\nSample Interval,CH1:0.01 CH2:0.01\n"
    "Vertical Scale,CH1:1.00,CH2:2.00\nSource,CH1,CH2\nSecond,Volt,Volt\n" + rows("{t},{u},{y}"),
    "Tektronix": "Model,MSO2024\nFirmware Version,1.56\n\nSample Interval,0.01,0.01\n"
    "Record Length,40,40\nLabel,,\nTIME,CH1,CH2\n" + rows("{t:e},{u},{y}"),
    "Tektronix, settings beside": "".join(
        f"{x},  {k / 100:.6f},  {U[k]},,{x.replace('CH1', 'CH2')},  {k / 100:.6f},  {Y[k]},\n"
        for k, x in enumerate(SETTINGS)
    ),
}


@pytest.mark.parametrize("make", SCOPES)
def test_oscilloscopes(write, make):
    channels = ("1", "2") if make == "Keysight" else ("CH1", "CH2")
    assert_clean(read_log(write(SCOPES[make].replace("\n", "\r\n")), *channels))


def test_columns_keep_the_names_and_numbers_that_they_have_in_the_file(write):
    assert_clean(read_log(write(SCOPES["Tektronix, settings beside"]), 4, 10, time=3))
    assert_clean(read_log(write(labview("One")), 1, 2, time="X_Value"))


@pytest.mark.parametrize("make", ["Rigol", "Rigol, without X", "Tektronix, settings beside"])
def test_a_file_saved_again_by_a_spreadsheet(write, make):
    text = SCOPES[make].replace(",", ";").replace(".", ",")
    assert_clean(read_log(write(text), "CH1", "CH2"))


@pytest.mark.parametrize("title", ["", "Bench 3\n\n"])
def test_an_instruments_columns_may_be_in_any_order_and_under_a_title(write, title):
    def mirrored(text):
        cells = [line.split(",") for line in text.splitlines()]
        padded = [row + [""] * (len(cells[0]) - len(row)) for row in cells]
        return write(title + "".join(",".join(row[::-1]) + "\n" for row in padded))

    assert_clean(read_log(mirrored(SCOPES["Rigol"]), "CH1", "CH2"))
    text = "%time,field.u,field.y\n" + rows("120{k:02}0000000,{u},{y}")
    assert_clean(read_log(mirrored(text), "u", "y"))


def test_a_monitor_log_may_be_quoted(write):
    assert_clean(read_log(write(rows('"10:00:00.{k:02}0 -> {u}","{y}"')), 1, 2))
    assert_clean(read_log(write(rows('"10:00:00.{k:02}0 -> u:{u}","y:{y}"')), "u", "y"))


def test_rostopic_counts_nanoseconds(write):
    text = "%time,field.u,field.y\n" + rows("120{k:02}0000000,{u},{y}")
    assert_clean(read_log(write(text), "u", "field.y"))
    assert_clean(read_log(write(text.replace(",", ";")), "u", "field.y"))
    assert_clean(read_log(write(text), "u", "y", time="%time"))


@pytest.mark.parametrize("sep", [",", "\t", " ", ", "])
def test_the_arduino_monitor_and_plotter(write, sep):
    stamp = "10:00:00.{k:02}0 -> "
    plain, labelled = f"{{u}}{sep}{{y}}", f"u:{{u}}{sep}y: {{y}}"
    assert_clean(read_log(write(rows(stamp + plain)), 1, 2))
    assert_clean(read_log(write(f"09:59:59.000 -> u{sep}y\n" + rows(stamp + plain)), "u", "y"))
    assert_clean(read_log(write("Starting\n" + rows(labelled)), "u", "y"), None)
    assert_clean(read_log(write(rows(stamp + labelled)), "u", "y"))


def test_a_labelled_sample_may_take_several_lines(write):
    assert_clean(read_log(write(rows("Pump 1: {u}\nTemp 1: {y}")), "pump 1", "temp 1"), None)


def test_labelled_values_go_by_their_label(write):
    text = rows("u={u} y={y}", K[:9]) + rows("u={u}", [9]) + rows("y={y} u={u}", K[10:])
    with pytest.warns(DDMPCWarning, match="line 10"):
        assert_clean(read_log(write(text), "u", "y"), None, unread=[9])


ISO = "{stamp:%Y-%m-%dT%H:%M:%S}"
WINCC = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n' + rows(
    '"u";"{stamp:%d/%m/%Y %X}";{u};1;453554{k:02}\n"y";"{stamp:%d/%m/%Y %X}";{y};1;453554{k:02}'
).replace(".", ",")
BY_TAG = {
    "Home Assistant": "entity_id,state,last_changed\n"
    + rows(f"climate.mode,heat,{ISO}.000Z")
    + rows(f"sensor.y,{{y}},{ISO}.250Z")
    + rows(f"number.u,{{u}},{ISO}.731Z"),
    "WinCC": WINCC + '"$RT_OFF$";"04/03/2024 10:07:00";0;2;45355499\n"$RT_COUNT$";81;;;;\n',
    "InfluxDB": "#datatype,string,long,dateTime,dateTime,double,string,string\n"
    ",result,table,_start,_time,_value,_field,_measurement\n"
    + rows(f",,0,2024-03-01T00:00:00Z,{ISO}Z,{{u}},u,rig")
    + rows(f",,1,2024-03-01T00:00:00Z,{ISO}Z,{{y}},y,rig"),
    "Ignition": "tagpath,t_stamp,floatvalue,intvalue\n"
    + rows("rig/u,1709546{k:02}0000,{u},\nrig/y,1709546{k:02}0000,{y},"),
    "two value columns": "DateTime,TagName,Value,vValue,Quality\n"
    + rows("{stamp},u,{u},{u},0\n{stamp},y,{y},{y},0"),
    "newest first": "time,tag,x\n" + rows("{k}0,u,{u}\n{k}0,y,{y}", K[::-1]),
}


@pytest.mark.parametrize("kind", BY_TAG)
def test_one_row_per_tag_and_time(write, kind):
    assert_clean(read_log(write(BY_TAG[kind]), "u", "y"), 10)


@pytest.mark.parametrize(("name", "tag"), [("tag_id", "10"), ("TagName", "10-TIC-10")])
def test_tags_may_look_like_numbers_or_dates(write, name, tag):
    text = f"time,{name},value\n" + rows(f"{{stamp}},{tag}1,{{u}}\n{{stamp}},{tag}2,{{y}}")
    assert_clean(read_log(write(text), f"{tag}1", f"{tag}2"), 10)


def test_a_melted_frame():
    frame = pd.DataFrame({"time": STAMPS, "u": U, "y": Y}).melt("time")
    assert_clean(read_log(frame, "u", "y"), 10)
    assert_clean(read_log(frame.set_index("time"), "u", "y"), 10)


def test_a_tag_that_is_absent_is_named_with_those_present(write):
    with pytest.raises(DataError, match=r"tags in 'VarName'.* no column 'z'.*'u', 'y'"):
        read_log(write(WINCC), "u", "z")
    with pytest.raises(DataError, match=r"Tags in 'VarName': 'u', 'y'"):
        read_log(write(WINCC), "a", "b")


def test_a_lost_input_breaks_the_log_and_an_invalid_output_is_missing(write):
    lines = WINCC.splitlines(keepends=True)
    lines[12] = lines[12].replace(";1;", ";0;")
    del lines[41]
    with pytest.warns(DDMPCWarning, match="1 value.* marked as bad.*1 row.*1 reading"):
        assert_clean(read_log(write("".join(lines)), "u", "y"), 10, np.delete(K, 20), [5])


def test_tags_at_other_rates_than_the_output(write):
    header = "tag,value,time\n"
    text = header + rows("u,{u},{stamp}", K[::4]) + rows("y,{y},{stamp}")
    with pytest.warns(DDMPCWarning, match="'u' is stored less often.*held"):
        assert_array_equal(read_log(write(text), "u", "y").u[:, 0], U[K // 4 * 4])
    text = header + rows("u,{u},{stamp}") + rows("y,{y},{stamp}", K[::4])
    with pytest.warns(DDMPCWarning, match="30 values of 'u'"):
        log = read_log(write(text), "u", "y")
    assert (log.sample_time, log.y[:, 0].tolist()) == (40, Y[::4].tolist())


def test_rows_of_tags_that_share_a_stamp_in_nanoseconds_are_paired_in_order(write):
    tags = [("u", U, 1), ("y", Y, 0)]
    lines = (f"{k // 2 * 10**10 + lag},{tag},{x[k]}\n" for k in K for tag, x, lag in tags)
    with pytest.warns(DDMPCWarning, match="share their time stamps"):
        assert_clean(read_log(write("time (ns),tag,value\n" + "".join(lines)), "u", "y"), 5)


def test_a_rare_label_is_skipped_with_a_word(tmp_path):
    lines = [f"u:{k % 3},y:{k}" for k in range(30)]
    path = tmp_path / "plotter.txt"
    path.write_text("\n".join([*lines[:10], "U:1,Y:9.5", *lines[10:]]))
    with pytest.warns(DDMPCWarning, match=r"labelled \['U', 'Y'\]"):
        assert len(read_log(path, "u", "y")) == 30
