"""Compare controllers on a benchmark plant, or on all of them.

Every controller gets the same logs and the same noise. Those with weights first have them searched
for, on other seeds. A rival named like "N4SID 2σ" is backed off by twice the sensor noise, and one
named "long-run" has the long-run plan and the state estimator.
"""

import argparse
import re
from collections.abc import Collection
from functools import partial
from pathlib import Path

from ddmpc.arguments import as_count
from ddmpc.cli.console import print_table
from ddmpc.errors import SettingError


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plants", nargs="+", metavar="PLANT", help='a name or part of one, like "tank", or "all"')
    add("--controllers", nargs="+", metavar="NAME", help="these only, named like the plants")
    count = partial(add, type=int, metavar="N")
    count("--datasets", default=20, help="logs per plant (default 20)")
    count("--runs", default=1, help="noise seeds per log (default 1)")
    count("--search-datasets", default=3, help="logs to search for weights on (default 3)")
    count("--l1-datasets", default=3, help="logs for the slow DeePC l1 (default 3; 0 omits it)")
    count("--seed", default=0, help="of the logs and the noise (default 0)")
    count("--jobs", "-j", default=-1, help="workers (default: all cores)")
    add("--csv", type=Path, metavar="FILE", help="write one row per run")
    add("--plot", type=Path, metavar="FILE", help="draw cost against violation rate, as a PNG")
    add("--markdown", type=Path, metavar="FILE", help="write the tables, or refresh them in FILE")


def run(args: argparse.Namespace) -> int:
    from rich.console import Console

    from ddmpc.envs import TASKS
    from ddmpc.studies.benchmark import report
    from ddmpc.studies.benchmark.lineup import LINEUP, SLOW, YARDSTICK
    from ddmpc.studies.benchmark.runs import Budget, run_benchmark

    tasks = [TASKS[name] for name in _select(args.plants, TASKS, "plant")]
    names = {YARDSTICK, *_select(args.controllers or ["all"], LINEUP, "controller")}
    budget = Budget(
        datasets=as_count(args.datasets, "--datasets"),
        runs=as_count(args.runs, "--runs"),
        search_datasets=as_count(args.search_datasets, "--search-datasets"),
        slow_datasets=min(as_count(args.l1_datasets, "--l1-datasets", 0), args.datasets),
        seed=as_count(args.seed, "--seed", 0),
        jobs=args.jobs if args.jobs == -1 else as_count(args.jobs, "--jobs, unless -1,"),
    )
    chosen = [name for name in LINEUP if name in names and (name != SLOW or budget.slow_datasets)]
    for path in (args.csv, args.plot, args.markdown):  # now, not after minutes of work
        if path is not None and (path.is_dir() or not path.parent.is_dir()):
            raise SettingError(f"Cannot write {path}: name a file in a folder that exists.")

    plants, sizes = {}, report.sample_sizes(budget, SLOW in chosen)
    for task in tasks:
        plant = task.name.removesuffix("-v0")
        with Console(stderr=True).status(plant, spinner="line") as status:
            plants[plant] = results = run_benchmark(task, chosen, budget, status.update)
        # Saved before it is printed, and after each plant, so that no finished work can be lost.
        if args.csv:
            report.write_csv(plants, args.csv)
        if args.markdown:
            report.write_markdown(plants, sizes, args.markdown)
        if args.plot:
            report.figure(plants).savefig(args.plot, dpi=110, format="png")
        title, header, rows = report.details(plant, results)
        short = [text.removeprefix("95% ").replace("step (ms)", "ms/step") for text in header]
        print_table(title, short, rows)
        print(*report.findings(results), *report.notes(results), "", sep="\n")
    print(sizes)
    return 0


def _select(wanted: list[str], names: Collection[str], kind: str) -> list[str]:
    """The names that `wanted` means, whatever its case and punctuation: whole, or else in part."""
    chosen = set()
    for word in wanted:
        key = _plain(word)
        whole = [name for name in names if key in ("all", _plain(name))]
        found = whole or [name for name in names if key and key in _plain(name)]
        if not found:
            listed = ", ".join(repr(name.removesuffix("-v0")) for name in names)
            raise SettingError(f"No {kind} is named like {word!r}. Choose from {listed}, or 'all'.")
        chosen.update(found)
    return [name for name in names if name in chosen]


def _plain(name: str) -> str:
    name = name.rpartition(":")[2].lower().replace("γ", "gamma").removesuffix("-v0")
    return re.sub(r"[^a-z0-9]", "", name)
