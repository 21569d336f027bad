"""`collect(y_bounds=)` and `learn` on the families of process plants, with |y| ≤ 1 and 600 samples.

The bounds on the inputs are ±10, where a step of 1 takes most plants to a limit. The learnt
controller *tracks* if, after a step to 0.5, its mean error over steps 200 to 300 is below 0.05.

    python benchmarks/safe_experiment.py [collect|learn] [plants a family] [seed] [family ...]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from plants import FAMILIES, MIXTURES, draw_plant
from safety_filter import ProcessEnv

import ddmpc
from ddmpc.controllers import StochasticMPC

SAMPLES, BOUND, LIMITS = 600, 10.0, (-1, 1)


class Watched(ProcessEnv):
    """Keeps the largest true output."""

    peak = 0.0

    def step(self, u):
        result = super().step(u)
        self.peak = max(self.peak, np.abs(self.simulator.y).max())
        return result


def trial(how, family, seed):
    plant = draw_plant(family, np.random.default_rng(seed))
    env, start = Watched(plant, SAMPLES, BOUND), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if how == "learn":
            controller = ddmpc.learn(env, SAMPLES, seed=seed, reference=0.5, y_bounds=LIMITS)
        else:
            predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, SAMPLES, seed, y_bounds=LIMITS))
            controller = StochasticMPC(predictor, u_bounds=(-BOUND, BOUND), y_bounds=LIMITS)
    row = {"family": family, "seed": seed, "peak": env.peak, "seconds": time.process_time() - start}
    error = np.abs(ddmpc.simulate(env, controller, 0.5, 300, seed).y_true[200:] - 0.5).mean()
    return row | {"error": error, "warned": bool(caught)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", ddmpc.DDMPCWarning)
    how, count, first = sys.argv[1:4] + ["learn", "3", "0"][len(sys.argv[1:4]) :]
    seeds, families = (
        range(int(first), int(first) + int(count)),
        sys.argv[4:] or FAMILIES + MIXTURES,
    )
    runs = pd.DataFrame(trial(how, family, seed) for family in families for seed in seeds)
    print(runs.round(3).to_string(index=False))
    print(
        f"Of {len(runs)} plants, {(runs.peak > 1).sum()} cross a limit, {(runs.peak > 1.1).sum()} "
        f"by over 10%, and {(runs.error < 0.05).sum()} are tracked."
    )
