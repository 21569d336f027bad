"""Why the bank with poles up to 1 lies above the paper's Table III, and what a cut-off on Γ does.

Takes the plants, logs and windows of `ddmpc reproduce` at σ² = 0.1, and sorts them by their
slowest pole. Run it as `python benchmarks/slow_plants.py`; it takes half a minute.
"""

import numpy as np

from ddmpc import gamma_from_model
from ddmpc.studies.paper.campaign import HORIZON, Case
from ddmpc.studies.paper.methods import PAST

PLANTS, VARIANCE = 1000, 0.1
CUTOFF = np.sqrt(VARIANCE) / 10  # a tenth of the ratio of noise to signal
METHODS = ("Sub", "MSE-SMM", "MSE-MB", "MSE-cut")


def score(index: int) -> list[float]:
    """The slowest pole, ‖Γ‖, each method's error, and whether the cut-off region covers."""
    case = Case(1.0, 0, index)
    (A, B, C, _), gammas = case.plant, case.gammas
    gammas["cut"] = gamma_from_model(A, C, PAST, HORIZON, B=B, cutoff=CUTOFF)
    predictions = [case.predict(VARIANCE, method, "CR-cut") for method in METHODS]
    return [
        np.abs(np.linalg.eigvals(A)).max(),
        float(np.linalg.norm(gammas["MB"])),
        *map(case.squared_error, predictions),
        100.0 * predictions[-1].region(0.95).contains(case.truth),
    ]


def main() -> None:
    """Print the means of each group of plants."""
    scores = np.array([score(index) for index in range(PLANTS)])
    pole, size = scores[:, :2].T
    groups = {
        "all": pole >= 0,
        "pole ≤ 0.8": pole <= 0.8,
        "pole 0.8-0.9": (pole > 0.8) & (pole <= 0.9),
        "pole > 0.9": pole > 0.9,
        "‖Γ‖ ≤ 5": size <= 5,
        "‖Γ‖ > 5": size > 5,
    }
    print(" " * 12, *(f"{name:>9}" for name in ("plants", *METHODS, "% covered")))
    for name, chosen in groups.items():
        *errors, covered = scores[chosen, 2:].mean(axis=0)
        print(f"{name:12} {chosen.sum():9}", *(f"{e:9.3f}" for e in errors), f"{covered:9.1f}")


if __name__ == "__main__":
    main()
