import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc.envs import TASKS
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.simulation import Policy, collect, simulate
from tests.simulation.doubles import Awkward, Deadbeat, Scripted

BOX = spaces.Box(-np.inf, np.inf, (2,))


def as_tuple():
    return Awkward(wrap=lambda x: (x, 2 * x), space=spaces.Tuple([BOX, BOX]))


def as_dict():
    space = spaces.Dict(x=BOX, mode=spaces.Discrete(3))
    return Awkward(wrap=lambda x: {"x": x, "mode": 1}, space=space)


def test_each_episode_is_an_exact_experiment():
    data = collect(Awkward(length=7), 21, 0)
    assert (data.breaks, data.n_inputs) == ((7, 14), 2)
    assert len({part.y[0, 0] for part in data.experiments}) == 3
    assert_array_equal(data.u, data.u.astype(np.float32))
    for part in data.experiments:
        assert_array_equal(part.y[1:], 0.5 * part.y[:-1] + part.u[:-1])
    assert data == collect(Awkward(length=7), 21, 0)


def test_an_output_from_before_the_action_is_one_more_delay():
    data = collect(Awkward(late=True), 20, 0)
    assert_array_equal(data.y[2:], 0.5 * data.y[1:-1] + data.u[:-2])


def test_closed_loop_without_a_noise_free_output():
    run = simulate(Awkward(length=6), Deadbeat(), [0.2, 0.4], 6, 0, y_bounds=(-1, [1, 1]))
    assert run.y_true is None
    assert_allclose(run.y[1:], [[0.2, 0.4]] * 5, atol=1e-7)
    assert run.cost == pytest.approx(np.sum((run.y[0] - [0.2, 0.4]) ** 2))


def test_float32_rounding_is_not_reported_as_clipping():
    env, controller = Awkward(), Scripted([[0.1, 0.2]])
    policy = Policy(controller, env)
    policy.reset()
    assert env.action_space.contains(policy(env.reset(0)[0]))
    assert controller.reported == []


def test_the_largest_float32_means_unbounded():
    env, huge = Awkward(), np.finfo(np.float32).max
    env.action_space = spaces.Box(-huge, huge, (2, 1))
    assert 0.9 < np.abs(collect(env, 100, 0).u).max() <= 1


@pytest.mark.parametrize(
    ("make", "outputs", "mixing"),
    [
        (Awkward, 1, [[0, 1]]),
        (Awkward, (1, 0), [[0, 1], [1, 0]]),
        (Awkward, np.array([-1]), [[0, 1]]),
        (Awkward, slice(1), [[1, 0]]),
        (Awkward, lambda x: x[0] - x[1], [[1, -1]]),
        (lambda: Awkward(wrap=lambda x: np.outer([1, 3], x)), [3, (1, 0)], [[0, 3], [3, 0]]),
        (as_tuple, None, [[1, 0], [0, 1], [2, 0], [0, 2]]),
        (as_tuple, 1, [[2, 0], [0, 2]]),
        (as_tuple, [(1, 0), (0, 1)], [[2, 0], [0, 1]]),
        (as_dict, "x", [[1, 0], [0, 1]]),
        (as_dict, [("x", 1)], [[0, 1]]),
    ],
)
def test_picking_outputs(make, outputs, mixing):
    states = collect(Awkward(), 5, 0).y
    assert_allclose(collect(make(), 5, 0, outputs=outputs).y, states @ np.transpose(mixing))


def test_names_and_noise_free_outputs_follow_the_pick():
    assert collect(as_dict(), 5, 0, outputs="x").output_names == ("x.0", "x.1")
    env = TASKS["FourTank-v0"].make_env()
    both = simulate(env, Scripted([[1, -1]]), 0, 5, 0)
    swapped = simulate(env, Scripted([[1, -1]]), 0, 5, 0, outputs=[1, 0])
    assert swapped.output_names == ("level 2", "level 1")
    assert_array_equal(swapped.y_true, both.y_true[:, ::-1])


@pytest.mark.parametrize(
    ("make", "outputs", "error", "message"),
    [
        (lambda: gym.make("MountainCar-v0"), None, UnsupportedError, r"Box.*Discrete\(3\)"),
        (lambda: gym.make_vec("Pendulum-v1", 2), None, UnsupportedError, "vector"),
        (lambda: "Pendulum-v1", None, UnsupportedError, "gym.make"),
        (as_dict, None, UnsupportedError, "Discrete.*outputs="),
        (as_dict, "y", SettingError, "keys"),
        (as_tuple, [2], SettingError, r"\[\(0, 2\)\]"),
        (Awkward, 2, SettingError, r"shape \(2,\)"),
        (Awkward, [], SettingError, "empty"),
        (Awkward, lambda x: None, UnsupportedError, "real numbers"),
    ],
)
def test_what_cannot_work_is_refused(make, outputs, error, message):
    with pytest.raises(error, match=message):
        collect(make(), 5, 0, outputs=outputs)
