"""A report on a controller's design, before it runs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimator.matrices import BLIND
from ddmpc.controllers.estimator.models import filter_model
from ddmpc.controllers.health.approach import Approach, approaches
from ddmpc.controllers.health.findings import fighting_inputs, fragility, unknown_gains
from ddmpc.controllers.health.plausible import (
    DRAWS,
    Gains,
    gains,
    plausible_loops,
    relative_error,
    step_response,
)
from ddmpc.controllers.health.rehearsal import Rehearsal
from ddmpc.controllers.health.soundness import design_fault, linear_loops, misread_bounds
from ddmpc.controllers.linear_loop import UNSTABLE
from ddmpc.controllers.model.window import window_dynamics
from ddmpc.controllers.robustness import DiskMargin, Robustness
from ddmpc.data.excitation import has_two_levels
from ddmpc.errors import Finding
from ddmpc.predictors import Predictor
from ddmpc.predictors.nonlinear.advice import recommendation
from ddmpc.screening.fit_warnings import fit_warnings
from ddmpc.screening.wording import duration, quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SETTLED, _FOLLOWED = 0.05, 400  # within this share of the step, and for how many samples
_GAINS_SHOWN = 25
_ONSET = 0.15  # of a response's steepest slope: where it is said to begin


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """How a controller will behave. Print it, or `plot` it.

    Stability, settling and noise are those of the loop while no limit is active.

    Attributes:
        findings: What is wrong, first what the fit warned of. Each is a string, and a
            `ddmpc.errors.Finding` with a `code`, a `status`, `numbers` and a `remedy`.
        stable: Whether the closed loop is stable on the fitted model.
        stable_refits: The same for each of five other plants that the log allows, drawn from the
            fit's doubt.
        disk_margin: α at the plant's inputs, less what the fit's doubt takes: the loop stays stable
            under a gain of (2 ± α)/(2 ∓ α), or a phase error of 2·atan(α/2). Zero if unstable.
        settling_time: For each output, the samples after a step of its reference until it stays
            within 5% of the step from its final value; infinite beyond 400.
        input_noise: For each chosen input, the standard deviation of the moves that noise causes
            in a settled loop.
        relative_error: For each output, the held-out error at the end of the horizon, over that of
            the forecast "it stays put". Below 1 the predictor is the better.
        step_response: The model's outputs after a unit step of each input at time 0, shaped
            (time, outputs, inputs).
        step_band: The half-width of its 95% band.
        gains: The lasting effect of each input on each output, in the user's units, shaped
            (outputs, inputs). On an output that integrates it is the slope, per second if the log
            has a sample time and otherwise per sample.
        gain_band: The half-width of its 95% interval. Where that spans zero the gain is unknown.
        margins: How far inside each output limit the loop will stay at first. A key is "upper",
            "lower" or "polytope", and the name of the output or row, as in `Relaxation`.
        overshoots: Likewise, how far beyond it a step from the log's mean goes, on a model with
            the nonlinearity that the log shows; NaN if that could not be tried.
    """

    findings: tuple[Finding, ...]
    stable: bool
    stable_refits: tuple[bool, ...]
    disk_margin: float
    settling_time: Array
    input_noise: Array
    relative_error: Array
    step_response: Array
    step_band: Array
    _design: Design
    _tracking: Array
    _limits: list[Approach]
    _gains: Gains
    _past: int

    @property
    def gains(self) -> Array:
        return self._gains.value / self._per_time

    @property
    def gain_band(self) -> Array:
        return self._gains.band / self._per_time

    @property
    def _sample_time(self) -> float | None:
        assert self._design.dynamics.data is not None
        return self._design.dynamics.data.sample_time

    @property
    def _per_time(self) -> Array:
        return np.where(self._gains.rises, self._sample_time or 1.0, 1.0)

    @property
    def margins(self) -> dict[tuple[str, str], float]:
        return {limit.key: limit.margin for limit in self._limits}

    @property
    def overshoots(self) -> dict[tuple[str, str], float]:
        return {limit.key: limit.overshoot for limit in self._limits}

    def plot(self) -> Figure:
        """Draw the model's step responses with their bands, and those of the closed loop."""
        from ddmpc.plotting.review import plot_review

        dynamics, slowest = self._design.dynamics, self.settling_time.max()
        shown = int(np.clip(2.5 * slowest, 30, _FOLLOWED))
        names = dynamics.input_names, dynamics.output_names
        return plot_review(self.step_response, self.step_band, self._tracking[:, :shown], *names)

    def __repr__(self) -> str:
        design, dynamics, options = self._design, self._design.dynamics, self._design.options
        tail = f", and a tail to step {design.signals.length}" * design.signals.has_tail
        loop = "stable" if self.stable else "unstable"
        refits = f", stable on {sum(self.stable_refits)} of {len(self.stable_refits)} others"
        assert options.Q is not None and options.R is not None and options.R_move is not None
        outputs = {
            "limits": _ranges(options.y_bounds),
            "Q": [f"{q:.3g}" for q in np.diag(options.Q)],
            "settles in": [
                "not tracked" if not q else f"{t:.0f} steps" if t < np.inf else "no end in sight"
                for t, q in zip(self.settling_time, np.diag(options.Q), strict=True)
            ],
            'error against "stays put"': [
                f"{ratio:.0%}" if ratio >= 0 else "unknown" for ratio in self.relative_error
            ],
        }
        inputs = {
            "bounds": _ranges(options.u_bounds),
            "R": [f"{r:.3g}" for r in np.diag(options.R)],
            "R_move": [f"{r:.3g}" for r in np.diag(options.R_move)],
            "moves from noise": [f"±{size:.2g}" for size in self.input_noise],
        }
        limits = {
            "limit": [" ".join(limit.key) for limit in self._limits],
            "stays inside by": [f"{limit.margin:.2g}" for limit in self._limits],
            "because of": [", ".join(limit.causes) or "-" for limit in self._limits],
            "a step overshoots by": [
                f"{limit.overshoot:.2g}" if limit.overshoot >= 0 else "not tried"
                for limit in self._limits
            ],
        }
        return "\n".join(
            [
                f"Review: {'the design needs attention' if self.findings else 'no fault found'}",
                f"  past {self._past}, horizon {dynamics.horizon}{tail}",
                f"  the loop is {loop} on the fitted model{refits * bool(self.stable_refits)}",
                *[f"  {DiskMargin(self.disk_margin)}"] * self.stable,
                *_table({"output": list(dynamics.output_names), **outputs}),
                *_table(self._gain_columns()),
                *_table({"input": list(design.inputs.names), **inputs}),
                *(_table(limits) if self._limits else []),
                *self._untested(),
                *(f"  ! {finding}" for finding in self.findings),
            ]
        )

    def _gain_columns(self) -> dict[str, list[str]]:
        """A row for each pair; on a wide plant, only for each output's strongest inputs."""
        dynamics, response, time = self._design.dynamics, self.step_response, self._sample_time
        effects = np.abs(self._gains.value) * dynamics.input_scale
        ranks = np.argsort(np.argsort(-effects, axis=1, kind="stable"), axis=1)
        rows = []
        for i, j in np.argwhere(ranks < max(_GAINS_SHOWN // dynamics.n_outputs, 1)):
            value, band, size = self.gains[i, j], self.gain_band[i, j], np.abs(response[:, i, j])
            per = (" per s" if time else " per sample") * int(self._gains.rises[i, j])
            gain, times = f"{value:.3g} ± {band:.2g}{per}", ["-", "-"]
            if self._gains.unknown[i, j]:
                gain = f"unknown ({gain})"
            elif not size.any():
                gain = "none"
            else:
                slope = np.abs(np.diff(response[:, i, j], prepend=0))
                onset = max(int(np.argmax(slope >= _ONSET * slope.max())) - 1, 0)
                rise = int(np.argmax(response[:, i, j] / response[-1, i, j] >= 0.63))
                times = [duration(onset, time), "-" if per else duration(rise, time)]
            rows.append((f"{dynamics.input_names[j]} to {dynamics.output_names[i]}", gain, *times))
        titles = "effect of", "gain, with 95% bar", "dead time", "63% after"
        return dict(zip(titles, map(list, zip(*rows, strict=True)), strict=True))

    def _untested(self) -> list[str]:
        design, data = self._design, self._design.dynamics.data
        assert data is not None
        two = has_two_levels(data.u[:, design.chosen]) & ~np.isin(
            design.chosen, design.options.on_off
        )
        names = np.array(design.inputs.names)[two]
        if not (len(names) and self._limits):
            return []
        return [
            f"  ? Two levels of {quoted(names)} cannot show a curve in the actuator, so a step may "
            "overshoot by more. A log with random levels would show it."
        ]


def review(design: Design, predictor: Predictor, stand_in: Any) -> Review:
    """The review of a design that was built on this predictor.

    Args:
        stand_in: A controller with this design, to rehearse with.
    """
    signals, estimator = design.signals, design.estimator
    # Whatever the plan predicts with, the fit is what is known of the plant.
    fitted = estimator.fit
    if design.dynamics.curved:
        fitted = filter_model(window_dynamics(predictor), True)
    elif not estimator.has_loads:
        fitted = filter_model(design.source, True)
    errors = relative_error(design.dynamics)
    loop, on_fit = linear_loops(design, [estimator.fit.model, fitted.model], estimator.alert)
    stable = loop.spectral_radius < UNSTABLE
    judge = Robustness(design.dynamics, estimator, design.chosen, np.eye(len(errors)))
    disk = judge.margins(loop)[0] if stable else DiskMargin(0)
    own_steps = loop.step_response().diagonal(axis1=0, axis2=2)[None]
    stable_refits = [False] * DRAWS
    if on_fit.spectral_radius < UNSTABLE:
        stable_refits, others = plausible_loops(on_fit, predictor.plant_fit.plant)
        own_steps = np.vstack([own_steps, others[stable_refits]])
    tracking = np.pad(own_steps, ((0, 0), (1, 0), (0, 0)))
    with np.errstate(invalid="ignore"):
        away = ~(np.abs(tracking[0] - tracking[0, -1]) <= _SETTLED)
    settling = (away * np.arange(1, len(away) + 1)[:, None]).max(axis=0)
    noise, roused = (
        linear_loops(design, [estimator.fit.model], joint)[0].move_std()
        for joint in (estimator.calm, estimator.settled(BLIND))
    )

    length = signals.horizon if signals.unstable or not signals.has_tail else signals.length
    response, band = step_response(fitted.dynamics, length + 1)
    usual = (response[-1] * design.dynamics.input_scale)[:, design.chosen]
    lasting = gains(response, band)

    fault = design_fault(design)
    rehearsal = None if fault or design.options.own_terms else Rehearsal(design, stand_in)
    limits = approaches(design, usual, rehearsal, fitted.dynamics)
    findings = [*fit_warnings(predictor), *misread_bounds(design)]
    if fault:
        findings.append(fault)
    else:
        findings += fragility(design, stable_refits, disk, errors, roused)
        findings += unknown_gains(design, response, band)
        findings += [finding for limit in limits for finding in limit.findings()]
    if advice := recommendation(predictor):
        findings.append(advice)
    if rehearsal and (resting := rehearsal.resting_inputs()) is not None:
        findings += fighting_inputs(design, usual, resting)
    return Review(
        findings=tuple(findings),
        stable=stable,
        stable_refits=tuple(stable_refits),
        disk_margin=float(disk),
        settling_time=np.where(stable & (settling <= _FOLLOWED), settling, np.inf),
        input_noise=noise,
        relative_error=errors,
        step_response=response,
        step_band=band,
        _design=design,
        _tracking=tracking,
        _limits=limits,
        _gains=lasting,
        _past=predictor.past,
    )


def _ranges(bounds: tuple[Array, Array]) -> list[str]:
    """Each channel's bounds at the first step, so that a misread pair shows."""
    low, high = (np.atleast_2d(side)[0] for side in bounds)
    forms = {
        (True, True): "{0:g} to {1:g}",
        (True, False): "from {0:g}",
        (False, True): "up to {1:g}",
    }
    return [
        forms.get((a > -np.inf, b < np.inf), "none").format(a, b)
        for a, b in zip(low.tolist(), high.tolist(), strict=True)
    ]


def _table(columns: dict[str, list[str]]) -> list[str]:
    from tabulate import tabulate

    table = tabulate(columns, "keys", "plain", disable_numparse=True)
    return [f"  {line}".rstrip() for line in table.splitlines()]
