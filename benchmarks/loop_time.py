"""What a step of `simulate` costs outside the controller's `act`, on the four-tank."""

from time import perf_counter

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS

TASK, STEPS, REPEATS = TASKS["FourTank-v0"], 200, 40


def main() -> None:
    predictor = ddmpc.MinMSEPredictor(TASK.collect(0), TASK.past, TASK.horizon)
    limits = {"u_bounds": TASK.u_bounds, "y_bounds": TASK.y_bounds}
    controller = StochasticMPC(predictor, TASK.Q, TASK.R, **limits)
    cases = {
        "LTIEnv": (TASK.make_env(), controller),
        "gym.make": (gym.make(TASK.name), controller),
        "LTIEnv, compiled controller": (TASK.make_env(), controller.compile()),
    }
    print("| environment | in act | outside act | simulate / act |\n|---|--:|--:|--:|")
    for name, (env, each) in cases.items():
        times = []
        for _ in range(REPEATS):
            start = perf_counter()
            inside = ddmpc.simulate(env, each, TASK.reference, STEPS, 1).step_times.sum()
            times.append((inside, perf_counter() - start - inside))
        # The best of each, to leave out other programs.
        inside, outside = 1e6 * np.min(times, axis=0) / STEPS
        print(f"| {name} | {inside:.0f} µs | {outside:.0f} µs | {1 + outside / inside:.2f}× |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
