"""Workbooks, MATLAB and NumPy files, DataFrames, arguments, and the measured logs."""

import datetime
import gzip
import pickle
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from ddmpc import errors
from ddmpc.errors import DataError, DDMPCWarning, SettingError
from ddmpc.logs import read_log

T = np.arange(30) / 4
U, Y = np.random.default_rng(0).normal(5, size=(2, 30)).round(3)
MATRIX = np.column_stack([T, U, Y])
FRAME = pd.DataFrame({"time": T, "u": U, "y": Y})
ROWS = [["time", "u", "y"], *MATRIX.tolist()]


def assert_clean(log, sample_time=0.25):
    assert_array_equal(np.hstack([log.u, log.y]), MATRIX[:, 1:])
    assert (log.sample_time, log.breaks) == (sample_time, ())


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return workbook


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        ROWS[1:],
        [["Step test"], [], ROWS[0], ["s", "V", "°C"], *ROWS[1:9], [], *ROWS[9:]],
        [[], *([None, *row] for row in ROWS)],
        [[str(cell).replace(".", ",") for cell in row] for row in ROWS],
        [*ROWS[:5], [str(cell) for cell in ROWS[5]], *ROWS[6:]],
    ],
    ids=["plain", "no header", "title and units", "offset", "text", "some text"],
)
def test_workbooks(workbook, rows):
    assert_clean(read_log(workbook(data=rows), 1, 2))


def test_dates_and_clock_times_in_a_workbook(workbook):
    start = datetime.datetime(2024, 3, 4, 23, 59, 58)
    stamps = [start + datetime.timedelta(seconds=t) for t in T]
    for cells in (lambda s: [s], lambda s: [s.time()], lambda s: [s.date(), s.time()]):
        rows = [[*cells(stamp), u, y] for stamp, u, y in zip(stamps, U, Y, strict=True)]
        assert_clean(read_log(workbook(data=rows), -2, -1))


def test_an_error_cell_is_missing(workbook):
    with pytest.warns(DDMPCWarning, match="row 6"):
        log = read_log(workbook(data=[*ROWS[:5], [1, "#DIV/0!", 2], *ROWS[6:]]), "u", "y")
    assert log.breaks == (4,)


def test_the_sheet_with_the_columns_is_found(workbook):
    assert_clean(read_log(workbook(notes=[["rig", 2]], empty=[], data=ROWS), "u", "y"))
    path = workbook(first=ROWS[:9], second=ROWS)
    with pytest.raises(DataError, match=r"several sheets.*'first', 'second'"):
        read_log(path, "u", "y")
    assert_clean(read_log(path, "u", "y", sheet="Second"))
    assert_clean(read_log(path, "u", "y", sheet=1))
    with pytest.raises(DataError, match="no sheet 'third'"):
        read_log(path, "u", "y", sheet="third")


def test_a_workbook_needs_the_extra(workbook, monkeypatch):
    path = workbook(data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(errors.MissingExtraError, match=r"ddmpc\[excel\]"):
        read_log(path, "u", "y")


@pytest.fixture(params=["mat", "mat4", "npz"])
def archive(request, tmp_path):
    def archive(**arrays):
        path = tmp_path / f"log.{request.param[:3]}"
        if request.param == "npz":
            np.savez(path, **arrays)
        else:
            scipy.io.savemat(path, arrays, format=request.param[3:] or "5")
        return path

    return archive


def test_one_matrix_either_way_round(archive):
    assert_clean(read_log(archive(data=MATRIX, gain=2.0, note="rig 2"), 1, 2))
    assert_clean(read_log(archive(data=MATRIX.T), 1, 2))


def test_named_arrays(archive):
    assert_clean(read_log(archive(y=Y[:, None], u=U, t=T, poles=np.ones(3)), "u", "y"))
    log = read_log(archive(u=MATRIX[:, :2], y=Y), "u", "y")
    assert log.input_names == ("u[0]", "u[1]")
    assert_array_equal(log.u, MATRIX[:, :2])
    with pytest.raises(DataError, match="differ in length"):
        read_log(archive(u=U, y=Y[1:]), "u", "y")


def test_several_matrices_need_the_variable(archive):
    path = archive(first=2 * MATRIX, second=MATRIX)
    with pytest.raises(DataError, match=r"'first' \(30, 3\).*variable="):
        read_log(path, 1, 2)
    assert_clean(read_log(path, 1, 2, variable="second"))
    with pytest.raises(DataError, match="no vector or matrix 'third'"):
        read_log(path, 1, 2, variable="third")


def test_structs(tmp_path):
    path, run = tmp_path / "log.mat", {"t": T, "u": U, "y": Y}
    scipy.io.savemat(path, {"run": run})
    assert_clean(read_log(path, "u", "run.y"))
    scipy.io.savemat(path, {"old": {"u": Y, "y": U}, "run": run})
    with pytest.raises(DataError, match="several columns"):
        read_log(path, "u", "y")
    assert_clean(read_log(path, "u", "y", variable="run"))


def structs(**fields):
    """A MATLAB struct array, from a list of values for each field."""
    rows = list(zip(*fields.values(), strict=True))
    return np.array(rows, dtype=[(name, object) for name in fields])


@pytest.mark.parametrize(
    "content",
    [
        {"Scope": {"time": T, "signals": structs(values=[U, Y], label=["u", "y"])}},
        {"Scope": {"time": T, "signals": structs(values=[U, Y], label=["", ""], title=["u", "y"])}},
        {
            name: {"time": T, "signals": {"values": x, "label": ""}}
            for name, x in zip("uy", (U, Y), strict=True)
        },
        {
            "rec1": {
                "X": structs(Name=["", ""], Data=[T[::3], T]),
                "Y": structs(
                    Name=["Out1", "Out1", "y"],
                    Path=["Model Root/slow", "Model Root/u", "Labels"],
                    Data=[U[::3], U, Y],
                ),
            }
        },
        {
            "capture": {
                "X": {"Name": "", "Data": T},
                "Y": structs(Name=[f'"Model Root"/"{x}"/"In1"' for x in "uy"], Data=[U, Y]),
            }
        },
        {"u": U, "y": Y, "Ts": 0.25},
        {"u": U, "y": Y, "fs": 4},
        {"run": {"u": U, "y": Y, "SampleTime": 0.25}},
        {"u": U, "y": Y, "t": T, "dt": 0.001},
    ],
    ids=[
        "scope",
        "titles",
        "workspace",
        "dSPACE",
        "older-dSPACE",
        "Ts",
        "fs",
        "struct",
        "time-first",
    ],
)
def test_what_matlab_tools_save(tmp_path, content):
    scipy.io.savemat(tmp_path / "log.mat", content)
    assert_clean(read_log(tmp_path / "log.mat", "u", "y"))


def test_a_struct_for_each_sample_or_beside_the_log(tmp_path):
    path = tmp_path / "log.mat"
    scipy.io.savemat(path, {"log": structs(t=T, u=U, y=Y)})
    assert_clean(read_log(path, "u", "y"))
    scipy.io.savemat(path, {"data": MATRIX, "filters": structs(taps=[U[:3], U[:4]])})
    assert_clean(read_log(path, 1, 2))


def test_a_stored_sample_time_follows_the_options(archive):
    path = archive(data=MATRIX[:, 1:], other=U[:5], Ts=0.25)
    assert_clean(read_log(path, 0, 1, variable="data"))
    assert_clean(read_log(path, 0, 1, variable="data", time_unit="min"), 15)
    assert_clean(read_log(path, 0, 1, variable="data", time=None), None)
    with pytest.warns(DDMPCWarning, match="'Ts', 'dt' disagree"):
        assert_clean(read_log(archive(u=U, y=Y, Ts=0.25, dt=0.1), "u", "y"), None)


RUN, OTHER = {"u": U, "y": Y}, {"u": Y, "y": U}


@pytest.mark.parametrize(
    "content",
    [
        {"a": OTHER | {"Ts": 2.0}, "b": RUN | {"Ts": 0.25}},
        {"a": {"u": Y[:9], "y": U[:9]}, "b": RUN | {"fs": 4}},
        {"a": OTHER | {"t": 8 * T}, "b": RUN | {"t": T}},
        {"a": OTHER | {"time": 8 * T}, "b": RUN | {"Ts": 0.25}},
        {"a": OTHER | {"Ts": 2.0}, "b": RUN, "Ts": 0.25},
        {"a": OTHER | {"t": 8 * T}, "b": RUN, "t": T},
        {"Ts": 2.0, "b": RUN | {"Ts": 0.25}},
        {"settings": {"Ts": 0.25, "gain": 3}, "b": RUN},
        {"clock": {"t": T}, "b": RUN},
    ],
)
def test_the_time_is_that_nearest_the_chosen_signals(tmp_path, content):
    scipy.io.savemat(tmp_path / "log.mat", content)
    assert_clean(read_log(tmp_path / "log.mat", "b.u", "b.y"))


def test_the_sample_time_of_another_run_is_named_but_not_taken(tmp_path):
    scipy.io.savemat(tmp_path / "log.mat", {"a": OTHER | {"Ts": 2.0}, "b": RUN})
    with pytest.warns(DDMPCWarning, match=r"'a\.Ts' lies beside other signals"):
        assert_clean(read_log(tmp_path / "log.mat", "b.u", "b.y"), None)


def test_the_steps_of_a_variable_step_solver_are_refused(tmp_path):
    time = np.random.default_rng(0).exponential(size=300).cumsum()
    signals = structs(values=[np.sin(time), np.cos(time)], label=["u", "y"])
    scipy.io.savemat(tmp_path / "log.mat", {"Scope": {"signals": signals, "time": time}})
    with pytest.raises(DataError, match="not sampled at one rate"):
        read_log(tmp_path / "log.mat", "u", "y")


def matlab_object(name):
    """The bytes by which a MAT file refers to an object, such as a string or a table."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    reference = flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"")
    texts = b"".join(element(1, text) for text in (name, b"MCOS", b"table"))
    return element(14, flags(17) + texts + element(14, reference + element(6, bytes(4))))


def test_objects_beside_the_data_do_no_harm_and_are_named(tmp_path, write):
    scipy.io.savemat(tmp_path / "plain.mat", {"t": T, "u": U, "y": Y})
    content = (tmp_path / "plain.mat").read_bytes() + matlab_object(b"a") + matlab_object(b"tab")
    assert_clean(read_log(write(content, "log.mat"), "u", "y"))
    with pytest.raises(DataError, match=r"'tab' were skipped.*plain arrays"):
        read_log(write(content, "log.mat"), "tab", "y")


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    stamped = FRAME[["u", "y"]].set_index(pd.date_range("2024", periods=30, freq="250ms", tz="CET"))
    for frame in (FRAME, stamped):
        frame.to_parquet(tmp_path / "log.bin")
        assert_clean(read_log(tmp_path / "log.bin", "u", "y"))


def test_parquet_needs_the_extra(write, monkeypatch):
    for engine in ("pyarrow", "fastparquet"):
        monkeypatch.setitem(sys.modules, engine, None)
    with pytest.raises(errors.MissingExtraError, match=r"ddmpc\[parquet\]"):
        read_log(write(b"PAR1\x15\x04"), "u", "y")


def test_npy(tmp_path):
    path = tmp_path / "log.npy"
    for array in (MATRIX, FRAME.to_records(index=False)):
        np.save(path, array)
        assert_clean(read_log(path, 1, 2))
    np.save(path, MATRIX * 1j)
    with pytest.raises(DataError, match="complex"):
        read_log(path, 1, 2)


class _Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([_Tripwire(), _Tripwire()])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", u=objects, y=Y)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(DataError, match="pickle"):
            read_log(tmp_path / name, "u", "y")
    np.savez(tmp_path / "d.npz", t=T, u=U, y=Y, settings=objects)
    assert_clean(read_log(tmp_path / "d.npz", "u", "y"))


def test_the_content_decides_the_format_and_damage_is_named(archive, write):
    content = archive(data=MATRIX).read_bytes()
    assert_clean(read_log(write(content, "wrong.mat"), 1, 2))
    assert_clean(read_log(str(write(FRAME.to_csv(index=False), "text.xlsx")), 1, 2))
    with pytest.raises(DataError, match="damaged"):
        read_log(write(content[:300], "cut.mat"), 1, 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file", "-v7"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "xlsx or CSV"),
        (gzip.compress(b"u,y\n1,2\n"), "gzip"),
        (bytes(range(1, 256)) * 4, "neither text"),
    ],
    ids=["mat 7.3", "xls", "gzip", "binary"],
)
def test_other_formats_are_named(write, content, message):
    with pytest.raises(DataError, match=message):
        read_log(write(content), 0, 1)


def test_what_is_not_a_log(tmp_path):
    with pytest.raises(errors.LogNotFoundError, match=r"absent\.csv"):
        read_log(tmp_path / "absent.csv", 0, 1)
    with pytest.raises(DataError, match="directory"):
        read_log(tmp_path, 0, 1)
    with pytest.raises(errors.UnsupportedError, match="Trajectory"):
        read_log(MATRIX, 0, 1)
    with pytest.raises(DataError, match="no rows"):
        read_log(FRAME[:0], "u", "y")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_VALUES"])
def test_size_limits(archive, write, monkeypatch, limit):
    monkeypatch.setattr(f"ddmpc.logs.table.{limit}", 50)
    for path in (archive(data=MATRIX), write(FRAME.to_csv())):
        with pytest.raises(DataError, match="above the limit of 50"):
            read_log(path, 1, 2)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype(str),
        FRAME.astype(object),
        FRAME.convert_dtypes(),
        FRAME.set_index("time"),
        FRAME[["u", "y"]].set_index(T),
        FRAME[["u", "y"]].set_index(pd.to_timedelta(T, "s")),
        FRAME[["u", "y"]].set_index(pd.date_range("2024", periods=30, freq="250ms", tz="CET")),
        FRAME.assign(time=pd.date_range("2024", periods=30, freq="250ms")),
        FRAME.assign(time=pd.to_timedelta(T, "s").astype(str)),
    ],
)
def test_frames(frame):
    before = frame.copy()
    assert_clean(read_log(frame, "u", "y"))
    assert frame.equals(before)


def test_frames_without_names_or_with_holes():
    assert_clean(read_log(pd.DataFrame(MATRIX), 1, 2))
    with pytest.warns(DDMPCWarning, match="row 4"):
        log = read_log(FRAME.convert_dtypes().mask(FRAME.time == 1), "u", "y")
    assert log.breaks == (4,)


def test_rows_dropped_from_a_frame_are_a_gap():
    with pytest.warns(DDMPCWarning, match="'index'.*row 4"):
        log = read_log(FRAME[["u", "y"]].drop(4), "u", "y")
    assert (log.breaks, log.sample_time) == ((4,), None)


def test_choosing_columns():
    frame = pd.DataFrame(MATRIX, columns=[" Flow (l/s)", "p", "P"])
    log = read_log(frame, ["P", "flow"], np.int64(1))
    assert log.input_names + log.output_names == ("P", "Flow (l/s)", "p")
    assert_array_equal(log.u, MATRIX[:, [2, 0]])
    with pytest.raises(DataError, match=r"'p', 'P'. Did you mean 'Flow \(l/s\)'"):
        read_log(frame, "flwo", "p")
    with pytest.raises(DataError, match="no column 3"):
        read_log(frame, 0, 3)
    with pytest.raises(DataError, match="several columns"):
        read_log(frame.set_axis(["a", "a", "b"], axis=1), "a", "b")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": 1}, "both an input and an output"),
        ({"inputs": ["u", "U"]}, "twice"),
        ({"inputs": []}, "inputs must"),
        ({"outputs": 1.0}, "outputs must"),
        ({"time": True}, "time must"),
        ({"time_unit": "weeks"}, "time_unit must"),
        ({"dayfirst": "yes"}, "dayfirst must"),
        ({"decimal": ";"}, "decimal must"),
        ({"delimiter": ";;"}, "delimiter must"),
        ({"encoding": "klingon"}, "encoding must"),
        ({"sheet": 0}, "sheet is for xlsx"),
    ],
)
def test_bad_arguments(write, options, message):
    with pytest.raises(SettingError, match=message):
        read_log(write(FRAME.to_csv(index=False)), **{"inputs": "u", "outputs": "y", **options})


def test_importing_does_not_load_pandas():
    code = "import sys, ddmpc.logs; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "sample_time"),
    [
        ("dryer.dat", [0], [1], None),
        ("CD_player_arm.dat", [0, 1], [2, 3], None),
        ("ballbeam.mat", [0], [1], None),
        ("gas-furnace.csv", [0], [1], None),
        ("tclab_mimo_data.txt", [1, 2], [3, 4], 3),
        ("tclab_energy_balance_data.txt", [1, 2], [3, 4], 1),
        ("data_step_test.xlsx", [1], [2], 1),
    ],
)
def test_measured_logs(measured_logs, name, inputs, outputs, sample_time):
    path = measured_logs / name
    if path.suffix == ".mat":
        table = scipy.io.loadmat(path)["ballbeam"]
    elif path.suffix == ".xlsx":
        pytest.importorskip("openpyxl")
        table = pd.read_excel(path, header=None).to_numpy()
    elif path.suffix == ".dat":
        table = np.loadtxt(path)
    else:
        table = np.loadtxt(path, delimiter=",", skiprows=1)
    log = read_log(path, inputs, outputs)
    assert_array_equal(np.hstack([log.u, log.y]), table[:, inputs + outputs])
    assert (log.sample_time, log.breaks) == (
        sample_time and pytest.approx(sample_time, rel=0.01),
        (),
    )
