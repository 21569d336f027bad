"""A long, rough run of the default controller on the four-tank, with no reset.

Every 500 steps a fault is drawn, with a new reference, and lasts up to 100 steps. The loop has
recovered if over the last 100 steps it is within 0.05 of its reference, at
most 15% of them are over the limit, and at most 20% of plans are other than "optimal".

Exits with 1 on a NaN, an input outside its bounds or rate limits, a fault that the loop does not
recover from, or growth in memory.

Usage: python -m benchmarks.soak [--steps 1000000]
"""

import argparse
import gc
import resource
import sys
import warnings
from collections import Counter

import numpy as np

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS

U_MAX, RATE, LIMITS, ROUND = 2.0, 0.5, (-0.7, 0.7), 500
FAULTS = ("wild readings", "lost channel", "load", "impossible limit", "retuning", "all at once")
WILD = (85, -9999, 9.9e37, np.inf, -127)
STEADY_GAIN = np.array([[0.215, 0.429], [0.47, 0.28]])  # to draw references that can be reached


def soak(steps, seed=0):
    """Yields, for each round, its fault, how many inputs were bad, and whether it recovered."""
    task, rng = TASKS["FourTank-v0"], np.random.default_rng(seed)
    controller = StochasticMPC(
        ddmpc.MinMSEPredictor(task.collect(seed)),
        u_bounds=(-U_MAX, U_MAX),
        du_bounds=(-RATE, RATE),
        y_bounds=LIMITS,
        max_dropped=ROUND,
    )
    env, weights = task.make_env(), (controller.Q, controller.R_move)
    y, u = env.reset(seed=seed)[0], np.zeros(2)
    controller.report_applied(u)
    for count in range(steps // ROUND):
        fault = FAULTS[count % len(FAULTS)] if count < len(FAULTS) else str(rng.choice(FAULTS))
        active = FAULTS if fault == "all at once" else [fault]
        reference = np.clip(STEADY_GAIN @ rng.uniform(-1.3, 1.3, 2), *LIMITS)
        duration, channel, load = rng.integers(10, 100), rng.integers(2), rng.uniform(-1, 1, 2)
        if "impossible limit" in active:
            controller.y_bounds = [(5, 6), (0.2, 0.201), (-9, -8)][rng.integers(3)]
        if "retuning" in active:
            controller.Q = weights[0] * 10 ** rng.uniform(-1, 1)
            controller.R_move = weights[1] * 10 ** rng.uniform(-1, 1)
            controller.confidence = rng.choice([0.9, 0.95, 0.99])
        rows, bad = [], 0
        for k in range(ROUND):
            reading, now = y.copy(), active if k < duration else ()
            if k == duration:
                controller.y_bounds = LIMITS
            if "wild readings" in now and rng.random() < 0.2:
                reading[rng.integers(2)] = rng.choice(WILD)
            if "lost channel" in now:
                reading[channel] = np.nan
            previous, u = u, controller.act(reading, reference)
            bad += not (np.abs(u).max() <= U_MAX and np.abs(u - previous).max() <= RATE + 1e-12)
            y, *_, info = env.step(u + load * ("load" in now))
            if k >= ROUND - 100:
                rows.append([*info["y_true"], controller.last_step.status != "optimal"])
        true, flagged = np.array(rows)[:, :2], np.mean([row[2] for row in rows])
        error = np.abs(true.mean(axis=0) - reference).max()
        over = (np.abs(true) > LIMITS[1]).mean()
        yield fault, bad, bool(error < 0.05 and over <= 0.15 and flagged <= 0.2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000_000)
    steps = parser.parse_args().steps
    warnings.simplefilter("ignore", ddmpc.DDMPCWarning)  # the monitor sees the loads
    drawn, recovered, bad, memory = Counter(), Counter(), 0, []
    for count, (fault, bad_inputs, well) in enumerate(soak(steps), 1):
        drawn[fault] += 1
        recovered[fault] += well
        bad += bad_inputs
        if count % (steps // ROUND // 10) == 0:
            gc.collect()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
            memory.append((sys.getallocatedblocks(), peak))
    for fault in FAULTS:
        print(f"{fault}: recovered from {recovered[fault]} of {drawn[fault]}")
    print(f"inputs that were NaN, out of bounds or too fast: {bad}")
    print("after each tenth of the run, Python objects:", *(blocks for blocks, _ in memory))
    print("and the peak resident size in kB:", *(peak for _, peak in memory))
    grown = (np.array(memory[-1]) > 1.02 * np.array(memory[len(memory) // 2])).any()
    return int(bad > 0 or recovered != drawn or grown)


if __name__ == "__main__":
    sys.exit(main())
