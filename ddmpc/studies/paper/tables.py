"""The three tables, beside the paper's."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.simulation.tables import Table, write_records
from ddmpc.studies.paper.campaign import BANKS, Place, Trial, paper
from ddmpc.studies.paper.published import VARIANCES

_TITLES = {
    "I": "Table I: coverage in percent, at σ²=0.1",
    "II": "Table II: empirical and estimated mean squared error",
    "III": "Table III: empirical mean squared error",
}
# How close a cell should come: in points for Table I, in percent of the paper's for the others.
TOLERANCES = {"I": 3.0, "II": 15.0, "III": 10.0}
_RIVALS = ("Sub", "SMM", "WD")


def tables(trials: list[Trial]) -> Iterator[tuple[Table, list[str]]]:
    """Each table, with sentences on how near it comes to the paper's."""
    header = ["", "", "paper", *(h for bank in BANKS for h in (f"poles ≤ {bank:g}", "gap"))]
    for name, title in _TITLES.items():
        digits, unit = (1, " points") if name == "I" else (3, "%")
        rows, gaps, previous = [], [], None
        for place, figure in paper().items():
            if place[0] != name:
                continue
            row = ["" if place[1] == previous else place[1], place[2], f"{figure:.{digits}f}"]
            for bank in BANKS:
                mean, error = estimate(trials, bank, place)
                gaps.append(mean - figure if name == "I" else 100 * (mean / figure - 1))
                row.append(f"{mean:.{digits}f} ± {error:.{digits}f}")
                row.append(f"{gaps[-1]:+.1f}" if name == "I" else f"{gaps[-1]:+.0f}%")
            rows.append(row)
            previous = place[1]
        notes = [
            f"Poles ≤ {bank:g}: {np.sum(own <= TOLERANCES[name])} of {len(own)} cells within "
            f"{TOLERANCES[name]:g}{unit} of the paper; worst {own.max():.1f}{unit}."
            for bank, own in zip(BANKS, np.abs(gaps).reshape(-1, len(BANKS)).T, strict=True)
        ]
        yield (f"{title} (± one standard error)", header, rows), notes
    yield _advantages(trials), []


def save(trials: list[Trial], path: Path) -> None:
    """Write one row for each cell and bank."""
    columns = "table", "row", "column", "max_pole", "mean", "standard_error", "paper"
    rows = [
        [*place, bank, *(f"{value:.6g}" for value in (*estimate(trials, bank, place), figure))]
        for place, figure in paper().items()
        for bank in BANKS
    ]
    write_records([dict(zip(columns, row, strict=True)) for row in rows], path)


def estimate(trials: list[Trial], bank: float, place: Place) -> tuple[float, float]:
    """A cell's mean over a bank of plants, and its standard error."""
    return mean_and_error([trial[bank][place] for trial in trials])


def _advantages(trials: list[Trial]) -> Table:
    """The predictors share their data, so their differences are far surer than their errors."""
    rows = []
    for bank in BANKS:
        for column in (f"σ²={variance:g}" for variance in VARIANCES):
            ours, *others = (
                np.array([trial[bank]["III", method, column] for trial in trials])
                for method in ("MSE-SMM", *_RIVALS)
            )
            shares = [mean_and_error(100 * (other - ours) / other.mean()) for other in others]
            rows.append([f"poles ≤ {bank:g}", column, *(f"{m:.1f}% ± {e:.1f}" for m, e in shares)])
    header = ["", "", *(f"than {rival}" for rival in _RIVALS)]
    return "How much less error MSE-SMM has, plant by plant", header, rows


def mean_and_error(values: ArrayLike) -> tuple[float, float]:
    """The mean and its standard error."""
    values = np.asarray(values)
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))
