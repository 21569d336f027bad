"""A long, rough run: reference jumps, impossible limits and dropped samples.

Exits with 1 on a NaN, an input outside its bounds or rate limits, or growth in memory.
"""

import argparse
import gc
import sys
import tracemalloc
import warnings
from collections import Counter

import numpy as np
from threadpoolctl import threadpool_limits

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS

U_MAX, RATE = 2.0, 0.5
# The last two cannot be met.
LIMITS = [(None, 0.7), (None, 0.7), (-0.3, 0.3), (5.0, 6.0), (0.2, 0.201)]
LEAK = 8  # bytes a step; keeping even one float a step takes 32


def main(steps: int) -> int:
    task, rng = TASKS["FourTank-v0"], np.random.default_rng(0)
    controller = StochasticMPC(
        ddmpc.MinMSEPredictor(task.collect(0), task.past, 30),
        task.Q,
        task.R,
        u_bounds=(-U_MAX, U_MAX),
        du_bounds=(-RATE, RATE),
        y_bounds=(-1.0, 1.0),
    )
    env = task.make_env()
    y, reference, previous = env.reset(seed=1)[0], np.zeros(2), np.zeros(2)
    seen: Counter[str] = Counter()
    faults, memory = 0, []
    tracemalloc.start()
    for step in range(steps):
        if rng.random() < 0.01:
            reference = rng.uniform(-1.5, 1.5, 2)
        if rng.random() < 0.005:
            controller.y_bounds = LIMITS[rng.integers(len(LIMITS))]
        u = controller.act(np.where(rng.random(2) < 0.02, np.nan, y), reference)
        plan = controller.plan
        assert plan is not None
        seen.update([plan.status, plan.solver, *["dropped"] * plan.dropped])
        faults += not (np.abs(u).max() <= U_MAX and np.abs(u - previous).max() <= RATE + 1e-12)
        y, previous = env.step(u)[0], u
        if (step + 1) % (steps // 10) == 0:
            gc.collect()
            memory.append(tracemalloc.get_traced_memory()[0])
    growth = memory[-1] - memory[len(memory) // 2 - 1]
    print(f"{steps} steps: " + ", ".join(f"{count} {name}" for name, count in seen.most_common()))
    print(f"inputs that were NaN, out of bounds or too fast: {faults}")
    print("kB in use after each tenth of the run:", *(round(each / 1000) for each in memory))
    return int(faults > 0 or growth > LEAK * steps / 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    warnings.filterwarnings("ignore", "The plant no longer matches")
    with threadpool_limits(1):
        sys.exit(main(parser.parse_args().steps))
