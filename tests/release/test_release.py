"""What was written against release 0.1.0 keeps working."""

import json

import gymnasium as gym
import numpy as np
import pytest

import ddmpc
from ddmpc.controllers import StochasticMPC, SubspaceMPC
from tests.release import loops, surface

pytestmark = pytest.mark.fixed_seeds

RELEASED = json.loads(surface.RECORD.read_text())
# Not in the reference, so never promised.
UNDOCUMENTED = {"model", "scoring", "check_same_plant"}
# The reference gives their members, and no constructor.
MADE_BY_THE_LIBRARY = {"ddmpc.Prediction", "ddmpc.Rollout", "ddmpc.Validation"}
# These defaults still stand for zero wherever R is given, as it had to be.
ZERO_WITH_R = {("R_move", "None"), ("u_reference", "None")}


@pytest.fixture(scope="module")
def today():
    return surface.describe()


def breaks(old, new):
    """How a call that fitted the parameters `old` could go wrong with `new`."""
    faults, now = [], {name: (place, *rest) for place, (name, *rest) in enumerate(new)}
    takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    for place, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD":
            faults += [] if takes_any else ["keywords are no longer passed on"]
        elif name not in now:
            faults.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            faults.append(f"{name} has moved")
        elif default not in (None, now[name][2]) and (name, now[name][2]) not in ZERO_WITH_R:
            faults.append(f"{name} has another default")
    known = {name for name, *_ in old}
    required = [n for n, kind, default in new if default is None and not kind.startswith("VAR")]
    return faults + [f"{name} is new and required" for name in required if name not in known]


def test_a_break_would_be_noticed():
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    assert not breaks(old, surface.parameters(lambda a=0, b=1, d=4, *, c=2: None))
    assert len(breaks(old, surface.parameters(lambda b, a, e: None))) == 4


@pytest.mark.parametrize("name", sorted(set(RELEASED["signatures"]) - MADE_BY_THE_LIBRARY))
def test_a_name_keeps_its_signature(name, today):
    assert not breaks(RELEASED["signatures"][name] or [], today["signatures"][name] or [])


@pytest.mark.parametrize("name", RELEASED["members"])
def test_an_object_keeps_its_members(name, today):
    for member, old in RELEASED["members"][name].items():
        if member not in UNDOCUMENTED:
            assert not breaks(old or [], today["members"][name][member] or []), member


def test_commands_keep_their_flags_and_keys(today):
    for command, flags in RELEASED["flags"].items():
        assert set(flags) <= set(today["flags"][command])
    assert set(RELEASED["check keys"]) <= set(today["check keys"])
    assert set(RELEASED["tasks"]) <= set(today["tasks"])


@pytest.mark.parametrize("name", loops.LOOPS)
def test_a_loop_gives_the_recorded_inputs(name, converged):
    recorded, inputs = np.array(json.loads(loops.RECORD.read_text())[name]), loops.inputs_of(name)
    if "offset-free" in name:  # the estimator passes on less noise, about the same steady input
        assert inputs[10:].mean() == pytest.approx(recorded[10:].mean(), abs=0.01)
        assert inputs[10:].std() < recorded[10:].std()
    else:  # an update that foresees nothing better is no longer taken
        same = slice(12 if name == "adapting" else None)
        np.testing.assert_allclose(inputs[same], recorded[same], atol=1e-3)
        np.testing.assert_allclose(inputs, recorded, atol=0.05)


def test_the_released_readme():
    env = gym.make("ddmpc.envs:FourTank-v0", noise_std=0.01)
    predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, steps=400, seed=0), past=8, horizon=30)
    controller = StochasticMPC(
        predictor, Q=3, R=1e-4, u_bounds=(-2, 2), y_bounds=(None, 0.7), confidence=0.95
    )
    rollout = ddmpc.simulate(env, controller, reference=[0.65, 0.77], steps=120, seed=1)
    assert rollout.violation_rate <= 0.05
    assert rollout.y_true[-1] == pytest.approx([0.65, 0.7], abs=0.15)


@pytest.mark.parametrize("ours", [True, False])
def test_a_released_loop_of_ones_own(ours):
    task = ddmpc.envs.TASKS["FourTank-v0"]
    data, env = task.collect(0), task.make_env()
    options = {
        "u_bounds": (-2, 2),
        "y_bounds": (None, 0.7),
        "du_bounds": (-1, 1),
        "y_polytope": None,
        "u_reference": 0,
        "R_move": 0,
        "Q_terminal": None,
        "disturbances": (),
        "offset_free": False,
        "extra_cost": None,
        "extra_constraints": None,
        "solver": "auto",
        "time_limit": None,
        "max_dropped": 10,
    }
    if ours:
        controller = StochasticMPC(ddmpc.MinMSEPredictor(data, 8, 20), 3, 1e-4, **options)
    else:
        controller = SubspaceMPC(data, 8, 20, 3, 1e-4, **options)
    controller.reset(data[:1])
    y, _ = env.reset(seed=1)
    controller.y_bounds = (None, np.linspace(0.7, 0.6, 20)[:, None] * [1, 1])
    controller.u_bounds, controller.du_bounds, controller.u_reference = (-1, 1), None, 0.1
    controller.y_polytope = ([[1, 1]], [2])
    for reference in (np.linspace([0.65, 0.77], [0.5, 0.5], 20), None, [0.3, 0.3]):
        u = controller.act(y, reference)
        controller.report_applied(0.9 * u)
        y = env.step(0.9 * u)[0]
    plan = controller.plan
    assert plan.status == "optimal" and plan.solver == "daqp" and not plan.dropped
    assert plan.inputs.shape == plan.outputs.shape == plan.margins.shape == (20, 2)
    assert controller.Q.shape == controller.R.shape == (2, 2) and np.abs(u).max() <= 1
