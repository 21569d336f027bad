"""How many standard deviations it takes to reach a confidence."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from ddmpc.arguments import Array, as_confidence, check_choice
from ddmpc.data import Window
from ddmpc.errors import warn

SCOPES = ("horizon", "step", "constraint")


@dataclass(frozen=True)
class GaussianRadius:
    """The radius κ for Gaussian errors of known covariance.

    κ² is χ²ₚ(n_y·L') for the whole horizon and χ²ₚ(n_y) for one step; κ is Φ⁻¹(p) for one
    constraint, and zero below p = ½, where a negative margin would make the problem non-convex.
    """

    window: Window

    def __call__(self, confidence: float, scope: str = "horizon", *, quiet: bool = False) -> float:
        """κ. Unless `quiet`, warns if the data cannot support this confidence."""
        check_choice(scope, SCOPES, "scope")
        confidence = as_confidence(confidence)
        if not quiet:
            self._warn_if_unsupported(confidence)
        return self._radius(confidence, scope)

    def _warn_if_unsupported(self, confidence: float) -> None:
        pass

    def _radius(self, confidence: float, scope: str) -> float:
        if scope == "constraint":
            return max(float(ndtri(confidence)), 0.0)
        steps = self.window.horizon if scope == "horizon" else 1
        return float(np.sqrt(chdtri(self.window.n_outputs * steps, 1 - confidence)))


@dataclass(frozen=True)
class CalibratedRadius(GaussianRadius):
    """The radius that held-out errors needed, and never less than the Gaussian one.

    Attributes:
        scores: For each scope, evenly spaced quantiles of the normalised held-out errors.
        independent: How many independent windows those errors are worth.
        samples: Length of the log.
    """

    scores: dict[str, Array]
    independent: float
    samples: int

    def _warn_if_unsupported(self, confidence: float) -> None:
        count = max(self.independent, 1.0)
        if confidence > count / (count + 1):
            needed = self.samples * confidence / (1 - confidence) / count
            warn(
                f"The log is too short to support a confidence of {confidence:g}: its "
                f"{self.samples} samples are worth {self.independent:.0f} independent held-out "
                f"windows, and it takes about {needed:.0f} samples. The region's size is "
                "extrapolated; record more, or ask for less."
            )

    def _radius(self, confidence: float, scope: str) -> float:
        gaussian = super()._radius
        count = max(self.independent, 1.0)
        # A new error exceeds the k-th of n held-out ones with probability 1 − k/(n + 1). Windows
        # overlap and folds train on less than the whole log, so half of that correction is used.
        reachable = min(confidence, max(count / (count + 1), 0.75))
        level = min(reachable * (1 + 0.5 / count), 1.0)
        scores = self.scores[scope]
        empirical = float(np.interp(level, np.linspace(0, 1, len(scores)), scores))
        if confidence > reachable:
            empirical *= gaussian(confidence, scope) / gaussian(reachable, scope)
        return max(empirical, gaussian(confidence, scope))
