"""Reproduce the figures and tables of the paper behind this library.

Yin, Iannelli and Smith, "Data-Driven Prediction with Stochastic Data: Confidence Regions and
Minimum Mean-Squared Error Estimates". Each table is printed beside the paper's, for two banks of
random plants. The figures and a CSV of the tables are saved.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from ddmpc.arguments import as_count
from ddmpc.cli.console import print_table
from ddmpc.errors import SettingError
from ddmpc.simulation.parallel import run_jobs

T = TypeVar("T")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
    parser.add_argument(
        "--plants", type=int, default=1000, help="random plants in each bank (default: 1000)"
    )
    parser.add_argument(
        "--jobs", type=int, default=-1, help="worker processes (default: -1, one per core)"
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of every draw (default: 0)")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("reproduction"),
        metavar="FOLDER",
        help="where the figures and tables.csv go (default: reproduction)",
    )
    parser.add_argument(
        "--hankel",
        action="store_true",
        help="instead, print how the regions fare on Hankel data, which the paper does not test",
    )


def run(args: argparse.Namespace) -> int:
    """Run the campaign, save the files and print the tables."""
    from ddmpc.studies.paper import campaign, figures, hankel, tables

    plants, seed = as_count(args.plants, "--plants", 2), as_count(args.seed, "--seed", 0)
    if args.jobs == 0:
        raise SettingError("--jobs must be a number of workers, or -1 for one per core, not 0.")
    started = time.perf_counter()
    if args.hankel:
        print_table(*hankel.table(_trials(hankel.trial, plants, seed, args.jobs)), labels=2)
        return 0

    # The figures come first, so that a folder that cannot be written costs no waiting.
    args.output.mkdir(parents=True, exist_ok=True)
    files = [args.output / name for name in ("figure-1.png", "figure-2.png", "tables.csv")]
    figures.compare_regions(seed).savefig(files[0], dpi=110)
    figures.compare_predictors(seed).savefig(files[1], dpi=110)
    trials = _trials(campaign.trial, plants, seed, args.jobs)
    tables.save(trials, files[2])
    for table, notes in tables.tables(trials):
        print_table(*table, labels=2)
        print(*notes, "", sep="\n")
    print(
        f"{plants} plants a bank, seed {seed}, {time.perf_counter() - started:.0f} s. "
        f"Saved {', '.join(map(str, files))}."
    )
    return 0


def _trials(trial: Callable[[int, int], T], plants: int, seed: int, workers: int) -> list[T]:
    """Run `trial` for each plant, in parallel, with a progress bar on a terminal."""
    jobs = [partial(trial, seed, index) for index in range(plants)]
    return run_jobs(jobs, workers, "Plants" if sys.stderr.isatty() else None)
