"""How the time of one `act` grows with the log, the horizon and the channels."""

from time import perf_counter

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
PLANTS, STEPS = 5, 150


def measure(samples: int, horizon: int, channels: int) -> tuple[float, float, float]:
    """Over random plants whose targets lie beyond their limits: two percentiles, and set-up."""
    times, setups = [], []
    for seed in range(PLANTS):
        rng = np.random.default_rng(seed)
        plant = random_plant(2 * channels + 2, channels, channels, feedthrough=False, seed=rng)
        u = rng.choice([-1.0, 1.0], (samples, channels))
        y = plant.simulate(u)
        data = ddmpc.Trajectory(u, y + 0.01 * rng.normal(size=y.shape))
        # The outputs at which a constant input of 0.5 settles: reachable, but forbidden.
        target = plant.simulate(np.full((300, channels), 0.5))[-1]
        limit = 0.8 * np.abs(target) + 0.05
        started = perf_counter()
        predictor = ddmpc.MinMSEPredictor(data, past=6, horizon=horizon)
        controller = StochasticMPC(predictor, 1, 0.01, u_bounds=(-1, 1), y_bounds=(-limit, limit))
        setups.append(perf_counter() - started)
        env = LTIEnv(*plant, noise_std=0.01)
        times.append(ddmpc.simulate(env, controller, target, STEPS, seed).step_times)
    median, tail = np.percentile(times, [50, 99])
    return median, tail, float(np.median(setups))


def main() -> None:
    base = measure(**BASE)
    print(
        "| " + " | ".join(BASE) + " | median step | against the base | 99th percentile | set-up |"
    )
    print("|--:" * 7 + "|")
    for name, values in SWEEPS.items():
        for value in values:
            case = BASE | {name: value}
            median, tail, setup = base if case == BASE else measure(**case)
            print(
                f"| {' | '.join(map(str, case.values()))} | {1e3 * median:.2f} ms "
                f"| {median / base[0]:.1f}× | {1e3 * tail:.2f} ms | {setup:.2f} s |",
                flush=True,
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
