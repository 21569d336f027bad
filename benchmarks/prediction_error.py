"""The causal and minimum-MSE predictors beside a plain ARX, on random plants and measured logs.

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


def plain_arx(log, order, feedthrough=False):
    """Least squares on `order` lags and a constant, run on over the horizon.

    Returns a function of (u_past, y_past, u). It uses nothing of the library's fitting.
    """
    samples = [np.hstack([part.u, part.y]) for part in log.experiments]
    rows = np.array(
        [np.r_[1, s[k - order : k].ravel(), s[k]] for s in samples for k in range(order, len(s))]
    )
    regressors, outputs = np.hsplit(rows, [-log.n_outputs])
    used = np.ones(regressors.shape[1])
    used[-log.n_inputs :] = feedthrough
    coefficients = np.linalg.lstsq(regressors * used, outputs)[0]

    def predict(u_past, y_past, u):
        window = list(np.hstack([u_past, y_past]))
        for u_k in u:
            window.append(np.r_[u_k, np.r_[1, np.ravel(window[-order:]), u_k] @ coefficients])
        return np.array(window)[-len(u) :, log.n_inputs :]

    return predict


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
    arx = plain_arx(log, PAST, feedthrough=plant.D.any())
    rows["plain ARX"] = (error([arx(*q) for q in queries]), 0, 0, 0)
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
        scatter = np.std(errors - ratio * base) / base.mean() / np.sqrt(count)
        line = f"{name:26}{errors.mean():7.3f}{ratio:7.3f} ± {scatter:.3f}{max(errors / base):7.2f}"
        if seconds.any():
            line += f"{clean.mean():12.1%}{measured.mean():10.1%}{1e3 * np.median(seconds):5.0f} ms"
        print(line)


def error_ratio(errors, reference, rng):
    """The ratio of RMS errors, as a geometric mean over outputs, and its 95% interval.

    Both are shaped (window, step, output). Neighbouring windows share samples, so the bootstrap
    draws blocks of three horizons.
    """
    squares = np.array([np.sum(e**2, axis=1) for e in (errors, reference)])
    count, block = len(errors), 3 * errors.shape[1]
    draws = rng.integers(count, size=(2000, -(-count // block), 1)) + np.arange(block)
    sums = squares[:, np.vstack([np.arange(count), draws.reshape(2000, -1)[:, :count] % count])]
    ratios = np.exp(np.log(sums[0].sum(axis=1) / sums[1].sum(axis=1)).mean(axis=1) / 2)
    low, high = np.quantile(ratios[1:], [0.025, 0.975])
    return f"{ratios[0]:.2f} ({low:.2f} to {high:.2f})"


def measured_log(data, past=8, horizon=10):
    """One row of the table: fitted on the first 70% of the log, and scored on the rest."""
    split, rng = int(0.7 * len(data)), np.random.default_rng(0)
    rows = range(split + past, len(data) - horizon + 1)
    queries = [(data.u[k - past : k], data.y[k - past : k], data.u[k:][:horizon]) for k in rows]
    actual = np.array([data.y[k : k + horizon] for k in rows])
    arx = plain_arx(data[:split], past)
    reference = [arx(*query) for query in queries] - actual
    cells = []
    for kind in PREDICTORS.values():
        predictor = kind(data[:split], past, horizon)
        predictions = [predictor.predict(*query) for query in queries]
        pairs = zip(predictions, actual, strict=True)
        covered = np.mean([p.region(0.95, True).contains(y) for p, y in pairs])
        cells += [
            error_ratio([p.y for p in predictions] - actual, reference, rng),
            f"{covered:.0%}",
        ]
    with_feedthrough = plain_arx(data[:split], past, feedthrough=True)
    for rival in (with_feedthrough, lambda u_past, y_past, u: y_past[-1:]):
        cells.append(error_ratio([rival(*q) for q in queries] - actual, reference, rng).split()[0])
    return cells


def measured_logs(folder):
    print("\nRMS error over the horizon relative to a plain ARX, and coverage of the 95% region")
    header = [cell for name in PREDICTORS for cell in (name, "coverage")]
    print("| log", *header, "ARX with feedthrough", "last output held |", sep=" | ")
    for name, (inputs, outputs) in LOGS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            cells = measured_log(ddmpc.read_log(folder / name, inputs, outputs))
        notes = {f"[{str(warning.message)[:45]}...]" for warning in caught}
        print(f"| {name}", *cells, " ".join(notes), sep=" | ")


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
