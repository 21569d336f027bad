"""How many standard deviations it takes to reach a confidence."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, ndtri

from ddmpc.arguments import Array, as_confidence, check_choice
from ddmpc.data import Window
from ddmpc.errors import Finding, warn

SCOPES = ("horizon", "step", "constraint")


@dataclass(frozen=True)
class GaussianRadius:
    """The radius κ for Gaussian errors of known covariance.

    κ² is χ²ₚ(n_y·L') for the whole horizon, the μ_p of (19), and χ²ₚ(n_y) for one step. For one
    constraint κ is Φ⁻¹(p), and zero below p = ½, where a negative back-off would not be convex.
    """

    window: Window

    def __call__(self, confidence: float, scope: str = "horizon", *, quiet: bool = False) -> float:
        """κ. Unless `quiet`, warns if the data cannot support this confidence."""
        check_choice(scope, SCOPES, "scope")
        confidence = as_confidence(confidence)
        if not quiet:
            self._warn_if_unsupported(confidence, scope)
        return self._radius(confidence, scope)

    def _warn_if_unsupported(self, confidence: float, scope: str) -> None:
        pass

    def _radius(self, confidence: float, scope: str) -> float:
        if scope == "constraint":
            return max(float(ndtri(confidence)), 0.0)
        steps = self.window.horizon if scope == "horizon" else 1
        return float(np.sqrt(chdtri(self.window.n_outputs * steps, 1 - confidence)))


@dataclass(frozen=True)
class CalibratedRadius(GaussianRadius):
    """The radius that held-out errors needed (conformal calibration), or the Gaussian if larger.

    A new score lies below the k-th smallest of n exchangeable ones with probability k/(n + 1). So
    the confidence p takes the rank k = (n + 1)·p, which is the sample's quantile (k − ½)/n. Beyond
    k = n there are no scores, and the radius grows from there as the Gaussian one does.

    Attributes:
        scores: For each scope, evenly spaced quantiles of the held-out errors' lengths, in standard
            deviations. For "constraint" these are absolute values, as a limit may lie either side.
        counts: For each scope, the effective sample size n of those scores.
        samples: Length of the log.
    """

    scores: dict[str, Array]
    counts: dict[str, float]
    samples: int

    @property
    def independent(self) -> float:
        """The effective sample size of the held-out windows."""
        return self.counts["horizon"]

    def _warn_if_unsupported(self, confidence: float, scope: str) -> None:
        count, miss = max(self.counts[scope], 1.0), _sides(scope) * (1 - confidence)
        if miss < 1 / (count + 1):
            needed = self.samples * (1 / miss - 1) / count
            seen = (
                f"The log is too short to support a confidence of {confidence:g}: its "
                f"{self.samples} samples are worth {self.counts[scope]:.0f} independent held-out "
                f"errors, and it takes about {needed:.0f} samples. The region's size is "
                "extrapolated."
            )
            remedy, numbers = "Record more, or ask for less.", {"samples_needed": needed}
            warn(Finding("length.confidence", "warning", seen, remedy, numbers, True))

    def _radius(self, confidence: float, scope: str) -> float:
        gaussian = super()._radius(confidence, scope)
        if not gaussian:
            return 0.0
        count, sides, scores = max(self.counts[scope], 1.0), _sides(scope), self.scores[scope]
        miss = max(sides * (1 - confidence), 1 / (count + 1))
        quantile = ((count + 1) * (1 - miss) - 0.5) / count
        empirical = float(np.interp(quantile, np.linspace(0, 1, len(scores)), scores))
        return gaussian * max(empirical / super()._radius(1 - miss / sides, scope), 1.0)


def _sides(scope: str) -> int:
    """Of the errors that exceed a score, one in this many crosses a given limit."""
    return 2 if scope == "constraint" else 1
