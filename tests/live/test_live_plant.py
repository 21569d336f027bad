"""`LivePlant`, on a clock that the tests move."""

import logging
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LivePlant
from tests.support import lag_predictor


class Board:
    """A lag in continuous time. Each call takes 0.07 s, and `trouble` can strike any."""

    def __init__(self):
        self.now, self.y, self.writes, self.reads, self.trouble = 0.0, 0.0, [0.0], [], {}

    def sleep(self, seconds):
        self.y += (self.writes[-1] - self.y) * (1 - 0.8**seconds)
        self.now += seconds

    def read(self):
        self.reads.append(self.now)
        y = self.y
        self._call("read", len(self.reads))
        return y

    def write(self, u):
        self._call("write", len(self.reads))
        self.writes.append(u[0])

    def _call(self, *key):
        trouble = self.trouble.pop(key, 0.07)
        if isinstance(trouble, BaseException):
            raise trouble
        self.sleep(trouble)

    def plant(self, **options):
        return LivePlant(self.read, self.write, 1, **{"u_bounds": (-2, 2), "safe": -1} | options)


@pytest.fixture
def board(monkeypatch):
    board = Board()
    clock = SimpleNamespace(
        monotonic=lambda: board.now, time=lambda: 1.7e9 + board.now, sleep=board.sleep
    )
    monkeypatch.setattr("ddmpc.envs.live.time", clock)
    return board


def test_collect_and_simulate_work_without_drift_and_end_safe(board, tmp_path):
    plant = board.plant(log=tmp_path / "log.csv", inputs="heater", outputs="level")
    data = ddmpc.collect(plant, 300, 0, hold=3)
    np.testing.assert_allclose(np.diff(board.reads[1:]), 1)
    assert board.writes[1:] == [*data.u[:, 0], -1] and plant.late == plant.missing == 0
    read = ddmpc.read_log(tmp_path / "log.csv", "heater", "level")
    assert read.sample_time == data.sample_time == 1
    np.testing.assert_allclose(np.c_[read.u, read.y], np.c_[data.u, data.y])
    run = ddmpc.simulate(
        plant, StochasticMPC(ddmpc.CausalPredictor(data, 4, 8), u_bounds=(-5, 5)), 1, 60
    )
    assert run.y[-1] == pytest.approx(1, abs=0.02)
    assert board.writes[-1] == -1 and np.abs(board.writes).max() <= 2


@pytest.mark.parametrize(
    ("trouble", "missing", "late"),
    [
        ({("read", 4): OSError("unplugged")}, [3], 0),
        ({("write", 3): OSError("unplugged")}, [3], 0),
        ({("read", 4): 0.6}, [3], 1),
        ({("read", 4): 3.7}, [3, 4, 5, 6], 4),
    ],
)
def test_trouble_makes_samples_missing_and_keeps_the_grid(board, trouble, missing, late, caplog):
    plant, board.trouble = board.plant(), dict(trouble)
    y = [plant.reset()[0], *(plant.step(0.1 * k)[0] for k in range(10))]
    assert np.flatnonzero(np.isnan(y)).tolist() == missing
    assert (plant.late, plant.missing, len(caplog.records)) == (late, len(missing), 1)
    assert board.reads[-1] == pytest.approx(10.07) and board.writes[-1] == pytest.approx(0.9)
    plant.close()


def test_an_interrupted_experiment_is_safe_and_keeps_its_log(board):
    plant, board.trouble = board.plant(), {("read", 31): KeyboardInterrupt()}
    with pytest.raises(KeyboardInterrupt):
        ddmpc.collect(plant, 100, 0)
    assert [*plant.data.u[:, 0], -1] == board.writes[1:] and len(plant.data) == 30


def test_an_error_in_the_controller_or_the_action_leaves_the_plant_safe(board):
    plant = board.plant()
    board.trouble = {("read", k): OSError() for k in range(5, 99)}
    with pytest.raises(ddmpc.ControlError, match="max_dropped"):
        ddmpc.simulate(plant, StochasticMPC(lag_predictor(1)), 1, 50)
    assert board.writes[-1] == -1 != board.writes[-2]
    plant.step(1)
    with pytest.raises(ddmpc.SettingError):
        plant.step(np.nan)
    assert board.writes[-2:] == [1, -1]


def test_the_safe_input_is_tried_again_and_its_failure_is_loud(board):
    with board.plant() as plant:
        plant.reset()
    assert board.writes == [0]
    plant.reset(), plant.step(1)
    board.trouble = {("write", 3): OSError("busy")}
    plant.close()
    assert board.writes[-1] == -1
    broken = LivePlant(board.read, lambda u: 1 / 0, 1, u_bounds=(0, 1), safe=0)
    broken.reset(), broken.step(1)
    with pytest.raises(ddmpc.ControlError, match="safe input could not be written"):
        broken.close()


def test_a_script_that_fails_without_closing_leaves_the_plant_safe():
    program = (
        "from ddmpc.envs import LivePlant\n"
        "plant = LivePlant(lambda: 0, print, 0.2, u_bounds=(0, 9), safe=3)\n"
        "plant.reset(), plant.step(7), 1 / 0"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).stdout.split() == [
        b"[7.]",
        b"[3.]",
    ]


def test_channels_go_by_name_and_a_disturbance_is_logged_as_an_input(board):
    names = {"inputs": ["a", "b"], "outputs": "y", "disturbances": "d"}
    plant = LivePlant(
        lambda: {"d": 5, "y": 7}, board.write, 1, u_bounds=(0, 2), safe={"b": 0, "a": 2}, **names
    )
    data = ddmpc.collect(plant, 5, 0)
    assert data.input_names == ("a", "b", "d") and board.writes[-1] == 2
    assert set(data.u[:, 2]) == {5} and set(data.y[:, 0]) == {7}


def test_a_log_is_appended_to_but_never_mixed_with_another(board, tmp_path):
    path = tmp_path / "log.csv"
    ddmpc.collect(board.plant(log=path), 50, 0)
    path.write_bytes(path.read_bytes()[:-25])  # as if the power had gone
    board.sleep(100)
    ddmpc.collect(board.plant(log=path), 50, 1)
    with ddmpc.errors.collect_warnings():
        assert list(map(len, ddmpc.read_log(path, "u", "y").spans)) == [49, 50]
    with pytest.raises(ddmpc.SettingError, match="Log to another file"):
        board.plant(log=path, outputs="level")


def test_bad_settings_are_refused(board):
    with pytest.raises(ddmpc.SettingError, match="outside u_bounds"):
        board.plant(safe=3)
    with pytest.raises(ddmpc.DataError, match=r"1 value\(s\) for \['a', 'b'\]"):
        board.plant(outputs=["a", "b"]).reset()
    with pytest.raises(ddmpc.ControlError, match="reset before step"):
        board.plant().step(0)


def test_a_rate_limit_holds_at_the_plant_after_writes_that_failed(board):
    board.trouble = {("write", k): OSError("unplugged") for k in (4, 5, 6)}
    log = lag_predictor(1).data
    predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(log.u, log.y), 4, 10)
    run = ddmpc.simulate(board.plant(), StochasticMPC(predictor, du_bounds=(-0.1, 0.1)), 2, 10)
    assert np.diff(board.writes[1:-1]) == pytest.approx([0.1] * 6)
    assert (run.u[2:6] == run.u[2]).all()


def test_an_input_that_holds_keeps_its_last_value(board):
    written = []
    options = {"u_bounds": (0, 9), "safe": {"a": "hold", "b": 1}, "inputs": ["a", "b"]}
    with LivePlant(board.read, written.append, 1, **options) as plant:
        plant.reset(), plant.step([7, 8])
    assert written[-1].tolist() == [7, 1]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_signal_that_would_kill_python_leaves_the_plant_safe(board):
    def read():
        if len(board.writes) > 3:
            assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL  # or it would end the tests
            signal.raise_signal(signal.SIGTERM)
        return 0

    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(SystemExit, match="143"):
            ddmpc.collect(LivePlant(read, board.write, 1, u_bounds=(-2, 2), safe=-1), 9, 0)
        assert board.writes[4:] == [-1] and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_full_disk_costs_only_the_rows_that_did_not_fit(board, tmp_path):
    resource, path = pytest.importorskip("resource"), tmp_path / "log.csv"
    room = resource.getrlimit(resource.RLIMIT_FSIZE)
    logging.disable()  # pytest's capture is a file too
    with board.plant(log=path) as plant:
        plant.reset()
        for k in range(20):
            limit = path.stat().st_size + 36 if k == 10 else room[0]  # it ends within the last cell
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, room[1]))
            try:
                plant.step(1)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, room)
    logging.disable(logging.NOTSET)
    with ddmpc.errors.collect_warnings():
        log = ddmpc.read_log(path, "u", "y")
    np.testing.assert_allclose(log.y, np.delete(plant.data.y, 10, axis=0))


def test_names_stay_text_in_the_log_and_read_back_as_they_were(board, tmp_path):
    names, path = {"inputs": "=1+1", "outputs": "-5V rail"}, tmp_path / "log.csv"
    for seed in range(2):
        ddmpc.collect(board.plant(log=path, **names), 10, seed)
    assert path.read_text().startswith("time,'=1+1,'-5V rail\n")
    with ddmpc.errors.collect_warnings():
        log = ddmpc.read_log(path, *names.values())
    assert (*log.input_names, *log.output_names) == (*names.values(),) and len(log) == 20


def test_a_frozen_sensor_ends_a_simulation_with_the_safe_input(board):
    rng, log = np.random.default_rng(0), lag_predictor(1).data
    controller = StochasticMPC(ddmpc.MinMSEPredictor(ddmpc.Trajectory(log.u, log.y), 4, 10))

    def read():
        return 0.5 if len(board.writes) > 40 else board.read() + rng.normal(0, 0.05)

    plant = LivePlant(read, board.write, 1, u_bounds=(-2, 2), safe=-1)
    with pytest.raises(ddmpc.ControlError, match="frozen"), ddmpc.errors.collect_warnings():
        ddmpc.simulate(plant, controller, 1, 300)
    assert board.writes[-1] == -1 and len(board.writes) < 100
