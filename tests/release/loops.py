"""Closed loops whose inputs are on record from release 0.1.0.

To record them, run this file with that release installed. It writes loops.json.
"""

import json
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np

import ddmpc
from ddmpc import controllers
from ddmpc.envs import TASKS

RECORD = Path(__file__).with_name("loops.json")
STEPS = 30
# The keywords that undo every default changed since.
AS_RELEASED = dict.fromkeys(["disturbance_observer", "margin_feedback", "reject_outliers"], False)
AS_RELEASED["terminal"] = None


def ours(method="MinMSE", known_noise=False, fit=(), **options):
    def build(task, data, problem):
        noise = {"noise_std": task.noise_std} if known_noise else {}
        kind = getattr(ddmpc, f"{method}Predictor")
        predictor = kind(data, task.past, task.horizon, **noise, **dict(fit))
        return controllers.StochasticMPC(predictor, **problem | AS_RELEASED | options)

    return build


def rival(kind, **options):
    return lambda task, data, problem: kind(data, task.past, task.horizon, **problem, **options)


def true_model(task, data, problem):
    env = task.make_env()
    return controllers.ModelMPC((env.A, env.B, env.C), task.horizon, noise_std=0.01, **problem)


LOOPS = {
    "learnt": ("FourTank", ours("Subspace", confidence=None)),
    "untightened": ("FourTank", ours(confidence=None)),
    "whole horizon": ("FourTank", ours(known_noise=True, scope="horizon")),
    "each limit": ("WoodBerry", ours(known_noise=True, scope="constraint")),
    "dead time": ("FlexibleTransmission", ours(known_noise=True, scope="constraint")),
    "forecast": ("Building", ours(known_noise=True, scope="constraint")),
    "unstable": ("BatchReactor", ours("Causal", known_noise=True, scope="constraint")),
    "shared noise": (
        "G1",
        ours(fit={"noise": ddmpc.NoiseModel(std=0.1)}, scope="constraint"),
    ),
    "every term": (
        "FourTank",
        ours(
            "SMM",
            known_noise=True,
            scope="constraint",
            du_bounds=(-0.5, 0.4),
            y_polytope=([[1, 1]], [0.6]),
            u_reference=0.3,
            R_move=0.01,
            Q_terminal=10,
        ),
    ),
    "offset-free": ("G1", ours(confidence=None, offset_free=True)),
    "adapting": ("G1", ours(confidence=None, adapt=controllers.Adaptation(every=12))),
    "cvxpy term": ("G1", ours(confidence=None, extra_cost=lambda u, y: 0.1 * cp.norm1(u))),
    "SPC": ("FourTank", rival(controllers.SubspaceMPC)),
    "SPC, offset-free": ("G1", rival(controllers.SubspaceMPC, offset_free=True)),
    "DeePC": ("FourTank", rival(controllers.DeePC, lambda_g=1, lambda_y=1e3)),
    "DeePC l1": ("G1", rival(controllers.DeePC, lambda_g=1, lambda_y=np.inf, regularizer="l1")),
    "gamma-DDPC": ("G1", rival(controllers.GammaDDPC, beta2=0.01, beta3=10)),
    "N4SID": ("WoodBerry", rival(controllers.IdentifiedMPC)),
    "true model": ("FourTank", true_model),
}


def inputs_of(name):
    """The inputs of one loop, as shares of their range."""
    plant, build = LOOPS[name]
    task = TASKS[f"{plant}-v0"]
    problem = {k: getattr(task, k) for k in ("Q", "R", "u_bounds", "y_bounds", "disturbances")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddmpc.DDMPCWarning)
        controller = build(task, task.collect(0), problem)
        rollout = ddmpc.simulate(task.make_env(), controller, task.reference, STEPS, 1)
    return rollout.u / np.ptp(task.u_bounds)


if __name__ == "__main__":
    rows = (f'"{name}": {json.dumps(inputs_of(name).round(6).tolist())}' for name in LOOPS)
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
