import gc

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ddmpc
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.controllers.design import Design
from ddmpc.envs import TASKS

TASK = TASKS["FourTank-v0"]


def controller(**options):
    predictor = ddmpc.MinMSEPredictor(TASK.collect(0), TASK.past, 10)
    return StochasticMPC(predictor, u_bounds=TASK.u_bounds, y_bounds=TASK.y_bounds, **options)


def test_an_adapting_run_keeps_no_old_design_and_every_margin():
    def designs():
        gc.collect()
        return sum(type(item) is Design for item in gc.get_objects())

    adapting, twin = (controller(adapt=Adaptation(every=10)) for _ in "ab")
    before = designs()
    run = ddmpc.simulate(TASK.make_env(), adapting, TASK.reference, 45, 0)
    assert designs() == before
    for y, margins in zip(run.y, run.margins, strict=True):
        twin.act(y, TASK.reference)
        assert_allclose(margins, twin.plan.margins[0])


@pytest.mark.parametrize("knows_truth", [True, False])
def test_readings_set_aside_are_marked_and_do_not_stretch_the_axis(knows_truth):
    class Faulty(gym.Wrapper):
        faults = iter([[0, 0]] * 19 + [[0, 9.9e37], [0, 0], [np.nan, 0]] + [[0, 0]] * 20)

        def reset(self, **keywords):
            y, info = self.env.reset(**keywords)
            return y, info if knows_truth else {}

        def step(self, action):
            y, *rest, info = self.env.step(action)
            return y + next(self.faults), *rest, info if knows_truth else {}

    run = ddmpc.simulate(Faulty(TASK.make_env()), controller(), TASK.reference, 40, 0)
    assert_array_equal(np.argwhere(run.set_aside), [[20, 1], [22, 0]])
    figure = run.plot()
    for axis, step in zip(figure.axes, (22, 20), strict=False):
        (marks,) = (line for line in axis.lines if line.get_gid() == "set aside")
        assert_array_equal(marks.get_xdata(), [step])
        assert axis.get_ylim()[1] < 1
    plt.close(figure)
