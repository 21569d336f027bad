"""The terms of the cost. Each gives the rows E for which it is ‖Ev‖², up to a constant."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.signals import Signals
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
        InputEffort(R, options.offset_free, Q),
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
    """Σ ‖u − u_reference‖²_R.

    That holds the outputs off their reference unless `u_reference` is the very input they need.
    If `offset_free`, the inputs are weighed from their steady value instead, and that is drawn
    toward `u_reference` only along directions that leave the outputs weighed by `Q` where they are.
    """

    R: Array
    offset_free: bool
    Q: Array

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        root, spread_over = psd_root(self.R), signals.interpolation
        anchor, steady = signals.u_reference, []
        if self.offset_free:
            settled = signals.settled_input
            anchor = settled + self._spare(signals) @ (signals.u_reference - settled)
            if signals.has_tail:
                steady, anchor = [root @ (signals.inputs[-1] - anchor)], signals.inputs[-1]
        durations = np.linalg.cholesky(spread_over.T @ spread_over).T
        return np.vstack([*root @ np.tensordot(durations, signals.inputs - anchor, 1), *steady])

    def _spare(self, signals: Signals) -> Array:
        """The projector, orthogonal in the metric R, on the inputs that move no weighed output."""
        scale = signals.input_scale[: len(self.R)]
        gain = psd_root(self.Q) @ signals.step_response[-1]
        gain /= np.linalg.norm(gain, axis=1, keepdims=True) + 1e-300
        spare = scale[:, None] * null_space(gain, rcond=1e-8)
        return spare @ np.linalg.pinv(spare.T @ self.R @ spare) @ spare.T @ self.R


@dataclass(frozen=True)
class MoveSuppression:
    """Σ ‖u_k − u_k−1‖²_R_move."""

    R_move: Array

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        gaps = np.diff(signals.times, prepend=-1)[:, None, None]
        return np.concatenate(psd_root(self.R_move) @ signals.moves / np.sqrt(gaps))
