"""`compile()` as a user meets it."""

import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.errors import AssignmentError, MissingExtraError, SettingError, UnsupportedError

pytestmark = pytest.mark.campaign  # the first build of DAQP with a user's flags is slow

Y = np.array([0.1, 0.2])


@pytest.fixture(scope="module")
def built(make, compiler):
    """With the flags that a user gets."""
    return make().compile()


@pytest.fixture
def compiled(built):
    return copy.deepcopy(built)


def test_simulate_records_the_same_run(make, compiled, tank):
    reference = np.repeat([[0.2, 0.5], [0.4, 0.1]], 60, axis=0)
    python, c = (ddmpc.simulate(tank.make_env(), x, reference, 120, 1) for x in (make(), compiled))
    assert c.statuses == python.statuses and c.cost == pytest.approx(python.cost, rel=1e-8)
    assert python.margins.min() > 0 and python.y_true.max() > 0.25
    for name in ("u", "margins"):
        np.testing.assert_allclose(getattr(c, name), getattr(python, name), atol=1e-8)


def test_it_can_be_compared_across_processes(compiler, tank):
    def python(data):
        return StochasticMPC(
            ddmpc.MinMSEPredictor(data, 8, 8), 3, 1e-4, u_bounds=(-2, 2), y_bounds=(None, 0.3)
        )

    sent = python(data := tank.collect(0)).compile()
    rivals = {
        "python": python,
        "built there": lambda data: python(data).compile(),
        "sent": lambda _: sent,
    }
    result = ddmpc.compare(
        tank.make_env, rivals, data=[data], reference=0.4, steps=30, runs=2, n_jobs=2
    )
    costs = [[run.rollout.cost for run in result.runs if run.controller == name] for name in rivals]
    np.testing.assert_allclose(costs[1:], [costs[0]] * 2, rtol=1e-8)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_copy_goes_on_from_where_it_stood_and_by_itself(compiled, clone):
    compiled.u_bounds = -1.5, 1.5
    for k in range(10):
        compiled.act(Y + 0.01 * k, 0.25)
    twin = clone(compiled)
    expected = [compiled.act(Y + 0.1) for _ in range(5)]
    np.testing.assert_allclose([twin.act(Y + 0.1) for _ in range(5)], expected, atol=1e-9)
    assert np.ptp(expected, axis=0).max() > 1e-3


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda c: c.act([0.1]), ddmpc.DataError),
        (lambda c: c.act(Y, np.nan), SettingError),
        (lambda c: c.act(Y, 0, disturbance=1), SettingError),
        (lambda c: c.report_applied([np.nan, 0]), SettingError),
        (lambda c: c.reset(ddmpc.Trajectory(np.ones(9), np.ones(9))), ddmpc.DataError),
        (lambda c: setattr(c, "u_bounds", (1, -1)), SettingError),
        (lambda c: setattr(c, "y_bounds", (-1, 1)), SettingError),
        (lambda c: setattr(c, "du_bounds", (-1, 1)), SettingError),
        (lambda c: setattr(c, "Q", 2), AssignmentError),
    ],
)
def test_a_refused_call_changes_nothing(compiled, call, error):
    compiled.act(Y, 0.2)
    twin = copy.deepcopy(compiled)
    with pytest.raises(error):
        call(compiled)
    np.testing.assert_allclose(compiled.act(Y), twin.act(Y), atol=1e-9)


def test_an_absurd_reference_gives_an_input_within_bounds_and_leaves_no_harm(compiled):
    for reference in (1e300, -1e30, 1e12):
        assert np.abs(compiled.act(Y, reference)).max() <= 2
    compiled.act(Y, 0.2)
    assert compiled.plan.status != "failed"


def test_it_has_the_predictor_as_last_updated(tank, make, quick_build):
    controller = make(ddmpc.MinMSEPredictor(tank.collect(0), 8, 8), u_bounds=None)
    before = copy.deepcopy(controller).act(Y, 0.2)
    controller.predictor.update(tank.collect(1), new_experiment=True)
    u = controller.compile().act(Y, 0.2)
    assert u == pytest.approx(controller.act(Y, 0.2), abs=1e-8) and u != pytest.approx(before)


@pytest.mark.parametrize(
    "option",
    [
        {"adapt": Adaptation()},
        {"extra_cost": lambda u, y: u[0, 0] ** 2},
        {"extra_constraints": lambda u, y: []},
    ],
    ids=lambda option: next(iter(option)),
)
def test_refits_and_cvxpy_terms_are_refused_by_name(make, option, tmp_path):
    controller = make(**option)
    for call in (controller.compile, lambda: controller.export_c(tmp_path / "c")):
        with pytest.raises(UnsupportedError, match=next(iter(option))):
            call()
    assert not any(tmp_path.iterdir())


def test_without_a_compiler_the_error_says_what_to_install(make, monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(MissingExtraError, match="apt install gcc"):
        make().compile()


def test_fast_math_is_refused_since_it_would_hide_missing_readings(make, compiler, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-O0 -ffinite-math-only")
    with pytest.raises(MissingExtraError, match="-ffast-math"):
        make().compile()


def test_float32_is_refused_where_it_cannot_resolve_the_problem(make, tank):
    data = tank.collect(0)
    for changed, message in ((data.y + 1e5, "Subtract"), (data.y * 1e-15, "other units")):
        predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(data.u, changed), 8, 8)
        with pytest.raises(SettingError, match=message):
            make(predictor, y_bounds=None).compile(dtype="float32")
    reactor = ddmpc.envs.TASKS["BatchReactor-v0"]
    unstable = ddmpc.MinMSEPredictor(reactor.collect(0), reactor.past, reactor.horizon)
    with pytest.raises(SettingError, match="condition number"):
        StochasticMPC(unstable, reactor.Q, reactor.R).compile(dtype=np.float32)
    with pytest.raises(SettingError, match="dtype must be"):
        make().compile(dtype="float16")


def test_the_manual_runs(compiler, tmp_path, monkeypatch):
    page = (Path(__file__).resolve().parents[2] / "docs" / "export.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"^```py\n(.*?)^```", page, re.S | re.M)), names := {})
    assert names["rollout"].violation_rate <= 0.05 and Path("tank", "ddmpc.c").is_file()
