"""How the time of one `act` grows with the log, the horizon and the channels."""

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LTIEnv, random_plant

BASE = {"samples": 4000, "horizon": 30, "channels": 2}
SWEEPS = {
    "samples": (400, 4000, 40_000, 400_000),
    "horizon": (10, 20, 30, 50, 100),
    "channels": (1, 2, 4, 8),
}
PLANTS, STEPS, REPEATS = 5, 100, 3


def closed_loop(
    samples: int, horizon: int, channels: int, seed: int
) -> Callable[[], ddmpc.Rollout]:
    """A run on a random plant whose target lies beyond its limits."""
    rng = np.random.default_rng(seed)
    plant = random_plant(2 * channels + 2, channels, channels, feedthrough=False, seed=rng)
    u = rng.choice([-1.0, 1.0], (samples, channels))
    y = plant.simulate(u)
    data = ddmpc.Trajectory(u, y + 0.01 * rng.normal(size=y.shape))
    target = plant.simulate(np.full((300, channels), 0.5))[-1]
    limit = 0.8 * np.abs(target) + 0.05
    predictor = ddmpc.MinMSEPredictor(data, past=6, horizon=horizon)
    controller = StochasticMPC(predictor, 1, 0.01, u_bounds=(-1, 1), y_bounds=(-limit, limit))
    return partial(ddmpc.simulate, LTIEnv(*plant, noise_std=0.01), controller, target, STEPS, seed)


def main() -> None:
    cases = [tuple((BASE | {name: v}).values()) for name in SWEEPS for v in SWEEPS[name]]
    loops = {case: [closed_loop(*case, seed) for seed in range(PLANTS)] for case in set(cases)}
    # The cases take turns, and each step counts with its best time, to leave out other programs.
    rounds = [
        {case: [run().step_times for run in runs] for case, runs in loops.items()}
        for _ in range(REPEATS)
    ]
    times = {case: 1e3 * np.min([each[case] for each in rounds], axis=0) for case in loops}
    base = np.median(times[tuple(BASE.values())])
    print(f"| {' | '.join(BASE)} | median step | ratio | 99th percentile |")
    print("|--:" * 6 + "|")
    for case in dict.fromkeys(cases):
        median, tail = np.percentile(times[case], [50, 99])
        sizes = " | ".join(map(str, case))
        print(f"| {sizes} | {median:.2f} ms | {median / base:.1f}× | {tail:.2f} ms |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
