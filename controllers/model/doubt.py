"""How the fit's doubt turns recent and planned moves of the inputs into prediction errors.

A wrong gain or time constant shows only while the plant moves. Once it stands, the estimator takes
the error for a load. So the error is a linear function of what vanishes in a steady state: how far
each input is from its lags.
"""

import numpy as np
from scipy.linalg import toeplitz

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.identification.plant import OVERCONFIDENCE
from ddmpc.identification.record import accumulate
from ddmpc.linalg import triangular

MEMORIES = np.array([0.0, 0.8, 0.95])  # the poles of the inputs' lags; the first is a delay
ABSORBED = 0.96  # the pole at which the estimator takes up an error that is large enough to matter
_RIDGE = 0.03  # on standardised features, so that no plan can cancel one against another
_MOST_DOUBT = 0.2  # of the effect of a move: the standard deviation that a margin allows for
_NEGLIGIBLE = 3e-3  # of the largest singular value


def error_terms(dynamics: Dynamics) -> tuple[Array, Array]:
    """(M, F) such that a wrong model adds ε_k = Σ_r θ_r·M[r]·F·(state, u_k) to the innovations.

    θ is the standard normal error of the fitted parameters. F gives the change in one sample of
    three first-order lags of each input, so ε is zero in a steady state. M, shaped (len(θ),
    outputs, 3·inputs), is fitted by least squares to the errors after a step of each input, and
    scaled to their energy. ε is in the log's standard deviations of the outputs. The steps are
    high-pass filtered, since an integrator is never left to run.
    """
    assert dynamics.fit is not None
    plant, m, size = dynamics.fit.plant, dynamics.n_inputs, dynamics.n_state
    states, signals, errors = plant.step_test
    steps = np.arange(len(signals) - 1)
    fading = toeplitz(np.diff(ABSORBED**steps, prepend=0), 0 * steps)  # a high-pass filter
    errors = np.tensordot(fading @ fading, errors[:, 1:], (1, 1))  # a loop pairs u_k with y_k+1
    targets = errors.transpose(0, 3, 1, 2).reshape(len(steps) * m, -1)

    u = signals[:-1, :m]
    followed = [u, *[u + plant.feedback @ states[1:]] * (len(MEMORIES) - 1)]
    lags = np.dstack(
        [
            accumulate(
                (1 - pole) * np.tensordot(fading, v, 1).mT * plant.unit[:m], pole * np.eye(m)
            )
            for pole, v in zip(MEMORIES, followed, strict=True)
        ]
    )
    values = np.diff(lags, axis=0, prepend=0).reshape(len(targets), -1)
    scale = np.linalg.norm(values, axis=0)
    values /= scale
    slopes = np.linalg.solve(values.T @ values + _RIDGE * np.eye(len(scale)), values.T @ targets)
    shape = len(plant.doubt), dynamics.n_outputs, -1
    whole, found = (
        np.sum(x.T.reshape(shape) ** 2, axis=(0, 2)) for x in (targets, values @ slopes)
    )
    enlarged = slopes.T.reshape(shape) * np.sqrt(whole / (found + 1e-300))[:, None]
    changes = (dynamics.transition[:, : size + m] - np.eye(size, size + m))[1 : 1 + len(scale)]
    return enlarged, changes / scale[:, None]


def doubt_about(dynamics: Dynamics) -> tuple[Array, Array]:
    """(C, R) such that ‖Rw‖²·C is the covariance of the predictions due to parameter error.

    w is the state and the planned inputs. C, shaped (horizon·outputs,)², is in the log's variances
    of the outputs. Its shape is that of the error after a step of one standard deviation, at any
    time from a horizon ago to the horizon's end. R sets the size for any other plan, so that the
    variance is right on average over the predicted outputs.
    """
    assert dynamics.fit is not None
    plant, horizon, size = dynamics.fit.plant, dynamics.horizon, dynamics.n_state
    m, p = dynamics.n_inputs, dynamics.n_outputs
    slopes, features = error_terms(dynamics)
    state, inputs = np.split(np.eye(size + horizon * m), [size])
    update, along = dynamics.transition[:, : size + m], []
    for u in np.split(inputs, horizon):
        along.append(features @ (both := np.vstack([state, u])))
        state = update @ both
    # What the estimator will take up along the horizon is still an error of today's prediction.
    unabsorbed = np.eye(horizon) + (1 - ABSORBED) * np.tri(horizon, k=-1)
    # Feedback keeps the error of an unstable plant from growing.
    growth = np.abs(np.linalg.eigvals(plant.model.A)).max(initial=1.0)
    held = np.kron(toeplitz(growth ** -np.arange(horizon, dtype=float)), np.ones((p, p)))
    to_errors = plant.to_errors(horizon) * held @ np.kron(unabsorbed, np.eye(p))
    errors = [to_errors @ (own @ np.array(along)).reshape(horizon * p, -1) for own in slopes]

    step = np.diag(plant.unit[:m])
    usual = [
        np.vstack([np.zeros((size + k * m, m)), *[step] * (horizon - k)]) for k in range(horizon)
    ]
    for _ in range(horizon if growth < 1.01 else 0):
        state = update @ usual[0][: size + m]
        usual.insert(0, np.vstack([state, usual[0][size:]]))
    typical = np.hstack(usual) / np.sqrt(len(usual))
    covariance = sum((part := own @ typical) @ part.T for own in errors)
    covariance = covariance + np.diag(1e-12 * np.diag(covariance) + 1e-32)
    weights = 1 / np.sqrt(np.diag(covariance) * len(covariance))[:, None]
    scale = np.r_[1, np.tile(plant.unit[:m], len(MEMORIES)), np.ones(len(plant.model.A))]
    scale = np.r_[scale, np.tile(plant.unit[:m], horizon)]
    root = triangular(np.vstack([weights * own * scale for own in errors]))
    # The constant only carries the operating point, so it has no say in what is negligible.
    left, values, _ = np.linalg.svd(root[:, 1:], full_matrices=False)
    norm = left[:, values >= _NEGLIGIBLE * values[0]].T @ root / scale

    # If a move widened the margin by more than it moves the output, a plan could not leave a limit.
    steps = np.vstack([np.zeros((size, m)), *[step] * horizon])
    effects = np.linalg.norm(dynamics.limited[:, : len(steps)] @ steps, axis=1).reshape(-1, p)
    errors_of_steps = np.linalg.norm(norm @ steps) * np.sqrt(np.diag(covariance)).reshape(-1, p)
    most = (
        _MOST_DOUBT
        * effects.sum(axis=0)
        / plant.output_unit
        / (errors_of_steps.sum(axis=0) + 1e-300)
    )
    factors = np.tile(np.minimum(most, np.sqrt(OVERCONFIDENCE)), horizon)
    return covariance * np.outer(factors, factors), norm
