"""The causal predictor beside minimum-MSE: error and coverage, on random plants and measured logs.

Usage: python benchmarks/prediction_error.py [--plants 300] [--logs FOLDER]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

import ddmpc
from ddmpc.envs import random_plant

SAMPLES, PAST, HORIZON, NOISE = 400, 8, 12, 0.1**0.5
QUERIES = 30  # disjoint windows from a later stretch of each plant's run
PREDICTORS = {"minimum-MSE": ddmpc.MinMSEPredictor, "causal": ddmpc.CausalPredictor}
LOGS = {
    "dryer.dat": ([0], [1]),
    "ballbeam.mat": ([0], [1]),
    "CD_player_arm.dat": ([0, 1], [2, 3]),
    "gas-furnace.csv": ([0], [1]),
    "tclab_mimo_data.txt": (["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"]),
    "tclab_energy_balance_data.txt": ([1, 2], [3, 4]),
    "data_step_test.xlsx": ([1], [2]),
}


def true_model_filter(plant, u_past, y_past, u):
    """A Kalman filter that knows the plant and the noise, and sees the same window."""
    a, b, c, d = plant
    state, covariance = np.zeros(len(a)), solve_discrete_lyapunov(a, b @ b.T)
    for u_k, y_k in zip(u_past, y_past, strict=True):
        innovation = c @ covariance @ c.T + NOISE**2 * np.eye(len(c))
        gain = np.linalg.solve(innovation, c @ covariance).T
        state = a @ (state + gain @ (y_k - c @ state - d @ u_k)) + b @ u_k
        covariance = a @ (covariance - gain @ c @ covariance) @ a.T
    return plant.simulate(u, state)


def trial(channels, index):
    """For each method: squared error, coverage of noise-free and measured outputs, seconds."""
    rng = np.random.default_rng([channels, index])
    plant = random_plant(int(rng.integers(3, 9)), channels, channels, seed=rng)
    u = rng.normal(size=(SAMPLES + QUERIES * (PAST + HORIZON), channels))
    truth = plant.simulate(u)
    y = truth + NOISE * rng.normal(size=u.shape)
    log = ddmpc.Trajectory(u[:SAMPLES], y[:SAMPLES])
    u, y, truth = (signal[SAMPLES:].reshape(QUERIES, -1, channels) for signal in (u, y, truth))
    queries = list(zip(u[:, :PAST], y[:, :PAST], u[:, PAST:], strict=True))

    def error(predicted):
        return np.sum((predicted - truth[:, PAST:]) ** 2) / QUERIES

    def coverage(predictions, outputs, measured):
        pairs = zip(predictions, outputs[:, PAST:], strict=True)
        return np.mean([p.region(0.95, measured).contains(actual) for p, actual in pairs])

    rows = {}
    for name, kind in PREDICTORS.items():
        for noise, std in (("given", NOISE), ("learnt", None)):
            start = time.process_time()
            predictor = kind(log, PAST, HORIZON, noise_std=std)
            seconds = time.process_time() - start
            predictions = [predictor.predict(*query) for query in queries]
            rows[f"{name}, {noise} noise"] = (
                error([p.y for p in predictions]),
                coverage(predictions, truth, False),
                coverage(predictions, y, True),
                seconds,
            )
    rows["true-model filter"] = (error([true_model_filter(plant, *q) for q in queries]), 0, 0, 0)
    return rows


def random_plants(channels, count):
    trials = [trial(channels, index) for index in range(count)]
    table = {name: np.array([rows[name] for rows in trials]) for name in trials[0]}
    base = table["minimum-MSE, given noise"][:, 0]
    print(f"\n{channels}x{channels}, {count} plants: squared error, and coverage of the 95% region")
    print(
        f"{'':26}{'error':>7}{'ratio':>15}{'worst':>7}{'noise-free':>12}{'measured':>10}{'fit':>8}"
    )
    for name, rows in table.items():
        errors, clean, measured, seconds = rows.T
        ratio = errors.mean() / base.mean()
        doubt = np.std(errors - ratio * base) / base.mean() / np.sqrt(count)
        line = f"{name:26}{errors.mean():7.3f}{ratio:7.3f} ± {doubt:.3f}{max(errors / base):7.2f}"
        if seconds.any():
            line += f"{clean.mean():12.1%}{measured.mean():10.1%}{1e3 * np.median(seconds):5.0f} ms"
        print(line)


def measured_logs(folder, past=8, horizon=10):
    print(f"\nFitted on the first 70%: fit {horizon} steps ahead, and coverage of the 95% region")
    print(f"{'':30}" + "".join(f"{name:>18}" for name in PREDICTORS))
    for name, (inputs, outputs) in LOGS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = ddmpc.read_log(folder / name, inputs, outputs)
            split, line = int(0.7 * len(data)), f"{name:30}"
            rows = np.arange(split + past, len(data) - horizon + 1)
            actual = np.array([data.y[k : k + horizon] for k in rows])
            for kind in PREDICTORS.values():
                predictor = kind(data[:split], past, horizon)
                predictions = [
                    predictor.predict(
                        data.u[k - past : k], data.y[k - past : k], data.u[k:][:horizon]
                    )
                    for k in rows
                ]
                last = actual[:, -1]
                error = np.linalg.norm([p.y[-1] for p in predictions] - last, axis=0)
                fit = np.mean(1 - error / np.linalg.norm(last - last.mean(axis=0), axis=0))
                pairs = zip(predictions, actual, strict=True)
                covered = np.mean([p.region(0.95, True).contains(y) for p, y in pairs])
                line += f"{fit:11.1%}{covered:7.0%}"
        print(line, *{f" [{str(warning.message)[:45]}...]" for warning in caught})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", type=int, default=300)
    parser.add_argument("--logs", type=Path, help="the folder of measured logs")
    args = parser.parse_args()
    for channels in (1, 2) if args.plants else ():
        random_plants(channels, args.plants)
    if args.logs:
        measured_logs(args.logs)


if __name__ == "__main__":
    main()
