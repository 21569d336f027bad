"""What the loop will do at each output limit: how far inside it stays, and what a step does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.health.rehearsal import Rehearsal
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.errors import Finding
from ddmpc.uncertainty.error_model import LeverageErrorModel

_MUCH = 0.05  # of a step: the band within which a loop is said to have settled
# Shares of the variance behind a margin. The test's few terms explain only part of a nonlinearity.
_CAUSE, _NONLINEAR_CAUSE = 0.5, 0.25

_REMEDIES = {
    "nonlinearity": "The log shows nonlinearity. The margin narrows once the loop has settled, "
    "unless margin_feedback is off. To start narrow, log with less amplitude, near where the "
    "plant will run.",
    "a noisy sensor": "The sensor is noisy. Use a better one, or average several readings into "
    "each sample.",
    "too little excitation": "There is too little excitation to fix the model beside the noise. "
    "Record a longer log, with larger or longer steps.",
    "ripple": "On/off inputs make the output ripple, by up to that much. Shorten min_run, or the "
    "sample time.",
    "disturbances": "Disturbances, or effects that the model misses, move the output that far "
    "before an input can answer. If they drift, the loop will cross too often at first, and then "
    "back off further. Log them and name them in disturbances=, or lower the confidence.",
}


class Approach(NamedTuple):
    """One output limit, hᵀy ≤ b.

    Attributes:
        key: "upper", "lower" or "polytope", and the name of the output or row.
        margin: How far inside it a loop that presses on it settles at first.
        causes: Of that margin; none if it is under half of what counts as much.
        size: That of a large step: from the log's mean to the limit, or two of the log's standard
            deviations if that is more.
        overshoot: That of a step from the log's mean to the limit, on a model with the log's
            nonlinearity, in the output's units. NaN if it was not tried.
    """

    key: tuple[str, str]
    margin: float
    causes: list[str]
    size: float
    overshoot: float

    @property
    def name(self) -> str:
        """The limit in words."""
        limit, name = self.key
        return f"{name} of y_polytope" if limit == "polytope" else f"{limit} limit of {name!r}"

    def findings(self) -> Iterator[Finding]:
        """What is much, and what to do about it."""
        if self.margin > _MUCH * self.size:
            yield Finding(
                "limit.margin",
                "warning",
                f"The loop will stay about {self.margin:.2g} inside the {self.name}, which is "
                f"{self.margin / self.size:.0%} of a large step.",
                " ".join(_REMEDIES[cause] for cause in self.causes),
                {"margin": self.margin, "step": self.size},
            )
        if self.overshoot > _MUCH * self.size:
            yield Finding(
                "limit.overshoot",
                "warning",
                f"A step from the log's mean to the {self.name} may overshoot it by "
                f"{self.overshoot:.2g}, or {self.overshoot / self.size:.0%} of a large step, on a "
                "model with any nonlinearity that the log shows.",
                "Ramp the reference to the limit, over about as long as the plant takes to settle "
                "by itself.",
                {"overshoot": self.overshoot, "step": self.size},
            )


def approaches(
    design: Design, gain: Array, rehearsal: Rehearsal | None, fitted: Dynamics
) -> list[Approach]:
    """One for each limit that is finite in the long run.

    Args:
        gain: The outputs' lasting response to a usual step of each chosen input.
        fitted: The fitted plant.
    """
    dynamics, rows, found = design.dynamics, design.problem.tightening, []
    assert dynamics.data is not None
    levels = design.outputs.levels[-1, rows.used]
    if dynamics.curved:  # there is no better model of the plant to rehearse on
        rehearsal = None
    for k in np.flatnonzero(np.isfinite(levels)).tolist():
        h, (limit, _, name) = rows.directions[k], rows.labels[k]
        room, way = levels[k] - h @ dynamics.scales.output_mean, gain @ gain.T @ h
        overshoot = np.nan
        if rehearsal is not None and room > 0 and h @ way > 0:
            overshoot = room * rehearsal.overshoot(way * room / (h @ way), h)
        size = max(room, 2 * np.std(dynamics.data.y @ h))
        margin = float(design.target.clearances[k])
        causes = _causes(design, k, fitted) if margin > _MUCH / 2 * size else []
        found.append(Approach((limit, name), margin, causes, size, float(overshoot)))
    return found


def _causes(design: Design, k: int, fitted: Dynamics) -> list[str]:
    """What the margin of limit k is for."""
    dynamics, rows = design.dynamics, design.problem.tightening
    assert dynamics.fit is not None
    h, step = rows.directions[k], min(rows.first[k], dynamics.horizon - 1)
    if design.problem.ripple[k] > design.target.clearances[k] / 2:
        return ["ripple"]  # no other remedy would gain as much
    variance = (rows.steady_margins[k] / design.radius) ** 2
    assert fitted.model is not None
    errors, p = fitted.model.error_model, dynamics.n_outputs
    assert isinstance(errors, LeverageErrorModel)
    unsure = h @ errors.per_leverage[-p:, -p:] @ h  # after a usual step
    curved = 0 if dynamics.curved else dynamics.fit.curvature.share(h, step)
    holds = {
        "nonlinearity": curved > _NONLINEAR_CAUSE,
        "a noisy sensor": h**2 @ dynamics.noise_std**2 > variance,
        "too little excitation": unsure > _CAUSE * variance,
    }
    return [cause for cause, true in holds.items() if true] or ["disturbances"]
