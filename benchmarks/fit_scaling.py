"""Time and memory of a fit, against the length of the log.

Usage: python benchmarks/fit_scaling.py [SAMPLES ...]

The log has 4 inputs and 4 outputs; past is 10 and horizon 40. Each length runs in a new process,
whose peak memory includes Python, the libraries and the log. Needs Linux or macOS.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import numpy as np
from scipy.signal import lfilter

import ddmpc


def measure(samples):
    """CPU seconds of the fit, and the peak of the process in MB before and after it."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(samples, 4))
    y = lfilter([0, 0.2, 0.1], [1, -1.2, 0.5], u @ rng.normal(size=(4, 4)), axis=0)
    data = ddmpc.Trajectory(u, y + 0.1 * rng.normal(size=y.shape))
    del u, y
    before, start = peak(), time.process_time()
    ddmpc.MinMSEPredictor(data, past=10, horizon=40)
    return time.process_time() - start, before, peak()


def in_new_process(function, arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def peak():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samples", nargs="*", type=float, default=[1e4, 1e5, 1e6])
    args = parser.parse_args()
    print("| samples | CPU time | per sample | peak memory | of which before the fit |")
    print("|---" * 5 + "|")
    for samples in map(int, args.samples):
        seconds, before, after = in_new_process(measure, (samples,))
        print(
            f"| {samples:,} | {seconds:.2f} s | {1e6 * seconds / samples:.0f} µs "
            f"| {after:.0f} MB | {before:.0f} MB |",
            flush=True,
        )


if __name__ == "__main__":
    main()
