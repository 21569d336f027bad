from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc.envs import LTIEnv
from ddmpc.errors import SettingError
from ddmpc.simulation import compare, simulate
from tests.simulation.doubles import Deadbeat, Scripted, lag

NOT_MATHS = r"$\nope_{$"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def run():
    statuses = ["optimal", "relaxed", "optimal", "optimal"]
    controller = Scripted([0.5, 2, 0.5], statuses, y_bounds=(None, 1), u_bounds=(-3, 3))
    env = LTIEnv(0, 1, 1, noise_std=0.1, input_names=[NOT_MATHS], output_names=[NOT_MATHS])
    return simulate(env, controller, 1.2, 4, 0)


def drawn(axis, kind):
    return [artist for artist in axis.get_children() if artist.get_gid() == kind]


def test_a_rollout_shows_limits_margins_violations_and_relaxed_steps(run):
    outputs, inputs = run.plot().axes
    assert_array_equal(drawn(outputs, "violation")[0].get_xydata(), [[2, 2]])
    assert_array_equal(drawn(outputs, "relaxed")[0].get_xdata(), [1])
    assert [line.get_ydata()[0] for line in drawn(inputs, "limit")] == [-3, 3]
    band = drawn(outputs, "margin")[0].get_paths()[0].vertices
    assert_allclose([band[band[:, 0] == k, 1].min() for k in (1, 2, 3)], [1, 0.9, 0.8])


def test_the_back_off_of_each_side_lies_inside_its_margin():
    plan = SimpleNamespace(margins=[[0.1, 0.2]], back_off=[[0.01, 0], [0.03, 0.04]])
    env = LTIEnv(0.5 * np.eye(2), np.eye(2), np.eye(2))
    axes = simulate(env, Deadbeat(plan=plan, y_bounds=(-1, 1)), 0, 4, 0).plot().axes

    def extents(axis):
        heights = [band.get_paths()[0].vertices[:, 1] for band in drawn(axis, "back-off")]
        return [(height.min(), height.max()) for height in heights]

    assert_allclose(extents(axes[0]), [(-0.9, -0.89), (0.87, 0.9)])
    assert_allclose(extents(axes[1]), [(0.76, 0.8)])


def test_rollouts_share_a_figure_and_names_stay_plain_text(run):
    figure = run.plot(label="first")
    assert run.plot(figure, label=NOT_MATHS) is figure
    figure.canvas.draw()
    legend = figure.axes[0].get_legend()
    assert [text.get_text() for text in legend.get_texts()][:2] == ["first", NOT_MATHS]
    assert len({handle.get_color() for handle in legend.legend_handles[:2]}) == 2


def test_own_axes(run):
    figure, axis = plt.subplots()
    assert run.plot(axis) is figure
    with pytest.raises(SettingError, match="got 3"):
        run.plot(plt.subplots(3)[1])


def test_comparison_figures_show_the_summary():
    controllers = {
        f"ours {p:.0%}": lambda data, p=p: Deadbeat(0.1 * p, confidence=p) for p in (0.9, 0.1, 0.5)
    }
    controllers |= {NOT_MATHS: lambda data: Deadbeat(), "broken": lambda data: 1 / 0}
    result = compare(
        lag(noise_std=0.1), controllers, data=5, reference=1, steps=30, y_bounds=(None, 1)
    )
    overview, tradeoff = result.plot(), result.plot_tradeoff()
    overview.canvas.draw()
    tradeoff.canvas.draw()
    assert overview.axes[0].get_yticklabels()[-1].get_text() == "broken (10 of 10 failed)"
    curve = tradeoff.axes[0].lines[0]
    rows = [result.summary[f"ours {percent}%"] for percent in (10, 50, 90)]
    assert curve.get_label() == "ours"
    assert_array_equal(curve.get_xydata(), [(r.violation_rate, r.relative_cost) for r in rows])
    assert (np.diff(curve.get_xdata()) < 0).all()
