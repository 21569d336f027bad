"""Reproduce the figures and tables of the paper behind this library.

Yin, Iannelli and Smith, "Data-Driven Prediction with Stochastic Data: Confidence Regions and
Minimum Mean-Squared Error Estimates". Each table is printed beside the paper's, for two banks of
random plants. The figures and a CSV of the tables are saved.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ddmpc.arguments import as_count
from ddmpc.errors import SettingError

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
    """Run the campaign, print the tables and save the files."""
    from rich.console import Console

    from ddmpc.cli.reproduce import campaign, figures, hankel, tables

    plants, seed = as_count(args.plants, "--plants", 2), as_count(args.seed, "--seed", 0)
    if args.jobs == 0:
        raise SettingError("--jobs must be a number of workers, or -1 for one per core, not 0.")
    started, console = time.perf_counter(), Console(highlight=False)
    if args.hankel:
        console.print(hankel.table(_trials(hankel.trial, plants, seed, args.jobs)))
        return 0

    # The figures come first, so that a folder that cannot be written costs no waiting.
    args.output.mkdir(parents=True, exist_ok=True)
    files = [args.output / name for name in ("figure-1.png", "figure-2.png", "tables.csv")]
    figures.compare_regions(seed).savefig(files[0], dpi=110)
    figures.compare_predictors(seed).savefig(files[1], dpi=110)
    trials = _trials(campaign.trial, plants, seed, args.jobs)
    cells = tables.summarise(trials)
    tables.show(cells, trials, console)
    tables.save(cells, files[2])
    console.print(
        f"{plants} plants a bank, seed {seed}, {time.perf_counter() - started:.0f} s. "
        f"Saved {', '.join(map(str, files))}.",
        markup=False,
        soft_wrap=True,
    )
    return 0


def _trials(trial: Callable[[int, int], T], plants: int, seed: int, jobs: int) -> list[T]:
    """Run `trial` for each plant, in parallel, with a progress bar on a terminal."""
    from joblib import Parallel, delayed
    from rich.console import Console
    from rich.progress import track

    console = Console(stderr=True)
    parallel = Parallel(n_jobs=jobs, return_as="generator")
    results = parallel(delayed(trial)(seed, index) for index in range(plants))
    quiet = not console.is_terminal
    return list(track(results, "Plants", plants, console=console, transient=True, disable=quiet))
