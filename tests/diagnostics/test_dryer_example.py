import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "dryer.py"


@pytest.fixture
def example(measured_logs, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["dryer.py", str(measured_logs / "dryer.dat")])
    return runpy.run_path(str(EXAMPLE)), capsys.readouterr().out.splitlines()


def test_predicts_ten_steps_ahead_and_heats_more_for_a_higher_target(example):
    _, lines = example
    assert 87 < float(lines[2].split()[3].rstrip("%")) < 93
    inputs = [float(line.split()[4].rstrip(",")) for line in lines if line.startswith("target")]
    assert 3.41 <= inputs[0] <= inputs[1] <= inputs[2] <= 6.41 and inputs[0] < inputs[2]


@pytest.mark.parametrize(("target", "low", "high"), [(5.0, 4.95, 5.05), (6.0, 5.5, 5.8)])
def test_its_controller_regulates_an_arx_model_of_the_dryer(target, low, high, example):
    data, controller = example[0]["data"], example[0]["controller"]
    u, y = list(data.u[:-1, 0]), list(data.y[:, 0])
    rows = [[1, *u[k - 6 : k], *y[k - 6 : k]] for k in range(6, len(y))]
    arx = np.linalg.lstsq(rows, y[6:])[0]
    controller.reset(history=data[:-1])
    for _ in range(40):
        u.append(controller.act([y[-1]], reference=target)[0])
        y.append(arx @ [1, *u[-6:], *y[-6:]])
    assert low < min(y[-10:]) <= max(y[-10:]) < high
