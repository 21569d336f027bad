"""What a user passes and assigns, and what an interruption leaves behind."""

import sys
import time

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import ddmpc
from ddmpc import DataError, SettingError, Trajectory
from ddmpc.controllers import Adaptation, StochasticMPC
from tests.support import lag_predictor

OUTPUTS, INPUTS = ["level 1", "level 2"], ["pump 1", "pump 2"]


@pytest.mark.parametrize(
    ("name", "value"),
    [("Q", [1, 9]), ("R", 1e-3), ("R_move", 0.1), ("confidence", 0.99), ("confidence", None)],
)
def test_an_assigned_setting_acts_as_one_given_at_the_start(name, value, make, converged):
    options = {"y_bounds": (None, 0.1), "u_bounds": None}
    assigned, given, neither = make(**options), make(**options, **{name: value}), make(**options)
    setattr(assigned, name, value)
    u, expected, other = (c.act([0, 0], [0.05, 0.12]) for c in (assigned, given, neither))
    np.testing.assert_allclose(u, expected, atol=1e-6)
    assert np.abs(u - other).max() > 1e-3


@pytest.mark.parametrize(
    "name", ["y_bound", "Q_terminal", "offset_free", "horizon", "scope", "plan"]
)
def test_any_other_assignment_raises(name, make):
    with pytest.raises(AttributeError, match=f"{name} cannot be assigned.*y_bounds"):
        setattr(make(), name, 1)


def test_labelled_values_are_matched_by_name(make):
    y, rows = (
        pd.Series([0.2, 0.1], OUTPUTS),
        pd.DataFrame([[0.3, 0.2], [0.3, 0.4]], columns=OUTPUTS),
    )
    expected = make(y_bounds=(None, [0.7, 0.3])).act(y.to_numpy(), rows.to_numpy())
    for given in (y[::-1], {"time": 3, **y[::-1]}):
        controller = make(y_bounds=(None, {"level 2": 0.3, "level 1": 0.7}))
        np.testing.assert_array_equal(controller.act(given, rows[OUTPUTS[::-1]]), expected)
    with pytest.raises(DataError, match="must have each of"):
        make().act(pd.Series([0.2, 0.1], ["level 1", "Level 2"]))
    with pytest.raises(SettingError, match="reference is labelled"):
        make().act(y, {"level 1": 0.3})


def test_a_history_is_matched_by_name_or_refused(make, tank):
    log, controller = tank.collect(1)[:30], make()
    controller.reset(log)
    expected = controller.act(log.y[-1])
    names = {"input_names": INPUTS[::-1], "output_names": OUTPUTS[::-1]}
    controller.reset(Trajectory(log.u[:, ::-1], log.y[:, ::-1], **names))
    np.testing.assert_array_equal(controller.act(log.y[-1]), expected)
    with pytest.raises(DataError, match="history has the outputs"):
        controller.reset(Trajectory(log.u, log.y, output_names=["a", "b"]))
    timed = make(
        ddmpc.MinMSEPredictor(Trajectory(tank.collect(0).u, tank.collect(0).y, 2.0), 8, 10)
    )
    with pytest.raises(DataError, match="sample time of 5"):
        timed.reset(Trajectory(log.u, log.y, 5.0))


def interrupt(action, at):
    """Press Ctrl-C at the library's line number `at` of the action; False if it has fewer."""
    lines = 0

    def trace(frame, event, _):
        nonlocal lines
        if not frame.f_globals.get("__name__", "").startswith("ddmpc"):
            return None
        lines += event == "line"
        if lines == at:
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        action()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(None)
    return False


@pytest.mark.parametrize("case", ["step", "update", "adaptation", "assignment"])
def test_ctrl_c_at_any_line_leaves_the_controller_as_it_was(case):
    data = lag_predictor(1).data[:200]
    adapt = Adaptation(every=6) if case == "adaptation" else None

    def started():
        controller = StochasticMPC(
            ddmpc.MinMSEPredictor(data, 2, 4), y_bounds=(None, 0.5), adapt=adapt
        )
        for y in np.linspace(0, 0.45, 6):
            controller.act(y, 1)
        if case == "update":
            controller.predictor.update(Trajectory(data.u, 1.2 * data.y))
        return controller

    def action(controller):
        return setattr(controller, "R_move", 5) if case == "assignment" else controller.act(0.47)

    disturbed, calm, at = started(), started(), 1
    plan, model = disturbed.plan, disturbed.predictor.model
    while interrupt(lambda: action(disturbed), at) and disturbed.plan is plan:
        assert disturbed.predictor.model is model
        at += 1 if case == "step" else 1 + at // 8
    assert at > 100
    action(calm)
    for y in (0.48, 0.46):
        assert disturbed.act(y) == pytest.approx(calm.act(y), abs=1e-7)


def test_discrete_constraints_are_refused(make):
    with pytest.raises(SettingError, match="FiniteSet"):
        make(extra_constraints=lambda u, y: cp.FiniteSet(u[0], [0, 1]))
    with pytest.raises(SettingError, match="integer"):
        make(extra_constraints=lambda u, y: u[0] == cp.Variable(2, integer=True))


def test_an_unset_parameter_is_named_and_the_step_can_be_retried(make):
    budget = cp.Parameter(name="budget")
    controller = make(extra_constraints=lambda u, y: cp.sum(u[0]) <= budget)
    with pytest.raises(SettingError, match="budget"):
        controller.act([0, 0], 0.5)
    budget.value = 0.3
    assert controller.act([0, 0], 0.5).sum() == pytest.approx(0.3, abs=1e-6)


def test_the_time_limit_reaches_the_conic_solver_and_is_shared_by_its_attempts(make, monkeypatch):
    controller, allowed = make(solver="cvxpy", time_limit=0.5), []

    def slow(self, *_, time_limit, **__):
        allowed.append(time_limit)
        time.sleep(time_limit)
        raise cp.SolverError("out of time")

    monkeypatch.setattr(cp.Problem, "solve", slow)
    controller.act([0, 0], 0.5)
    assert controller.plan.status == "failed" and 0 < sum(allowed) <= 0.5


def test_a_solver_that_keeps_failing_is_logged_once(make, caplog):
    controller = make(time_limit=1e-9)
    for _ in range(5):
        controller.act([0, 0], 0.5)
    assert len(caplog.records) == 1


def test_a_forgotten_reference_is_refused_where_zero_makes_no_sense():
    data = lag_predictor(1).data
    controller = StochasticMPC(ddmpc.MinMSEPredictor(Trajectory(data.u, data.y + 2), 4, 10))
    with pytest.raises(SettingError, match="No reference was given"):
        controller.act(2)
    with pytest.raises(SettingError, match="reference cannot be a Trajectory"):
        controller.act(2, data)
    with pytest.raises(SettingError, match="Assign a value"):
        controller.R_move = None
