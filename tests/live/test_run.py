"""The operator's controls, what stops control, and what a restart keeps."""

import os
import subprocess
import sys

import numpy as np
import pytest

import ddmpc
from ddmpc.cli.run.state_file import StateFile
from ddmpc.controllers import StochasticMPC
from tests.live.loop import node, predictor


def at(loop, **changes):
    """Have nodes take values at given samples, as in auto={5: 0, 9: 1}."""
    loop.script = lambda k: loop.plc.values.update({n: v[k] for n, v in changes.items() if k in v})


@pytest.mark.parametrize("rate", [0.5, np.inf])
def test_manual_mode_writes_no_input_and_the_hand_back_has_no_bump(loop, rate, capsys):
    loop.save(du_bounds=(-rate, rate))
    at(loop, auto={10: 0, 80: 1}, a={11: 20.0})
    assert loop.run(170, "--enable", node("auto")) == 0
    rows = loop.rows()
    assert (rows.status[10:80] == "manual").all() and rows["a command"][10:80].isna().all()
    assert (rows.a[11:80] == 20).all() and set(rows.faults) == {""}
    assert len(loop.plc.written("a")) == 100 + 1 and len(loop.plc.written("beat")) == 170
    assert 20 < rows.a[80] <= 20 + min(rate, 0.8) + 1e-4 and rows.y.iloc[-1] == pytest.approx(
        50, abs=1
    )
    assert ("a rate" if rate < 1 else "a easing in") in rows.limits[80]
    assert "11 manual, no faults" in capsys.readouterr().out


def test_a_run_that_ends_in_manual_leaves_the_operators_input(loop):
    loop.save()
    at(loop, auto={3: 0}, a={4: 20.0})
    assert loop.run(6, "--enable", node("auto")) == 0 and loop.plc.values["a"] == 20


def test_nothing_is_written_while_the_mode_cannot_be_read(loop):
    loop.save()
    loop.script = lambda k: k == 5 and loop.plc.statuses.update(auto="BadNoCommunication")
    loop.run(20, "--enable", node("auto"))
    rows = loop.rows()
    assert set(rows.status[5:16]) == {"waiting"} and set(rows.status[16:]) == {"stopped"}
    assert "bad_value" in rows.faults[5] and loop.plc.written("a")[5:] == [5] * 5


def test_an_override_is_shown_beside_the_command_and_ends_without_a_bump(loop, capsys):
    loop.save()
    loop.script = lambda k: 10 < k <= 30 and loop.plc.values.update(a=20.0)
    loop.run(70)
    rows = loop.rows()
    assert set(rows.status[14:30]) == {"overridden"} and (rows.a[10:30] == 20).all()
    assert rows.a[30] == pytest.approx(23.2) and rows.status.iloc[-1] == "optimal"
    assert "a 20 (command 23.2)" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "standing"), [("a", 70), ("y", 65)])
def test_a_limit_from_a_node_tightens_the_files_and_never_widens_it(loop, name, standing):
    loop.save(u_bounds=(0, 70), y_bounds=(None, 65 if name == "y" else None))
    loop.plc.values["most"] = 45
    at(loop, most={40: 99, 100: -5}, least={100: 10})
    flags = "--high", f"{name}={node('most')}", "--low", f"{name}={node('least')}"
    loop.run(110, *flags, reference=90)
    rows = loop.rows()
    for span, limit in (slice(25, 40), 45), (slice(85, 110), standing):
        assert rows[name][span].between(limit - 0.6, limit + 0.2).all()
        assert rows.limits[span].str.contains(f"{name} high").all()
    assert rows.faults[100:].str.contains("bad_limits").all()


def test_a_limit_locks_an_on_off_input_and_hold_leaves_an_input_alone(loop):
    loop.save("ac", on_off=["c"])
    assert loop.run(12, "--high", "c=0.5", reference=99, safe=("a=hold", "c=0")) == 0
    assert set(loop.plc.written("c")) == {0} and "c locked" in loop.rows().limits[5]
    assert loop.plc.requests[-1] == {"c": 0} and loop.plc.values["a"] == 80


@pytest.mark.parametrize("status", ["GoodLocalOverride", "Good"])
def test_a_frozen_reading_gets_the_safe_input_and_no_heartbeat_until_it_moves(loop, status):
    def script(k):
        loop.stuck = 45.0 if 40 <= k < 110 else None
        loop.plc.statuses["y"] = status if 40 < k <= 110 else "Good"
        beats.append(len(loop.plc.written("beat")))

    loop.save()
    loop.script, beats = script, []
    loop.run(190)
    rows = loop.rows()
    assert set(rows.status[85:110]) == {"lost"} and set(rows.a[85:110]) == {5}
    assert beats[85] == beats[109] < beats[120] and "lost_sensor" in rows.faults[100]
    assert rows.y[-20:].between(49, 51).all() and rows.y[110:].max() < 55


def test_a_reading_that_stands_at_its_reference_is_given_longer(loop):
    loop.save()
    loop.script = lambda k: setattr(loop, "stuck", 50.0 if k >= 57 else None)
    loop.run(125)
    rows = loop.rows()
    assert rows.faults[100] == "frozen_sensor" and rows.status.tolist().index("lost") == 117


def test_control_goes_on_from_what_acts_after_a_long_outage(loop):
    def script(k):
        down = set(loop.plc.values) if 30 <= k < 50 else set()
        loop.plc.refusing, loop.plc.statuses = down, dict.fromkeys(down, "BadNoCommunication")

    loop.save()
    loop.script = script
    loop.run(55)
    assert loop.rows().status[45] == "lost" and min(loop.plc.written("a")[20:-1]) > 45


def test_writes_that_keep_being_refused_give_way_to_the_safe_input(loop):
    loop.save("ab")
    loop.script = lambda k: k == 5 and loop.plc.refusing.add("b")
    assert loop.run(20, safe=("5", "0")) == 2
    rows = loop.rows()
    assert rows.status[16] == "stopped" and rows.faults[16] == "write_failed failing"
    assert rows.a[16] == 5 and len(loop.plc.written("beat")) == 5


def test_a_runaway_stops_control_until_the_operator_has_taken_the_plant(loop):
    def script(k):
        loop.load = -60 * (20 < k < 150)
        loop.plc.values["auto"] = not 200 <= k < 205

    loop.save(pole=1)
    loop.script = script
    loop.run(215, "--enable", node("auto"), reference=40)
    rows = loop.rows()
    assert set(rows.status[140:200]) == {"stopped"} and set(rows.a[140:200]) == {5}
    assert "runaway" in rows.faults[199] and set(rows.status[205:]) == {"optimal"}


def test_a_solver_that_keeps_failing_gives_way_to_the_safe_input(loop):
    loop.save(time_limit=1e-9)
    loop.run(15)
    assert loop.rows().status.tolist() == ["failed"] * 11 + ["stopped"] * 4
    assert loop.plc.written("a")[11:] == [5] * 5 and len(loop.plc.written("beat")) == 11


def test_a_restart_keeps_what_was_learnt_under_the_limits_of_the_named_file(loop, capsys):
    loop.save()
    loop.script = lambda k: k == 5 and loop.save(u_bounds=(0, 45))
    loop.run(25, reference=70)
    assert max(loop.plc.written("a")) == 80
    loop.plc.requests.clear()
    loop.run(25, reference=70)
    assert max(loop.plc.written("a")) == 45 and "Going on from" in capsys.readouterr().out
    assert StochasticMPC.load(loop.file.with_suffix(".state.ddmpc")).monitor.samples == 40


def test_a_second_run_of_one_file_is_refused_by_any_path(loop, capsys):
    loop.save()
    (link := loop.file.with_name("link.ddmpc")).symlink_to(loop.file)
    first = StateFile(link, None)
    assert loop.run(3) == 2 and "Another ddmpc run" in capsys.readouterr().err
    first.close()
    assert not loop.plc.requests and loop.run(3) == 0


@pytest.mark.parametrize(
    ("inputs", "options", "safe", "flags", "message"),
    [
        ("b", {"du_bounds": (-0.4, 0.4)}, ["0"], [], "holds whole numbers"),
        ("a", {}, ["0"], ["--low", "a=9", "--high", "a=8"], "above its --high"),
        ("a", {}, ["0"], ["--high", "8"], "names none of"),
        ("a", {}, [node("most")], [], "a number or hold"),
        ("ac", {"on_off": ["c"]}, ["0", "0.5"], [], "must be 0, 1 or hold"),
        ("abc", {"u_polytope": ([[1, 1, 0]], [90])}, ["40", "hold", "0"], [], "can break"),
    ],
)
def test_what_cannot_be_kept_is_refused(loop, inputs, options, safe, flags, message, capsys):
    loop.save(inputs, **options)
    assert loop.run(3, *flags, safe=safe) == 2 and message in capsys.readouterr().err
    assert not loop.plc.requests


def test_a_model_that_predicts_nothing_is_given_no_plant(loop, capsys):
    loop.save()
    log, noise = predictor("a", 0.9).data, np.random.default_rng(0).normal(size=360)
    unrelated = ddmpc.Trajectory(log.u, noise, 1.0, input_names=["a"], output_names=["y"])
    with ddmpc.errors.collect_warnings():
        StochasticMPC(ddmpc.MinMSEPredictor(unrelated, 3, 8), u_bounds=(0, 80)).save(loop.file)
    assert loop.run(3) == 2 and "predicts nothing" in capsys.readouterr().err


def test_output_that_nobody_reads_holds_up_neither_the_loop_nor_the_exit():
    program = (
        "import logging, sys\n"
        "from ddmpc.cli.run import console\n"
        "console._LAST_WORDS = 0.05\n"
        "with console.never_blocking():\n"
        "    for _ in range(1000):\n"
        "        print('x' * 9999), logging.getLogger('a').warning('y' * 9999)\n"
    )
    unread, pipe = os.pipe()
    try:
        done = subprocess.run([sys.executable, "-c", program], stdout=pipe, stderr=pipe, timeout=60)
    finally:
        os.close(unread), os.close(pipe)
    assert done.returncode == 0
