"""Step time against other packages on the four-tank. `make peers` installs them and runs this."""

import contextlib
import io
import warnings
from collections.abc import Callable
from importlib.metadata import version
from time import perf_counter

import numpy as np
from adapters import (
    HORIZON,
    NOISE,
    PAST,
    REFERENCE,
    U_MAX,
    Y_MAX,
    Deepctools,
    DirectDataDrivenMPC,
    DoMPC,
    Q,
    R,
)
from threadpoolctl import threadpool_limits

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS

STEPS, ROUNDS = 200, 3
PACKAGES = "deepctools direct-data-driven-mpc do-mpc casadi cvxpy clarabel osqp daqp numpy"


def main() -> None:
    env = TASKS["FourTank-v0"].make_env(noise_std=NOISE)
    data = ddmpc.collect(env, 400, seed=0)

    def ours() -> StochasticMPC:
        predictor = ddmpc.MinMSEPredictor(data, PAST, HORIZON)
        return StochasticMPC(predictor, Q, R, u_bounds=(-U_MAX, U_MAX), y_bounds=(None, Y_MAX))

    builders: dict[str, Callable[[], ddmpc.Controller]] = {
        "ddmpc": ours,
        "deepctools": lambda: Deepctools(data),
        "direct-data-driven-mpc": lambda: DirectDataDrivenMPC(data),
        "do-mpc": lambda: DoMPC(env),
    }
    controllers, setup = {}, {}
    for name, build in builders.items():
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            build()  # so that imports are not timed
            started = perf_counter()
            controllers[name] = build()
        setup[name] = perf_counter() - started

    # The packages take turns, so that a change in the machine's speed reaches them all.
    scoring = {"Q": Q, "R": R, "y_bounds": (None, Y_MAX)}
    runs: dict[str, list[ddmpc.Rollout]] = {name: [] for name in controllers}
    for seed in range(1, ROUNDS + 1):
        for name, controller in controllers.items():
            runs[name].append(ddmpc.simulate(env, controller, REFERENCE, STEPS, seed, **scoring))

    print("| package | median step | ratio | 99th percentile | set-up | cost | worst violation |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    times = {name: 1e3 * np.hstack([run.step_times for run in runs[name]]) for name in runs}
    for name, rollouts in runs.items():
        median, tail = np.percentile(times[name], [50, 99])
        print(
            f"| {name} | {median:.3g} ms | {median / np.median(times['ddmpc']):.0f}× "
            f"| {tail / median:.1f}× median | {1e3 * setup[name]:.0f} ms "
            f"| {np.mean([run.cost for run in rollouts]):.2f} "
            f"| {max(run.worst_violation for run in rollouts):.4f} |"
        )
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES.split()))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
