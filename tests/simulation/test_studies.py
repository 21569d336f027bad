"""What a study needs to be published: frames, intervals, sweeps, paired noise and figures."""

import random

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc import SeedGlobals, collect, compare, simulate
from ddmpc.errors import SettingError
from ddmpc.simulation.summary import ratio_interval
from tests.simulation.doubles import Deadbeat, lag

ENTRIES = {"exact": lambda data: Deadbeat(), "fitted": lambda data: Deadbeat(0.1 * data.y.std())}


def study(env=None, controllers=ENTRIES, **settings):
    defaults = {"data": 8, "reference": 1, "steps": 6, "datasets": 4, "runs": 2}
    return compare(env or lag(noise_std=0.1), controllers, **(defaults | settings))


class Noisy(gym.ObservationWrapper):
    """`lag`, with noise from a source that the seed of `reset` does not reach."""

    def __init__(self, draw):
        super().__init__(lag())
        self.draw = draw

    def observation(self, y):
        return y + 0.1 * self.draw()


def global_normal():
    return np.random.normal()  # noqa: NPY002


def test_the_frame_is_the_csv_and_has_the_runs_in_order(tmp_path):
    result = study(y_bounds=(None, 1))
    frame = result.to_frame()
    assert frame.controller.tolist() == ["exact"] * 8 + ["fitted"] * 8
    assert frame.dataset.tolist() == [0, 0, 1, 1, 2, 2, 3, 3] * 2
    assert frame.reward.tolist() == [run.rollout.rewards.sum() for run in result.runs]
    assert frame.violation_rate.tolist() == [run.rollout.violation_rate for run in result.runs]
    result.to_csv(tmp_path / "runs.csv")
    read = pd.read_csv(tmp_path / "runs.csv")
    pd.testing.assert_frame_equal(read.drop(columns="error"), frame.drop(columns="error"))


def test_the_intervals_on_returns_are_students_over_data_sets():
    result = study()
    means = result.to_frame().groupby(["controller", "dataset"]).reward.mean()
    row = result.summary["fitted"]
    paired = scipy.stats.ttest_rel(means["fitted"], means["exact"])
    assert_allclose(row.reward_difference_interval, paired.confidence_interval())
    alone = scipy.stats.ttest_1samp(means["fitted"], 0)
    assert_allclose(row.reward_interval, alone.confidence_interval())
    assert result.summary["exact"].relative_cost_interval == (1, 1)
    assert row.relative_cost_interval[0] < row.relative_cost < row.relative_cost_interval[1]
    assert np.isnan(study(datasets=1, runs=1).summary["fitted"].relative_cost_interval).all()


def test_the_interval_on_a_relative_cost_covers_and_gains_from_the_pairing():
    rng, trials = np.random.default_rng(0), 1000
    base = rng.lognormal(0, 0.4, (trials, 10))
    own = 1.3 * base * rng.lognormal(-(0.1**2) / 2, 0.1, base.shape)
    ends = [ratio_interval(a, b, skewed=True)[1] for a, b in zip(own, base, strict=True)]
    low, high = np.transpose(ends)
    assert np.mean((low < 1.3) & (high > 1.3)) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / trials)
    assert np.median(high - low) < 0.25  # unpaired, it would be about 1


def test_a_sweep_is_its_comparisons_made_one_by_one():
    envs = {"calm": lag(noise_std=0.01), "rough": lag(noise_std=0.2)}
    sweep = study(envs, data=[5, 9], reference={"calm": 1, "rough": 2}, datasets=2)
    assert list(sweep.comparisons) == [("calm", 5), ("calm", 9), ("rough", 5), ("rough", 9)]
    alone = study(envs["rough"], data=5, reference=2, datasets=2)
    frame = sweep.to_frame().query("env == 'rough' and samples == 5")
    assert frame.cost.tolist() == alone.to_frame().cost.tolist()
    assert sweep["rough", 5].summary["fitted"].cost == alone.summary["fitted"].cost
    assert str(sweep).count("fitted") == 4 == sweep.to_markdown().count("| fitted |")
    with pytest.raises(SettingError, match="must pick one"):
        sweep["rough"]


def test_environments_in_a_list_go_by_their_ids():
    ids = ["CartPole-v1", "Pendulum-v1"]
    entries = {ids[0]: {"left": lambda y: 0}, ids[1]: {"none": lambda y: [0.0]}}
    sweep = compare(ids, entries, data=3, datasets=1, score="reward")
    assert sweep[ids[0]].runs[0].rollout.ended_early and len(sweep[ids[1]].runs[0].rollout) == 200


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": [lag(), lag()]}, "name each"),
        ({"env": {"a": lag(), "b": lag()}, "steps": {"a": 3}}, r"steps must have.*'b'"),
        ({"data": [5, 5]}, "twice"),
        ({"score": "return"}, "'cost', 'reward'"),
    ],
)
def test_mistakes_are_raised(settings, message):
    with pytest.raises(SettingError, match=message):
        study(**settings)


@pytest.mark.parametrize("draw", [global_normal, lambda: random.random()])
def test_global_noise_is_paired_even_if_a_rival_draws_too(draw):
    def noises(result):
        return np.array([run.rollout.y - run.rollout.y_true for run in result.runs])[..., 0]

    entries = {"still": lambda data: lambda y: 0.0, "random": lambda data: lambda y: draw()}
    result = study(lambda: Noisy(draw), entries, datasets=2)
    assert result.paired and "NOT paired" not in str(result)
    assert_allclose(*noises(result).reshape(2, 4, -1), atol=1e-12)
    assert len(set(noises(result)[:4, 0])) == 4
    repeated = simulate(SeedGlobals(Noisy(draw)), lambda y: 0.0, 1, 6, result.runs[1].seed)
    assert_array_equal(repeated.y, result.runs[1].rollout.y)


def test_the_callers_global_state_neither_counts_nor_changes():
    def logs(seed):
        np.random.seed(seed)  # noqa: NPY002
        env = Noisy(global_normal)
        result = study(env, data=lambda seed: collect(env, 5, seed), datasets=2)
        assert global_normal() == np.random.RandomState(seed).normal()
        return result.data

    assert logs(1) == logs(2)


def test_noise_that_cannot_be_paired_is_named():
    result = study(lambda: Noisy(random.SystemRandom().random), datasets=1)
    assert not result.paired
    assert all("NOT paired" in text for text in (str(result), result.to_markdown()))


def test_figures_are_legible_in_a_column():
    entries = {"a yardstick with a rather long name": lambda data: Deadbeat(0.01)}
    entries |= {f"off by {x}": lambda data, x=x: Deadbeat(x) for x in (-0.3, 0.05, 30)}
    sweep = study(controllers=entries, data=[3, 40], datasets=2, runs=1, y_bounds=(None, 1))
    for figure in (sweep.plot(), sweep[3].plot(), sweep[3].plot_tradeoff()):
        figure.draw_without_rendering()
        assert figure.get_figwidth() <= 3.5
        hidden = {
            tick.label1
            for axes in figure.axes
            for side in (axes.xaxis, axes.yaxis)
            for tick in side.majorTicks
            if not min(side.get_view_interval()) <= tick.get_loc() <= max(side.get_view_interval())
        }
        texts = [t for t in figure.findobj(Text) if t.get_visible() and t.get_text()]
        boxes = [text.get_window_extent() for text in texts if text not in hidden]
        assert min(text.get_fontsize() for text in texts) >= 7
        assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
        plt.close(figure)
