"""The controllers that are compared, and the weights that are tried for them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ddmpc.arguments import Array, as_bounds
from ddmpc.controllers import StochasticMPC
from ddmpc.controllers.baselines import DeePC, GammaDDPC, IdentifiedMPC, ModelMPC, SubspaceMPC
from ddmpc.data import Trajectory
from ddmpc.envs import Task
from ddmpc.predictors import CausalPredictor, MinMSEPredictor
from ddmpc.simulation import Controller

Build: TypeAlias = Callable[..., Controller]

YARDSTICK, SLOW = "true model", "DeePC l1"

_BACK_OFFS = (2, 1, 0.5, 0)  # in standard deviations of the sensor noise
_LONG_RUN: dict[str, Any] = {"terminal": "auto", "disturbance_observer": True}
_VISIBLE = 4  # standard errors


def _decades(first: int, last: int, factors: Sequence[int] = (1, 3)) -> list[float]:
    return [float(f"{factor}e{power}") for power in range(first, last + 1) for factor in factors]


def _problem(task: Task) -> dict[str, Any]:
    return {key: getattr(task, key) for key in ("Q", "R", "u_bounds", "y_bounds", "disturbances")}


def _true_model(task: Task, data: Trajectory) -> Controller:
    env = task.make_env()
    return ModelMPC(
        (env.A, env.B, env.C, env.D),
        task.horizon,
        noise_std=env.noise_std,
        process_noise_std=env.process_noise_std,
        initial_state=env.initial_state,
        terminal="auto",
        **_problem(task),
    )


def _stochastic(predictor: Callable[..., Any], task: Task, data: Trajectory, **own: Any) -> Any:
    return StochasticMPC(predictor(data, task.past, task.horizon), **_problem(task), **own)


def _known_noise(task: Task, data: Trajectory) -> Controller:
    return _stochastic(partial(MinMSEPredictor, noise_std=task.noise_std), task, data)


def _rival(
    kind: Callable[..., Controller], task: Task, data: Trajectory, back_off: float = 0, **own: Any
) -> Controller:
    """A rival whose output bounds are moved inward by `back_off` times the true sensor noise."""
    (low, high), inward = _bounds_after_dead_time(task, data), np.multiply(back_off, task.noise_std)
    problem = _problem(task) | {"y_bounds": (low + inward, high - inward)}
    return kind(data, task.past, task.horizon, **problem, **own)


def _bounds_after_dead_time(task: Task, data: Trajectory) -> tuple[Array, Array]:
    """The task's output bounds, from the first step at which the log can show an input's effect.

    What a fitted model says the inputs do before then is noise, and a controller that tried to meet
    a bound with it would thrash. StochasticMPC finds that step itself; the rivals are told.
    """
    env = task.make_env()
    responses = np.stack(
        [env.C @ np.linalg.matrix_power(env.A, k) @ env.B for k in range(task.horizon)]
    )
    responses[0] += env.D
    effects = np.linalg.norm(responses * data.u.std(axis=0), axis=2)
    reached = np.logical_or.accumulate(effects > _VISIBLE * env.noise_std / np.sqrt(len(data)))
    low, high = as_bounds(_problem(task)["y_bounds"], len(env.C), "y_bounds")
    return np.where(reached, low, -np.inf), np.where(reached, high, np.inf)


def _confidences(family: str, predictor: type, *levels: float | None) -> dict[str, Build]:
    return {
        f"{family} {f'{p:.0%}' if p else 'untightened'}": partial(
            _stochastic, predictor, confidence=p
        )
        for p in levels
    }


def _back_offs(family: str, kind: type) -> dict[str, Build]:
    return {
        f"{family} {size:g}σ" if size else family: partial(_rival, kind, back_off=size, **_LONG_RUN)
        for size in _BACK_OFFS
    }


# Families that trade cost for violations, each from its widest margin to none.
CURVES = {
    "min-MSE": _confidences("min-MSE", MinMSEPredictor, 0.95, 0.8, 0.5, None),
    "causal": _confidences("causal", CausalPredictor, 0.95, 0.8, None),
    "SPC long-run": _back_offs("SPC long-run", SubspaceMPC),
    "DeePC l2 long-run": _back_offs("DeePC l2 long-run", DeePC),
    "γ-DDPC long-run": _back_offs("γ-DDPC long-run", GammaDDPC),
    "N4SID long-run": _back_offs("N4SID long-run", IdentifiedMPC),
}

# Each controller is built as LINEUP[name](task, data, **weights), with the weights of its family.
LINEUP: dict[str, Build] = {
    YARDSTICK: _true_model,
    **CURVES["min-MSE"],
    "min-MSE 95% per limit": partial(_stochastic, MinMSEPredictor, scope="constraint"),
    "min-MSE 95% known σ": _known_noise,
    **CURVES["causal"],
    "SPC": partial(_rival, SubspaceMPC),
    "DeePC l2": partial(_rival, DeePC),
    "DeePC projection": partial(_rival, DeePC, regularizer="projection"),
    # A 1-norm is an exact penalty, so the large λ_y in common use means no slack.
    SLOW: partial(_rival, DeePC, regularizer="l1", lambda_y=math.inf),
    "γ-DDPC": partial(_rival, GammaDDPC),
    "N4SID": partial(_rival, IdentifiedMPC),
    "N4SID 2σ": partial(_rival, IdentifiedMPC, back_off=2),
}
LINEUP |= {name: build for curve in CURVES.values() for name, build in curve.items()}

_SLACK = [*_decades(0, 6, [1]), math.inf]
GRIDS = {
    "DeePC l2": {"lambda_g": _decades(-2, 4), "lambda_y": _SLACK},
    "DeePC projection": {"lambda_g": _decades(-1, 6), "lambda_y": _SLACK},
    SLOW: {"lambda_g": _decades(-2, 2, [1])},
    "γ-DDPC": {"beta2": [0.0, *_decades(-4, 1)], "beta3": [*_decades(-4, 2), math.inf]},
}
GRIDS |= {f"{name} long-run": GRIDS[name] for name in ("DeePC l2", "γ-DDPC")}


def family_of(name: str) -> str:
    """The curve that a controller lies on, or its own name. A family shares its weights."""
    return next((family for family, curve in CURVES.items() if name in curve), name)
