"""Text files as people save them read like clean ones, or are refused with the cause."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ddmpc.errors import DataError, DDMPCWarning
from ddmpc.logs import read_log

U = [0, 1250, -30, 7, 7, 12]
Y = [20.5, 20.75, -0.125, 1021.5, 22.25, 3.5]
BODY = "".join(f"{k / 2},{u},{y}\n" for k, (u, y) in enumerate(zip(U, Y, strict=True)))
CLEAN = "time,u,y\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BLANKS = BODY.replace(",", "   ")

SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "no final newline": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and blanks": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "aligned": "  time    u    y\n" + BLANKS,
    "tabs and blanks": "time u y\n" + BODY.replace(",", " \t ").replace("\n", "\t\n"),
    "blanks with units": "time (s) u (V) y (deg C)\n" + BLANKS,
    "commas in the header only": "time, u, y\n" + BLANKS,
    "blanks around": CLEAN.replace(",", " , "),
    "upper case": CLEAN.upper(),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in the data": "time,u,y\n" + BODY.replace("\n", ",\n"),
    "trailing separators in the header": "time,u,y,,\n" + BODY,
    "leading separators": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "blank rows": CLEAN.replace("\n", "\n\n") + "  \n",
    "separator rows": CLEAN.replace("\n1.0,", "\n,,\n1.0,") + ",,\n,,\n",
    "title": "Step test 3\n\n" + CLEAN,
    "padded title": "Heater step test,,\n,,\n" + CLEAN,
    "export details": "Rate,2\nDate,2024-01-31\nChannels,1,2\nOperator,A\n" + CLEAN,
    "long export details": "".join(f"Setting {k},{k}\n" for k in range(60)) + CLEAN,
    "units row": "time,u,y\ns,%,°C\n" + BODY,
    "units row with holes": "time,u,y\n[s],,\n" + BODY,
    "units row with a one": "time,u,y\ns,1,-\n" + BODY,
    "group row": "Clock,Plant,Plant\n" + CLEAN,
    "logger header": '"TOA5","rig","7","os"\n"time","u","y"\n"s","V","K"\n"","Smp","Avg"\n' + BODY,
    "labview": "Samples\t1\t1\t\n***End***\t\t\t\nX_Value\tu\ty\tComment\n"
    + BODY.replace(",", "\t"),
    "rule": "time,u,y\n----,---,---\n" + BODY,
    "comments": "# rig 2, run 3\n" + CLEAN.replace("\n1.0,", '\n# valve, "opened\n1.0,'),
    "comment with a word for each column": "time u y\n" + BLANKS.replace("\n1.0", "\n// a b\n1.0"),
    "savetxt header": "# time,u,y\n" + BODY,
    "matlab header": "% made by rig\n% time u y\n" + BLANKS,
    "sep line": "sep=;\n" + GERMAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "remarks": "time,u,y,note\n" + BODY.replace("\n", ',"a, b\nc"\n'),
    "rare remarks": "time,u,y,note\n" + BODY.replace("20.75", "20.75,door open, 2 min"),
    "label first": "tag,time,u,y\n" + "".join(f"run 1,{x}\n" for x in BODY.splitlines()),
    "r row names": '"time" "u" "y"\n'
    + "".join(f'"{k}" {x}\n' for k, x in enumerate(BLANKS.splitlines(), 1)),
    "thousands commas": CLEAN.replace("1250", '"1,250"').replace("1021.5", '"1,021.5"'),
    "thousands points": GERMAN.replace("1250", "1.250").replace("1021,5", "1.021,5"),
    "thousands blanks": GERMAN.replace("1250", "1\xa0250").replace("1021,5", "1\u202f021,5"),
    "thousands apostrophes": CLEAN.replace("1250", "1'250"),
    "typographic minus": CLEAN.replace("-", "−"),
    "full-width digits": CLEAN.replace("20.5", "２０．５"),
    "exponents": CLEAN.replace("1250", "1.25E+03").replace("20.5", "2.05D1"),
    "units in cells": "time,u,y\n" + BODY.replace("\n", " °C\n"),
    "padding after a power cut": CLEAN + "\0" * 100,
}


def assert_clean(log):
    assert_array_equal(log.u[:, 0], U)
    assert_array_equal(log.y[:, 0], Y)
    assert (log.sample_time, log.breaks) == (0.5, ())


@pytest.mark.parametrize("kind", SAME)
def test_reads_like_the_clean_file(write, kind):
    log = read_log(write(SAME[kind]), "u", "y")
    assert_clean(log)
    assert log.input_names[0].lower() in ("u", "u (v)")


@pytest.mark.parametrize(
    "text",
    [BODY, BLANKS, GERMAN.partition("\n")[2], "Step test\n" + BODY, "Rate,2\n" + BODY],
)
def test_without_a_header_no_row_is_lost(write, text):
    log = read_log(write(text), 1, 2)
    assert_clean(log)
    assert log.input_names + log.output_names == ("column 1", "column 2")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(write, encoding):
    log = read_log(write("Zeit,Größe,T (°C)\n" + BODY, encoding=encoding), "größe", "T")
    assert_clean(log)
    assert log.input_names + log.output_names == ("Größe", "T (°C)")


@pytest.mark.parametrize("tail", ["", "\0" * 101, "\x1a"])
@pytest.mark.parametrize("rows", [3, 100, 2000])
@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        *[(e, ("ΔT", "Höhe")) for e in ("utf-8", "utf-16")],
        ("utf-8", ("时间", "£ ± €")),
        *[(e, ("débit (m³/h)", "T (°C)")) for e in ("utf-8", "cp1252")],
    ],
)
def test_names_are_kept_whatever_the_length_and_the_end(write, encoding, names, rows, tail):
    log = read_log(write(",".join(names) + "\n" + "0,1\n" * rows + tail, encoding=encoding), 0, 1)
    assert (log.input_names + log.output_names, len(log)) == (names, rows)


@pytest.mark.parametrize("encoding", ["gbk", "shift_jis"])
def test_a_title_in_another_code_page_does_not_hide_the_table(write, encoding):
    assert_clean(read_log(write("# 温度、流量（％）\n" + CLEAN, encoding=encoding), "u", "y"))


def test_signs_far_below_the_header_are_decoded_too(write):
    text = "u,T (°C)\r\n" + "1.5,2.5\r\n" * 10_000
    assert len(read_log(write(text, encoding="cp1252"), "u", "T")) == 10_000
    assert read_log(write(text + "1.5,–3\r2,4", encoding="cp1252"), "u", "T").y[-2, 0] == -3


def test_two_thousands_separators_show_the_decimal_mark(write):
    log = read_log(write("u,y\n1.250.000,1\n12.000.000.000,2\n1.500,3\n"), "u", "y")
    assert log.u[:, 0].tolist() == [1_250_000, 12e9, 1500]


@pytest.mark.parametrize(("sep", "mark"), [(",", "."), (";", ",")])
def test_words_among_many_numbers(write, sep, mark):
    cells = [f"{k}{mark}25" for k in range(200)]

    def read(cell):
        lines = (f"1{sep}{y}\n" for y in [*cells[:150], cell, *cells[151:]])
        return read_log(write(f"u{sep}y\n" + "".join(lines)), "u", "y")

    with pytest.warns(DDMPCWarning, match="'Comm Fail'.*line 152"):
        log = read("Comm Fail")
    assert log.y[~log.missing].tolist() == [k + 0.25 for k in range(200) if k != 150]
    for cell in ("1_0", "5 mV"):
        with pytest.raises(DataError, match=f"line 152.*{cell}"):
            read(cell)


def test_a_column_of_stamps_is_no_channel(write):
    with pytest.raises(DataError, match=r"line 2.*: '10:00:00' is not a number"):
        read_log(write("time,y\n10:00:00,1\n10:00:01,2\n"), "time", "y")


def test_another_code_page_is_pointed_out(write):
    path = write("время,вход,выход\n" + BODY, encoding="cp1251")
    with pytest.warns(DDMPCWarning, match="encoding="):
        read_log(path, 1, 2)
    assert_clean(read_log(path, "вход", "выход", encoding="cp1251"))
    with pytest.raises(DataError, match="not valid utf-8"):
        read_log(path, 1, 2, encoding="utf-8")


def test_names_with_blanks_in_an_aligned_table(write):
    assert_clean(read_log(write("Time   Heater 1   Temp 1\n" + BLANKS), "heater 1", "temp 1"))


def test_words_that_do_not_fit_the_columns_are_not_their_names(write):
    with pytest.raises(DataError, match="no header that fits"):
        read_log(write("time heater power outlet temp\n" + BLANKS), "heater", "power")


def test_another_delimiter(write):
    assert_clean(read_log(write(CLEAN.replace(",", "~")), "u", "y", delimiter="~"))


@pytest.mark.parametrize("index", [True, False])
def test_the_header_that_pandas_numbers_is_not_data(write, index):
    values = np.random.default_rng(0).normal(size=(20, 2))
    log = read_log(write(pd.DataFrame(values).to_csv(index=index)), "0", "1")
    assert_array_equal(np.hstack([log.u, log.y]), values)
    assert log.sample_time is None


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("101,102", "{:.3f},{:.3f}"),
        ("Run 3\n1,2", "{:.3f},{:.3f}"),
        ("205;101", "{:.3f};{:.3f}"),
        ("101 102", "{:.0f} {:.0f}"),
    ],
)
def test_a_header_of_channel_numbers_is_no_sample(write, header, row):
    values = np.random.default_rng(0).normal(size=(30, 2))
    path = write("\n".join([header, *(row.format(*x) for x in values)]))
    with pytest.warns(DDMPCWarning, match="was taken for a header"):
        log = read_log(path, 0, 1)
    assert len(log) == 30 and header.endswith(log.output_names[0])


@pytest.mark.parametrize("first", ["0,0", "0,20", "50,20", "20,20"])
def test_a_first_sample_of_whole_numbers_is_no_header(write, first):
    values = np.random.default_rng(0).uniform([0, 19], [100, 30], size=(30, 2))
    assert len(read_log(write("\n".join([first, *(f"{u},{y}" for u, y in values)])), 0, 1)) == 31


def test_switches_are_ones_and_zeros(write):
    log = read_log(write("u,y\nTRUE,1\nFALSE,2\non,3\noff,4\n"), "u", "y")
    assert_array_equal(log.u[:, 0], [1, 0, 1, 0])


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("u\ty\n1\t1,234\n2\t2,345\n", ","),
        ('u,y\n1,"1,234"\n2,"2,345"\n', ","),
        ("u;y\n1;1.234\n2;2.345\n", "."),
    ],
)
def test_an_ambiguous_mark_needs_the_option(write, text, mark):
    path = write(text)
    with pytest.raises(DataError, match=r"line 2, column 'y'.*ambiguous.*decimal="):
        read_log(path, "u", "y")
    assert read_log(path, "u", "y", decimal=mark).y[0, 0] == 1.234
    assert read_log(path, "u", "y", decimal=",.".replace(mark, "")).y[0, 0] == 1234


@pytest.mark.parametrize("text", ["u,y\n1,1.234\n2,2.345\n", "u;y\n1;1,234\n2;2,345\n"])
def test_the_delimiter_settles_the_usual_mark(write, text):
    assert read_log(write(text), "u", "y").y[0, 0] == 1.234


@pytest.mark.parametrize(
    "cell", ["", " ", "NaN", "NA", "n/a", "null", "-", "inf", "#N/A", "#DIV/0!", "#WERT!", "###"]
)
def test_a_missing_input_splits_the_log_and_a_missing_output_does_not(write, cell):
    with pytest.warns(DDMPCWarning, match="'u'.*line 4.*2 experiments"):
        log = read_log(write(f"u,y\n1,2\n3,4\n{cell},6\n7,8\n"), "u", "y")
    assert (log.u[:, 0].tolist(), log.breaks) == ([1, 3, 7], (2,))
    with pytest.warns(DDMPCWarning, match="'y' are missing.*line 4"):
        log = read_log(write(f"u,y\n1,2\n3,4\n5,{cell}\n7,8\n"), "u", "y")
    assert (log.missing[:, 0].tolist(), log.breaks) == ([False, False, True, False], ())


@pytest.mark.parametrize(
    "word", ["unavailable", "I/O Timeout", "Comm Fail", "ERROR", "Err 12", "[-11059] No Good Data"]
)
@pytest.mark.parametrize("row", [0, 2])
def test_a_status_word_is_a_missing_value(write, word, row):
    with pytest.warns(DDMPCWarning, match=rf"{re.escape(word)}' in 'y'.*line {row + 2}"):
        log = read_log(write(CLEAN.replace(f",{Y[row]}", f",{word}")), "u", "y")
    assert_array_equal(log.y[~log.missing], np.delete(Y, row))


def test_a_column_of_words_is_refused_with_the_words(write):
    with pytest.raises(DataError, match=r"no values in 'u'; 'open', 'shut'"):
        read_log(write("t,u,y\n0,open,1\n1,shut,2\n2,open,3\n"), "u", "y")


@pytest.mark.parametrize("name", ["%valve", "% open", "#pulses", "# of pumps"])
def test_a_first_name_may_begin_like_a_comment(write, name):
    assert read_log(write(f"{name},y\n1,2.5\n3,4.5\n"), name, "y").u[1, 0] == 3


def test_a_comment_above_the_units_is_a_header_only_if_its_sign_joins_the_name(write):
    assert read_log(write("%valve,y\nV,K\n1,2.5\n3,4.5\n"), "%valve", "y").u[1, 0] == 3
    assert read_log(write("# rig, run\nV,A\n1,2.5\n3,4.5\n"), 0, 1).input_names == ("V",)


def test_a_header_with_too_few_names_keeps_them(write):
    assert_clean(read_log(write("Time,u,y,\n" + BODY.replace("\n", ",1.5,2.5,\n")), "u", "y"))
    quoted = 'Time,u,y\n# run 2\n"0","1","2.5","7"\n"2","3","4.5","7"\n'
    assert read_log(write(quoted), "u", "y").y[:, 0].tolist() == [2.5, 4.5]
    numbered = pd.DataFrame({"u": U, "y": Y}).to_csv(index_label=False)
    assert_array_equal(read_log(write(numbered), "u", "y").y[:, 0], Y)
    with pytest.warns(DDMPCWarning, match="2 names on line 1, but 3 fields.*first"):
        assert read_log(write("u,y\n5,2.5,7\n3,4.5,7\n"), "u", "y").y[0, 0] == 2.5


def test_what_is_skipped_above_the_data_is_mentioned(write):
    with pytest.warns(DDMPCWarning, match=r"line\(s\) 1 hold numbers above the table"):
        assert_clean(read_log(write("25\n" + CLEAN), "u", "y"))
    with pytest.raises(
        DataError, match="'time heater power outlet temp', above the data, was skip"
    ):
        read_log(write("time heater power outlet temp\n" + BLANKS), "heater", "power")


@pytest.mark.parametrize("sep", [",", ";", "\t", " "])
def test_irregular_lines_deep_in_a_long_file(write, sep):
    lines = ["u,y,z" if sep == " " else "u,y,z,note", *(f"{k},{k}.5,0" for k in range(2000))]
    lines[700] += ',"two\nlines"'
    lines[900] = '# an "open quote\n\n' + lines[900]
    lines[1200] = "1199,11"
    lines[1500] = f"{lines[0]}\n{lines[1500]}"
    lines[1800] = "1799,17\0\0\0"
    with pytest.warns(DDMPCWarning, match="line 1204, line 1504, line 1805"):
        log = read_log(write("\n".join(lines).replace(",", sep), "log.txt"), "u", "y")
    assert_array_equal(log.y[:, 0], np.delete(np.arange(2000), [1199, 1799]) + 0.5)
    assert log.breaks == (1199, 1498, 1798)


def test_other_columns_may_hold_anything(write):
    log = read_log(write("u,y,z\n1,2,\n3,4,oops\n5,6,NaN\n7,8,1\n"), "u", "y")
    assert (len(log), log.breaks) == (4, ())


@pytest.mark.parametrize("line", ["5,6", "u,y,z", "paused", "#5,6,0"])
def test_a_line_that_is_no_sample_splits_the_log(write, line):
    with pytest.warns(DDMPCWarning, match="line 4"):
        log = read_log(write(f"u,y,z\n1,2,0\n3,4,0\n{line}\n7,8,0\n9,9,0\n"), "u", "y")
    assert (log.u[:, 0].tolist(), log.breaks) == ([1, 3, 7, 9], (2,))


@pytest.mark.parametrize(
    "line", ["3.0,1", "Total,1246,1088.375", "Mean,2,3", "End of log", '"3.0","1","2']
)
def test_a_cut_or_summing_last_row_is_left_out(write, line):
    with pytest.warns(DDMPCWarning, match="line 8"):
        assert_clean(read_log(write(CLEAN + line), "u", "y"))


def test_a_row_of_separators_is_pointed_out_when_no_time_vouches_for_it(write):
    with pytest.warns(DDMPCWarning, match="3 hold only separators"):
        assert len(read_log(write("u,y\n1,2\n,\n3,4\n"), "u", "y")) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("20.5", "about 20"), "line 2, column 'y': 'about 20'"),
        ("\n\n" + CLEAN.replace("22.25", "22.2.5"), "line 8, column 'y': '22.2.5'"),
        (CLEAN.replace("22.25", "2_2"), "line 6, column 'y'"),
        (CLEAN.replace("22.25", "10²"), "line 6, column 'y'"),
        (CLEAN.replace("22.25", "22k"), "line 6.*unit"),
        (CLEAN.replace("22.25", '"22,25"'), "line 6.*decimal mark"),
        (CLEAN.replace("22.25", "22,25"), "line 6, has 4 fields"),
        (CLEAN.replace(".", ","), "3 names on line 1, but 5 fields"),
        ("u;y\n1;1,250\n2;30\n", "ambiguous"),
        ("time,u,y,note\n" + BODY.replace("\n", ",a\n").replace("75,a", '75,"a'), "line 3.*quot"),
        ("u,y\n1,\n2,\n", "no values in 'y'"),
        ("u,y\n", "no rows of numbers"),
        ("\n \n", "empty"),
        ("", "empty"),
    ],
)
def test_refusals_name_the_cause(write, text, message):
    with pytest.raises(DataError, match=message):
        read_log(write(text), "u", "y")


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_come_back_exactly(write, seed):
    rng = np.random.default_rng(seed)
    rows, width = rng.integers(3, 1200), rng.integers(2, 6)
    values = rng.normal(size=(rows, width)) * 10.0 ** rng.integers(-8, 8, width)
    sep, decimal = rng.choice([",.", ";.", ";,", "\t.", "\t,", " .", " ,"])
    frame = pd.DataFrame(values, columns=list("abcde"[:width]))
    text = frame.to_csv(sep=sep, decimal=decimal, index=False, header=bool(seed % 2))
    log = read_log(write(text), 0, range(1, width))
    assert_array_equal(np.hstack([log.u, log.y]), values)
