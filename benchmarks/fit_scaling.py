"""Time and memory of a fit, against the length of the log or against its channels.

Usage: python benchmarks/fit_scaling.py [SAMPLES ...] [--predictor MinMSE]
       python benchmarks/fit_scaling.py --against FOLDER

In the first form the log has 4 inputs and 4 outputs; past is 10 and horizon 40. Each length runs in
a new process, whose peak memory includes Python, the libraries and the log. Needs Linux or macOS.

The second times a fit with no settings, on wide and on slow plants, in turns with the checkout of
another version in FOLDER.
"""

import argparse
import multiprocessing
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import ddmpc

# Inputs, outputs, samples, and the time constant in samples.
SHAPES = [(2, 2, 5000, 8), (12, 12, 5000, 8), (20, 20, 5000, 8), (3, 1, 6000, 8), (3, 1, 6000, 300)]


def measure(kind, samples):
    """CPU seconds of the fit, and the peak of the process in MB before and after it."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(samples, 4))
    y = lfilter([0, 0.2, 0.1], [1, -1.2, 0.5], u @ rng.normal(size=(4, 4)), axis=0)
    data = ddmpc.Trajectory(u, y + 0.1 * rng.normal(size=y.shape))
    del u, y
    before, start = peak(), time.process_time()
    getattr(ddmpc, f"{kind}Predictor")(data, past=10, horizon=40)
    return time.process_time() - start, before, peak()


def measure_shape(kind, inputs, outputs, samples, time_constant):
    """CPU seconds of a fit on coupled lags, once the libraries are loaded, and its window."""
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (samples, inputs)).repeat(3, axis=0)[:samples]
    gains = np.eye(outputs, inputs) + 0.3 * rng.normal(size=(outputs, inputs)) / np.sqrt(inputs)
    poles = np.exp(-1 / (time_constant * rng.uniform(0.5, 1.5, outputs)))
    y = np.transpose(
        [lfilter([0, 1 - a], [1, -a], u @ g) for a, g in zip(poles, gains, strict=True)]
    )
    y = y + 0.02 * rng.normal(size=y.shape)
    fit = getattr(ddmpc, f"{kind}Predictor")
    fit(ddmpc.Trajectory(u[:500, 0], y[:500, 0]))
    start = time.process_time()
    predictor = fit(ddmpc.Trajectory(u, y))
    return time.process_time() - start, (predictor.past, predictor.horizon)


def in_new_process(function, arguments, folder=Path(__file__).parents[1]):
    """The result of the call, with ddmpc imported from `folder`."""
    sys.path.insert(0, os.fspath(folder))
    try:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(function, arguments)
    finally:
        del sys.path[0]


def compare(kind, other):
    print("| inputs x outputs | samples | time constant | CPU time | ÷ the other's | windows |")
    print("|---" * 6 + "|")
    for shape in SHAPES:
        call = measure_shape, (kind, *shape)
        turns = [(in_new_process(*call), in_new_process(*call, other)) for _ in range(3)]
        (ours, window), (theirs, their_window) = map(min, zip(*turns, strict=True))
        print(
            f"| {shape[0]}x{shape[1]} | {shape[2]} | {shape[3]} | {ours:.2f} s "
            f"| {ours / theirs:.2f} | {window}, {their_window} |",
            flush=True,
        )


def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="*", type=float, default=[1e4, 1e5, 1e6])
    parser.add_argument("--predictor", default="MinMSE", choices=["MinMSE", "Causal"])
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    args = parser.parse_args()
    if args.against:
        compare(args.predictor, args.against)
        return
    print("| samples | CPU time | per sample | peak memory | of which before the fit |")
    print("|---" * 5 + "|")
    for samples in map(int, args.samples):
        seconds, before, after = in_new_process(measure, (args.predictor, samples))
        print(
            f"| {samples:,} | {seconds:.2f} s | {1e6 * seconds / samples:.0f} µs "
            f"| {after:.0f} MB | {before:.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
