"""A report on a controller's design, before it runs."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.estimator.models import filter_model
from ddmpc.controllers.health.soundness import design_fault, linear_loops
from ddmpc.controllers.linear_loop import UNSTABLE
from ddmpc.controllers.model.window import dynamics_of
from ddmpc.data import Trajectory
from ddmpc.diagnostics import validate
from ddmpc.errors import DataError, collect_warnings
from ddmpc.identification.record import observability
from ddmpc.identification.state_space import StateSpace
from ddmpc.predictors import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FOLDS = 5
_SETTLED, _FOLLOWED = 0.05, 400  # within this share of the step, and for how many samples
_USEFUL = 0.9  # of the error of "it stays put": chance alone gets a few per cent below 1
_SHAKING = 0.5  # of an input's deviation in the log: moves this large are as rough as the test was


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """How a controller will behave while no limit is active. Print it, or `plot` it.

    Each refit leaves out one fifth of the log, and is judged on that fifth.

    Attributes:
        findings: What is wrong, each with its remedy. It is empty for a sound design.
        stable: Whether the closed loop is stable on the fitted model.
        stable_refits: The same for each refit as the plant; empty if the log is too short.
        settling_time: For each output, the samples after a step of its reference until it stays
            within 5% of the step from its final value; infinite beyond 400.
        input_noise: For each chosen input, the standard deviation of the moves that noise causes.
        relative_error: For each output, the held-out error at the end of the horizon, over that of
            the forecast "it stays put". Below 1 the predictor is the better.
        step_response: The model's outputs after a unit step of each input at time 0, shaped
            (time, outputs, inputs).
        step_band: The half-width of its 95% band, by the jackknife over the refits.
    """

    findings: tuple[str, ...]
    stable: bool
    stable_refits: tuple[bool, ...]
    settling_time: Array
    input_noise: Array
    relative_error: Array
    step_response: Array
    step_band: Array
    _design: Design
    _tracking: Array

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
        refits = f", stable on {sum(self.stable_refits)} of {len(self.stable_refits)} refits"
        assert options.Q is not None and options.R is not None and options.R_move is not None
        outputs = {
            "limits": _ranges(options.y_bounds),
            "Q": [f"{q:.3g}" for q in np.diag(options.Q)],
            "settles in": [
                f"{t:.0f} steps" if t < np.inf else "no end in sight" for t in self.settling_time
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
        return "\n".join(
            [
                f"Review: {'the design needs attention' if self.findings else 'no fault found'}",
                f"  past {dynamics.past}, horizon {dynamics.horizon}{tail}",
                f"  the loop is {loop} on the fitted model{refits * bool(self.stable_refits)}",
                *_table({"output": list(dynamics.output_names), **outputs}),
                *_table({"input": list(design.inputs.names), **inputs}),
                *(f"  ! {finding}" for finding in self.findings),
            ]
        )


def review(design: Design, predictor: Predictor) -> Review:
    """The review of a design that was built on this predictor."""
    signals, estimator = design.signals, design.estimator
    refits, relative_error = _cross_validate(predictor)
    plants = [estimator.fit.model, *refits]
    loops = linear_loops(design, plants, estimator.alert)
    stable, *stable_refits = (loop.spectral_radius < UNSTABLE for loop in loops)
    own_steps = [loop.step_response().diagonal(axis1=0, axis2=2) for loop in loops]
    tracking = np.pad(own_steps, ((0, 0), (1, 0), (0, 0)))
    with np.errstate(invalid="ignore"):
        away = ~(np.abs(tracking[0] - tracking[0, -1]) <= _SETTLED)
    settling = (away * np.arange(1, len(away) + 1)[:, None]).max(axis=0)
    noise = linear_loops(design, plants[:1], estimator.calm)[0].move_std()

    length = signals.horizon if signals.unstable or not signals.has_tail else signals.length
    response, *others = (_step_response(plant, length) for plant in plants)
    band = np.full_like(response, np.nan)
    if others:
        band = stdtrit(_FOLDS - 1, 0.975) * np.sqrt(_FOLDS - 1) * np.std(others, axis=0)

    fault = design_fault(design)
    findings = [fault] if fault else _weaknesses(design, stable_refits, relative_error, noise)
    return Review(
        findings=tuple(findings),
        stable=stable,
        stable_refits=tuple(stable_refits),
        settling_time=np.where(stable & (settling <= _FOLLOWED), settling, np.inf),
        input_noise=noise,
        relative_error=relative_error,
        step_response=response,
        step_band=band,
        _design=design,
        _tracking=tracking,
    )


def _weaknesses(design: Design, stable: list[bool], errors: Array, noise: Array) -> list[str]:
    """What may go wrong with a design that is sound on its own model."""
    found, dynamics = [], design.dynamics
    if not stable:
        found.append("The log is too short to refit on parts of it. Record a longer one.")
    elif not all(stable):
        found.append(
            f"The loop is unstable on {stable.count(False)} of {len(stable)} refits, so the log "
            "does not fix the model well enough for these weights. Raise R_move, or record a "
            "longer log."
        )
    if poor := [n for n, e in zip(dynamics.output_names, errors, strict=True) if e > _USEFUL]:
        found.append(
            f'On held-out data the predictor is hardly better than "it stays put" for {poor}. '
            "Record a log with larger or longer steps, or lengthen the horizon."
        )
    rough = noise > _SHAKING * dynamics.input_scale[design.chosen]
    if rough.any():
        names = [name for name, shaken in zip(design.inputs.names, rough, strict=True) if shaken]
        found.append(f"Noise alone will move {names} hard at every step. Raise R_move.")
    return found


def _cross_validate(predictor: Predictor) -> tuple[list[StateSpace], Array]:
    """The refits, and their held-out error over that of staying put."""
    data, refits, errors, baselines = predictor.data, [], [], []
    try:
        with collect_warnings():  # they would be about parts of the log
            for start, stop in pairwise(np.linspace(0, len(data), _FOLDS + 1).astype(int)):
                parts = [data[a:b] for a, b in ((0, start), (stop, len(data))) if b > a]
                other = predictor.refit(Trajectory.concatenate(parts))
                refits.append(filter_model(dynamics_of(other), True).model)
                result = validate(other, data[max(start - predictor.past, 0) : stop])
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratio = (100 - result.stay_put_fit[-1]) / (100 - result.fit[-1])
                errors.append(result.rmse[-1])
                baselines.append(np.nan_to_num(ratio * result.rmse[-1]))
    except DataError:
        return [], np.full(predictor.n_outputs, np.nan)
    baseline = np.linalg.norm(baselines, axis=0)
    return refits, np.linalg.norm(errors, axis=0) / np.where(baseline > 0, baseline, np.nan)


def _step_response(model: StateSpace, length: int) -> Array:
    """As in `Review`, for a model that pairs u_k with y_k+1."""
    pulses = observability(model.C, model.A, length) @ model.B
    return np.cumsum([0 * model.D, model.D, *pulses[:-1]], axis=0)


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
    cells = [[title, *values] for title, values in columns.items()]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells]
    return ["  " + "   ".join(row).rstrip() for row in zip(*padded, strict=True)]
