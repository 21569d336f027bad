"""How often the learnt 95% region holds, on measured logs and on simulated plants.

Usage: python benchmarks/coverage.py [FOLDER] [--plants 100] [--warnings]

FOLDER holds the logs that docs/uncertainty.md credits. Without it, only plants are simulated.
"""

import argparse
from pathlib import Path

import gymnasium as gym
import numpy as np

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LTIEnv, random_plant
from ddmpc.screening.analysis import unscreened

PAST, HORIZON = 8, 10
COLUMNS = {
    "dryer.dat": ([0], [1]),
    "CD_player_arm.dat": ([0, 1], [2, 3]),
    "ballbeam.mat": ([0], [1]),
    "gas-furnace.csv": ([0], [1]),
    "tclab_mimo_data.txt": ([1, 2], [3, 4]),
    "tclab_energy_balance_data.txt": ([1, 2], [3, 4]),
    "data_step_test.xlsx": ([1], [2]),
}
NOISES = (
    "white",
    "process",
    "heavy-tailed",
    "coloured disturbance",
    "coloured sensor",
    "coloured sensor, declared",
    "coloured sensor, declared with overlap=False",
)


class Noisy(gym.Env):
    """A plant with noise of deviation 0.1: white, first-order with this pole, or Student's t(3).

    A disturbance is part of the true output, and the noise of a sensor is not.
    """

    def __init__(self, env, kind, pole=0.9):
        self.env, self.kind, self.pole, self.noise = env, kind, pole, 0.0
        self.action_space, self.observation_space = env.action_space, env.observation_space

    def reset(self, **options):
        self.noise = 0.0
        return self._observe(*self.env.reset(**options))

    def step(self, action):
        y, *rest, info = self.env.step(action)
        y, info = self._observe(y, info)
        return y, *rest, info

    def _observe(self, y, info):
        rng, pole = self.env.np_random, self.pole * self.kind.startswith("coloured")
        heavy = self.kind == "heavy-tailed"
        shock = rng.standard_t(3, len(y)) / np.sqrt(3) if heavy else rng.standard_normal(len(y))
        self.noise = pole * self.noise + 0.1 * np.sqrt(1 - pole**2) * shock
        y = y + self.noise
        return y, {"y_true": y.copy()} if self.kind.endswith("disturbance") else info


def learnt_and_white(data):
    """Validations of the learnt region, and of Theorem 1's at the estimated noise level."""
    split = int(0.7 * len(data))
    learnt = ddmpc.MinMSEPredictor(data[:split], PAST, HORIZON)
    with unscreened():  # the fit would refuse so little noise
        white = ddmpc.MinMSEPredictor(data[:split], PAST, HORIZON, noise_std=learnt.noise_std)
    return learnt, [ddmpc.validate(predictor, data[split:]) for predictor in (learnt, white)]


def simulated(noise, seed):
    """Both coverages, and the violation rates with and without margins, on one random plant.

    The reference is the plant's steady response to inputs of 1, and the limit is 80% of the way.
    """
    channels = 1 + seed % 2
    a, b, c, _ = random_plant(4, channels, channels, max_pole=0.9, feedthrough=False, seed=seed)
    process = 0.1 / np.linalg.norm(c) * np.sqrt(channels) * (noise == "process")
    env = Noisy(LTIEnv(a, b, c, process_noise_std=process), noise)
    data = ddmpc.collect(env, 1000, seed)
    predictor, results = learnt_and_white(data)
    if "declared" in noise:
        model = ddmpc.NoiseModel(0.1, pole=0.9, overlap="overlap=False" not in noise)
        with unscreened():  # `show_refusals` counts those that the fit would refuse
            predictor = ddmpc.MinMSEPredictor(data[:700], PAST, HORIZON, noise=model)
        results[0] = ddmpc.validate(predictor, data[700:])
    target = c @ np.linalg.solve(np.eye(4) - a, b.sum(axis=1))
    first = np.arange(channels) == np.abs(target).argmax()
    bounds = [np.where(first & (s * target > 0), 0.8 * target, s * np.inf) for s in (-1, 1)]
    rates = []
    for confidence in (0.95, None):
        controller = StochasticMPC(
            predictor, 1, 1e-3, u_bounds=(-10, 10), y_bounds=bounds, confidence=confidence
        )
        rates.append(ddmpc.simulate(env, controller, target, 100, seed + 1).violation_rate)
    return [result.coverage for result in results] + rates


def declared(seed):
    """A declared coloured sensor's coverage of 2000 new samples, and whether it is refused."""
    channels, pole = 1 + seed % 2, (0.3, 0.6, 0.8, 0.9, 0.95)[seed % 5]
    a, b, c, _ = random_plant(4, channels, channels, max_pole=0.9, feedthrough=False, seed=seed)
    data = ddmpc.collect(Noisy(LTIEnv(a, b, c), "coloured sensor", pole), 2700, seed)
    model = ddmpc.NoiseModel(0.1, pole=pole)
    with unscreened():
        predictor = ddmpc.MinMSEPredictor(data[:700], PAST, HORIZON, noise=model)
    coverage = ddmpc.validate(predictor, data[700:]).coverage
    try:
        ddmpc.MinMSEPredictor(data[:700], PAST, HORIZON, noise=model)
    except ddmpc.DataError:
        return coverage, True
    return coverage, False


def show_refusals(plants):
    coverage, refused = np.transpose([declared(seed) for seed in range(plants)])
    print("| a declared coloured sensor's region covers | refused |\n|---|---|")
    group = np.digitize(coverage, [0.85, 0.9, 0.93])
    for k, name in enumerate(("under 85%", "85 to 90%", "90 to 93%", "over 93%")):
        print(f"| {name} | {refused[group == k].sum():.0f} of {np.sum(group == k)} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--plants", type=int, default=100, help="for each kind of noise")
    parser.add_argument("--refusals", action="store_true", help="only count those of the fit")
    args = parser.parse_args()
    if args.refusals:
        show_refusals(args.plants)
        return
    if args.folder:
        present = [name for name in COLUMNS if (args.folder / name).is_file()]
        if not present:
            parser.error(f"{args.folder} holds none of {', '.join(COLUMNS)}")
        print("| log | windows | fit | learnt: covers | half-width | white: covers | half-width |")
        print("|---" * 7 + "|")
        for name in present:
            _, results = learnt_and_white(ddmpc.read_log(args.folder / name, *COLUMNS[name]))
            cells = [results[0].windows, ", ".join(f"{v:.0f}%" for v in results[0].fit[-1])]
            for result in results:
                widths = ", ".join(f"{width:.2g}" for width in result.half_width[-1])
                cells += [f"{result.coverage:.1%}", widths]
            print("|", " | ".join(map(str, [name, *cells])), "|")
        print()
    print("| noise | covers | white region covers | violations | without margins |")
    print("|---" * 5 + "|")
    for noise in NOISES:
        runs = 100 * np.array([simulated(noise, seed) for seed in range(args.plants)])
        errors = runs.std(axis=0) / np.sqrt(len(runs))
        cells = (f"{m:.1f} ± {e:.1f}%" for m, e in zip(runs.mean(axis=0), errors, strict=True))
        print("|", " | ".join([noise, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
