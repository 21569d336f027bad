import csv
import os
import subprocess
import sys
import threading
import time
import warnings
from functools import partial

import gymnasium as gym
import joblib
import numpy as np
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info

from ddmpc.errors import DDMPCWarning, SettingError, UnsupportedError, warn
from ddmpc.simulation import collect, compare, simulate
from ddmpc.simulation.summary import rate_interval
from tests.simulation.doubles import Deadbeat, lag

LIMIT = (None, 1.0)


def fitted(data):
    if max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas") > 1:
        raise RuntimeError("more than one BLAS thread")
    return Deadbeat(0.02 * data.y.std())  # under the noise, so that the limit is crossed


def study(controllers=None, env=None, **settings):
    controllers = controllers or {"exact": lambda data: Deadbeat(), "fitted": fitted}
    defaults = {"data": 20, "reference": 1, "steps": 15, "datasets": 3, "runs": 2}
    return compare(env or lag(noise_std=0.1), controllers, **(defaults | settings))


def assert_same(one, other):
    assert not one.failures
    for a, b in zip(one.runs, other.runs, strict=True):
        assert (a.controller, a.dataset, a.seed) == (b.controller, b.dataset, b.seed)
        assert_array_equal(a.rollout.u, b.rollout.u)


def test_the_summary_matches_runs_repeated_by_hand():
    result, env = study(y_bounds=LIMIT), lag(noise_std=0.1)
    runs = result.runs_of("fitted")
    own = [simulate(env, fitted(result.data[r.dataset]), 1, 15, r.seed) for r in runs]
    base = [simulate(env, Deadbeat(), 1, 15, r.seed) for r in runs]
    y, row = np.array([r.y_true for r in own]), result.summary["fitted"]
    assert row.cost == pytest.approx(np.sum((y - 1) ** 2) / 6)
    assert row.relative_cost == pytest.approx(6 * row.cost / sum(r.cost for r in base))
    assert row.violation_rate == np.mean(y > 1) > 0
    assert row.worst_violation == y.max() - 1


def test_noise_is_common_to_controllers_and_differs_between_runs():
    noise = np.array([run.rollout.y - run.rollout.y_true for run in study().runs]).reshape(2, 6, -1)
    assert_allclose(noise[0], noise[1], atol=1e-12)
    assert len(set(noise[0, :, 0])) == 6


def test_all_are_scored_alike():
    controllers = {
        "bare": lambda data: Deadbeat(),
        "first": lambda data: Deadbeat(Q=5, y_bounds=LIMIT),
        "lax": lambda data: Deadbeat(Q=0.1, y_bounds=(None, 9)),
    }
    rows = study(controllers).summary.values()
    assert len({(row.cost, row.violation_rate) for row in rows}) == 1
    strict, lax = next(iter(rows)), study(controllers, yardstick="lax").summary["first"]
    assert strict.cost == pytest.approx(50 * lax.cost)
    assert strict.violation_rate > lax.violation_rate == 0


def test_failures_are_recorded_and_lose_no_others(tmp_path):
    logs = [collect(lag(), length, 0) for length in (10, 11, 12)]

    def fragile(data):
        if len(data) == 10:
            raise ValueError("too <short>")
        warn("a doubt")
        return Deadbeat(np.nan if len(data) == 11 else 0.0)

    controllers = {"a|b": lambda data: Deadbeat(), "fragile": fragile, "none": lambda data: None}
    result = study(controllers, data=logs)
    assert [row.failures for row in result.summary.values()] == [0, 4, 6]
    assert result.summary["fragile"].relative_cost == 1
    assert result.runs_of("fragile")[-1].warnings == ("a doubt",)
    assert "fragile failed in 4 run(s), as in: ValueError: too <short>" in str(result)
    assert "too &lt;short&gt;" in result._repr_html_()
    assert r"| a\|b |" in result.to_markdown()

    result.to_csv(tmp_path / "runs.csv")
    rows = list(csv.DictReader((tmp_path / "runs.csv").read_text().splitlines()))
    assert [row["error"] for row in rows] == [run.error or "" for run in result.runs]
    assert float(rows[0]["cost"]) == result.runs[0].rollout.cost


def test_an_episode_that_ends_early_cannot_win_on_cost():
    env = lag(noise_std=0.1)
    result = study(env=gym.wrappers.TimeLimit(env, 5), y_bounds=LIMIT)
    row = result.summary["exact"]
    assert np.isnan(row.cost)
    assert row.failures == 6
    assert row.violation_rate > 0
    assert result.runs[0].warnings == ()


@pytest.mark.parametrize("copyable", [True, False])
def test_no_run_sees_what_an_earlier_one_left(copyable):
    class Wearing(Deadbeat):
        def reset(self, history=None):
            self.backoff += 0.1

    result = study({"w": lambda data: Wearing(lock=copyable or threading.Lock())}, env=lag)
    assert len({run.rollout.cost for run in result.runs}) == 1


def test_an_id_a_factory_and_an_instance_agree():
    name = "ddmpc.envs:G1-v0"
    by_id = study(env=name)
    assert_same(by_id, study(env=lambda: gym.make(name)))
    assert_same(
        by_id, study(env=gym.make(name), data=lambda seed: collect(gym.make(name), 20, seed))
    )


@pytest.mark.parametrize("spread", [5, 50, 5000])
def test_the_interval_covers_a_rate_that_varies_between_data_sets(spread):
    rng, rate, trials = np.random.default_rng(0), 0.1, 1000
    hits = rng.binomial(100, rng.beta(spread * rate, spread * (1 - rate), (trials, 20)))
    low, high = np.transpose([rate_interval(row, [100] * 20, 100) for row in hits])
    assert np.mean((low <= rate) & (rate <= high)) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / trials)
    assert np.median(high - low) < 1.5 * 4 * np.std(hits.mean(axis=1) / 100)


def test_the_interval_without_violations_narrows_with_data_sets_not_with_runs():
    few, many = (rate_interval([0] * count, [100] * count, 100) for count in (5, 50))
    assert 0 == few[0] < many[1] < few[1] == rate_interval([0] * 5, [1000] * 5, 100)[1]
    assert rate_interval([3], [100], 100) == (0, 1)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"controllers": {"built": Deadbeat()}}, UnsupportedError, "lambda data"),
        ({"controllers": [fitted]}, SettingError, "dict"),
        ({"yardstick": "best"}, SettingError, "'exact', 'fitted'"),
        ({"env": "Nothing-v0"}, SettingError, "ddmpc.envs:"),
        ({"env": "MountainCar-v0"}, UnsupportedError, "TransformAction"),
        ({"reference": [1, 2]}, SettingError, "reference"),
        ({"Q": -1}, SettingError, "semidefinite"),
        ({"data": []}, SettingError, "0 data set"),
        ({"data": "log.csv"}, SettingError, "data"),
        ({"data": lambda seed: np.zeros(3)}, UnsupportedError, "Trajectory"),
        ({"n_jobs": 0}, SettingError, "n_jobs"),
    ],
)
def test_mistakes_in_the_call_are_raised(settings, error, message):
    with pytest.raises(error, match=message):
        study(**settings)


@pytest.fixture(scope="module")
def dask_client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard": False,
                "dashboard_address": "127.0.0.1:0",
                "allowed_failures": 0,
            },
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.fixture
def backend(request):
    if request.param == "dask":
        request.getfixturevalue("dask_client")
    with joblib.parallel_config(backend=request.param, n_jobs=2):
        yield request.param


class Grumbling(Deadbeat):
    """Warns at each step, the library's way and a user's, and lets other threads run between."""

    def __init__(self, name, data):
        super().__init__(name=name)
        warn(f"fit {name}")

    def act(self, y, reference=None):
        time.sleep(0.001)
        warn(f"library {self.name}")
        warnings.warn(f"user {self.name}", DDMPCWarning, stacklevel=1)
        np.log(np.zeros(1))
        return super().act(y, reference)


def crash(data):
    os._exit(1)


@pytest.mark.fixed_seeds
@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing", "dask"], indirect=True)
@pytest.mark.campaign
def test_every_back_end_gives_the_same_runs_and_each_its_own_warnings(backend, capsys):
    controllers = {name: partial(Grumbling, name) for name in "abc"} | {"quiet": fitted}
    filters, show = list(warnings.filters), warnings.showwarning
    result = study(controllers, datasets=2, progress=True)
    assert "100%" in capsys.readouterr().err
    for run in result.runs:
        own = [f"{source} {run.controller}" for source in ("fit", "library", "user")]
        assert list(run.warnings) == ([] if run.controller == "quiet" else own)
    assert (warnings.filters, warnings.showwarning) == (filters, show)
    with joblib.parallel_config(backend="sequential"):
        assert_same(study(controllers, datasets=2), result)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "dask"], indirect=True)
@pytest.mark.campaign
def test_a_dying_worker_loses_only_its_own_runs(backend):
    result = study({"before": fitted, "crash": crash, "after": fitted}, datasets=1)
    assert [row.failures for row in result.summary.values()] == [0, 2, 0]
    assert "worker died" in result.failures[0].error
    assert result.summary["after"].relative_cost == 1


def test_overlapping_fits_in_threads_restore_the_blas_threads():
    script = """
import threading, threadpoolctl
from ddmpc.linalg import single_thread
def count(): return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
def second():
    with single_thread():
        entered.set()
        left.wait(10)
before, entered, left = count(), threading.Event(), threading.Event()
thread = threading.Thread(target=second)
with single_thread():
    assert count() == {1}
    thread.start()
    entered.wait(10)
left.set()
thread.join()
assert count() == before, (before, count())
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


NAMES = ["=1+1", "+x", "-5% gain", "@home", "- item", " =2", "*a* _b_ `c`", "<b>&amp;", "[a](b)"]
NAMES += ["a\nb|c\\", "1. first", "# title", "~~gone~~", "> quote", "![a](b)", "plain γ"]


@pytest.fixture(scope="module")
def awkward():
    def failing(data):
        raise ValueError("</table> *bad*\n\n# worse")

    return study(dict.fromkeys(NAMES, failing), datasets=1, runs=1)


def test_a_spreadsheet_finds_no_formula(awkward, tmp_path):
    awkward.to_csv(tmp_path / "runs.csv")
    with open(tmp_path / "runs.csv", newline="", encoding="utf-8") as file:
        written = [row["controller"] for row in csv.DictReader(file)]
    assert written == ["'" + name for name in NAMES[:6]] + NAMES[6:]


def test_markdown_shows_names_and_messages_as_they_are(awkward):
    tokens = (
        MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(awkward.to_markdown())
    )
    assert {token.tag for token in tokens} == {"table", "thead", "tbody", "tr", "th", "td", "p", ""}
    pieces = [token.children for token in tokens if token.children]
    assert {piece.type for line in pieces for piece in line} == {"text"}
    shown = ["".join(piece.content for piece in line) for line in pieces]
    for name in (" ".join(name.split()) for name in NAMES):
        assert name in shown
        assert f"{name} failed in 1 run(s), as in: ValueError: </table> *bad* # worse" in shown
