"""Control the four-tank plant from a noisy log, with and without chance constraints."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ddmpc import MinMSEPredictor, Rollout, simulate
from ddmpc.arguments import as_count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STEPS = 80
_LEVEL = 1  # the output whose target lies beyond its limit


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", type=Path, default=Path("demo.png"), help="the picture")
    parser.add_argument("--seed", type=int, default=0, help="of the log and the noise")


def run(args: argparse.Namespace) -> int:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from ddmpc.controllers import StochasticMPC
    from ddmpc.envs import TASKS

    task, seed = TASKS["FourTank-v0"], as_count(args.seed, "--seed", 0)
    predictor = MinMSEPredictor(task.collect(seed), task.past, task.horizon)
    runs = {}
    for name, confidence in (("No margin", None), ("95% chance constraint", 0.95)):
        controller = StochasticMPC(
            predictor,
            task.Q,
            task.R,
            u_bounds=task.u_bounds,
            y_bounds=task.y_bounds,
            confidence=confidence,
        )
        runs[name] = simulate(task.make_env(), controller, task.reference, _STEPS, seed + 1)

    table = Table("controller", box=box.SIMPLE_HEAD)
    for heading in ("over the limit", "worst excess", "cost", "median step"):
        table.add_column(heading, justify="right")
    for name, rollout in runs.items():
        table.add_row(
            name,
            f"{rollout.violation_rate:.0%} of steps",
            f"{rollout.worst_violation:.4f}",
            f"{rollout.cost:.1f}",
            f"{1e3 * np.median(rollout.step_times):.2f} ms",
        )
    print(f"Four-tank plant, learnt from {task.samples} noisy samples. No model, no tuning.")
    Console().print(table)
    args.output.parent.mkdir(parents=True, exist_ok=True)
    _picture(runs, task.samples).savefig(args.output, format="png", dpi=130)
    print(f"Saved {args.output}")
    return 0


def _picture(runs: dict[str, Rollout], samples: int) -> Figure:
    """The limited level in each run, close up."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9.5, 3.9), layout="constrained")
    figure.suptitle(
        f"A tank is told to fill beyond its limit. The controller has {samples} noisy samples "
        "and no model.",
        fontsize=11,
    )
    axes = figure.subplots(1, 2, sharey=True)
    for ax, (name, rollout) in zip(axes, runs.items(), strict=True):
        assert rollout.y_true is not None
        level, steps = rollout.y_true[:, _LEVEL], np.arange(len(rollout))
        limit, target = rollout.scoring.y_bounds[1][0, _LEVEL], rollout.reference[0, _LEVEL]
        over = level > limit
        ax.axhline(target, color="0.4", linestyle=":")
        ax.axhline(limit, color="C3")
        ax.text(1, target + 0.002, "target", color="0.4", va="bottom")
        ax.text(1, limit + 0.002, "limit", color="C3", va="bottom")
        if rollout.margins.any():
            tightened = limit - rollout.margins[:-1, _LEVEL]
            label = "margin, learnt from the data"
            ax.fill_between(steps[1:], tightened, limit, color="C2", alpha=0.2, lw=0, label=label)
        ax.plot(steps, rollout.y[:, _LEVEL], ".", color="0.65", markersize=4, label="measured")
        ax.plot(steps, level, color="C0", linewidth=2, label="true level")
        if over.any():
            ax.plot(steps[over], level[over], "o", color="C3", markersize=4, label="over the limit")
        ax.set_title(
            f"{name}\nover the limit in {over.mean():.0%} of steps", fontsize=11, weight="bold"
        )
        ax.set(xlabel="step", xlim=(0, len(rollout)), ylim=(limit - 0.13, target + 0.02))
        ax.legend(loc="lower right", frameon=False)
    axes[0].set_ylabel("level of tank 2")
    return figure
