"""The figure of a closed-loop run."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.errors import SettingError

# Red is kept for limits and violations.
_COLOURS = ("tab:blue", "tab:orange", "tab:green", "tab:purple", "tab:brown", "tab:cyan")
_RUN = "ddmpc-run"
_STYLES: dict[str, dict[str, Any]] = {
    "measured": {"linestyle": "", "marker": ".", "markersize": 3, "alpha": 0.35},
    "reference": {"color": "0.35", "linestyle": ":", "linewidth": 1.3},
    "price": {"color": "goldenrod", "linewidth": 1.0, "drawstyle": "steps-post"},
    "limit": {"color": "firebrick", "linestyle": "--", "linewidth": 1.1},
    "violation": {"color": "red", "linestyle": "", "marker": "x", "markersize": 4, "zorder": 4},
    "relaxed": {"linestyle": "", "marker": "^", "markersize": 4},
    "failed": {"linestyle": "", "marker": "s", "markersize": 4},
    "set aside": {"linestyle": "", "marker": "o", "markersize": 5, "fillstyle": "none"},
}
_NEUTRAL: dict[str, Any] = {"color": "0.3"}
_SHADES = {"margin": 0.18, "back-off": 0.4}


def plot_rollout(
    *,
    y: Array,
    measured: Array,
    set_aside: NDArray[np.bool_],
    reference: Array,
    y_bounds: tuple[Array, Array],
    margins: Array,
    back_off: Array,
    violated: NDArray[np.bool_],
    statuses: Sequence[str],
    u: Array,
    u_bounds: tuple[Array, Array],
    price: Array | None,
    sample_time: float | None,
    names: Sequence[str],
    axes: Figure | Sequence[Axes] | None,
    label: str | None,
) -> Figure:
    """A panel per output, then per input, as in `names`. Arrays are shaped (steps, channels).

    Values that are not finite are left out. Row k of `margins` tightens the limits of row k + 1,
    and `back_off`, shaped (steps, 2, outputs), tightens the lower and the upper one further.
    """
    n_y = y.shape[1]
    panels = _panels(axes, n_y, u.shape[1])
    earlier = sum(line.get_gid() == _RUN for line in panels[0].lines)
    colour = _COLOURS[earlier % len(_COLOURS)]
    time, unit = _time_axis(len(y), sample_time)
    flagged = {status: np.array(statuses) == status for status in ("relaxed", "failed")}
    for k, axis in enumerate(panels[:n_y]):
        axis.plot(time, y[:, k], color=colour, gid=_RUN, label=label or "output", zorder=3)
        if not np.array_equal(measured, y, equal_nan=True):
            _draw(axis, "measured", time, measured[:, k], color=colour)
        _draw(axis, "reference", time, reference[:, k], drawstyle="steps-post")
        for inward, side, added in zip((1, -1), y_bounds, back_off.swapaxes(0, 1), strict=True):
            _draw(axis, "limit", time, side[:, k], drawstyle="steps-mid")
            margin = inward * margins[:-1, k]
            _shade(axis, "margin", time[1:], side[1:, k], margin, colour)
            _shade(axis, "back-off", time[1:], side[1:, k] + margin, inward * added[:-1, k], colour)
        _draw(axis, "violation", time[violated[:, k]], y[violated[:, k], k])
        for kind, when in (flagged | {"set aside": set_aside[:, k]}).items():
            heights = np.full(when.sum(), 0.03 + 0.04 * earlier)
            _draw(
                axis, kind, time[when], heights, color=colour, transform=axis.get_xaxis_transform()
            )
    for k, axis in enumerate(panels[n_y:]):
        axis.step(time, u[:, k], where="post", color=colour, linewidth=1.1)
        for side in u_bounds:
            _draw(axis, "limit", time, side[:, k], drawstyle="steps-post")
        if price is not None and np.ptp(price[:, k]) and not axis.child_axes:
            # An inset, so that the figure's axes stay those that a later run draws on.
            scale = axis.inset_axes((0, 0, 1, 1), sharex=axis, facecolor="none", zorder=0)
            scale.xaxis.set_visible(False)
            scale.yaxis.tick_right()
            scale.yaxis.set_label_position("right")
            scale.set_ylabel("price")
            _draw(scale, "price", time, price[:, k])
    for axis, name in zip(panels, names, strict=False):
        axis.set_ylabel(name, parse_math=False)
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


def _time_axis(count: int, sample_time: float | None) -> tuple[Array, str]:
    steps = np.arange(count, dtype=np.float64)
    if sample_time is None:
        return steps, "step"
    units = {"h": 3600.0, "min": 60.0, "s": 1.0}
    unit = next((name for name, size in units.items() if count * sample_time >= 5 * size), "s")
    return steps * sample_time / units[unit], f"time ({unit})"


def _shade(axis: Axes, kind: str, time: Array, limit: Array, width: Array, colour: str) -> None:
    if np.isfinite(limit).any() and width.any():
        edge = np.where(np.isfinite(limit), limit, np.nan)
        axis.fill_between(
            time, edge, edge + width, color=colour, alpha=_SHADES[kind], lw=0, gid=kind
        )


def _draw(axis: Axes, kind: str, time: Array, values: Array, **style: Any) -> None:
    finite = np.isfinite(values)
    if finite.any():
        axis.plot(time, np.where(finite, values, np.nan), gid=kind, **(_STYLES[kind] | style))


def _legend(panels: list[Axes]) -> None:
    """One legend for all that has been drawn on these panels, by this run or earlier ones."""
    every = [each for axis in panels for each in (axis, *axis.child_axes)]
    drawn = {artist.get_gid() for axis in every for artist in axis.get_children()}
    handles: list = [line for line in panels[0].lines if line.get_gid() == _RUN]
    handles += [
        Line2D([], [], label=kind, **(_NEUTRAL | style))
        for kind, style in _STYLES.items()
        if kind in drawn
    ]
    handles += [
        Patch(alpha=alpha, linewidth=0, label=kind, **_NEUTRAL)
        for kind, alpha in _SHADES.items()
        if kind in drawn
    ]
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
