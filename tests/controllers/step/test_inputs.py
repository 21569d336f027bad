"""Limits that inputs share, and inputs that are on or off."""

from itertools import product

import numpy as np
import pytest

import ddmpc
from benchmarks import operating_rules
from ddmpc import SettingError
from ddmpc.controllers import StochasticMPC
from tests.support import PLAIN, binomial_slack, lag_loop, lag_predictor

COUPLED = [[1, 0.4], [-0.3, 1]]


def runs(u):
    return np.diff(np.flatnonzero(np.diff(u)))


def test_a_polytope_is_the_cvxpy_constraint(converged):
    rng, predictor = np.random.default_rng(0), lag_predictor(COUPLED)
    common = {"Q": 2, "R": 0.01, "u_bounds": (-1, 1), "y_bounds": (None, 0.6)} | PLAIN
    for _ in range(5):
        A, b = rng.uniform(-0.2, 1, (2, 2)), rng.uniform(0.1, 0.5, 2)
        ours = StochasticMPC(predictor, u_polytope=(A, b), **common)
        theirs = StochasticMPC(
            predictor, extra_constraints=lambda u, y, A=A, b=b: [u @ A.T <= b[None]], **common
        )
        ours.act([0, 0], 0.7), theirs.act([0, 0], 0.7)
        assert ours.plan.solver == "daqp" and (ours.plan.inputs @ A.T - b).max() > -1e-6
        np.testing.assert_allclose(ours.plan.inputs, theirs.plan.inputs, atol=2e-3)


def test_the_target_shares_out_a_supply_that_is_too_small():
    controller = StochasticMPC(lag_predictor(np.eye(2)), Q=1, u_polytope=([[1, 1]], [1]))
    y = lag_loop(controller, np.eye(2), [1, 0.6], 150)
    np.testing.assert_allclose(
        [y[75:].mean(axis=0), controller.plan.target.y], [[0.7, 0.3]] * 2, atol=0.02
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::ddmpc.DDMPCWarning")
@pytest.mark.campaign
def test_bounds_and_polytope_hold_whatever_happens_and_the_rest_gives_way_openly(seed):
    rng, on_off = np.random.default_rng(seed), [1][: seed % 2]
    controller = StochasticMPC(
        lag_predictor(COUPLED),
        u_bounds=(0, 1),
        du_bounds=([-0.1, -1], [0.1, 1]),
        y_bounds=(0.2, 0.8),
        u_polytope=([[1, 1]], [2]),
        on_off=on_off,
        min_run=5 if on_off else 1,
    )
    y, applied, level, age, cuts = np.zeros(2), None, 2, 0, 0
    for _ in range(200):
        if rng.random() < 0.1:
            controller.u_polytope = [[1, 1]], [level := rng.uniform(0, 2)]
        u = controller.act(np.where(rng.random(2) < 0.1, np.nan, y), rng.uniform(0, 2, 2))
        assert (u >= 0).all() and (u <= 1).all() and u.sum() <= level + 1e-9
        gave_way = {each.limit for each in controller.plan.relaxations}
        if applied is not None:
            assert abs(u[0] - applied[0]) < 0.1 + 1e-7 or "rate" in gave_way
            if on_off and u[1] != applied[1]:
                assert u[1] in (0, 1) and (age >= 5 or "min_run" in gave_way)
                age = 0
        cuts += bool(gave_way & {"rate", "min_run"})
        applied, age = u, age + 1
        y = 0.8 * y + 0.2 * np.dot(COUPLED, u) + 0.02 * rng.normal(size=2)
    assert 0 < cuts < 30


@pytest.mark.parametrize("min_run", [1, 3])
def test_the_binary_moves_are_the_best_of_all_ways_to_switch(min_run):
    rng, log = np.random.default_rng(min_run), lag_predictor(1).data
    predictor = ddmpc.SubspacePredictor(log, 6, 7)
    ways = [u for u in product((0, 1), repeat=7) if min(runs((0, *u)), default=9) >= min_run]
    for _ in range(5):
        controller = StochasticMPC(
            predictor, 1, 0.01, u_bounds=(0, 1), on_off=[0], min_run=min_run, **PLAIN
        )
        history = ddmpc.Trajectory(np.zeros(20), np.zeros(20))
        controller.reset(history)
        controller.act(0, reference := rng.uniform(0, 0.8, 7))
        free = StochasticMPC(predictor, 1, 0.01, **PLAIN)

        def cost(u, reference=reference, free=free):
            free.reset(ddmpc.Trajectory(np.zeros(20), np.zeros(20)))
            free.u_bounds = (np.c_[np.array(u, float)],) * 2
            free.act(0, reference)
            return np.sum((free.plan.outputs[:, 0] - reference) ** 2) + 0.01 * sum(u)

        planned = tuple(controller.plan.inputs[:, 0].round(5))
        assert planned in ways and cost(planned) < 1.02 * min(map(cost, ways))


def test_on_off_and_continuous_inputs_mix_as_in_the_conic_reference():
    settings = {"u_bounds": (0, 1), "on_off": ["u1"], "min_run": 4, "y_bounds": (None, 0.9)}
    fast, conic = (
        StochasticMPC(lag_predictor(COUPLED), solver=solver, **settings)
        for solver in ("daqp", "cvxpy")
    )
    y, inputs = np.zeros(2), []
    for _ in range(8):
        inputs.append(fast.act(y, [0.7, 0.3]))
        np.testing.assert_allclose(conic.act(y, [0.7, 0.3]), inputs[-1], atol=2e-3)
        y = 0.8 * y + 0.2 * np.dot(COUPLED, inputs[-1])
    assert set(np.array(inputs)[:, 1]) == {0, 1}


@pytest.mark.parametrize(("on_for", "waits"), [(2, 4), (5, 1), (30, 0)])
def test_a_run_that_began_in_the_history_is_finished(on_for, waits):
    u = np.r_[np.zeros(60), np.ones(on_for)]
    y = np.r_[np.zeros(60), 1 - 0.8 ** np.arange(on_for + 10)]
    controller = StochasticMPC(lag_predictor(1), u_bounds=(0, 1), on_off=[0], min_run=6)
    controller.reset(ddmpc.Trajectory(u, y[: len(u)]))
    inputs = [controller.act(reading, 0)[0] for reading in y[len(u) :][: waits + 1]]
    assert inputs == [1] * waits + [0]


@pytest.mark.filterwarnings("ignore:The plant no longer matches")
@pytest.mark.parametrize("gain", [0.7, 1, 1.4])
@pytest.mark.campaign
def test_the_ripple_stays_inside_a_limit_with_a_wrong_model_too(gain):
    env = operating_rules.room((30, 4))
    log = ddmpc.collect(env, 1200, 0, on_off=[0], min_run=4)
    assert set(log.u[:, 0]) == {0, 100} and runs(log.u[:, 0]).min() >= 4
    controller = StochasticMPC(
        ddmpc.MinMSEPredictor(log), u_bounds=(0, 100), y_bounds=(None, 21), on_off=[0], min_run=4
    )
    plant = ddmpc.envs.LTIEnv(
        env.A,
        gain * env.B,
        env.C,
        noise_std=0.05,
        u_bounds=(0, 100),
        initial_state=12,
        output_disturbance=8.0,
    )
    run = ddmpc.simulate(plant, controller, 21, 400, 1)
    assert (
        runs(run.u[:, 0]).min() >= 4 and run.violation_rate <= 0.05 + binomial_slack(0.05, 400) / 2
    )
    assert run.y_true[100:].mean() > (20.2 if gain == 1 else 19.2)
    assert gain != 1 or not controller.monitor.faults


@pytest.mark.campaign
@pytest.mark.parametrize(("min_run", "most"), [(4, 0.7), (8, 1)])
def test_a_room_beats_its_thermostat(min_run, most):
    (ratio, _), rollouts = operating_rules.on_off_trial(min_run, 0)
    assert ratio < most and min(runs(run.u[:, 0]).min() for run in rollouts) >= min_run


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"u_polytope": ([[1, 0], [1, 1], [-1, -1]], [5, 1, -1.5])}, r"row\(s\) \[1, 2\]"),
        ({"u_polytope": ([[0, 1]], [-1])}, r"no value of \['u1'\] within u_bounds"),
        ({"u_polytope": ([[0, 1], [0, -1]], [0.6, -0.4]), "on_off": [1]}, "and on_off"),
        ({"u_polytope": ([[1, 1, 1]], [1])}, r"A shaped \(rows, 2\)"),
        ({"u_polytope": ([[1, 1]], [np.nan])}, "NaN"),
        ({"on_off": [0], "u_bounds": (0, None)}, "an off and an on value"),
        ({"on_off": [0], "du_bounds": (-0.5, 0.5)}, "switch on and off"),
        ({"on_off": ["pump"]}, "pump"),
        ({"on_off": [0], "disturbances": [0]}, "no measured disturbance"),
        ({"on_off": [0], "min_run": 0}, "min_run"),
        ({"on_off": [0], "min_run": 2.5}, "min_run"),
        ({"on_off": [0], "min_run": [2, 3]}, "min_run"),
    ],
)
def test_what_cannot_be_is_refused_by_name(settings, message):
    with pytest.raises(SettingError, match=message):
        StochasticMPC(lag_predictor(COUPLED), **{"u_bounds": (0, 1)} | settings)


def test_a_refused_polytope_leaves_the_old_one():
    controller = StochasticMPC(lag_predictor(COUPLED), u_bounds=(0, 1), u_polytope=([[1, 1]], [1]))
    with pytest.raises(SettingError, match="cannot be met"):
        controller.u_polytope = [[1, 1]], [-1]
    assert controller.act([0, 0], 5).sum() == pytest.approx(1)
