"""Run a controller in closed loop."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, Seed, as_count
from ddmpc.data import Trajectory
from ddmpc.errors import warn
from ddmpc.simulation.interface import Interface, as_seed
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.policy import Controller, Driver
from ddmpc.simulation.rollout import Rollout
from ddmpc.simulation.schedule import Signal
from ddmpc.simulation.scoring import Scoring, next_bounds


def simulate(
    env: gym.Env,
    controller: Controller,
    reference: Signal | None,
    steps: int,
    seed: Seed = None,
    *,
    outputs: Outputs = None,
    history: Trajectory | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    y_bounds: Bounds | None = None,
    options: dict[str, Any] | None = None,
) -> Rollout:
    """Reset the environment and the controller, and run them in closed loop.

    If the episode ends before `steps`, the run stops there with a warning.

    Args:
        env: A gymnasium environment with Box actions.
        controller: Anything with `reset` and `act`; see `Controller`.
        reference: A scalar, one value per output, a (steps or more, outputs) schedule whose row
            k is the target for y_k, or a function of k. A controller with a `horizon` sees a
            varying reference that far ahead, with the schedule's last row held. None passes
            no reference on, and scores against zero.
        steps: Number of inputs to apply.
        seed: Seeds the environment.
        outputs: Which parts of an observation are the outputs, as in `collect`.
        history: The samples that lead up to the start, for `controller.reset`.
        Q: Output weight of the rollout's cost: by default the controller's, else 1.
        R: Input weight, likewise, else 0.
        y_bounds: The limits that violations are counted against; by default the controller's.
            Each side may be shaped (steps, outputs). These three change the score, not the run.
        options: Passed to `env.reset`.
    """
    steps = as_count(steps, "steps")
    plant = Interface(env, outputs)
    driver = Driver(controller, plant, reference, steps)
    reading = plant.reset(as_seed(seed), options)
    n_u, n_y, labels = len(plant.low), len(reading.y), plant.labels(reading)
    scoring = Scoring.of(controller, (steps, n_u, n_y), Q, R, y_bounds)
    driver.reset(history)

    u, u_low, u_high = np.empty((3, steps, n_u))
    y, y_true, margins = np.zeros((3, steps, n_y))
    disturbance = np.empty((steps, len(reading.disturbance)))
    rewards, step_times = np.empty((2, steps))
    statuses: list[str] = []
    for k in range(steps):
        y[k], disturbance[k] = reading.y, reading.disturbance
        y_true[k] = np.nan if reading.y_true is None else reading.y_true
        u[k] = driver.act(reading)
        step_times[k] = driver.step_time
        status, margins[k] = _plan_summary(controller)
        statuses.append(status)
        u_low[k], u_high[k] = next_bounds(controller, "u_bounds", n_u)
        if y_bounds is None and k + 1 < steps:  # The controller's limits may move during a run.
            low, high = scoring.y_bounds
            low[k + 1], high[k + 1] = next_bounds(controller, "y_bounds", n_y)
        reading = plant.step(u[k])
        rewards[k] = reading.reward
        if reading.ended:
            break

    done = len(statuses)
    if done < steps:
        warn(
            f"The episode ended after {done} of {steps} steps, so the rollout stops there. The "
            "environment hit its time limit (max_episode_steps in gym.make) or a terminal state."
        )
    unknown = np.isnan(y_true[:done])
    return Rollout(
        u=u[:done],
        y=y[:done],
        y_true=None if unknown.all() else np.where(unknown, y[:done], y_true[:done]),
        disturbance=disturbance[:done],
        reference=driver.schedule.rows(0, done) if driver.schedule else np.zeros((done, n_y)),
        rewards=rewards[:done],
        statuses=tuple(statuses),
        margins=margins[:done],
        step_times=step_times[:done],
        ended_early=done < steps,
        u_bounds=(np.maximum(u_low[:done], plant.low), np.minimum(u_high[:done], plant.high)),
        scoring=scoring,
        **labels,
    )


def _plan_summary(controller: Controller) -> tuple[str, Array | float]:
    """The last plan's status, and its margins for the next sample."""
    plan = getattr(controller, "plan", None)
    margins = getattr(plan, "margins", None)
    return getattr(plan, "status", ""), 0.0 if margins is None else margins[0]
