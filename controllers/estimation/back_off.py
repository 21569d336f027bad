"""Feedback from observed violations to the margins (adaptive conformal inference)."""

from math import exp, isnan, sqrt
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.observer import Observer
from ddmpc.controllers.terms.tightening import Tightening

# One limit: its back-off; what the law asks for; what recent innovations have added to its output,
# with no time yet for the inputs to answer; and the running mean square of such errors.
BackOff: TypeAlias = tuple[float, float, float, float]
CALM: BackOff = (0.0, 0.0, 0.0, 0.0)

RATE = 0.1  # η. With the offset, a violation adds half the error's deviation and a tenth of q
_OFFSET = 5.0
GRACE = 2 * RATE  # of the offset: the first two violations may be chance, and add no back-off
NEGLIGIBLE = 1e-4  # of the offset: a smaller excess is the solver's tolerance
# The mean square spans 30 samples. With fewer, the ceiling sags between two swings of a drift; with
# more, the back-off outlasts a load step by hundreds of samples.
AVERAGING = 1 / 30
QUIET = 2.0  # a mean square below this multiple of the log's is calm; chance seldom exceeds it
EXPLAINED = 2.0  # of the ceiling, over five deviations: a larger excess is no prediction error
OWED = 30.0  # the law may run this far above the ceiling, which is the count of 34 violations


class MarginFeedback:
    """Adds a back-off q ≥ 0 to the margin of each limit hᵀy ≤ b, by the law

        q + c ← (q + c)·exp(η·(violated − α)),

    with c five times the one-step error. What the first two violations add is not applied, since
    they may be chance. Summing the logarithms, the share of violations over any N steps is at most
    α + log(1.2 + q_max/c)/(ηN), whatever the disturbance, as long as q stays below its ceiling.

    The limit is on the true output, and sensor noise makes the readings cross it more often. So a
    violation is a reading beyond the limit by more than that noise adds to the errors' quantile:
    z·(√S − √(S − R)), for errors of mean square S and a sensor of variance R. With Gaussian errors
    the true output then crosses the limit at the same rate α.

    That ceiling is the anti-windup. A margin is there for prediction errors, so the back-off goes
    no further than the level's normal quantile, plus one, times the size of the errors lately seen.
    Violations with another cause, such as a limit that cannot be met, cannot raise it, and those
    far beyond it are not counted at all. It lets go as the errors die down, and once they are as
    small as in the log, the law starts afresh from there.

    Attributes:
        offsets: c, for each limit.
        memories, gains: A first-order filter from innovations to the error at the first step under
            control. It has the sum and the energy of the true response.
        quiet: The mean square below which the plant counts as calm.
        sensor: R, for each limit.
        level: α. If it is `shared`, the limits that are backed off divide it between them.
        ceiling: The multiple of the errors' root mean square.
    """

    def __init__(
        self,
        tightening: Tightening,
        dynamics: Dynamics,
        observer: Observer,
        level: float,
        shared: bool,
    ) -> None:
        directions = tightening.directions
        error = np.maximum(dynamics.error_std[0], 1e-3 * dynamics.output_scale)
        self.offsets: list[float] = (_OFFSET * np.sqrt(directions**2 @ error**2)).tolist()
        self.memories: list[float] = []
        self.gains: list[float] = []
        self.quiet: list[float] = []
        assert dynamics.model is not None
        sensor = dynamics.model.error_model.sensor[: dynamics.n_outputs, : dynamics.n_outputs]
        self.sensor: list[float] = np.vecdot(directions @ sensor, directions).clip(0).tolist()
        responses = observer.innovation_response(tightening.first.max() + 1)
        for h, first in zip(directions, tightening.first, strict=True):
            along = h * dynamics.output_scale**2
            response = np.abs(h @ responses[: first + 1] @ along / (h @ along))
            total, energy = float(response.sum()), float(response @ response) + 1e-300
            self.memories.append(max((total**2 - energy) / (total**2 + energy), 0.0))
            self.quiet.append(float(QUIET * (1 + energy) * (h**2 @ error**2)))
            self.gains.append(total * (1 - self.memories[-1]))
        self.level, self.shared = level, shared
        self.ceiling = 1 + max(float(ndtri(1 - level / (len(directions) if shared else 1))), 0)

    def update(
        self, limits: list[BackOff], excesses: list[float], errors: list[float]
    ) -> list[BackOff]:
        """The back-offs after a measurement with these hᵀy − b, NaN if unseen, and these hᵀε."""
        level = self.level
        if self.shared and len(limits) > 1:
            level /= sum([limit[0] > 0 for limit in limits]) or 1
        after = []
        for i, (q, asked, pending, square) in enumerate(limits):
            if not isnan(excess := excesses[i]):
                c, error = self.offsets[i], errors[i]
                square += AVERAGING * ((pending + error) ** 2 - square)
                pending = self.memories[i] * pending + self.gains[i] * error
                if not asked and excess <= 0:  # the usual case, in which the law stays at zero
                    after.append((0.0, 0.0, pending, square))
                    continue
                total = max(square, self.quiet[i] / QUIET)  # never less than in the log
                noise = (self.ceiling - 1) * (sqrt(total) - sqrt(max(total - self.sensor[i], 0.0)))
                ceiling, grace = self.ceiling * sqrt(square), GRACE * c
                violated = noise + NEGLIGIBLE * c < excess < noise + EXPLAINED * ceiling
                asked = max((asked + c) * exp(RATE * (violated - level)) - c, 0.0)
                asked = min(asked, grace + (ceiling if square < self.quiet[i] else OWED * ceiling))
                q = min(max(asked - grace, 0.0), ceiling)
            after.append((q, asked, pending, square))
        return after
