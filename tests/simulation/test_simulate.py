import pickle
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ddmpc.envs import LTIEnv
from ddmpc.errors import ControlError, DDMPCWarning, SettingError, UnsupportedError
from ddmpc.simulation import Policy, collect, simulate
from tests.simulation.doubles import Deadbeat, Dropping, Scripted, lag


def echo(**settings):
    """y⁺ = u."""
    return LTIEnv(0, 1, 1, **settings)


def test_a_bare_controller_gets_row_k():
    run = simulate(lag(), Deadbeat(), [1, 2, 3, 4], 4, 0)
    assert_allclose(run.y.ravel(), [0, 1, 2, 3])
    assert_allclose(run.y[1:], 0.5 * run.y[:-1] + run.u[:-1])
    assert (run.cost, run.violation_rate, run.relaxed_steps) == (4, 0, 0)
    assert not run.ended_early


@pytest.mark.parametrize("reference", [[0, 1, 2, 3], lambda k: min(k, 3)])
def test_a_varying_reference_is_previewed(reference):
    controller = Scripted(horizon=2)
    run = simulate(lag(), controller, reference, 3, 0)
    assert_array_equal(
        [c.reference for c in controller.calls], [[[1], [2]], [[2], [3]], [[3], [3]]]
    )
    assert_array_equal(run.reference, [[0], [1], [2]])


def test_a_constant_reference_is_not_previewed():
    controller = Scripted(horizon=2)
    simulate(lag(), controller, 0.5, 1, 0)
    assert controller.calls[0].reference.tolist() == [0.5]


def test_the_score_uses_the_noise_free_output_and_the_controllers_settings():
    controller = Scripted([1, 3, -2, 0], Q=2, R=0.5, u_reference=1, y_bounds=(-1, 1.5))
    run = simulate(echo(noise_std=5), controller, 1, 4, 0)
    assert_array_equal(run.y_true.ravel(), [0, 1, 3, -2])
    assert run.cost == 2 * (1 + 0 + 4 + 9) + 0.5 * (0 + 4 + 9 + 1)
    assert_array_equal(run.violations, [0, 0, 1.5, 1])
    assert (run.violation_rate, run.worst_violation) == (0.5, 1.5)
    other = simulate(echo(), controller, 1, 4, 0, Q=1, R=0, y_bounds=(None, 2))
    assert (other.cost, other.violation_rate) == (14, 0.25)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rounding_is_no_violation_in_any_units(unit):
    inputs = unit * np.array([1 + 1e-9, 1.001, 1e9, 0])
    run = simulate(echo(), Scripted(inputs, y_bounds=(None, unit)), 0, 4, 0)
    assert (run.violations > 0).tolist() == [False, False, True, True]


def test_a_polytope_counts():
    env = LTIEnv(np.zeros((2, 2)), np.eye(2), np.eye(2))
    controller = Scripted([[1, 1], [2, -2]], y_polytope=(np.array([[1.0, 1]]), np.array([1.5])))
    assert_array_equal(simulate(env, controller, 0, 3, 0).violations, [0, 0.5, 0])


def test_limits_that_move_during_the_run_are_followed():
    class Closing(Scripted):
        def act(self, y, reference=None):
            self.y_bounds = (np.full((2, 1), -np.inf), np.array([[3.0 - self.step], [-9]]))
            return super().act(y, reference)

    assert_array_equal(simulate(echo(), Closing([2]), 0, 5, 0).violations, [0, 0, 0, 1, 2])


def test_plans_are_recorded():
    statuses = ("optimal", "relaxed", "failed", "relaxed")
    run = simulate(lag(), Scripted(statuses=statuses), 0, 4, 0)
    assert (run.statuses, run.relaxed_steps, run.failed_steps) == (statuses, 2, 1)
    assert_allclose(run.margins.ravel(), [0, 0.1, 0.2, 0.3])
    assert "relaxed_steps=2, failed_steps=1" in repr(pickle.loads(pickle.dumps(run)))


def test_only_clipping_is_reported():
    controller = Scripted([0.5, 7, 0.1])
    run = simulate(lag(u_bounds=(-1, 1)), controller, 0, 3, 0)
    assert_array_equal(run.u.ravel(), [0.5, 1, 0.1])
    assert_array_equal(controller.reported, [[1]])


def test_forecasts_and_history_reach_the_controller():
    env = LTIEnv(0, [[1, 1]], 1, measured_disturbance=lambda k: k, forecast=2)
    controller, history = Scripted(disturbances=(1,)), collect(env, 5, 0)
    run = simulate(env, controller, 0, 3, 0, history=history)
    assert controller.histories == [history]
    assert_array_equal(controller.calls[2].disturbance, [[2], [3]])
    assert_array_equal(run.trajectory.u, [[0, 0], [0, 1], [0, 2]])
    with pytest.raises(SettingError, match="forecast"):
        simulate(lag(), controller, 0, 3, 0)


def test_an_early_end_stops_the_run():
    with pytest.warns(DDMPCWarning, match="after 5 of 9"):
        run = simulate(gym.wrappers.TimeLimit(lag(), 5), Deadbeat(), 1, 9, 0, y_bounds=(0, 0.5))
    assert (len(run), run.ended_early, run.violation_rate) == (5, True, 0.8)
    assert not simulate(gym.wrappers.TimeLimit(lag(), 5), Deadbeat(), 1, 5, 0).ended_early


def test_dropped_samples_reach_the_controller_and_split_the_trajectory():
    controller = Scripted()
    run = simulate(Dropping(lag(), {2}), controller, 1, 5, 0)
    assert np.isnan(controller.calls[2].y).all()
    assert (run.cost, run.dropped.sum(), run.trajectory.breaks) == (5, 1, (2,))


def test_a_policy_in_a_hand_written_loop_matches_simulate():
    env, reference = lag(noise_std=0.1, u_bounds=(-1, 1)), np.linspace(0, 4, 8)
    expected = simulate(env, Deadbeat(), reference, 8, 3)
    policy = Policy(Deadbeat(), env, reference)
    for _ in range(2):
        observation, _ = env.reset(seed=3)
        policy.reset()
        for u, reward in zip(expected.u, expected.rewards, strict=True):
            action = policy(observation)
            observation, earned, *_ = env.step(action)
            assert (action, earned) == (u, reward)


@pytest.mark.parametrize(
    ("controller", "reference", "error", "message"),
    [
        (Deadbeat(), [1, 2], SettingError, r"\(5 or more, 1\)"),
        (Deadbeat(), np.zeros((1, 5)), SettingError, "transposed"),
        (Deadbeat(), np.nan, SettingError, "NaN"),
        (Deadbeat(), lambda k: [1, 2], SettingError, r"reference\(0\)"),
        (Deadbeat, 0, UnsupportedError, "reset"),
        ("a controller", 0, UnsupportedError, "reset"),
        (Scripted([[1, 2]]), 0, ControlError, "2 input.*takes 1"),
        (Scripted([np.nan]), 0, ControlError, "finite"),
    ],
)
def test_bad_input(controller, reference, error, message):
    with pytest.raises(error, match=message):
        simulate(lag(), controller, reference, 5, 0)


class Deferring(Scripted):
    """Offers `last_step`, and counts the plans that are built from it."""

    def act(self, y, reference=None):
        def plan(step=self.step, ballast=np.ones(1000)):  # noqa: B008
            self.built += 1
            return SimpleNamespace(status="relaxed", margins=[[step]], back_off=[[0], [2 * step]])

        self.last_step = SimpleNamespace(status="relaxed", plan=plan)
        return super().act(y, reference)


def test_plans_are_built_only_for_their_margins_and_once():
    controller = Deferring(built=0)
    run = simulate(lag(), controller, 0, 100, 0)
    assert (run.relaxed_steps, run.cost, controller.built) == (100, 0, 0)
    stored = pickle.dumps(run)
    assert len(stored) < 200 * len(run)
    for each in (run, pickle.loads(stored)):
        assert_array_equal(each.margins.ravel(), range(100))
        assert_array_equal(each.back_off[..., 0], np.outer(range(100), [0, 2]))
    assert controller.built == 100


def test_a_long_run_defers_only_so_many_plans(monkeypatch):
    monkeypatch.setattr("ddmpc.simulation.plans._DEFERRED", 3)
    controller = Deferring(built=0)
    run = simulate(lag(), controller, 0, 10, 0)
    assert (controller.built, run.relaxed_steps) == (9, 10)
    assert_array_equal(run.margins.ravel(), range(10))


def test_a_limit_that_is_changed_in_place_is_followed():
    class Closing(Scripted):
        def act(self, y, reference=None):
            self.y_bounds[1][0] -= 1
            return super().act(y, reference)

    controller = Closing([2], y_bounds=(None, np.array([4.0])))
    assert_array_equal(simulate(echo(), controller, 0, 5, 0).violations, [0, 0, 0, 1, 2])


def test_a_controller_may_reuse_its_arrays():
    class Thrifty(Scripted):
        def act(self, y, reference=None):
            self.out += reference
            y[:] = reference[:] = 99
            return self.out

    run = simulate(echo(), Thrifty(out=np.zeros(1)), 1, 3, 0)
    assert_array_equal(np.hstack([run.u, run.y, run.reference]), [[1, 0, 1], [2, 1, 1], [3, 2, 1]])
