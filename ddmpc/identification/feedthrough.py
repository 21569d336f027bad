"""Whether a log shows that an input acts on the outputs of its own row."""

import numpy as np
from scipy.special import chdtri

from ddmpc.identification.autoregression import Autoregression
from ddmpc.identification.lags import EXACT, Lags

# Updates keep to the decision, and under feedback a feedthrough that is not there biases them.
_FALSE_ALARM = 1e-3
_AHEAD = 10  # samples: the shortest horizon that is chosen by default


def moves_within_the_row(lags: Lags) -> bool:
    """Whether u_k explains more of y_k, given the past, than chance would: Wilks' test.

    Feedthrough does that, and so does a controller that acts at once.
    """
    models = [Autoregression(lags, feedthrough) for feedthrough in (False, True)]
    floor = len(lags) * EXACT**2 * np.eye(lags.data.n_outputs)
    sizes = [np.linalg.slogdet(m.error_root.T @ m.error_root + floor)[1] for m in models]
    threshold = chdtri(lags.data.n_inputs * lags.data.n_outputs, _FALSE_ALARM)
    return bool(models[1].freedom * (sizes[0] - sizes[1]) > threshold)


def error_ahead(lags: Lags, feedthrough: bool) -> float:
    """The rms error of an ARX model ten samples ahead, as a share of the outputs' deviation.

    With A(q)·y = B(q)·u + e, that error is Σⱼ Hⱼ·e_k−j over j < 10, where H(q) = A(q)⁻¹.
    """
    model = Autoregression(lags, feedthrough)
    on_outputs, residuals = model.weights[1:, lags.data.n_inputs :], model.residuals
    steps = min(_AHEAD, len(residuals))
    impulse = [np.eye(residuals.shape[1])]
    for _ in range(steps - 1):
        impulse.append(np.sum([h @ a for h, a in zip(impulse[::-1], on_outputs, strict=False)], 0))
    errors = [residuals[steps - 1 - j : len(residuals) - j] @ h for j, h in enumerate(impulse)]
    return float(np.sqrt(np.mean(np.sum(errors, axis=0) ** 2)))
