"""Whether the plant still behaves as the data said."""

from collections import deque

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics, Uncertainty
from ddmpc.controllers.observer import Observer
from ddmpc.errors import warn
from ddmpc.linalg import diagonalise
from ddmpc.uncertainty.radius import GaussianRadius

_CONFIDENCE = 0.95
_WINDOW, _BATCH = 50, 10
# One log's error repeats at every step, so even an unchanged plant may miss well over 5%.
_MISSES = 20
_SHIFT, _CHECKS = 4.5, 3  # standard deviations, on average over this many checks


class Monitor:
    """Compares measurements with their predictions every 10 steps, and warns of a mismatch.

    It warns when 20 of the last 50 measurements left their 95% one-step region. A slow plant can
    change a lot without that, so it also warns when the errors over the last horizon share an
    offset, or follow the inputs as after a change of gain, by 4.5 standard deviations on average
    over three checks. It can warn again once both figures have halved.

    Attributes:
        alarm: Whether the plant is taken not to match the data at present.
        miss_rate: The share of those measurements that fell outside; about 0.05 when all is well.
        samples: Measurements checked since the last reset.
        misses: How many of them fell outside.
    """

    def __init__(self, length: int) -> None:
        self.alarm, self.miss_rate = False, 0.0
        self.samples = self.misses = 0
        self._rows: deque[tuple[Array, Array]] = deque(maxlen=length + 1)
        self._waiting: list[tuple[Array, Array]] = []
        self._misses: deque[int] = deque(maxlen=_WINDOW // _BATCH)
        self._shifts: deque[Array] = deque(maxlen=_CHECKS)

    def __repr__(self) -> str:
        return f"Monitor(alarm={self.alarm}, miss_rate={self.miss_rate:.2f})"

    def _record(self, judge: "Judge", observer: Observer, y: Array | None) -> None:
        """Take in a measurement, or None for a dropped one, before `observer` has seen it."""
        if y is None:
            self._rows.clear()
            return
        self._rows.append((observer.applied, y))
        self._waiting.append((y - observer.expected(), observer.w))
        if len(self._waiting) < _BATCH:
            return
        self._misses.append(judge.misses(*map(np.array, zip(*self._waiting, strict=True))))
        self._waiting = []
        self.samples, self.misses = self.samples + _BATCH, self.misses + self._misses[-1]
        if len(self._rows) == self._rows.maxlen:
            inputs, outputs = map(np.array, zip(*self._rows, strict=True))
            known = 0.0 if observer.offsets is None else observer.offsets.limited.ravel()
            self._shifts.append(judge.shifts(inputs[1:], outputs[:-1], known))
        self._decide(judge.names)

    def _decide(self, names: tuple[str, ...]) -> None:
        misses, count = sum(self._misses), len(self._misses) * _BATCH
        self.miss_rate = misses / count
        shifts = np.abs(sum(self._shifts, np.zeros(2 * len(names)))) / _CHECKS
        worst = int(shifts.argmax())
        level = max(misses / _MISSES, float(shifts[worst]) / _SHIFT)
        was_calm, self.alarm = not self.alarm, level >= (0.5 if self.alarm else 1)
        if was_calm and self.alarm:
            evidence = (
                f"{misses} of the last {count} measurements left their {_CONFIDENCE:.0%} region"
                if misses >= _MISSES
                else f"output {names[worst % len(names)]!r} is {shifts[worst]:.1f} standard "
                "deviations from its prediction"
            )
            warn(
                f"The plant no longer matches the data: {evidence}, so limits may not hold. "
                "Record new data, or let the controller learn with adapt=Adaptation()."
            )


class Judge:
    """Measures errors against the distribution that one model gives them."""

    def __init__(self, dynamics: Dynamics, uncertainty: Uncertainty) -> None:
        self._model = model = uncertainty.model
        window, error_model = model.window, model.error_model
        first, self.names = (slice(window.n_outputs),) * 2, dynamics.output_names
        # The first step is predicted as if the later inputs were those that minimise ‖g‖.
        later = np.linalg.qr(error_model.norm[:, window.future_inputs][:, window.n_inputs :])[0]
        self._norm = (error_model.norm - later @ (later.T @ error_model.norm)) @ uncertainty.query
        # Exact if Σ grows with ‖g‖² alone, and close enough otherwise.
        probe = np.linalg.pinv(error_model.norm) @ np.ones(len(error_model.norm))
        per_leverage = (error_model.covariance(probe) - error_model.fixed)[first]
        per_leverage /= np.sum((error_model.norm @ probe) ** 2)
        self._basis, self._share = diagonalise(
            (error_model.fixed + error_model.sensor)[first], per_leverage
        )
        self._radius = error_model.radius(_CONFIDENCE, "step", quiet=True)
        self._inflation = self._radius / GaussianRadius(window)(_CONFIDENCE, "step")
        self._center, self._rest = model.center, dynamics.input_center
        self._each_output = np.tile(np.eye(window.n_outputs), window.horizon)

    def misses(self, errors: Array, w: Array) -> int:
        """How many of these one-step errors, one a row, lie outside their region."""
        g = w @ self._norm.T
        variances = 1 + (np.vecdot(g, g)[:, None] - 1) * self._share
        distances = np.vecdot((errors @ self._basis) ** 2, 1 / variances)
        return int(np.count_nonzero(distances > self._radius**2))

    def shifts(self, u: Array, y: Array, known: Array | float) -> Array:
        """Each output's offset over one window, then its error of gain, in standard deviations."""
        window, error_model = self._model.window, self._model.error_model
        query = np.concatenate([[1.0], u.ravel(), y[: window.past].ravel()])
        error = y[window.past :].ravel() - self._center @ query - known
        effect = self._center[:, window.inputs] @ (u - self._rest).ravel()
        patterns = np.concatenate([self._each_output, self._each_output * effect])
        variance = np.vecdot(
            patterns @ (error_model.covariance(query) + error_model.sensor), patterns
        )
        return patterns @ error / (self._inflation * np.sqrt(np.abs(variance)) + 1e-300)
