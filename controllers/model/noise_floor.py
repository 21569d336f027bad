"""Keep a controller from leaning on the last digits of exact sensors.

Without sensor noise, some combinations of a window's samples hardly vary in the log. A regression
gives them huge gains, to fit a trace of nonlinearity or of process noise. In a loop they do vary:
the first window is made up, the estimator corrects it, and the plant goes where the log never
was. Noise in the log would have held those gains down.
"""

from dataclasses import replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.uncertainty.radius import CalibratedRadius

LEAST_NOISE = 0.05  # of an output's usual step: no real loop is cleaner, whatever its log was
# The one-step error over the sensor's noise. Noise alone gives at most about 2 with a window of
# some length, and an exactly linear log gives 1, since both are then rounding.
_UNEXPLAINED = 5.0


def lacking_variance(dynamics: Dynamics) -> Array:
    """What the noise of each sensor falls short of `LEAST_NOISE` by."""
    return np.maximum((LEAST_NOISE * dynamics.step_std) ** 2 - dynamics.noise_std**2, 0)


def with_noise_floor(dynamics: Dynamics) -> Dynamics:
    """`dynamics` as if fitted with `LEAST_NOISE` on the past outputs, if its errors are not noise.

    With S the covariance of the log's windows and Λ that of the noise which they lack, each window
    z is replaced by its Wiener estimate z − Λ(S + Λ)⁻¹(z − mean). That is a ridge regression. What
    it loses on the log itself is added to the error covariance.
    """
    model, past, m = dynamics.model, dynamics.past, dynamics.n_inputs
    assert model is not None
    if not isinstance(model.error_model.radius, CalibratedRadius):
        return dynamics  # the noise was declared, so the errors are taken to be nothing else
    lacking = lacking_variance(dynamics)
    if not lacking[dynamics.error_std[0] > _UNEXPLAINED * dynamics.noise_std].any():
        return dynamics
    # A query lacks the state's oldest input. Its newest is a decision, and is left alone.
    windows, scale = (part[..., m:] for part in dynamics.logged_windows()[1:])
    query = np.arange(model.window.query_size)
    entries = np.r_[query[model.window.inputs][: (past - 1) * m], query[model.window.past_outputs]]
    noise = np.r_[np.zeros((past - 1) * m), np.tile(lacking, past)] / scale**2
    mean = windows.mean(axis=0)
    covariance = (windows - mean).T @ (windows - mean) / len(windows)
    removed = noise[:, None] * np.linalg.pinv(covariance + np.diag(noise), hermitian=True)
    dropped = model.center[:, entries] * scale @ removed
    lost = dropped @ covariance @ dropped.T

    smoothing = np.eye(len(query))
    smoothing[np.ix_(entries, entries)] -= scale[:, None] * removed / scale
    smoothing[entries, 0] = scale * (removed @ mean)
    errors = model.error_model
    errors = replace(errors, fixed=errors.fixed + (lost + lost.T) / 2, norm=errors.norm @ smoothing)
    model = replace(
        model, gain=model.gain @ smoothing, bias=model.bias @ smoothing, error_model=errors
    )
    tracked, limited = model.gain @ dynamics.query, model.center @ dynamics.query
    return replace(dynamics, model=model, tracked=tracked, limited=limited)
