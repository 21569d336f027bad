"""The Hankel matrix that the data-driven baselines start from."""

from typing import Any

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics, window_state
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.data.excitation import check_excitation
from ddmpc.identification.noise_level import estimate_noise_std
from ddmpc.linalg import row_space
from ddmpc.predictors.base import Data, Scales
from ddmpc.predictors.fit import Fit


class Hankel:
    """The windows of the pairs (u_k, y_k+1), standardised and reduced to window size.

    The rows are those of w, (1, U_p, Y_p, U_f), and then Y_f; the row of ones is there only if
    `affine`. With M columns Z, `factor` has full column rank and Z/√M = factor·V for some V with
    orthonormal rows. So γ = √M·V·g can stand for g: Zg = factor·γ, and ‖γ‖² = M‖g‖² at best.

    Attributes:
        pairs: The standardised pairs.
        matrix: Their signal matrix.
        query: Turns w into the standardised values that the rows up to U_f are to have.
        past_outputs, future_inputs, future_outputs: Where Y_p, U_f and Y_f lie.
    """

    def __init__(self, data: Data, past: int, horizon: int, affine: bool) -> None:
        self._data = data = Trajectory.concatenate(data)
        _require_enough(data, past, horizon)
        self.affine = bool(affine)
        signals = data.u, data.y
        self.input_center, self.output_center = (x.mean(axis=0) * self.affine for x in signals)
        self.input_scale, self.output_scale = (
            np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0) for x in signals
        )
        self.pairs = _pairs(
            data,
            (data.u - self.input_center) / self.input_scale,
            (data.y - self.output_center) / self.output_scale,
        )
        self.matrix = SignalMatrix(self.pairs, past, horizon)
        check_excitation(self.matrix, self.affine)
        self.window = window = self.matrix.window
        self.n_columns = len(self.matrix)

        rows, first = np.arange(window.size), 0 if affine else 1
        start = window.future_inputs.start
        parts = slice(first, start), window.past_outputs, window.future_inputs
        self._order = np.concatenate([*(rows[part] for part in parts), rows[window.query_size :]])
        self.past_outputs = slice(start - first, start - first + past * data.n_outputs)
        self.future_inputs = slice(self.past_outputs.stop, window.query_size - first)
        self.future_outputs = slice(self.future_inputs.stop, None)

        full = self.matrix.factor[self._order] / np.sqrt(self.n_columns)
        self.factor = full @ row_space(full).T
        center = self._along_w(0.0, self.input_center, self.output_center)
        scale = self._along_w(1.0, self.input_scale, self.output_scale)
        query = np.eye(len(scale))
        query[:, 0] -= center
        self.query = (query / scale[:, None])[first:]

    @property
    def known(self) -> Array:
        """The rows of `factor` that w gives values for."""
        return self.factor[: self.future_inputs.stop]

    def columns(self) -> Array:
        """Z itself, as wide as the log is long."""
        return self.matrix.columns().T[self._order]

    def description(self) -> dict[str, Any]:
        """The fields of `Dynamics` that describe the signals."""
        data = self._data
        return {
            "input_names": data.input_names,
            "output_names": data.output_names,
            "scales": Scales(data.u.mean(0), data.u.std(0), data.y.mean(0), data.y.std(0)),
            "data": data,
            "fit": Fit(data),
            "noise_std": estimate_noise_std(self.matrix) * self.output_scale,
        }

    def dynamics(self, gamma: Array, penalty: Array | None = None) -> Dynamics:
        """The dynamics y = Y_f·γ, where γ = gamma·w and w ends with any latent variables."""
        window = self.window
        scale = np.tile(self.output_scale, window.horizon)
        outputs = scale[:, None] * self.factor[self.future_outputs] @ gamma
        outputs[:, 0] += np.tile(self.output_center, window.horizon)
        return Dynamics(
            horizon=window.horizon,
            tracked=outputs,
            limited=outputs,
            n_latent=gamma.shape[1] - window.query_size,
            penalty=penalty,
            **window_state(window.past, window.n_inputs, window.n_outputs),
            **self.description(),
        )

    def _along_w(self, one: float, u: Array, y: Array) -> Array:
        past, horizon = self.window.past, self.window.horizon
        return np.concatenate([[one], np.tile(u, past), np.tile(y, past), np.tile(u, horizon)])


def _require_enough(data: Trajectory, past: int, horizon: int) -> None:
    """Ask for more windows than w has entries. Pairing costs each experiment one window."""
    windows = SignalMatrix(data, past, horizon)
    usable = sum(len(span) >= windows.window.length for span in data.spans)
    windows.require(windows.window.query_size + 1 + max(usable, 1))


def _pairs(data: Trajectory, u: Array, y: Array) -> Trajectory:
    """Each input beside the next output of the same experiment."""
    return Trajectory.concatenate(
        Trajectory(
            u[span.start : span.stop - 1],
            y[span.start + 1 : span.stop],
            input_names=data.input_names,
            output_names=data.output_names,
        )
        for span in data.spans
        if len(span) > 1
    )
