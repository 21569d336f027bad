"""The three tables, beside the paper's."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from rich import box
from rich.console import Console
from rich.table import Table

from ddmpc.cli.reproduce.campaign import BANKS, Place, Trial, paper
from ddmpc.cli.reproduce.published import VARIANCES

_TITLES = {
    "I": "Table I: coverage in percent, at σ²=0.1",
    "II": "Table II: empirical and estimated mean squared error",
    "III": "Table III: empirical mean squared error",
}
# How close a cell should come: in points for Table I, in percent of the paper's for the others.
TOLERANCES = {"I": 3.0, "II": 15.0, "III": 10.0}
_RIVALS = ("Sub", "SMM", "WD")


class Cell(NamedTuple):
    """The mean over a bank, its standard error, and the published figure."""

    mean: float
    error: float
    paper: float

    def gap(self, table: str) -> float:
        """How far the mean lies above the paper's, in the unit of `TOLERANCES`."""
        return self.mean - self.paper if table == "I" else 100 * (self.mean / self.paper - 1)


def summarise(trials: list[Trial]) -> dict[Place, dict[float, Cell]]:
    """Every cell, for each bank."""
    return {
        place: {
            bank: Cell(*mean_and_error([trial[bank][place] for trial in trials]), figure)
            for bank in BANKS
        }
        for place, figure in paper().items()
    }


def show(cells: dict[Place, dict[float, Cell]], trials: list[Trial], console: Console) -> None:
    """Print each table, with how near it comes to the paper's."""
    for name, title in _TITLES.items():
        mine = {place: banks for place, banks in cells.items() if place.table == name}
        digits, unit = (1, " points") if name == "I" else (3, "%")
        table = Table(box=box.SIMPLE_HEAD, collapse_padding=True, pad_edge=False)
        for header in ("", ""):
            table.add_column(header)
        for header in ("paper", *(h for bank in BANKS for h in (f"poles ≤ {bank:g}", "gap"))):
            table.add_column(header, justify="right")
        previous = None
        for place, banks in mine.items():
            row = [f"{banks[BANKS[0]].paper:.{digits}f}"]
            for cell in banks.values():
                row.append(f"{cell.mean:.{digits}f} ± {cell.error:.{digits}f}")
                row.append(f"{cell.gap(name):+.1f}" if name == "I" else f"{cell.gap(name):+.0f}%")
            table.add_row(place.row if place.row != previous else "", place.column, *row)
            previous = place.row
        console.print(f"\n{title} (± one standard error)", style="bold", soft_wrap=True)
        console.print(table)
        for bank in BANKS:
            gaps = np.abs([banks[bank].gap(name) for banks in mine.values()])
            console.print(
                f"Poles ≤ {bank:g}: {np.sum(gaps <= TOLERANCES[name])} of {len(gaps)} cells within "
                f"{TOLERANCES[name]:g}{unit} of the paper; worst {gaps.max():.1f}{unit}."
            )
    console.print("\nHow much less error MSE-SMM has, plant by plant", style="bold")
    console.print(_advantages(trials))


def save(cells: dict[Place, dict[float, Cell]], path: Path) -> None:
    """Write one row for each cell and bank."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow([*Place._fields, "max_pole", "mean", "standard_error", "paper"])
        for place, banks in cells.items():
            for bank, cell in banks.items():
                writer.writerow([*place, bank, *(f"{value:.6g}" for value in cell)])


def _advantages(trials: list[Trial]) -> Table:
    """The predictors share their data, so their differences are far surer than their errors."""
    table = Table("", "", box=box.SIMPLE_HEAD, pad_edge=False)
    for rival in _RIVALS:
        table.add_column(f"than {rival}", justify="right")
    for bank in BANKS:
        for column in (f"σ²={variance:g}" for variance in VARIANCES):
            ours, *others = (
                np.array([trial[bank][Place("III", method, column)] for trial in trials])
                for method in ("MSE-SMM", *_RIVALS)
            )
            shares = [mean_and_error(100 * (other - ours) / other.mean()) for other in others]
            table.add_row(f"poles ≤ {bank:g}", column, *(f"{m:.1f}% ± {e:.1f}" for m, e in shares))
    return table


def mean_and_error(values: ArrayLike) -> tuple[float, float]:
    """The mean and its standard error."""
    values = np.asarray(values)
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))
