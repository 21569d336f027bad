"""Whether the plant still behaves as the data said."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.estimation.observer import Observer
from ddmpc.errors import warn
from ddmpc.linalg import diagonalise
from ddmpc.uncertainty.radius import GaussianRadius

_CONFIDENCE = 0.95
_WINDOW, _BATCH = 50, 10
# One log's error repeats at every step, so even an unchanged plant may miss well over 5%.
_MISSES = 20
_SHIFT, _CHECKS = 4.5, 3  # standard deviations, on average over this many checks
_OVERLOAD = (
    f"The plant no longer matches the data: for {_WINDOW} steps the inputs have been at their "
    "bounds, and the outputs are not where the log says they would be. Look for a frozen sensor, a "
    "stuck or miswired actuator, or a load too large for the inputs."
)

# The estimate before a measurement, the innovation, and the channels that were set aside.
Sample: TypeAlias = tuple[Array, Array, list[int]]


class Evidence(NamedTuple):
    """What the monitor has found in one run.

    Attributes:
        recent: For each of the last batches, its misses, and those of them that count.
        shifts: The last results of the test for an offset.
        rows: The last window of (u, y, whether y was set aside), if that test is made.
        overloaded: For how many samples the inputs have been unable to make up for the load.
    """

    alarm: bool = False
    samples: int = 0
    misses: int = 0
    recent: tuple[tuple[int, int], ...] = ()
    shifts: tuple[Array, ...] = ()
    rows: Array | None = None
    overloaded: int = 0


class Monitor:
    """Compares measurements with their predictions every 10 steps, and warns of a mismatch.

    It warns when 20 of the last 50 measurements left their 95% one-step region. Errors that stay
    the same from one step to the next do not count, since the disturbance observer absorbs them.
    But it warns if for 50 steps the inputs are at their bounds under a load that the log does not
    explain, as with a frozen sensor or a stuck valve.

    Without that observer, steady errors count. It then also warns when the errors over the last
    horizon share an offset, or follow the inputs as after a change of gain, by 4.5 standard
    deviations on average over three checks. It can warn again once the figures have halved.
    """

    def __init__(self, evidence: Callable[[], Evidence]) -> None:
        self._evidence = evidence

    @property
    def alarm(self) -> bool:
        """Whether the plant is taken not to match the data at present."""
        return self._evidence().alarm

    @property
    def miss_rate(self) -> float:
        """The share of the last 50 measurements that fell outside; about 0.05 when all is well."""
        recent = self._evidence().recent
        return sum(misses for misses, _ in recent) / (_BATCH * len(recent) or 1)

    @property
    def samples(self) -> int:
        """Measurements checked since the last reset."""
        return self._evidence().samples

    @property
    def misses(self) -> int:
        """How many of them fell outside."""
        return self._evidence().misses

    def __repr__(self) -> str:
        return f"Monitor(alarm={self.alarm}, miss_rate={self.miss_rate:.2f})"


class InnovationTest:
    """Measures errors against the distribution that one model gives them."""

    batch = _BATCH

    def __init__(self, dynamics: Dynamics, observer: Observer) -> None:
        assert dynamics.model is not None
        self._dynamics, self._model = dynamics, dynamics.model
        self._expected, self._load = observer.expected, observer.load
        self._absorbed = observer.rates is not None
        window, errors = self._model.window, self._model.error_model
        first, z = (slice(window.n_outputs),) * 2, np.eye(len(observer.transition))
        # The first step is predicted as if the later inputs were those that minimise ‖g‖.
        later = np.linalg.qr(errors.norm[:, window.future_inputs][:, window.n_inputs :])[0]
        held = dynamics.query @ dynamics.holding(z[: dynamics.n_state], z[-window.n_inputs :])
        self._norm = (errors.norm - later @ (later.T @ errors.norm)) @ held
        # Exact if Σ grows with ‖g‖² alone, and close enough otherwise.
        probe = np.linalg.pinv(errors.norm) @ np.ones(len(errors.norm))
        per_leverage = (errors.covariance(probe) - errors.fixed)[first]
        per_leverage /= np.sum((errors.norm @ probe) ** 2) or 1.0
        self._floor = 1e-3 * dynamics.output_scale  # a smaller error harms no loop
        fixed = (errors.fixed + errors.sensor)[first] + np.diag(self._floor**2)
        self._basis, self._share = diagonalise(fixed, per_leverage)
        self._radius = errors.radius(_CONFIDENCE, "step", quiet=True)
        self._inflation = self._radius / GaussianRadius(window)(_CONFIDENCE, "step")

    def weigh(self, evidence: Evidence, samples: tuple[Sample, ...], saturated: bool) -> Evidence:
        """The evidence after a batch of samples. It warns as the alarm goes on.

        Args:
            saturated: Whether bounds leave too few inputs free to steer the outputs.
        """
        estimates, errors = np.array([s[0] for s in samples]), np.array([s[1] for s in samples])
        g = estimates @ self._norm.T
        weights = 1 / (self._radius**2 * (1 + (np.vecdot(g, g)[:, None] - 1) * self._share))
        whitened = errors @ self._basis
        misses = counted = int(np.count_nonzero(np.vecdot(whitened**2, weights) > 1))
        rows, shifts = None, evidence.shifts
        if not self._absorbed:
            rows, shifts = self._with_shifts(evidence, estimates, errors, samples)
        elif misses:
            changes = np.vecdot((whitened[1:] - whitened[:-1]) ** 2, weights[1:])
            counted = min(misses, int(np.count_nonzero(changes > 2)))
        recent = (*evidence.recent, (misses, counted))[-_WINDOW // _BATCH :]
        counted = sum([count for _, count in recent])
        shift = np.abs(sum(shifts)) / _CHECKS if shifts else None
        level = max(counted / _MISSES, 0 if shift is None else float(shift.max()) / _SHIFT)
        overloaded = 0
        if saturated and np.linalg.norm(self._load @ estimates[-1]) > 1:
            overloaded = evidence.overloaded + _BATCH
        alarm = level >= (0.5 if evidence.alarm else 1) or overloaded >= _WINDOW
        if alarm and not evidence.alarm:
            warn(self._mismatch(counted, len(recent) * _BATCH, shift) if level >= 1 else _OVERLOAD)
        total = evidence.samples + _BATCH, evidence.misses + misses
        return Evidence(alarm, *total, recent, shifts, rows, overloaded)

    def _with_shifts(
        self, evidence: Evidence, estimates: Array, errors: Array, samples: tuple[Sample, ...]
    ) -> tuple[Array, tuple[Array, ...]]:
        """The last rows, and each output's offset and error of gain there, in deviations."""
        model, window, error_model = self._model, self._model.window, self._model.error_model
        m, p = window.n_inputs, window.n_outputs
        unseen = [[channel in sample[2] for channel in range(p)] for sample in samples]
        rows = np.hstack([estimates[:, -m:], estimates @ self._expected.T + errors, unseen])
        if evidence.rows is not None:
            rows = np.vstack([evidence.rows, rows])
        rows = rows[-window.length - 1 :]
        if len(rows) <= window.length:
            return rows, evidence.shifts
        u, y = rows[1:, :m], rows[:-1, m : m + p]
        query = np.concatenate([[1.0], u.ravel(), y[: window.past].ravel()])
        error = y[window.past :].ravel() - model.center @ query
        effect = model.center[:, window.inputs] @ (u - self._dynamics.scales.input_mean).ravel()
        each_output = np.tile(np.eye(p), window.horizon)
        patterns = np.concatenate([each_output, each_output * effect])
        covariance = error_model.covariance(query) + error_model.sensor
        variance = np.abs(np.vecdot(patterns @ covariance, patterns))
        variance += (np.abs(patterns) @ np.tile(self._floor, window.horizon)) ** 2
        shifts = patterns @ error / (self._inflation * np.sqrt(variance) + 1e-300)
        shifts *= np.tile(~rows[:, m + p :].any(axis=0), 2)
        return rows, (*evidence.shifts, shifts)[-_CHECKS:]

    def _mismatch(self, misses: int, count: int, shift: Array | None) -> str:
        finding = f"{misses} of the last {count} measurements left their {_CONFIDENCE:.0%} region"
        if misses < _MISSES and shift is not None:
            names = self._dynamics.output_names
            finding = (
                f"output {names[shift.argmax() % len(names)]!r} is {shift.max():.1f} standard "
                "deviations from its prediction"
            )
        return (
            f"The plant no longer matches the data: {finding}, so limits may not hold. "
            "Record new data, or let the controller learn with adapt=Adaptation()."
        )
