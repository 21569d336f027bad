"""Predictor-based subspace identification: first state-space models from a high-order ARX."""

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.identification.arx import ARX
from ddmpc.identification.prediction_error import PredictionErrorFit
from ddmpc.identification.record import Record
from ddmpc.identification.state_space import StateSpace

_MAX_ORDER = 16
_SLOW_POLE = 0.9
_MAX_VALUES = 2_000_000  # in a Jacobian
_VALUES_PER_PARAMETER = 3


class PBSID:
    """The state is what the past adds to the coming steps; its leading directions are kept.

    This is predictor-based subspace identification, so it holds under feedback too.

    Attributes:
        max_order: The highest order that the log supports and that is cheap to refine.
        likely_order: How many directions stand out from the regression's own error.
    """

    def __init__(self, record: Record, regression: ARX, feedthrough: bool) -> None:
        self._record, self._feedthrough = record, feedthrough
        frame, count = record.frame, record.frame.matrix.effective_columns
        (memory,) = regression.memory(regression.parameters[None])
        memory = np.linalg.solve(regression.noise_root, memory).reshape(-1, memory.shape[-1])
        size, width, outputs = memory.shape[1], frame.width, frame.window.n_outputs
        rows = frame.rows / np.sqrt(count)
        before, after = rows[:, -size - width : -width], rows[:, -size:]
        _, values, directions = np.linalg.svd(before @ memory.T, full_matrices=False)

        orders = np.arange(1, min(_MAX_ORDER, np.sum(values > 1e-8 * values[0])) + 1)
        entries = (orders + outputs) * (orders + 1 + width)
        cheap = len(record.samples) * outputs * entries <= _MAX_VALUES
        supported = _VALUES_PER_PARAMETER * orders * (width + outputs) <= count * outputs
        self.max_order = int(np.sum(cheap & supported))
        standing_out = int(np.sum(values**2 * count > 2 * regression.freedom))
        self.likely_order = min(max(standing_out, 1), self.max_order)

        # With noise, a state too few biases a model and one too many does little harm.
        ample = standing_out if regression.exact else 1 + 3 * standing_out // 2
        self._ample = max(min(ample, int(np.sum(values > 1e-12 * values[0]))), 1)
        kept = max(self.max_order, self._ample)
        to_state = memory.T @ directions[:kept].T / np.maximum(values[:kept], 1e-300)
        self._states, self._next = before @ to_state, after @ to_state
        self._sample = np.hstack([rows[:, :1], rows[:, -width:]])

    def with_slow_state(self, system: Array, coloured: bool) -> PredictionErrorFit:
        """`system` with one more state, a slow lag of the inputs that reaches no output yet.

        The regression's prior hides a long, faint tail, which can hold much of the steady gain.
        """
        inputs = self._record.frame.window.n_inputs
        order = len(system) - self._record.frame.window.n_outputs + 1
        system = np.pad(system, ((1, 0), (1, 0)))
        system[0, 0] = _SLOW_POLE
        # The signs come from the log, so that the sign of an input's unit changes nothing.
        signs = np.sign(self._record.samples[0, 1 : 1 + inputs])
        system[0, order + 1 : order + 1 + inputs] = signs * np.sqrt((1 - _SLOW_POLE**2) / inputs)
        return PredictionErrorFit(self._record, system, self._free(order, coloured))

    def model(self, order: int, coloured: bool) -> PredictionErrorFit:
        """Least squares on the estimated states; with a noise model if `coloured`."""
        outputs = self._record.frame.window.n_outputs
        signals = np.hstack([self._states[:, :order], self._sample])
        free = self._free(order, coloured)
        system = np.zeros(free.shape)
        update, output = system[:order], system[order:]
        update[:] = np.linalg.lstsq(signals, self._next[:, :order], rcond=1e-10)[0].T
        output[:, free[-1]] = np.linalg.lstsq(signals[:, free[-1]], signals[:, -outputs:])[0].T
        if not coloured:
            update += update[:, -outputs:] @ output
            update[:, -outputs:] = 0
        if not self._record.can_run(update[:, :order]):
            poles, modes = np.linalg.eig(update[:, :order])
            mirrored = poles / np.maximum(np.abs(poles), 1) ** 2
            update[:, :order] = (modes * mirrored @ np.linalg.pinv(modes)).real
        update += update[:, -outputs:] @ output  # from a map of y to one of e
        if not self._record.can_run((update - update[:, -outputs:] @ output)[:, :order]):
            update[:] = 0  # the modes were too ill-conditioned to mirror; start from no dynamics
        return PredictionErrorFit(self._record, system, free)

    def unrefined(self) -> StateSpace:
        """Least squares on all the states that stand out, which is cheap at any order."""
        n, p = self._ample, self._record.frame.window.n_outputs
        signals = np.hstack([self._states[:, :n], self._sample[:, :-p]])
        targets = np.hstack([self._next[:, :n], self._sample[:, -p:]])
        system, used = np.zeros((n + p, signals.shape[1])), self._free(n, False)[-1, :-p]
        system[:n] = np.linalg.lstsq(signals, targets[:, :n], rcond=1e-10)[0].T
        system[n:, used] = np.linalg.lstsq(signals[:, used], targets[:, n:], rcond=1e-10)[0].T
        errors = targets - signals @ system.T
        if not self._feedthrough:
            # Under feedback u_k follows the innovation of y_k, so take that out before the input.
            joint = np.hstack([signals, errors[:, n:]])
            system[:n] = np.linalg.lstsq(joint, targets[:, :n], rcond=1e-10)[0][:-p].T
            errors = targets - signals @ system.T
        state, offset, drive = np.hsplit(system, [n, n + 1])
        parts = state[:n], drive[:n], state[n:], drive[n:], offset[:, 0]
        return StateSpace(*parts, errors.T @ errors, np.eye(n))

    def _free(self, order: int, coloured: bool) -> NDArray[np.bool_]:
        """Which entries of Θ are parameters."""
        outputs, width = self._record.frame.window.n_outputs, self._record.frame.width
        free = np.ones((order + outputs, order + 1 + width), dtype=bool)
        free[order:, -outputs if self._feedthrough else -width :] = False
        free[:order, -outputs:] = coloured
        return free
