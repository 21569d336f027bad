"""Run a controller in closed loop."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Bounds, Seed, as_steps
from ddmpc.data import Trajectory
from ddmpc.errors import SettingError, warn
from ddmpc.simulation.driver import Driver, Reference
from ddmpc.simulation.interface import Interface, as_seed
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.plans import PlanRecord
from ddmpc.simulation.rollout import Rollout
from ddmpc.simulation.scoring import Scoring, follow_bounds

_TIME_LIMIT = "_max_episode_steps"  # of TimeLimit; an environment made by hand has no spec


def simulate(
    env: gym.Env,
    controller: Any,
    reference: Reference = None,
    steps: int | None = None,
    seed: Seed = None,
    *,
    outputs: Outputs = None,
    history: Trajectory | None = None,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    y_bounds: Bounds | None = None,
    options: dict[str, Any] | None = None,
    price: ArrayLike | None = None,
    limits: Bounds | None = None,
) -> Rollout:
    """Reset the environment and the controller, and run them in closed loop.

    If the episode ends before the `steps` given, the run stops there with a warning.

    Args:
        env: A gymnasium environment with Box, Discrete(2) or MultiBinary actions.
        controller: Anything with `reset` and `act`; see `Controller`. Or an agent, which gets the
            whole observation: a function, or an object with Stable-Baselines3's `predict`.
        reference: A scalar, one value per output, a (steps or more, outputs) schedule whose row
            k is the target for y_k, or a function of k. A controller with a `horizon` sees a
            varying reference that far ahead, with the schedule's last row held. `Observed(part)`
            reads it from each observation. None passes no reference on, and scores against zero.
        steps: Number of inputs to apply. By default one episode, if it has a time limit.
        seed: Seeds the environment.
        outputs: Which parts of an observation are the outputs, as in `collect`.
        history: The samples that lead up to the start, for `controller.reset`.
        Q: Output weight of the rollout's cost: by default the controller's, else 1.
        R: Input weight, likewise, else 0.
        y_bounds: The limits that violations are counted against; by default `limits`, or the
            controller's. Each side may be shaped (steps, outputs). These three change the score,
            not the run.
        options: Passed to `env.reset`.
        price: A scalar, one value per input, or a schedule whose row k is the price of u_k.
        limits: (low, high), each None or like `price`, with row k for y_k. A controller whose `act`
            takes `price` and `y_bounds` is told what lies ahead. Any controller is scored by both.
    """
    plant, whole_episode = Interface(env, outputs), steps is None
    steps = run_length(env, steps)
    driver = Driver(controller, plant, reference, steps, price, limits)
    controller = driver.controller
    reading = plant.reset(as_seed(seed), options)
    n_u, n_y, labels = len(plant.low), len(reading.y), plant.labels(reading)
    scoring = Scoring.of(controller, (steps, n_u, n_y), Q, R, y_bounds, driver.rules(n_y))
    own_limits = y_bounds is None and limits is None
    driver.reset(history)

    first, rows, targets, plans = reading, [], [], PlanRecord(steps, n_y)
    u_limits = follow_bounds(controller, "u_bounds", n_u)
    y_limits = follow_bounds(controller if own_limits else None, "y_bounds", n_y)
    with plant:
        for k in range(steps):
            targets.append(driver.reference.now(reading, k))
            u = driver.act(reading)
            sample = reading.y, reading.y_true, reading.disturbance
            status, boxes = plans.add(k, controller), (next(u_limits), next(y_limits))
            reading = plant.step(u)
            if reading.replaced is not None:
                driver.report(u := reading.replaced)
            rows.append((*sample, u, driver.step_time, status, *boxes, reading.reward))
            if reading.ended:
                break

    done = len(rows)
    ys, reported, disturbances, us, times, statuses, u_boxes, y_boxes, rewards = zip(
        *rows, strict=True
    )
    y, (u_low, u_high) = np.array(ys), np.array(u_boxes).swapaxes(0, 1)
    if own_limits:  # The limits held at step k apply to output k + 1.
        for side, held in zip(scoring.y_bounds, np.array(y_boxes).swapaxes(0, 1), strict=True):
            side[1:done] = held[:-1]
    y_true = plant.true_outputs(reported, y, first.observation)
    if done < steps and not whole_episode:
        warn(
            f"The episode ended after {done} of {steps} steps, so the rollout stops there. The "
            "environment hit its time limit (max_episode_steps in gym.make) or a terminal state."
        )
    return Rollout(
        u=np.array(us),
        y=y,
        y_true=y_true,
        disturbance=np.array(disturbances),
        reference=np.array(targets),
        rewards=np.array(rewards),
        statuses=statuses,
        set_aside=plans.set_aside[:done] | ~np.isfinite(y),
        step_times=np.array(times),
        ended_early=done < steps,
        u_bounds=(np.maximum(u_low, plant.low), np.minimum(u_high, plant.high)),
        scoring=scoring,
        _tightening=plans.tightening,
        **labels,
    )


def run_length(env: gym.Env, steps: int | None) -> int:
    """`steps`, or else the environment's time limit."""
    if steps is None and isinstance(env, gym.Env) and env.has_wrapper_attr(_TIME_LIMIT):
        steps = env.get_wrapper_attr(_TIME_LIMIT)
    if steps is None:
        raise SettingError("Give steps: this environment declares no time limit for an episode.")
    return as_steps(steps)
