import csv

import matplotlib.image
import numpy as np
import pytest

from ddmpc.cli import main
from ddmpc.studies.paper import campaign, figures, hankel, tables
from tests.support import binomial_slack


def run(*arguments):
    return main(["reproduce", *map(str, arguments)])


@pytest.mark.fixed_seeds
@pytest.mark.campaign
def test_prints_and_saves_everything_whatever_the_number_of_workers(tmp_path, capsys):
    folder = tmp_path / "new" / "[folder]"
    assert run("--plants", 3, "--jobs", 2, "--seed", 5, "--output", folder) == 0
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("Table I:", "Table II:", "Table III:", "1.529"))
    assert str(folder) in printed
    for name in ("figure-1.png", "figure-2.png"):
        assert matplotlib.image.imread(folder / name).std() > 0

    trials = [campaign.trial(5, index) for index in range(3)]
    with (folder / "tables.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2 * (24 + 24 + 21)
    for row in rows:
        place = row["table"], row["row"], row["column"]
        values = [trial[float(row["max_pole"])][place] for trial in trials]
        assert row["mean"] == f"{np.mean(values):.6g}"
        assert float(row["standard_error"]) == pytest.approx(np.std(values, ddof=1) / 3**0.5, 1e-5)


@pytest.mark.campaign
def test_a_small_campaign_agrees_with_the_paper():
    plants = 20
    trials = [campaign.trial(0, index) for index in range(plants)]
    for place, figure in campaign.paper().items():
        (mean, error), tolerance = tables.estimate(trials, 0.8, place), tables.TOLERANCES[place[0]]
        if place[0] == "I":
            assert abs(mean - figure) < tolerance + 100 * binomial_slack(0.95, plants)
        else:
            assert abs(mean - figure) < tolerance / 100 * figure + 3 * error
    for column in ("σ²=0.1", "σ²=0.5", "σ²=1"):
        ours, *rivals = (
            sum(trial[0.8]["III", method, column] for trial in trials)
            for method in ("MSE-SMM", "Sub", "SMM", "WD")
        )
        assert ours < min(rivals)


def test_minimum_mse_has_the_smallest_regions_in_figure_2():
    titles = [ax.get_title() for ax in figures.compare_predictors(0).axes[:5]]
    areas = {title.partition(":")[0]: float(title.split()[-1]) for title in titles}
    assert max(areas["MSE-MB"], areas["MSE-SMM"]) < min(areas["Sub"], areas["SMM"], areas["WD"])


@pytest.mark.campaign
def test_the_hankel_study_shows_what_overlap_gains_under_coloured_noise(capsys):
    assert run("--hankel", "--plants", 2, "--jobs", 1) == 0
    assert "Toeplitz" in capsys.readouterr().out
    _, _, diagonal, toeplitz = np.mean([hankel.trial(0, index)[-1] for index in range(8)], axis=0)
    assert toeplitz < diagonal


@pytest.mark.parametrize(("option", "value"), [("--plants", 1), ("--jobs", 0), ("--seed", -1)])
def test_bad_options_are_named_before_anything_is_written(option, value, tmp_path, capsys):
    assert run(option, value, "--output", tmp_path / "out") == 2
    assert option in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
