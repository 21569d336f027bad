"""Control the four-tank plant from a noisy log, with and without chance constraints."""

import argparse
from pathlib import Path

import numpy as np

from ddmpc.arguments import as_count
from ddmpc.cli.console import print_table


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--output", "-o", type=Path, default=Path("demo.png"), help="the picture")
    parser.add_argument("--seed", type=int, default=0, help="of the log and the noise")


def run(args: argparse.Namespace) -> int:
    from ddmpc.studies import demo

    runs = demo.run_demo(as_count(args.seed, "--seed", 0))
    args.output.parent.mkdir(parents=True, exist_ok=True)
    demo.figure(runs).savefig(args.output, format="png", dpi=130)
    rows = [
        (
            name,
            f"{rollout.violation_rate:.0%} of steps",
            f"{rollout.worst_violation:.4f}",
            f"{rollout.cost:.1f}",
            f"{1e3 * np.median(rollout.step_times):.2f} ms",
        )
        for name, rollout in runs.items()
    ]
    title = f"Four-tank plant, learnt from {demo.TASK.samples} noisy samples. No model, no tuning."
    print_table(
        title, ("controller", "over the limit", "worst excess", "cost", "median step"), rows
    )
    print(f"\nSaved {args.output}")
    return 0
