"""The paper's two figures: regions for the first two points of the step response of G₁."""

import numpy as np
from matplotlib.figure import Figure

from ddmpc.data import Trajectory
from ddmpc.envs.catalogue import g1
from ddmpc.envs.plant import as_plant
from ddmpc.linalg import psd_root
from ddmpc.plotting.regions import plot_regions
from ddmpc.studies.paper.methods import PAST, fit, gammas
from ddmpc.studies.paper.published import REGIONS

HORIZON, COLUMNS, VARIANCE, CONFIDENCE, LOGS = 2, 80, 0.1, 0.9, 10


def compare_regions(seed: int) -> Figure:
    """Figure 1: one predictor, with each Γ for its region."""
    panels = {region: ("MSE-SMM", region) for region in REGIONS}
    return _draw("Figure 1: regions of MSE-SMM with each Γ", panels, seed)


def compare_predictors(seed: int) -> Figure:
    """Figure 2: each predictor, with the model's Γ for its region."""
    panels = {method: (method, "CR-MB") for method in ("Sub", "SMM", "WD", "MSE-MB", "MSE-SMM")}
    return _draw("Figure 2: regions of each predictor with the model's Γ", panels, seed)


def _draw(title: str, panels: dict[str, tuple[str, str]], seed: int) -> Figure:
    """A panel for each predictor and region with every log, and one that overlays the first log."""
    plant, rng = as_plant(**g1()), np.random.default_rng(seed)
    known, rest, step = gammas(plant, HORIZON), np.zeros(PAST), np.ones(HORIZON)
    truth, logs = plant.simulate(step), []
    for _ in range(LOGS):
        u = rng.standard_normal((COLUMNS * (PAST + HORIZON), 1))
        noise = np.sqrt(VARIANCE) * rng.standard_normal(u.shape)
        # The plant starts at rest, but y_past is measured with noise like any other output.
        y_past = np.sqrt(VARIANCE) * rng.standard_normal(PAST)
        logs.append((Trajectory(u, plant.simulate(u) + noise), y_past))

    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    outlines, captions = [], []
    for names in panels.values():
        regions = [
            fit(log, HORIZON, known, VARIANCE, *names)
            .predict(rest, y_past, step)
            .region(CONFIDENCE)
            for log, y_past in logs
        ]
        outlines.append([r.center.T + r.radius * circle @ psd_root(r.covariance) for r in regions])
        hits = sum(region.contains(truth) for region in regions)
        area = np.mean([region.volume for region in regions])
        captions.append(f"holds {hits}/{LOGS}, mean area {area:.3f}")
    title += f" ({CONFIDENCE:.0%} confidence, {LOGS} logs)"
    return plot_regions(title, list(panels), captions, np.array(outlines), truth)
