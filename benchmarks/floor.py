"""The time of a step in bare DAQP solves, in Python and compiled, and that of a long schedule.

The floor is that of benchmarks/peers. The controllers take turns, and each step counts with its
least processor time.

Usage: python -m benchmarks.floor
"""

from time import process_time

import numpy as np
from threadpoolctl import threadpool_limits

import ddmpc
from benchmarks.peers.adapters import (
    HORIZON,
    NOISE,
    PAST,
    REFERENCE,
    U_MAX,
    Y_MAX,
    NominalQP,
    Q,
    R,
    Timed,
)
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS, LTIEnv, random_plant

STEPS, ROUNDS = 400, 5


def four_tank():
    """The plant, a controller, the reference and the upper limit."""
    env = TASKS["FourTank-v0"].make_env(noise_std=NOISE)
    return env, ddmpc.MinMSEPredictor(ddmpc.collect(env, 400, 0), PAST, HORIZON), REFERENCE, Y_MAX


def eight_by_eight():
    """Likewise for a random plant, with the first of its references beyond its limit."""
    rng = np.random.default_rng(0)
    plant = random_plant(18, 8, 8, feedthrough=False, seed=rng)
    u = rng.choice([-1.0, 1.0], (4000, 8))
    log = ddmpc.Trajectory(u, plant.simulate(u) + NOISE * rng.normal(size=u.shape))
    reference = plant.simulate(np.full((300, 8), 0.5))[-1]
    limit = reference + np.r_[-0.07, np.full(7, 0.5)]
    predictor = ddmpc.MinMSEPredictor(log, 6, HORIZON)
    return LTIEnv(*plant, noise_std=NOISE), predictor, reference, limit


def step_times(env, predictor, reference, limit):
    """Those of the floor, of Python and of C, shaped (3, steps)."""
    ours = StochasticMPC(predictor, Q, R, u_bounds=(-U_MAX, U_MAX), y_bounds=(None, limit))
    controllers = NominalQP(env, limit), Timed(ours), Timed(ours.compile())
    for _ in range(ROUNDS):
        for controller in controllers:
            ddmpc.simulate(env, controller, reference, STEPS, 1)
    return np.reshape([each.times for each in controllers], (3, ROUNDS, STEPS)).min(axis=1)


def schedule_time(predictor, rows):
    """That of a step which is given this many rows of references, prices and limits."""
    controller, times = StochasticMPC(predictor, Q, R, price=0, y_bounds=(None, Y_MAX)), []
    table = 0.5 + 0.1 * np.sin(np.arange(rows + 50)[:, None] / [30, 40])
    high = table + 0.3
    for k in range(50):
        started = process_time()
        controller.act(table[k], table[k:], price=table[k:], y_bounds=(None, high[k:]))
        times.append(process_time() - started)
    return np.median(times)


def main():
    print("| plant | floor | Python ÷ floor | compiled ÷ floor | 99th percentile ÷ median |")
    print("|---|--:|--:|--:|--:|")
    for name, case in (("four-tank", four_tank), ("8x8", eight_by_eight)):
        times = step_times(*case())
        floor, python, compiled = np.median(times, axis=1)
        cells = f"{1e6 * floor:.0f} µs | {python / floor:.1f} | {compiled / floor:.2f}"
        print(f"| {name} | {cells} | {np.percentile(times[1], 99) / python:.1f} |", flush=True)
    predictor = four_tank()[1]
    ratio = schedule_time(predictor, 525_000) / schedule_time(predictor, 1000)
    print(f"\nSchedules of 525,000 rows take {ratio:.2f} times as long as those of 1000.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
