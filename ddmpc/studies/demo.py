"""The four-tank plant, told to fill beyond its limit, with and without chance constraints."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS
from ddmpc.predictors import MinMSEPredictor
from ddmpc.simulation import Rollout, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TASK = TASKS["FourTank-v0"]
_LEVEL = 1  # the output whose target lies beyond its limit


def run_demo(seed: int) -> dict[str, Rollout]:
    """Both runs, from one log and the limits alone, under the same noise."""
    predictor, runs = MinMSEPredictor(TASK.collect(seed)), {}
    for name, confidence in (("No margin", None), ("95% chance constraint", 0.95)):
        controller = StochasticMPC(
            predictor, u_bounds=TASK.u_bounds, y_bounds=TASK.y_bounds, confidence=confidence
        )
        runs[name] = simulate(
            TASK.make_env(), controller, TASK.reference, TASK.steps, seed + 1, Q=TASK.Q, R=TASK.R
        )
    return runs


def figure(runs: dict[str, Rollout]) -> Figure:
    """The limited level in each run, close up."""
    from ddmpc.plotting.demo import plot_demo

    first = next(iter(runs.values()))
    limit, target = first.scoring.y_bounds[1][0, _LEVEL], first.reference[0, _LEVEL]
    signals = np.array(
        [(run.y_true, run.y, run.margins + run.back_off[:, 1]) for run in runs.values()]
    )
    return plot_demo(list(runs), signals[..., _LEVEL], limit, target, TASK.samples)
