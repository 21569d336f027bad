"""Export the four-tank controller, and replay it on an emulated Cortex-M4. See `make cortex-m4`."""

import subprocess
import sys
from pathlib import Path

import ddmpc
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import TASKS

TASK = TASKS["FourTank-v0"]


def main(folder: Path) -> None:
    data, limits = TASK.collect(0), {"u_bounds": TASK.u_bounds, "y_bounds": TASK.y_bounds}
    for horizon, dtype in ((TASK.horizon, "float32"), (8, "float32"), (TASK.horizon, "float64")):
        print(f"\nHorizon {horizon}, {dtype}", flush=True)
        predictor = ddmpc.MinMSEPredictor(data, TASK.past, horizon)
        controller = StochasticMPC(predictor, TASK.Q, TASK.R, **limits)
        exported = controller.export_c(folder / dtype, dtype=dtype)
        subprocess.run(["make", "-s", "cortex-m4"], cwd=exported, check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
