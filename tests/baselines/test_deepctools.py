"""Our DeePC against another package's."""

import numpy as np
import pytest

import ddmpc
from ddmpc import Trajectory
from ddmpc.controllers import DeePC
from ddmpc.envs import TASKS

deepctools = pytest.importorskip("deepctools")

PAST, HORIZON, SAMPLES = 4, 10, 120


def test_the_inputs_are_those_of_deepctools():
    task = TASKS["FourTank-v0"]
    data, weights = task.collect(0)[: SAMPLES + 1], {"lambda_g": 0.1, "lambda_y": 1e3}
    limits = {"u_bounds": (-2, 2), "y_bounds": (None, 0.7)}
    ours = DeePC(data, PAST, HORIZON, 3, 1e-4, affine=False, **weights, **limits)
    # deepctools is given each input beside the next output, as our controllers pair them.
    theirs = deepctools.deepctools(
        u_dim=2,
        y_dim=2,
        T=SAMPLES,
        Tini=PAST,
        Np=HORIZON,
        ud=data.u[:-1],
        yd=data.y[1:],
        Q=3 * np.eye(2 * HORIZON),
        R=1e-4 * np.eye(2 * HORIZON),
        lambda_g=weights["lambda_g"] * np.eye(SAMPLES - PAST - HORIZON + 1),
        lambda_y=weights["lambda_y"] * np.eye(2 * PAST),
        us=np.zeros((1, 2)),
        ys=np.array([task.reference]),
        ineqconidx={"u": [0, 1], "y": [0, 1]},
        ineqconbd={"lbu": [-2, -2], "ubu": [2, 2], "lby": [-1e3, -1e3], "uby": [0.7, 0.7]},
    )
    theirs.init_RDeePCsolver("u", {"ipopt.tol": 1e-12, "ipopt.print_level": 0, "print_time": 0})

    run, gaps, highest = ddmpc.simulate(task.make_env(), ours, task.reference, 40, seed=1), [], 0
    for k in range(PAST, 40, 5):
        ours.reset(Trajectory(run.u[:k], run.y[:k]))
        ours.act(run.y[k], task.reference)
        window = run.u[k - PAST : k], run.y[k - PAST + 1 : k + 1]
        inputs, *_ = theirs.solver_step(*(signal.reshape(-1, 1) for signal in window))
        gaps.append(np.abs(ours.plan.inputs.ravel() - inputs).max())
        highest = max(highest, ours.plan.outputs.max())
    assert highest == pytest.approx(0.7)
    assert max(gaps) < 1e-4
