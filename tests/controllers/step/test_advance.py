import numpy as np
import pytest

import ddmpc
from ddmpc.controllers.qp import SolverFailure, WarmQP
from ddmpc.errors import ControlError

TARGET = [0.65, 0.77]


def broken(*_):
    raise SolverFailure("broken on purpose")


def test_a_failed_solve_applies_the_rest_of_the_last_good_plan(make, monkeypatch, caplog):
    controller = make(solver="daqp", R=0.1, terminal=None)
    controller.act([0, 0], TARGET)
    good = controller.plan.inputs
    with monkeypatch.context() as patch:
        patch.setattr(WarmQP, "solve", broken)
        for step in range(1, 25):
            np.testing.assert_allclose(controller.act([0, 0.01]), good[min(step, 19)], atol=1e-12)
            assert controller.plan.status == "failed"
    assert caplog.text.count("broken on purpose") == 1
    controller.act([0.3, 0.3])
    assert controller.plan.status != "failed"


@pytest.mark.parametrize("solver", ["auto", "cvxpy"])
def test_a_time_limit_that_cannot_be_met_fails_within_the_bounds(solver, make):
    controller = make(solver=solver, time_limit=1e-9, u_bounds=(0.5, 2))
    np.testing.assert_array_equal(controller.act([0, 0], TARGET), 0.5)
    assert controller.plan.status == "failed"


def test_a_dropped_sample_is_bridged_by_the_prediction(tank, make):
    bridged, fed = make(confidence=None, R_move=0.1), make(confidence=None, R_move=0.1)
    for controller in (bridged, fed):
        ddmpc.simulate(tank.make_env(), controller, TARGET, 30, 0)
    expected = fed.plan.prediction.region().center[0]
    np.testing.assert_allclose(bridged.act([0.6, np.nan]), fed.act([0.6, expected[1]]), atol=3e-3)
    assert bridged.plan.dropped and not fed.plan.dropped


def test_too_many_dropped_samples_in_a_row_raise(make):
    controller = make(max_dropped=2)
    for y in (np.nan, 0, np.nan, np.inf, 0, np.nan, np.nan):
        assert np.isfinite(controller.act([0, y], TARGET)).all()
    with pytest.raises(ControlError, match=r"3 readings in a row.*max_dropped=2"):
        controller.act([0, np.nan])
    controller.act([0, 0])
    assert not controller.plan.dropped


def test_a_refused_step_changes_nothing(make):
    refused, untouched = make(), make()
    for controller in (refused, untouched):
        controller.act([0, 0], TARGET)
    for arguments, message in [
        (([0, 0, 0],), "2 value"),
        ((np.zeros((8, 2)),), "reset"),
        (([0.1, 0], [np.nan, 0]), "reference contains NaN"),
        (([0.1, 0], np.ones((2, 20))), r"\(steps, 2\)"),
    ]:
        with pytest.raises(ddmpc.DDMPCError, match=message):
            refused.act(*arguments)
    with pytest.raises(ddmpc.DataError, match="2 input"):
        refused.reset(ddmpc.Trajectory([1], [1]))
    np.testing.assert_array_equal(refused.act([0.02, 0.05]), untouched.act([0.02, 0.05]))


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
@pytest.mark.parametrize("offset_free", [False, True])
@pytest.mark.campaign
def test_rough_treatment_never_gives_a_bad_input(offset_free, tank, make):
    rng, env = np.random.default_rng(0), tank.make_env()
    controller = make(du_bounds=(-0.5, 0.5), offset_free=offset_free)
    (y, _), previous, statuses = env.reset(seed=0), np.zeros(2), set()
    for step in range(1500):
        if step % 40 == 0:
            reference, low = rng.normal(size=2) * 10 ** rng.uniform(-1, 3), rng.uniform(-3, 2, 2)
            sides = low, low + rng.choice([0, 0.05, 3])
            names = controller.predictor.output_names
            controller.y_bounds = tuple(dict(zip(names, side, strict=True)) for side in sides)
        glitch = rng.choice([1, np.nan, 1e6], p=[0.945, 0.05, 0.005]) if step else 1
        u = controller.act(y * glitch, reference)
        assert (np.abs(u) <= 2).all() and (np.abs(u - previous) <= 0.5 + 1e-12).all()
        statuses.add(controller.plan.status)
        y, previous = env.step(u)[0], u
    assert statuses >= {"optimal", "relaxed"}


def test_rate_limits_hold_when_the_very_first_sample_is_dropped(make):
    controller = make(du_bounds=(-0.1, 0.1))
    first = controller.act([np.nan, np.nan], 0.5)
    assert np.abs(controller.act([0.3, -0.3]) - first).max() <= 0.1 + 1e-12


def test_an_input_reported_before_the_first_step_is_where_rate_limits_start(make):
    controller = make(du_bounds=(-0.1, 0.1))
    controller.report_applied([1.5, -1.5])
    assert np.abs(controller.act([0, 0], 0.5) - [1.5, -1.5]).max() <= 0.1 + 1e-12
