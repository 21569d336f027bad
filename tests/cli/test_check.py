import json
import logging

import numpy as np
import pytest
from scipy.signal import lfilter

from ddmpc import Trajectory, diagnose
from ddmpc.cli import main
from ddmpc.cli.console import showing_stages

NAMES = ["[bold]valve[/x]", r"_cost $\oops$ :smile:"]


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")


def write(names=("valve", "level"), samples=500, hold=2, **options):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(20, 80, samples), hold)[:samples]
    y = lfilter([0, 0.2], [1, -0.8], u - 50) + 0.3 * rng.normal(size=samples)
    table = np.column_stack([0.5 * np.arange(samples), u, y])
    header = ",".join(["time", *names])
    np.savetxt("rig.csv", table, delimiter=",", header=header, comments="", **options)


def report(capsys, *arguments):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    status = main(["check", *map(str, arguments), "--json", "--no-figure"])
    return status, json.loads(capsys.readouterr().out, parse_constant=refuse)


def test_a_good_log_gets_one_screen_and_one_figure_with_names_as_they_are(capsys, tmp_path):
    write(NAMES)
    arguments = ["--inputs", NAMES[0], "--outputs", NAMES[1], "--figure", "out/a.svg"]
    assert main(["check", "rig.csv", *arguments]) == 0
    screen = capsys.readouterr().out
    assert all(name in screen for name in NAMES) and len(screen.splitlines()) <= 24
    assert "Good enough" in screen and "ddmpc.MinMSEPredictor(data, past=" in screen
    drawing = (tmp_path / "out" / "a.svg").read_text()
    assert (drawing.count(NAMES[0]), drawing.count(NAMES[1])) == (1, 3)


def test_a_poor_log_gets_status_one_and_an_experiment(capsys, tmp_path):
    write(hold=300)
    assert main(["check", "rig.csv", "--inputs", "1", "--outputs", "2"]) == 1
    screen = " ".join(capsys.readouterr().out.split())
    assert "excitation problem Moves: 'valve'" in screen and "record 600 samples (5 min)" in screen
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")


def test_json_has_the_same_keys_whatever_is_known(capsys, tmp_path):
    write()
    window = ["--past", 3, "--horizon", 7, "--confidence", 0.9]
    status, good = report(capsys, "rig.csv", "--inputs", "Valve", "--outputs", -1, *window)
    assert (status, good["verdict"], good["sample_time"]) == (0, "good", 0.5)
    assert (good["past"], good["horizon"], good["confidence"]) == (3, 7, 0.9)
    assert good["outputs"][0]["noise_std"] == pytest.approx(0.3, rel=0.2)
    write(samples=5)
    status, short = report(capsys, "rig.csv", "--inputs", 1, "--outputs", 2)
    assert (status, short["coverage"], short["outputs"][0]["fit"]) == (1, None, None)
    assert short.keys() == good.keys() and not (tmp_path / "check.png").exists()


def test_an_output_that_is_constant_when_held_out_has_a_null_fit(capsys):
    u = np.random.default_rng(0).normal(size=500) * (np.arange(500) < 300)
    np.save("rig.npy", np.column_stack([u, lfilter([0, 1], [1, -0.5], u).round(2)]))
    assert report(capsys, "rig.npy", "--inputs", 0, "--outputs", 1)[1]["outputs"][0]["fit"] is None


def test_the_printed_remedy_reads_the_log_without_its_damage(capsys):
    write(samples=1500, hold=8)
    table = np.loadtxt("rig.csv", delimiter=",", skiprows=1)
    table[600, 2] = 8500
    table[:, 2] = table[np.arange(1500) // 3 * 3, 2]
    np.savetxt("rig.dat", table)
    arguments = ["check", "rig.dat", "--inputs", "1", "--outputs", "2", "--no-figure"]
    assert main([*arguments, "--exclude", "300:330"]) == 0
    screen = " ".join(capsys.readouterr().out.split())
    assert "read it with --every 3 --exclude 100:110. Damaged values are left out" in screen
    result = report(capsys, *arguments[1:-1], "--every", 3, "--exclude", "100:110")[1]
    names = {}
    exec(result["program"], names)
    assert len(names["data"]) == 490 and np.flatnonzero(names["data"].missing).tolist() == [190]


def test_the_printed_program_builds_a_controller_that_reaches_its_target(capsys):
    rng = np.random.default_rng(0)
    heater = rng.uniform(0, 100, 200).repeat(4)
    weather = lfilter([1], [1, -0.95], rng.normal(size=800))
    room = lfilter([0, 0.1], [1, -0.9], 0.3 * heater + weather) + 0.05 * rng.normal(size=800)
    room[500] = 85
    table = np.column_stack([weather, heater, room])
    np.savetxt("room.csv", table, delimiter=",", header="weather,heater,room", comments="")
    columns = ["--inputs", "heater", "--disturbances", "weather", "--outputs", "room"]
    names, y = {}, 15.0
    exec(report(capsys, "room.csv", *columns)[1]["program"], names)
    for _ in range(60):
        (u,) = names["controller"].act(y, 18, disturbance=2.0)
        y = 0.9 * y + 0.1 * (0.3 * u + 2.0)
    assert y == pytest.approx(18, abs=0.1) and names["data"].missing.sum() == 1


def test_the_stage_is_shown_on_a_terminal_and_not_in_a_pipe(capsys, monkeypatch):
    with showing_stages():
        logging.getLogger("ddmpc.test").info("Fitting")
    assert not capsys.readouterr().err
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with showing_stages():
        logging.getLogger("ddmpc.test").info("Reading [/b].csv")
    printed = capsys.readouterr()
    assert "Reading [/b].csv" in printed.err and not printed.out
    assert not logging.getLogger("ddmpc").handlers


def test_long_names_do_not_overlap_in_the_figure():
    u = np.random.default_rng(0).normal(size=(400, 3))
    names = ["global_tilted_irradiance (W/m²)", "Plant1.Area22.FIC101." * 4 + "OUT", "x" * 50]
    log = Trajectory(u, lfilter([0, 1], [1, -0.5], u.sum(axis=1)), input_names=names)
    figure = diagnose(log).plot()
    figure.draw_without_rendering()
    boxes = [ax.yaxis.label.get_window_extent() for ax in figure.axes]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert figure.axes[1].get_ylabel().endswith("OUT")


def test_gaps_become_a_finding(capsys, tmp_path):
    write()
    lines = (tmp_path / "rig.csv").read_text().splitlines()
    (tmp_path / "rig.csv").write_text("\n".join(lines[:100] + lines[120:]))
    status, result = report(capsys, "rig.csv", "--inputs", 1, "--outputs", 2)
    assert (status, result["verdict"], result["pieces"]) == (0, "usable", 2)
    assert "gap" in result["findings"][0]["message"]
    ignoring = report(capsys, "rig.csv", "--inputs", 1, "--outputs", 2, "--time", "none")
    assert "file" not in [finding["topic"] for finding in ignoring[1]["findings"]]


def test_numbers_and_commas_are_names_where_nothing_else_fits(capsys):
    write(["101", '"flow, top"'], samples=30)
    result = report(capsys, "rig.csv", "--inputs", 101, "--outputs", "flow, top")[1]
    assert [c["name"] for c in result["inputs"] + result["outputs"]] == ["101", "flow, top"]
    assert len(report(capsys, "rig.csv", "--inputs", "0,1", "--outputs", 2)[1]["inputs"]) == 2


def test_columns_of_one_name_are_told_apart(capsys):
    write(["T", "T"])
    outputs = report(capsys, "rig.csv", "--inputs", 0, "--outputs", 1, 2)[1]["outputs"]
    assert [output["name"] for output in outputs] == ["T #1", "T #2"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("absent.csv --inputs 1 --outputs 2", "absent.csv"),
        ("rig.csv --inputs valv --outputs 2", "Did you mean 'valve'"),
        ("rig.csv --inputs 1 --outputs 2 --confidence 95", "between 0 and 1"),
        ("rig.csv --inputs 1 --outputs 2 --horizon 0", "--horizon"),
        ("rig.csv --inputs 1 --outputs 2 --figure rig.csv", "--figure"),
        ("unclear.csv --inputs a --outputs b", "--decimal"),
    ],
)
def test_what_cannot_be_read_gets_status_two(arguments, cause, capsys, tmp_path):
    write(samples=30)
    (tmp_path / "unclear.csv").write_text("a\tb\n1,234\t5,678\n2,345\t6,789\n")
    assert main(["check", *arguments.split(), "--json"]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and not printed.out


@pytest.mark.parametrize(
    ("name", "inputs", "outputs", "status", "fault"),
    [
        ("dryer.dat", "0", "1", 0, None),
        ("ballbeam.mat", "0", "1", 0, None),
        ("CD_player_arm.dat", "0,1", "2,3", 0, "feedback"),  # It was measured in closed loop.
        ("gas-furnace.csv", "InputGasRate", "CO2", 0, "change"),
        ("tclab_mimo_data.txt", "Heater 1,Heater 2", "3,4", 0, "excitation"),
        ("tclab_energy_balance_data.txt", "1,2", "3,4", 0, "excitation"),
        ("data_step_test.xlsx", "1", "2", 0, "excitation"),
    ],
)
def test_the_measured_logs(name, inputs, outputs, status, fault, measured_logs, capsys):
    found, result = report(capsys, measured_logs / name, "--inputs", inputs, "--outputs", outputs)
    faults = [finding["topic"] for finding in result["findings"] if finding["status"] != "ok"]
    assert found == status
    assert fault in faults if fault else not faults
    assert (result["experiment"] is None) == (fault in (None, "feedback"))
