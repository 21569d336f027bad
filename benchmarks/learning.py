"""The monitor's false alarms and detections, and recovery with updates after a change of gain."""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed

import ddmpc
from ddmpc.controllers import Adaptation, StochasticMPC
from ddmpc.envs import TASKS, Task

PLANTS = ("FourTank", "FlexibleTransmission", "G1", "TripleMassSpring", "Boeing747", "WoodBerry")
CHANGE, GAINS = 200, (0.7, 1.3)


class Run(NamedTuple):
    alarm: np.ndarray
    violated: np.ndarray
    error: np.ndarray  # squared distance from the reference


def run(task: Task, method: type, seed: int, gain: float, steps: int, adapt: bool = False) -> Run:
    """One closed loop in which the plant's gain is multiplied at step CHANGE."""
    warnings.simplefilter("ignore", ddmpc.DDMPCWarning)
    horizon = 30 if task.name == "FourTank-v0" else task.horizon  # 20 is too short for long runs
    controller = StochasticMPC(
        method(task.collect(seed), task.past, horizon),
        task.Q,
        task.R,
        u_bounds=task.u_bounds,
        y_bounds=task.y_bounds,
        adapt=Adaptation() if adapt else None,
    )
    env, (low, high), rows = task.make_env(), controller.y_bounds, []
    y = env.reset(seed=1000 + seed)[0]
    for step in range(steps):
        if step == CHANGE:
            env.B = gain * env.B
        y, _, _, _, info = env.step(controller.act(y, task.reference))
        true = info["y_true"]
        outside = ((true < low) | (true > high)).any()
        rows.append((controller.monitor.alarm, outside, np.sum((true - task.reference) ** 2)))
    return Run(*map(np.array, zip(*rows, strict=True)))


def monitor_row(task: Task, method: type, logs: int) -> str:
    calm = [run(task, method, seed, 1.0, 1000) for seed in range(logs)]
    cells = [f"{sum(r.alarm.any() for r in calm)} of {logs}"]
    for gain in GAINS:
        alarms = [run(task, method, seed, gain, CHANGE + 100).alarm for seed in range(logs)]
        delays = [a[CHANGE:].argmax() for a in alarms if a.any() and not a[CHANGE - 1]]
        cells.append(f"{len(delays)}" + (f", after {np.median(delays):.0f}" if delays else ""))
    return f"| {task.name} | {method.__name__} | {' | '.join(cells)} |"


def recovery_row(task: Task, method: type, gain: float, logs: int) -> str:
    def cell(runs: list[Run], part: slice) -> str:
        error = np.sqrt(np.mean([r.error[part] for r in runs]))
        return f"{error:.3f}, {np.mean([r.violated[part] for r in runs]):.1%}"

    steps = CHANGE + task.samples + 300  # time for the old samples to leave the window
    stale, updated = (
        [run(task, method, seed, gain, steps, adapt) for seed in range(logs)]
        for adapt in (False, True)
    )
    last = slice(-200, None)
    cells = cell(stale, slice(100, CHANGE)), cell(stale, last), cell(updated, last)
    return f"| {task.name} | {method.__name__} | {gain} | {' | '.join(cells)} |"


def main(logs: int) -> None:
    tasks = [TASKS[f"{name}-v0"] for name in PLANTS]
    methods, pool = (ddmpc.MinMSEPredictor, ddmpc.CausalPredictor), Parallel(n_jobs=-1)
    print("| plant | predictor | false alarm in 1000 steps | gain × 0.7 | gain × 1.3 |")
    print("|---|---|--:|--:|--:|")
    print(*pool(delayed(monitor_row)(t, m, logs) for t in tasks for m in methods), sep="\n")
    print("\n| plant | predictor | gain | before | after, no updates | after, with updates |")
    print("|---|---|--:|--:|--:|--:|")
    cases = [(t, m, gain, max(logs // 5, 1)) for t in tasks for m in methods for gain in GAINS]
    print(*pool(delayed(recovery_row)(*case) for case in cases), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=20, help="data sets for each plant")
    main(parser.parse_args().logs)
