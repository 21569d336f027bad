"""The predictor for a filtered window, from which the estimator has taken the noise.

A predictor that is fitted to noisy windows shrinks toward the log's mean, and its Σ allows for that
noise. Neither is right for a filtered window. That tells the state of the fitted plant, and from
there the prediction of least squared error is the plant's own response: Algorithm 1 on the expected
signal matrix, with Γ of (20) and the filter's covariance as Σ_yini.

Any other predictor keeps its gain on the planned moves, which the cost tracks. What that gain
differs by from the fit's is its bias, so the limits apply to the fit's response.
"""

from dataclasses import replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.model.doubt import MEMORIES, doubt_about
from ddmpc.controllers.model.dynamics import Dynamics, model_state
from ddmpc.identification.state_space import StateSpace

_FILLING = 8  # samples beyond the dead time, after which a made-up state hardly shows


def filtered_dynamics(source: Dynamics) -> Dynamics:
    """`source`, whose state is a window, on the state (1, lags of the inputs, x) of its fit."""
    assert source.fit is not None
    fit, m, p, horizon = source.fit, source.n_inputs, source.n_outputs, source.horizon
    model = paired(fit.plant.state_space, fit.plant.mean[:m])
    fields, n, lags = model_state(model, horizon), len(model.A), len(MEMORIES) * m
    size = 1 + lags + n

    one, memory, x, u, _ = np.split(np.eye(size + m + p), np.cumsum([1, lags, n, m]))
    updated = model.system[:n] @ np.vstack([one, x, u])
    # The first lag is the input itself. The others follow v = u + Lx of the fit's step test.
    held = fit.plant.unit[:m, None] * fit.plant.feedback
    v = u + held @ (x + fit.plant.state_space.B @ u)
    followed, poles = np.vstack([u, *[v] * (len(MEMORIES) - 1)]), np.repeat(MEMORIES, m)[:, None]
    transition = np.vstack([one, poles * memory + (1 - poles) * followed, updated])
    steady, at_rest = np.eye(1 + m + p), fields["rest"][1:]
    lagged = followed[:, 1 + lags : -p] @ np.vstack([at_rest, steady[1:-p]])
    rest = np.vstack([steady[:1], lagged, at_rest])

    w = np.eye(size + horizon * m + source.n_latent)
    one, memory, x, inputs, latent = np.split(w, np.cumsum([1, lags, n, horizon * m]))
    centre = fields["limited"] @ np.vstack([one, x, inputs])
    # The moves, as the source sees them: from a window in which nothing has changed.
    moves = inputs - np.tile(memory[:m], (horizon, 1))
    window = np.vstack([np.zeros((source.n_state, len(w))), moves, latent])
    tracked = centre
    if not source.is_fit:
        tracked = centre + source.tracked @ window - fields["limited"][:, 1 + n :] @ moves
    dynamics = replace(
        source,
        transition=transition,
        rest=rest,
        past=min(source.past, fit.plant.dead_time + _FILLING),
        tracked=tracked,
        limited=centre,
        penalty=None if source.penalty is None else source.penalty @ window,
        sparse_penalty=None if source.sparse_penalty is None else source.sparse_penalty @ window,
        state_space=model,
    )
    if source.model is None:
        return dynamics
    per_leverage, norm = doubt_about(dynamics)
    errors = fit.from_known_state(source.model.window)
    errors = replace(errors, per_leverage=fit.in_units(per_leverage), norm=norm)
    own = replace(source.model, gain=tracked, bias=tracked - centre, error_model=errors)
    return replace(dynamics, model=own)


def paired(model: StateSpace, usual: Array) -> StateSpace:
    """The model that pairs u_k with y_k+1, whose state is known before u_k is chosen.

    That state is x_k+1 − B·(u_k − usual). A loop measures y_k+1 while u_k still acts.
    """
    (n, m), p = model.B.shape, len(model.C)
    one, x, u = np.split(np.eye(1 + n + m), [1, 1 + n])
    following = x + model.B @ (u - usual[:, None] * one)
    update = model.system[:n] @ np.vstack([one, following, usual[:, None] * one])
    return model.with_system(
        np.vstack([update, model.system[-p:] @ np.vstack([one, following, u])])
    )
