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
    NominalQP,
    Q,
    R,
    Timed,
)
from threadpoolctl import threadpool_limits

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS

STEPS, ROUNDS = 600, 3
FLOOR, DEEPC = "floor: a warm DAQP solve", ("deepctools", "direct-data-driven-mpc")
PACKAGES = "deepctools direct-data-driven-mpc do-mpc casadi cvxpy clarabel osqp daqp numpy"


def main() -> None:
    env = TASKS["FourTank-v0"].make_env(noise_std=NOISE)
    data = ddmpc.collect(env, 400, seed=0)

    def ours() -> StochasticMPC:
        predictor = ddmpc.MinMSEPredictor(data, PAST, HORIZON)
        return StochasticMPC(predictor, Q, R, u_bounds=(-U_MAX, U_MAX), y_bounds=(None, Y_MAX))

    builders: dict[str, Callable[[], ddmpc.Controller]] = {
        FLOOR: lambda: NominalQP(env),
        "ddmpc, compiled": lambda: ours().compile(),
        "ddmpc": ours,
        "deepctools": lambda: Deepctools(data),
        "direct-data-driven-mpc": lambda: DirectDataDrivenMPC(data),
        "do-mpc": lambda: DoMPC(env),
    }
    controllers, setup = {}, {}
    for name, build in builders.items():
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            build()  # so that imports, and the first build of DAQP, are not timed
            started = perf_counter()
            controller = build()
        setup[name] = perf_counter() - started
        controllers[name] = controller if name == FLOOR else Timed(controller)

    # The packages take turns, so that a change in the machine's speed reaches them all.
    scoring = {"Q": Q, "R": R, "y_bounds": (None, Y_MAX)}
    runs: dict[str, list[ddmpc.Rollout]] = {name: [] for name in controllers}
    for seed in range(1, ROUNDS + 1):
        for name, controller in controllers.items():
            runs[name].append(ddmpc.simulate(env, controller, REFERENCE, STEPS, seed, **scoring))

    spread = {name: 1e3 * np.percentile(each.times, [50, 99]) for name, each in controllers.items()}
    deepc = min(spread[name][0] for name in DEEPC)
    print(
        "| | median step | faster DeePC ÷ this | this ÷ floor | 99th percentile ÷ median ", end=""
    )
    print("| set-up | cost | worst violation |\n|---" + "|--:" * 7 + "|")
    for name, (median, tail) in spread.items():
        print(
            f"| {name} | {median:.3g} ms | {deepc / median:.4g} | {median / spread[FLOOR][0]:.4g} "
            f"| {tail / median:.1f} | {1e3 * setup[name]:.0f} ms "
            f"| {np.mean([run.cost for run in runs[name]]):.2f} "
            f"| {max(run.worst_violation for run in runs[name]):.4f} |"
        )
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES.split()))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
