"""The terms of the cost. Each gives the matrix that turns v into its gradient by the decisions."""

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
# The weights on a safety filter's backup plan, beside 1 on its first input. With less, the QP is so
# ill conditioned that a step on a ringing plant takes two to three times as long. The second is
# the smaller because rate limits add up its pull over all steps of the plan.
_BACKUP_MOVES, _BACKUP_LEVELS = 1e-3, 1e-5


def cost_gradient(options: Options, signals: Signals, dynamics: Dynamics) -> Array:
    """That of all terms. Its first columns, which act on the decisions, are the Hessian."""
    Q, R, R_move = options.Q, options.R, options.R_move
    assert Q is not None and R is not None and R_move is not None
    R_first = np.zeros_like(R) if options.R_first is None else options.R_first
    usual_move = np.diag(R + R_move + _BACKUP_MOVES * R_first) @ signals.input_scale[: len(R)] ** 2
    terms = (
        Tracking(Q, options.Q_terminal),
        Divergence(float(np.diag(Q) @ dynamics.output_scale**2 or _DIVERGENCE * usual_move)),
        InputEffort(R),
        MoveSuppression(R_move),
        FirstInput(R_first),
        Bill(),
    )
    return np.sum([term.gradient(signals, dynamics) for term in terms], axis=0)


class Bill:
    """Σ priceᵀu, where the price at each of the `times` is its mean around that time."""

    def gradient(self, signals: Signals, dynamics: Dynamics) -> Array:
        count, on_x = len(signals.prices), signals.inputs[..., : signals.n_decisions]
        paid = signals.durations[:count, None, None] * on_x[:count]
        return np.tensordot(paid, signals.prices, ((0, 1), (0, 1)))


class Squares:
    """A term ‖Ev‖², up to a constant."""

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        """E."""
        raise NotImplementedError

    def gradient(self, signals: Signals, dynamics: Dynamics) -> Array:
        rows = self.rows(signals, dynamics)
        return 2 * rows[:, : signals.n_decisions].T @ rows


@dataclass(frozen=True)
class Tracking(Squares):
    """E Σ ‖y − reference‖²_Q, with `Q_terminal` at the last step if there is one.

    Where the prediction is uncertain the expectation adds tr(QΣ) over the horizon: a regulariser
    on ‖g‖² whose weight comes from the data. A rival's own regulariser takes that place. With
    a filtered window, feedback answers what the fit's doubt would add, and `Robustness` sees to it.
    """

    Q: Array
    Q_terminal: Array | None = None

    def roots(self, length: int) -> Array:
        """Those of the weight at each step."""
        roots = np.tile(psd_root(self.Q), (length, 1, 1))
        if self.Q_terminal is not None:
            roots[-1] = psd_root(self.Q_terminal)
        return roots

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        roots = self.roots(signals.length)
        rows = [*roots @ (signals.tracked - signals.reference)]
        if dynamics.penalty is not None:
            rows.append(dynamics.penalty @ signals.deviation)
        if dynamics.model is not None and not dynamics.is_filtered:
            root = dynamics.model.error_model.weighted_root(block_diag(*roots[: signals.horizon]))
            rows.append(root @ dynamics.query @ signals.deviation)
        return np.vstack(rows)


@dataclass(frozen=True)
class Divergence(Squares):
    """What unstable modes add to any output, even one with no weight, beside a `usual` cost."""

    usual: float

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        weight = np.sqrt(_DIVERGENCE * self.usual) / dynamics.output_scale
        return (weight[:, None] * signals.divergence).reshape(-1, signals.size)


@dataclass(frozen=True)
class InputEffort(Squares):
    """Σ ‖u − u_reference‖²_R. If `offset_free`, the target's input stands in for `u_reference`."""

    R: Array

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        durations = np.linalg.cholesky(signals.interpolation.T @ signals.interpolation).T
        efforts = np.tensordot(durations, signals.inputs - signals.u_reference, 1)
        return np.concatenate(psd_root(self.R) @ efforts)


@dataclass(frozen=True)
class MoveSuppression(Squares):
    """Σ ‖u_k − u_k−1‖²_R_move."""

    R_move: Array

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        gaps = np.diff(signals.times, prepend=-1)[:, None, None]
        return np.concatenate(psd_root(self.R_move) @ signals.moves / np.sqrt(gaps))


@dataclass(frozen=True)
class FirstInput(Squares):
    """A safety filter's cost, ‖u_0 − u_reference‖²_R_first, and a small one on its backup plan.

    That is ε Σ ‖u_k+1 − u_k‖² + ε′ Σ ‖u_k − ū‖² for k ≥ 1, with the same weight. It makes the
    backup unique, as a steady one near the log's mean ū, and pulls on u_0 only if a limit binds.
    """

    R_first: Array

    def rows(self, signals: Signals, dynamics: Dynamics) -> Array:
        mean = signals.input_center[: len(self.R_first), None] * signals.estimate[:1]
        terms = [
            signals.inputs[0] - signals.u_reference,
            *np.sqrt(_BACKUP_MOVES) * signals.moves[2:],
            *np.sqrt(_BACKUP_LEVELS) * (signals.inputs[1:] - mean),
        ]
        return np.concatenate(psd_root(self.R_first) @ terms)
