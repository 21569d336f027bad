"""The terms of the cost. Each gives the rows E for which it is ‖Ev‖², up to a constant."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.signals import Signals
from ddmpc.linalg import psd_root

# An unstable mode that is left to grow costs without bound. This weight, on its first horizon,
# outbids the other terms and still leaves the problem well conditioned.
_DIVERGENCE = 100.0


def residuals(options: Options, signals: Signals, dynamics: Dynamics) -> Array:
    """The rows of every term."""
    Q, R, R_move = options.Q, options.R, options.R_move
    assert Q is not None and R is not None and R_move is not None
    terms = (
        Tracking(Q, options.Q_terminal),
        InputEffort(R),
        MoveSuppression(R_move),
    )
    return np.vstack([term.rows(signals, dynamics) for term in terms])


@dataclass(frozen=True)
class Tracking:
    """E Σ ‖y − reference‖²_Q, with `Q_terminal` at the last step if there is one.

    Where the prediction is uncertain the expectation adds tr(QΣ) over the horizon: a regulariser
    on ‖g‖² whose weight comes from the data. A rival's own regulariser takes that place.
    """

    Q: Array
    Q_terminal: Array | None = None

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        roots = np.tile(psd_root(self.Q), (signals.length, 1, 1))
        if self.Q_terminal is not None:
            roots[-1] = psd_root(self.Q_terminal)
        rows = [*roots @ (signals.tracked - signals.reference)]
        if signals.unstable:  # an output with no weight must not run away either
            size = dynamics.output_scale
            weight = np.sqrt(_DIVERGENCE * np.diag(self.Q) @ size**2) / size
            rows += [*weight[:, None] * signals.divergence]
        if dynamics.penalty is not None:
            rows.append(dynamics.penalty @ signals.deviation)
        if dynamics.model is not None:
            root = dynamics.model.error_model.weighted_root(block_diag(*roots[: signals.horizon]))
            rows.append(root @ dynamics.query @ signals.deviation)
        return np.vstack(rows)


@dataclass(frozen=True)
class InputEffort:
    """Σ ‖u − u_reference‖²_R. If `offset_free`, the target's input stands in for `u_reference`."""

    R: Array

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        durations = np.linalg.cholesky(signals.interpolation.T @ signals.interpolation).T
        efforts = np.tensordot(durations, signals.inputs - signals.u_reference, 1)
        return np.concatenate(psd_root(self.R) @ efforts)


@dataclass(frozen=True)
class MoveSuppression:
    """Σ ‖u_k − u_k−1‖²_R_move."""

    R_move: Array

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        gaps = np.diff(signals.times, prepend=-1)[:, None, None]
        return np.concatenate(psd_root(self.R_move) @ signals.moves / np.sqrt(gaps))
