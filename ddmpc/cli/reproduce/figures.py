"""The paper's two figures: regions for the first two points of the step response of G₁."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ddmpc.arguments import Array
from ddmpc.cli.reproduce.methods import PAST, Methods
from ddmpc.cli.reproduce.published import REGIONS
from ddmpc.data import Trajectory
from ddmpc.envs.catalogue import g1
from ddmpc.envs.plant import as_plant
from ddmpc.linalg import psd_root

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
    methods, rest, step = Methods(plant, HORIZON), np.zeros(PAST), np.ones(HORIZON)
    truth, logs = plant.simulate(step), []
    for _ in range(LOGS):
        u = rng.standard_normal((COLUMNS * (PAST + HORIZON), 1))
        noise = np.sqrt(VARIANCE) * rng.standard_normal(u.shape)
        # The plant starts at rest, but y_past is measured with noise like any other output.
        y_past = np.sqrt(VARIANCE) * rng.standard_normal(PAST)
        logs.append((Trajectory(u, plant.simulate(u) + noise), y_past))

    figure = Figure(figsize=(10, 7), layout="constrained")
    figure.suptitle(f"{title} ({CONFIDENCE:.0%} confidence, {LOGS} logs)")
    axes = list(figure.subplots(2, 3, sharex=True, sharey=True).flat)
    overlay = axes[len(panels)]
    for index, (label, names) in enumerate(panels.items()):
        regions = [
            methods.fit(log, VARIANCE, *names).predict(rest, y_past, step).region(CONFIDENCE)
            for log, y_past in logs
        ]
        angles = np.linspace(0, 2 * np.pi, 200)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        outlines = [r.center.T + r.radius * circle @ psd_root(r.covariance) for r in regions]
        for outline in outlines:
            axes[index].plot(*outline.T, color=f"C{index}", lw=1, alpha=0.8)
        overlay.plot(*outlines[0].T, color=f"C{index}", label=label, dashes=(5 + index, index))
        hits = sum(region.contains(truth) for region in regions)
        area = np.mean([region.volume for region in regions])
        _finish(axes[index], f"{label}: holds {hits}/{LOGS}, mean area {area:.3f}", truth)
    _finish(overlay, "Together, on the first log", truth)
    for unused in axes[len(panels) + 1 :]:
        unused.set_visible(False)
    figure.legend(
        *overlay.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False
    )
    return figure


def _finish(ax: Axes, title: str, truth: Array) -> None:
    ax.plot(*truth.ravel(), "k*", markersize=9, label="true response")
    ax.set_title(title, fontsize=9.5)
    ax.set(xlabel="$y_0$", ylabel="$y_1$")
    ax.tick_params(labelbottom=True)
