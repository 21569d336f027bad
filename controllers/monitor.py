"""Whether the plant still behaves as the data said."""

from typing import NamedTuple

import numpy as np

from ddmpc._arguments import Array
from ddmpc._linalg import diagonalise
from ddmpc.controllers.dynamics import Dynamics, Uncertainty
from ddmpc.errors import warn
from ddmpc.uncertainty.radius import GaussianRadius

_CONFIDENCE = 0.95
_WINDOW, _BATCH = 100, 10
# One log's error repeats at every step, so even an unchanged plant may miss well over 5%.
_MISSES = 25
_SHIFT = 5.0  # standard deviations


class Monitor:
    """Compares the last 100 measurements with their one-step predictions, every 10 steps.

    It warns when 25 of them fall outside their 95% region, or when their errors share an offset,
    or follow the inputs as after a change of gain, by more than 5 standard deviations. It can warn
    again once both figures have halved.

    Attributes:
        alarm: Whether the plant is taken not to match the data at present.
        miss_rate: The share of those measurements that fell outside; about 0.05 when all is well.
        samples: Measurements checked since the last reset.
        misses: How many of them fell outside.
    """

    def __init__(self) -> None:
        self.alarm, self.miss_rate = False, 0.0
        self.samples = self.misses = 0
        self._waiting: list[tuple[Array, Array]] = []
        self._batches: list[_Evidence] = []

    def __repr__(self) -> str:
        return f"Monitor(alarm={self.alarm}, miss_rate={self.miss_rate:.2f})"

    def _record(self, error: Array, w: Array, judge: "Judge") -> None:
        """Take in a measurement that lay `error` from the centre predicted from w."""
        self._waiting.append((error, w))
        if len(self._waiting) < _BATCH:
            return
        latest = judge.weigh(*map(np.array, zip(*self._waiting, strict=True)))
        self._waiting, self._batches = [], [*self._batches, latest][-_WINDOW // _BATCH :]
        total, count = _Evidence(*map(sum, zip(*self._batches, strict=True))), len(self._batches)
        self.samples += _BATCH
        self.misses += latest.misses
        self.miss_rate = total.misses / (count * _BATCH)
        shift, output = judge.shift(total)
        level = max(total.misses / _MISSES, shift / _SHIFT)
        was_calm, self.alarm = not self.alarm, level >= (0.5 if self.alarm else 1)
        if was_calm and self.alarm:
            warn(
                f"The plant no longer matches the data: {total.misses} of the last "
                f"{count * _BATCH} measurements left their {_CONFIDENCE:.0%} one-step region, and "
                f"{output!r} is off by {shift:.1f} standard deviations. Limits may not hold. "
                "Record new data, or let the controller learn with adapt=Adaptation()."
            )


class _Evidence(NamedTuple):
    """Sums over samples. Patterns are shaped (2, outputs): a constant, and the inputs' effect."""

    misses: int
    correlation: Array  # Σ pattern·error
    energy: Array  # Σ pattern²
    exposure: Array  # Σ pattern·w, which decides how much the model's own error adds


class Judge:
    """The distribution of the one-step error under one model."""

    def __init__(self, dynamics: Dynamics, uncertainty: Uncertainty) -> None:
        window, spread = uncertainty.model.window, uncertainty.model.spread
        first, self._names = (slice(window.n_outputs),) * 2, dynamics.output_names
        # The first step is predicted as if the later inputs were those that minimise ‖g‖.
        later = np.linalg.qr(spread.norm[:, window.future_inputs][:, window.n_inputs :])[0]
        self._norm = (spread.norm - later @ (later.T @ spread.norm)) @ uncertainty.query
        # Exact if Σ grows with ‖g‖² alone, and close enough otherwise.
        probe = np.linalg.lstsq(spread.norm, np.ones(len(spread.norm)))[0]
        growing = (spread.covariance(probe) - spread.fixed)[first]
        growing /= np.sum((spread.norm @ probe) ** 2)
        fixed = (spread.fixed + spread.sensor)[first]
        self._basis, self._share = diagonalise(fixed, growing)
        self._fixed, self._growing = np.diag(fixed), np.diag(growing)
        self._radius = spread.radius(_CONFIDENCE, "step", quiet=True)
        self._inflation = self._radius / GaussianRadius(window)(_CONFIDENCE, "step")

        self._rest, moved = (
            dynamics.holding(dynamics.memory.at_rest(u, dynamics.output_center), u)
            for u in (dynamics.input_center, dynamics.input_center + dynamics.input_scale)
        )
        self._input_gain = dynamics.limited[first[0]] * (moved != self._rest)

    def weigh(self, errors: Array, w: Array) -> _Evidence:
        """The evidence in these errors, one row a sample."""
        g = w @ self._norm.T
        variances = 1 + (np.vecdot(g, g)[:, None] - 1) * self._share
        distances = np.sum((errors @ self._basis) ** 2 / variances, axis=1)
        patterns = np.stack([np.ones_like(errors.T), self._input_gain @ (w - self._rest).T])
        return _Evidence(
            misses=int(np.count_nonzero(distances > self._radius**2)),
            correlation=np.vecdot(patterns, errors.T),
            energy=np.vecdot(patterns, patterns),
            exposure=patterns @ w,
        )

    def shift(self, evidence: _Evidence) -> tuple[float, str]:
        """The strongest pattern in the errors, in standard deviations, and the output it is on."""
        g = evidence.exposure @ self._norm.T
        variance = self._fixed * evidence.energy + self._growing * np.vecdot(g, g) + 1e-300
        scores = (np.abs(evidence.correlation) / np.sqrt(variance)).max(axis=0) / self._inflation
        return float(scores.max()), self._names[int(scores.argmax())]
