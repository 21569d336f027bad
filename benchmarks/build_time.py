"""The processor time and peak memory of all that is done once: from a log to a saved controller.

Each size runs in a new process with one BLAS thread, after a small fit that loads the libraries.
With `--against`, fitting and building are also timed in the checkout of another version.

Usage: python -m benchmarks.build_time [--against FOLDER] [SIZE ...]
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from time import process_time

import numpy as np
from scipy.signal import lfilter

# Inputs, outputs, samples, the time constant and the horizon.
SIZES = {
    "1x1, 400 samples": (1, 1, 400, 8, "auto"),
    "2x2, 1000 samples": (2, 2, 1000, 8, "auto"),
    "2x2, 10,000 samples": (2, 2, 10_000, 8, "auto"),
    "2x2, horizon 150": (2, 2, 1000, 8, 150),
    "3x1, 6000 samples": (3, 1, 6000, 8, "auto"),
    "3x1, 6000 samples, slow": (3, 1, 6000, 300, "auto"),
    "20x20, 5000 samples": (20, 20, 5000, 8, "auto"),
}
STAGES = ("fit", "build", "review", "check", "save", "load", "200 steps")


def times(inputs, outputs, samples, time_constant, horizon, stages=STAGES):
    import ddmpc
    from ddmpc.controllers import StochasticMPC

    rng, path = np.random.default_rng(0), Path(tempfile.mkdtemp()) / "saved.ddmpc"
    hold = max(5, time_constant // 10)
    u = rng.uniform(-1, 1, (samples // hold + 1, inputs)).repeat(hold, axis=0)[:samples]
    mixed = u @ (np.eye(inputs, outputs) + rng.normal(size=(inputs, outputs)) / inputs)
    poles = np.exp(-1 / (time_constant * rng.uniform(0.7, 1.4, outputs)))
    y = np.transpose([lfilter([0, 1 - a], [1, -a], x) for a, x in zip(poles, mixed.T, strict=True)])
    data, made = ddmpc.Trajectory(u, y + 0.02 * rng.normal(size=y.shape)), {}
    jobs = {
        "fit": lambda: ddmpc.MinMSEPredictor(data, horizon=horizon),
        "build": lambda: StochasticMPC(made["fit"], u_bounds=(-2, 2), y_bounds=(None, 1)),
        "review": lambda: made["build"].review(),
        "check": lambda: ddmpc.diagnose(ddmpc.Trajectory(data.u, data.y)),
        "save": lambda: made["build"].save(path),
        "load": lambda: StochasticMPC.load(path),
        "200 steps": lambda: [made["build"].act(row, 0.1) for row in data.y[:200]],
    }
    seconds = {}
    for stage in stages:
        start = process_time()
        made[stage] = jobs[stage]()
        seconds[stage] = process_time() - start
    path.unlink(missing_ok=True)
    path.parent.rmdir()
    return seconds | {"MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def in_new_process(size, stages, folder=None):
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if folder:
        environment["PYTHONPATH"] = str(folder.resolve())
    command = [sys.executable, __file__, "--stages", json.dumps(stages), "--", size]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=list(SIZES))
    parser.add_argument("--against", type=Path)
    parser.add_argument("--stages", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.stages:
        warnings.simplefilter("ignore")
        times(1, 1, 200, 4, "auto", arguments.stages)
        print(json.dumps(times(*SIZES[arguments.sizes[0]], arguments.stages)))
        return
    columns = [*STAGES, "peak MB"] + ["fit and build ÷ other"] * bool(arguments.against)
    print("| seconds |", " | ".join(columns), "|\n|---|" + "--:|" * len(columns))
    for size in arguments.sizes:
        ours = in_new_process(size, STAGES)
        cells = [f"{ours[stage]:.2f}" for stage in STAGES] + [f"{ours['MB']:.0f}"]
        if arguments.against:
            other = in_new_process(size, STAGES[:2], arguments.against)
            cells.append(f"{(ours['fit'] + ours['build']) / (other['fit'] + other['build']):.1f}")
        print(f"| {size} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
