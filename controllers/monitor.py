"""Whether the plant still behaves as the data said."""

from collections import deque

import numpy as np

from ddmpc._arguments import Array
from ddmpc._linalg import diagonalise
from ddmpc.controllers.dynamics import Uncertainty
from ddmpc.errors import warn
from ddmpc.uncertainty.spread import NormSpread

_CONFIDENCE = 0.95
_WINDOW = 50
# One log's error repeats at every step, so even an unchanged plant may miss well over 5%.
_ALARM, _ALL_CLEAR = 20, 5


class Monitor:
    """Counts the measurements that fall outside their 95% one-step region.

    It warns once when 20 of the last 50 do, and is ready to warn again once at most 5 do.

    Attributes:
        alarm: Whether the plant is taken not to match the data at present.
        samples: Measurements checked since the last reset.
        misses: How many of them fell outside.
    """

    def __init__(self) -> None:
        self.alarm = False
        self.samples = self.misses = 0
        self._recent: deque[bool] = deque(maxlen=_WINDOW)

    @property
    def miss_rate(self) -> float:
        """The share of the last 50 measurements that fell outside; about 0.05 when all is well."""
        return sum(self._recent) / max(len(self._recent), 1)

    def __repr__(self) -> str:
        return f"Monitor(alarm={self.alarm}, miss_rate={self.miss_rate:.2f})"

    def _record(self, missed: bool) -> None:
        self._recent.append(missed)
        self.samples += 1
        self.misses += missed
        count = self._recent.count(True)
        if self.alarm:
            self.alarm = count > _ALL_CLEAR
        elif count >= _ALARM:
            self.alarm = True
            warn(
                f"The plant no longer matches the data: {count} of the last {len(self._recent)} "
                f"measurements left their {_CONFIDENCE:.0%} one-step region, so limits may not "
                "hold. Record new data, or let the controller learn with adapt=Adaptation()."
            )


class OneStepRegion:
    """The region for the next measurement."""

    def __init__(self, uncertainty: Uncertainty) -> None:
        self._uncertainty = uncertainty
        spread = uncertainty.model.spread
        self._first = first = (slice(uncertainty.model.window.n_outputs),) * 2
        self._threshold = spread.radius(_CONFIDENCE, "step", quiet=True) ** 2
        self._norm = spread.norm @ uncertainty.query
        if isinstance(spread, NormSpread):
            self._basis, self._share = diagonalise(
                spread.fixed[first] + spread.sensor[first], spread.growing[first]
            )

    def excludes(self, error: Array, w: Array) -> bool:
        """Whether a measurement that lies `error` from the centre predicted from w is outside."""
        spread = self._uncertainty.model.spread
        if isinstance(spread, NormSpread):
            g, along = self._norm @ w, error @ self._basis
            distance = along @ (along / (1 + (g @ g - 1) * self._share))
        else:
            covariance = spread.covariance(self._uncertainty.query @ w) + spread.sensor
            distance = error @ np.linalg.solve(covariance[self._first], error)
        return bool(distance > self._threshold)
