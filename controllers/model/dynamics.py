"""The plant as a controller sees it. Controllers differ in this and in nothing else."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.controllers.model.curved import Curved
from ddmpc.data import Trajectory, Window
from ddmpc.identification.state_space import StateSpace
from ddmpc.predictors.base import Scales
from ddmpc.predictors.fit import Fit
from ddmpc.predictors.model import LinearModel


@dataclass(frozen=True, kw_only=True, eq=False)
class Dynamics:
    """The outputs y_k+1 ... y_k+H as linear maps of w = (state, u_k ... u_k+H−1, latent).

    The state sums up the past, and its first entry is the constant 1. The inputs include measured
    disturbances. Latent variables are further decisions, such as DeePC's slack; they should be of
    order one, and zero should give a sensible prediction.

    Attributes:
        transition: The map from (state, u_k, y_k+1) to the next state.
        rest: The map from (1, u, y) to the state of a plant that has stood there.
        past: How many samples it takes until the state holds nothing made up.
        tracked: The outputs that the cost weighs.
        limited: The outputs that the limits apply to.
        scales: The operating point, and how far each channel usually moves.
        noise_std: The size of the measurement noise.
        penalty: Adds ‖penalty·w‖² to the cost.
        sparse_penalty: Adds ‖sparse_penalty·w‖₁.
        n_separable: How many of the last latent variables enter nothing but a row each of that.
        model: The predictor's model, which brings the expected cost, margins and the monitor.
        fitted: That model as the predictor holds it, by which an update is noticed.
        data, fit: The log, if there is one, and the model of the plant that is fitted to it.
        is_fit: Whether the predictions are that model's own.
        state_space: The model that pairs u_k with y_k+1, and whose state is the end of this one;
            None for a window.
        curved: The nonlinear model, if `state_space` is only its mean.
        first_error: The error of that state at the start, as a share of its usual size.
    """

    horizon: int
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    transition: Array
    rest: Array
    past: int = 0
    tracked: Array
    limited: Array
    scales: Scales
    noise_std: Array
    n_latent: int = 0
    penalty: Array | None = None
    sparse_penalty: Array | None = None
    n_separable: int = 0
    model: LinearModel | None = None
    fitted: LinearModel | None = None
    data: Trajectory | None = None
    fit: Fit | None = None
    is_fit: bool = False
    state_space: StateSpace | None = None
    curved: Curved | None = None
    first_error: float = 0.03  # a run is trusted to start nearly at rest

    @property
    def is_filtered(self) -> bool:
        """Whether this is a linear predictor with its errors, on the state of the log's fit."""
        return not (self.model is None or self.state_space is None or self.curved)

    @property
    def n_inputs(self) -> int:
        return len(self.input_names)

    @property
    def n_outputs(self) -> int:
        return len(self.output_names)

    @property
    def n_state(self) -> int:
        return len(self.rest)

    @property
    def long_run(self) -> bool:
        """Whether the model holds beyond its horizon, so that a plan can have a tail."""
        return self.curved is None or self.curved.model.long_run

    @cached_property
    def input_scale(self) -> Array:
        """The size of a usual move of each input; 1 for one that never moved."""
        return np.where(self.scales.input_std > 0, self.scales.input_std, 1.0)

    @cached_property
    def output_scale(self) -> Array:
        """Likewise for the outputs."""
        return np.where(self.scales.output_std > 0, self.scales.output_std, 1.0)

    @cached_property
    def query(self) -> Array:
        """The map from w to the query of `model`; zero if that only holds a region."""
        assert self.model is not None
        if self.curved is not None:
            return np.zeros((self.model.window.query_size, self.tracked.shape[1]))
        if self.state_space is not None:
            return np.eye(self.tracked.shape[1])
        return query_matrix(self.model.window)

    @cached_property
    def error_std(self) -> Array:
        """The standard deviation of measured less predicted outputs, shaped (horizon, outputs)."""
        if self.model is None:
            return np.tile(self.noise_std, (self.horizon, 1))
        errors = self.model.error_model
        return np.sqrt(np.abs(np.diag(errors.fixed + errors.sensor))).reshape(self.horizon, -1)

    @cached_property
    def step_std(self) -> Array:
        """How far each output usually moves in one sample; infinite if there is no log."""
        if self.data is None:
            return np.full(self.n_outputs, np.inf)
        steps = np.delete(np.diff(self.data.y, axis=0), np.array(self.data.breaks, int) - 1, axis=0)
        return np.sqrt(np.mean(steps**2, axis=0))

    def logged_windows(self) -> tuple[NDArray[np.intp], Array, Array]:
        """Up to a few thousand states of the log, evenly spread, if the state is a window.

        Returns:
            The newest row of each; the states less their constant 1; and what they are divided by.
        """
        data, past = self.data, self.past
        assert data is not None
        ends = np.concatenate([np.arange(span.start + past, span.stop) for span in data.spans])
        ends = ends[:: 1 + len(ends) // (10 * self.n_state + 1000)]
        rows = ends[:, None] + np.arange(-past, 0)
        parts = data.u[rows].reshape(len(rows), -1), data.y[rows + 1].reshape(len(rows), -1)
        scale = np.r_[np.tile(self.input_scale, past), np.tile(self.output_scale, past)]
        return ends, np.hstack(parts) / scale, scale

    def holding(self, state: Array, u: Array) -> Array:
        """w for an input that is held over the horizon. Both are maps of the same vector."""
        return np.vstack([state, *[u] * self.horizon, np.zeros((self.n_latent, u.shape[1]))])


def window_state(past: int, n_inputs: int, n_outputs: int) -> dict[str, Any]:
    """The fields of `Dynamics` for the state (1, u_k−past ... u_k−1, y_k−past+1 ... y_k)."""
    m, p = n_inputs, n_outputs
    size = 1 + past * (m + p)
    one, u_past, y_past, u, y = np.split(np.eye(size + m + p), [1, 1 + past * m, size, size + m])
    shift = np.vstack([one, u_past[m:], u, y_past[p:], y])
    one, u, y = np.split(np.eye(1 + m + p), [1, 1 + m])
    rest = np.vstack([one, *[u] * past, *[y] * past])
    return {"transition": shift, "rest": rest, "past": past}


def model_state(model: StateSpace, horizon: int) -> dict[str, Any]:
    """The fields of `Dynamics` for the state (1, x) of a model that pairs u_k with y_k+1."""
    (n, m), p, system = model.B.shape, len(model.C), model.system
    one, x, inputs = np.split(np.eye(1 + n + horizon * m), [1, 1 + n])
    outputs = []
    for u in np.split(inputs, horizon):
        x, y = np.split(system @ np.vstack([one, x, u]), [n])
        outputs.append(y)
    return {
        "horizon": horizon,
        "tracked": np.vstack(outputs),
        "limited": np.vstack(outputs),
        "transition": np.vstack([np.eye(1, 1 + n + m + p), np.pad(system[:n], ((0, 0), (0, p)))]),
        "rest": np.vstack([np.eye(1, 1 + m + p), model.resting_state()]),
        "state_space": model,
    }


def query_matrix(window: Window) -> Array:
    """The map from w, with the state of `window_state`, to a predictor's query z.

    The predictor's past window ends at row k, so it uses the newest measurement, and its last input
    is the first decision. Its last future input, which hardly matters, repeats the one before.
    """
    inputs, outputs, past = window.n_inputs, window.n_outputs, window.past
    w = np.arange(window.query_size)
    one, u_past, y_past, u = np.split(w, np.cumsum([1, past * inputs, past * outputs]))
    return np.eye(len(w))[np.concatenate([one, u_past[inputs:], u, u[-inputs:], y_past])]
