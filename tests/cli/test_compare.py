import csv
from dataclasses import replace

import matplotlib.image
import numpy as np
import pytest

import ddmpc
from ddmpc.cli import main
from ddmpc.envs import TASKS
from ddmpc.studies.benchmark import lineup
from ddmpc.studies.benchmark.runs import Budget, run_benchmark

SMALL = ["--datasets", 2, "--search-datasets", 1, "--jobs", 1]
SHORT = replace(TASKS["G1-v0"], samples=200, past=5, horizon=6, steps=8)
BUDGET = Budget(datasets=2, runs=1, search_datasets=1, slow_datasets=1, seed=0, jobs=1)


def compare(*arguments):
    return main(["compare", *map(str, arguments)])


def test_the_table_and_the_csv_hold_what_simulate_gives(tmp_path, capsys):
    files = {flag: tmp_path / flag for flag in ("--csv", "--plot", "--markdown")}
    chosen = ["--controllers", "spc", "min-mse 95%"]
    assert compare("g1", *SMALL, *chosen, *(part for pair in files.items() for part in pair)) == 0
    with files["--csv"].open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["controller"] for row in rows[::2]] == ["true model", "min-MSE 95%", "SPC"]

    task = TASKS["G1-v0"]
    yardstick = lineup.LINEUP["true model"](task, None)
    again = ddmpc.simulate(
        task.make_env(), yardstick, task.reference, task.steps, int(rows[0]["seed"])
    )
    best, default, _ = np.reshape([float(row["cost"]) for row in rows], (3, 2))
    assert again.cost == pytest.approx(best[0])
    for text in (capsys.readouterr().out, files["--markdown"].read_text(encoding="utf-8")):
        line = next(line for line in text.splitlines() if "min-MSE 95%" in line)
        assert f"{default.sum() / best.sum():.3f}" in line
    assert matplotlib.image.imread(files["--plot"], "png").std() > 0


@pytest.mark.campaign
def test_all_plants_refresh_a_page_in_place(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Top\n<!-- begin ddmpc compare -->\nstale\n<!-- end ddmpc compare -->\nEnd\n")
    assert compare("all", "--controllers", "spc", "--datasets", 1, "-j", 1, "--markdown", page) == 0
    text = page.read_text(encoding="utf-8")
    assert text.startswith("Top\n") and text.endswith("-->\nEnd\n") and "stale" not in text
    assert all(name.removesuffix("-v0") in text for name in TASKS)
    assert "failed" not in text


@pytest.mark.campaign
def test_every_controller_runs_and_is_searched_on_other_logs(monkeypatch):
    logs = {"search": set(), "comparison": set()}
    entry = lineup.LINEUP["DeePC l1"]

    def spy(task, data, **weights):
        logs["search" if "searching" in stages[-1] else "comparison"].add(data.u.tobytes())
        return entry(task, data, **weights)

    stages = []
    monkeypatch.setitem(lineup.LINEUP, "DeePC l1", spy)
    results = run_benchmark(SHORT, list(lineup.LINEUP), BUDGET, stages.append)
    assert not any(result.summary.failures for result in results.values())
    assert len(logs["search"]) == len(logs["comparison"]) == 1
    assert logs["search"] != logs["comparison"]
    costs = [results[f"min-MSE {level}"].summary.cost for level in ("95%", "50%", "untightened")]
    assert costs == sorted(costs, reverse=True)


def test_a_controller_that_cannot_be_built_loses_no_other():
    names = ["true model", "γ-DDPC"]
    results = run_benchmark(replace(SHORT, samples=20), names, BUDGET, len)
    assert [results[name].summary.failures for name in names] == [0, 2]
    assert "samples" in results["γ-DDPC"].runs[0].error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["pendulum"], "'FourTank'"),
        (["g1", "--controllers", "pid"], "'SPC'"),
        (["g1", "--datasets", 0], "--datasets"),
        (["g1", "--jobs", 0], "--jobs"),
        (["g1", "--csv", "absent/runs.csv"], "folder that exists"),
    ],
)
def test_mistakes_are_named_before_any_work(arguments, message, capsys):
    assert compare(*arguments) == 2
    assert message in capsys.readouterr().err
