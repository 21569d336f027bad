"""What holds for every rival."""

import math
import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import ddmpc
from ddmpc import DDMPCError, Trajectory
from ddmpc.controllers import DeePC, GammaDDPC, IdentifiedMPC, ModelMPC, SubspaceMPC
from ddmpc.envs import TASKS

# Without noise, only the weights that bias the solution have to be small.
RIVALS = {
    "SPC": SubspaceMPC,
    "l2": partial(DeePC, lambda_g=1e-8, lambda_y=1e8),
    "projection": partial(DeePC, lambda_g=10, lambda_y=math.inf, regularizer="projection"),
    "l1": partial(DeePC, lambda_g=1e-8, lambda_y=math.inf, regularizer="l1"),
    "gamma": partial(GammaDDPC, beta2=0, beta3=10),
    "N4SID": IdentifiedMPC,
}
G1 = replace(TASKS["G1-v0"], samples=120, past=5, horizon=6, steps=10)


def problem(task):
    return {key: getattr(task, key) for key in ("Q", "R", "u_bounds", "y_bounds", "disturbances")}


def build(name, task, data, **options):
    if name == "yardstick":
        env = task.make_env()
        model = env.A, env.B, env.C, env.D
        return ModelMPC(model, task.horizon, noise_std=task.noise_std, **problem(task) | options)
    return RIVALS[name](data, task.past, task.horizon, **problem(task) | options)


def run(task, controller, **settings):
    return ddmpc.simulate(task.make_env(), controller, task.reference, task.steps, 1, **settings)


@pytest.mark.parametrize("plant", TASKS)
@pytest.mark.campaign
def test_without_noise_every_rival_matches_the_yardstick(plant):
    task = replace(TASKS[plant], noise_std=0.0, steps=25)
    data, env = task.collect(0), task.make_env()
    # All start from the same real history, so that none has to guess the state.
    history = replace(task, samples=task.past + 2, amplitude=0.1).collect(1)
    state = env.initial_state
    for u in history.u:
        state = env.A @ state + env.B @ u
    start = {"history": history, "options": {"initial_state": state}}
    best = run(task, build("yardstick", task, None, initial_state=env.initial_state), **start)
    for name in RIVALS.keys() - {"l1"}:
        rollout = run(task, build(name, task, data), **start)
        np.testing.assert_allclose(rollout.u, best.u, atol=1e-3 * task.u_bounds[1], err_msg=name)


@pytest.mark.parametrize(
    ("noise_std", "options", "solver"),
    [
        (0.1, {"du_bounds": (-1, 1), "u_bounds": (None, 3)}, "daqp"),
        (0.1, {"lambda_y": 3.0, "offset_free": True}, "daqp"),
        (0.0, {"y_bounds": (1.5, None)}, "cvxpy"),  # out of reach at first
    ],
)
def test_the_sparse_solver_agrees_with_the_conic_one(noise_std, options, solver):
    data = replace(G1, noise_std=noise_std).collect(0)
    fast, conic = (
        build("l1", G1, data, lambda_g=0.5, solver=choice, **options)
        for choice in ("auto", "cvxpy")
    )
    np.testing.assert_allclose(fast.act(0.0, 2.4), conic.act(0.0, 2.4), atol=1e-4)
    assert (fast.plan.solver, fast.plan.status) == (solver, conic.plan.status)
    np.testing.assert_allclose(run(G1, fast).u, run(G1, conic).u, atol=1e-3)


def test_without_noise_the_sparse_deepc_matches_the_yardstick():
    task = replace(G1, noise_std=0.0)
    best, rollout = (run(task, build(name, task, task.collect(0))) for name in ("yardstick", "l1"))
    assert best.y.max() == pytest.approx(task.y_bounds[1])
    np.testing.assert_allclose(rollout.u, best.u, atol=1e-3)


@pytest.mark.parametrize("name", [*RIVALS, "yardstick"])
def test_a_pickled_controller_carries_on_alike(name):
    controller = build(name, G1, G1.collect(0))
    run(G1, controller)
    twin = pickle.loads(pickle.dumps(controller))
    np.testing.assert_allclose(twin.act(1.9), controller.act(1.9), atol=1e-6)


@pytest.mark.parametrize("name", ["SPC", "projection", "gamma", "N4SID", "yardstick"])
def test_rate_limits_hold_on_both_solvers(name):
    data, limits = G1.collect(0), {"du_bounds": (-0.3, 0.3)}
    fast, conic = (run(G1, build(name, G1, data, solver=s, **limits)) for s in ("daqp", "cvxpy"))
    assert np.abs(np.diff(fast.u, axis=0)).max() == pytest.approx(0.3)
    np.testing.assert_allclose(fast.u, conic.u, atol=1e-3)


@pytest.mark.parametrize("name", ["SPC", "gamma", "N4SID"])
def test_units_and_offsets_change_nothing_else(name):
    data, plans = G1.collect(0), []
    for scale, offset in ((1.0, 0.0), (1e4, 3e5)):
        log = Trajectory(data.u, scale * data.y + offset)
        controller = build(name, G1, log, Q=scale**-2, y_bounds=(None, 2 * scale + offset))
        controller.reset(log[:-1])
        controller.act(log.y[-1], 2.4 * scale + offset)
        plans.append(controller.plan.inputs)
    np.testing.assert_allclose(*plans, atol=1e-5)


@pytest.mark.parametrize("name", RIVALS)
def test_several_experiments_are_not_joined(name):
    task = replace(G1, noise_std=0.0, samples=50)
    rollout = run(task, build(name, task, [task.collect(seed) for seed in range(3)]))
    np.testing.assert_allclose(rollout.u, run(task, build("yardstick", task, None)).u, atol=1e-3)


@pytest.mark.parametrize("name", RIVALS)
def test_poor_data_are_refused(name):
    data = G1.collect(0)
    with pytest.raises(DDMPCError, match="samples"):
        build(name, G1, data[:20])
    with pytest.raises(DDMPCError, match="valve"):
        build(name, G1, Trajectory(np.ones_like(data.u), data.y, input_names=["valve"]))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("l2", {"lambda_g": 0}, "lambda_g must be a positive number"),
        ("l2", {"lambda_y": math.nan}, "lambda_y must be"),
        ("l2", {"regularizer": "l0"}, "projection"),
        ("l1", {"solver": "daqp"}, "1-norm"),
        ("gamma", {"beta2": -1}, "beta2 must be"),
        ("N4SID", {"order": 6}, "at most 5 state"),
    ],
)
def test_bad_settings_are_refused(name, options, message):
    with pytest.raises(DDMPCError, match=message):
        build(name, G1, G1.collect(0), **options)
