"""MPC on a given state-space model."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_count, as_finite, as_std, per_channel
from ddmpc.controllers.base import PredictiveController
from ddmpc.controllers.model.dynamics import Dynamics, model_state
from ddmpc.controllers.options import rival_options
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.identification.kalman import steady_gain
from ddmpc.identification.state_space import StateSpace
from ddmpc.linalg import single_thread
from ddmpc.predictors.base import Scales


class ModelMPC(PredictiveController):
    """MPC with a known model and a Kalman filter: with the true model, the yardstick.

    The model is that of `LTIEnv`, where a measurement is taken after the input has acted:

        x_k+1 = A x_k + B u_k + process noise,    y_k+1 = C x_k+1 + D u_k + sensor noise

    Args:
        model: (A, B, C) or (A, B, C, D), in discrete time. Inputs are named "u0", "u1", ...
        horizon: Steps planned ahead.
        Q, R, options: As for `StochasticMPC`, but for `confidence`, `scope`, `margin_feedback`
            and `adapt`. The defaults give the published form, with a finite horizon.
        noise_std: Standard deviation of the sensor noise, a scalar or one per output.
        process_noise_std: Standard deviation of the noise added to each state at each step.
        initial_state: The state at the first measurement of a run, if known; with a history,
            at the first of its last 1000 rows. Otherwise the filter starts from a plant at rest,
            and holds that guess lightly.
    """

    def __init__(
        self,
        model: tuple[ArrayLike, ...],
        horizon: int,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        noise_std: ArrayLike = 0.0,
        process_noise_std: ArrayLike = 0.0,
        initial_state: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        A, B, C, D = _as_matrices(model)
        (n, m), p, horizon = B.shape, len(C), as_count(horizon, "horizon")
        sensor, process = as_std(noise_std, p), as_std(process_noise_std, n, "process_noise_std")
        start = None if initial_state is None else per_channel(initial_state, n, "initial_state")
        shocks = np.block([[np.diag(process), np.zeros((n, p))], [C * process, np.diag(sensor)]])
        with single_thread():
            # Each input is paired with the next output, so that x̂_k+1 has already seen y_k+1.
            paired = StateSpace(
                A,
                B,
                C @ A,
                C @ B + D,
                np.zeros(n + p),
                shocks @ shocks.T,
                _state_covariance(A, B, process),
            )
            try:
                steady_gain(paired)
            except np.linalg.LinAlgError:
                raise SettingError(
                    "The model has no stable Kalman filter. Every mode that does not decay must "
                    "show in the outputs: (A, C) must be detectable."
                ) from None
            fields = model_state(paired, horizon)
            if start is not None:
                fields["rest"][1:] = start[:, None] * fields["rest"][0]
            dynamics = Dynamics(
                **fields,
                first_error=float(start is None),
                input_names=tuple(f"u{channel}" for channel in range(m)),
                output_names=tuple(f"y{channel}" for channel in range(p)),
                scales=Scales(np.zeros(m), np.ones(m), np.zeros(p), np.ones(p)),
                noise_std=sensor,
            )
        super().__init__(dynamics, rival_options(Q, R, options))


def _state_covariance(A: Array, B: Array, process: Array) -> Array:
    """A broad covariance in the states' own units: how far the inputs and the noise drive each."""
    slowed = A / max(1.0, np.abs(np.linalg.eigvals(A)).max())
    pushes, variance = np.hstack([B, np.diag(process)]), np.zeros(len(A))
    for _ in range(len(A) + 50):
        variance += np.vecdot(pushes, pushes)
        pushes = slowed @ pushes
    return np.diag(np.where(variance > 0, variance, variance.max() or 1.0))


def _as_matrices(model: tuple[ArrayLike, ...]) -> tuple[Array, Array, Array, Array]:
    if not isinstance(model, tuple | list) or len(model) not in (3, 4):
        raise UnsupportedError(
            f"model must be the matrices (A, B, C) or (A, B, C, D), not {type(model).__name__}. "
            "For an LTIEnv pass (env.A, env.B, env.C, env.D)."
        )
    A, B, C, *rest = (as_finite(matrix, name) for matrix, name in zip(model, "ABCD", strict=False))
    A, B, C = np.atleast_2d(A), B.reshape(-1, 1) if B.ndim < 2 else B, np.atleast_2d(C)
    n, m, p = len(A), B.shape[1], len(C)
    D = rest[0] if rest and rest[0].any() else np.zeros((p, m))
    if D.ndim < 2 and 1 in (p, m) and D.size == p * m:
        D = D.reshape(p, m)
    shapes = [matrix.shape for matrix in (A, B, C, D)]
    if shapes != [(n, n), (n, m), (p, n), (p, m)] or not n * m * p:
        raise SettingError(
            "A, B, C and D must be shaped (states, states), (states, inputs), (outputs, states) "
            f"and (outputs, inputs), but have the shapes {shapes}."
        )
    return A, B, C, D
