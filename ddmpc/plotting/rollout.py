"""The figure of a closed-loop run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ddmpc.arguments import Array
from ddmpc.errors import SettingError

if TYPE_CHECKING:
    from ddmpc.simulation.rollout import Rollout

# Red is kept for limits and violations.
_COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:purple", "tab:brown", "tab:cyan")
_RUN = "ddmpc-run"
_STYLES: dict[str, dict[str, Any]] = {
    "measured": {"linestyle": "", "marker": ".", "markersize": 3, "alpha": 0.35},
    "reference": {"color": "0.35", "linestyle": ":", "linewidth": 1.3},
    "limit": {"color": "firebrick", "linestyle": "--", "linewidth": 1.1},
    "violation": {"color": "red", "linestyle": "", "marker": "x", "markersize": 4, "zorder": 4},
    "relaxed": {"linestyle": "", "marker": "^", "markersize": 4},
    "failed": {"linestyle": "", "marker": "s", "markersize": 4},
}
_NEUTRAL: dict[str, Any] = {"color": "0.3"}
_MARGIN_ALPHA = 0.18


def plot_rollout(run: Rollout, axes: Figure | Sequence[Axes] | None, label: str | None) -> Figure:
    """See `Rollout.plot`."""
    n_y = run.y.shape[1]
    panels = _panels(axes, n_y, run.u.shape[1])
    earlier = sum(line.get_gid() == _RUN for line in panels[0].lines)
    colour = _COLOURS[earlier % len(_COLOURS)]
    time, unit = _time_axis(run)
    for channel, axis in enumerate(panels[:n_y]):
        _draw_output(axis, run, channel, time, colour, label)
        _mark_statuses(axis, run, time, colour, height=0.03 + 0.04 * earlier)
        axis.set_ylabel(run.output_names[channel], parse_math=False)
    for channel, axis in enumerate(panels[n_y:]):
        axis.step(time, run.u[:, channel], where="post", color=colour, linewidth=1.1)
        for side in run.u_bounds:
            _draw(axis, "limit", time, side[:, channel], drawstyle="steps-post")
        axis.set_ylabel(run.input_names[channel], parse_math=False)
    for axis in panels:
        axis.grid(alpha=0.25)
        axis.margins(x=0.01)
    panels[-1].set_xlabel(unit)
    _legend(panels)
    return panels[0].figure.figure


def _panels(axes: Figure | Sequence[Axes] | None, n_y: int, n_u: int) -> list[Axes]:
    if axes is None:
        heights = [1.9] * n_y + [1.1] * n_u
        figure = plt.figure(figsize=(8, 1 + sum(heights)), layout="constrained")
        figure.subplots(n_y + n_u, sharex=True, height_ratios=heights)
        figure.align_ylabels()
        return figure.axes
    panels = axes.axes if isinstance(axes, Figure) else list(np.ravel(np.array(axes, dtype=object)))
    if len(panels) not in (n_y, n_y + n_u):
        raise SettingError(
            f"This rollout needs {n_y} axes for its outputs, or {n_y + n_u} with its inputs, but "
            f"got {len(panels)}."
        )
    return panels


def _time_axis(run: Rollout) -> tuple[Array, str]:
    steps = np.arange(len(run), dtype=np.float64)
    if run.sample_time is None:
        return steps, "step"
    units = {"h": 3600.0, "min": 60.0, "s": 1.0}
    span = len(run) * run.sample_time
    unit = next((name for name, seconds in units.items() if span >= 5 * seconds), "s")
    return steps * run.sample_time / units[unit], f"time ({unit})"


def _draw_output(
    axis: Axes, run: Rollout, channel: int, time: Array, colour: str, label: str | None
) -> None:
    outputs = run.y if run.y_true is None else run.y_true
    y = outputs[:, channel]
    axis.plot(time, y, color=colour, gid=_RUN, label=label or "output", zorder=3)
    if run.y_true is not None and not np.array_equal(run.y, run.y_true):
        _draw(axis, "measured", time, run.y[:, channel], color=colour)
    if run.scoring.Q[channel].any():
        _draw(axis, "reference", time, run.reference[:, channel], drawstyle="steps-post")
    for inward, side in zip((1, -1), run.scoring.y_bounds, strict=True):
        limit = side[: len(run), channel]
        _draw(axis, "limit", time, limit, drawstyle="steps-mid")
        margin = run.margins[:-1, channel]  # The plan of step k tightens the limit of step k + 1.
        if np.isfinite(limit).any() and (margin > 0).any():
            edge = np.where(np.isfinite(limit), limit, np.nan)[1:]
            band = edge, edge + inward * margin
            axis.fill_between(
                time[1:], *band, color=colour, alpha=_MARGIN_ALPHA, lw=0, gid="margin"
            )
    excess = run.scoring.bound_excess(outputs)
    polytope_only = (run.violations > 0) & ~excess.any(axis=1)
    violated = (excess[:, channel] > 0) | polytope_only
    _draw(axis, "violation", time[violated], y[violated])


def _mark_statuses(axis: Axes, run: Rollout, time: Array, colour: str, height: float) -> None:
    for status in ("relaxed", "failed"):
        when = time[[entry == status for entry in run.statuses]]
        heights = np.full(len(when), height)
        _draw(axis, status, when, heights, color=colour, transform=axis.get_xaxis_transform())


def _draw(axis: Axes, kind: str, time: Array, values: Array, **style: Any) -> None:
    finite = np.isfinite(values)
    if finite.any():
        axis.plot(time, np.where(finite, values, np.nan), gid=kind, **(_STYLES[kind] | style))


def _legend(panels: list[Axes]) -> None:
    """One legend for all that has been drawn on these panels, by this run or earlier ones."""
    drawn = {artist.get_gid() for axis in panels for artist in axis.get_children()}
    handles: list = [line for line in panels[0].lines if line.get_gid() == _RUN]
    handles += [
        Line2D([], [], label=kind, **(_NEUTRAL | style))
        for kind, style in _STYLES.items()
        if kind in drawn
    ]
    if "margin" in drawn:
        handles.append(Patch(alpha=_MARGIN_ALPHA, linewidth=0, label="margin", **_NEUTRAL))
    legend = panels[0].legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=len(handles) if len(handles) <= 6 else 4,
        frameon=False,
        fontsize="small",
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
