"""What the members of the average have in common: each predicts the outputs one step ahead."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from ddmpc.arguments import Array
from ddmpc.data.signal_matrix import FOLDS
from ddmpc.identification.record import observability


@dataclass(frozen=True)
class Filter:
    """A one-step predictor of some outputs from z = (1, u, y), with the state s:

        (s_k+1, ŷ_k) = on_state·s_k + Σ_j on_lags[j]·z_k−j

    It is stable or on the edge even where the plant is unstable, so filters can be averaged.

    Attributes:
        on_state: Shaped (states + outputs, states).
        on_lags: Shaped (lags, states + outputs, len(z)).
    """

    on_state: Array
    on_lags: Array

    @property
    def order(self) -> int:
        """The length of s."""
        return self.on_state.shape[1]

    def pulses(self, count: int) -> Array:
        """The coefficient of z_k−j in ŷ_k for j below `count`, shaped (count, outputs, len(z))."""
        n, lags = self.order, self.on_lags[:count]
        pulses = np.zeros((count, *lags[0, n:].shape))
        pulses[: len(lags)] = lags[:, n:]
        if n:
            seen = observability(self.on_state[n:], self.on_state[:n], count - 1).reshape(-1, n)
            for lag in np.flatnonzero(lags[: count - 1, :n].any(axis=(1, 2))):
                later = pulses[lag + 1 :]
                later += (seen @ lags[lag, :n]).reshape(count - 1, *later.shape[1:])[: len(later)]
        return pulses


class Tried(NamedTuple):
    """How a model does on parts of the log that are held out, each in turn.

    Attributes:
        errors: The one-step errors there.
        leverage: The variance that the model's doubt adds to each, over that of the noise.
        misfit: The variance of the parameters as the parts scatter, over what white errors give.
    """

    errors: Array
    leverage: Array
    misfit: float


class Member(Protocol):
    """A fitted model of some of the outputs, in standardised units.

    Attributes:
        outputs: Which ones.
        errors: Their one-step errors in each row of the log; NaN where there is none.
        freedom: The effective number of parameters for each of them.
    """

    @property
    def outputs(self) -> list[int]: ...

    @property
    def errors(self) -> Array: ...

    @property
    def freedom(self) -> float: ...

    def filter(self) -> Filter:
        """The predictor."""

    def deviations(self, limit: int, lags: int) -> Array:
        """At most `limit` changes of `filter().pulses(lags)`: a root of its covariance."""

    @property
    def tried(self) -> Tried:
        """Shaped like `errors`."""


def tried_on_folds(jacobian: Array, errors: Array, priors: Array) -> Tried:
    """Blocked cross-validation of a least-squares fit, by one Gauss–Newton step for each fold.

    With Λ = JᵀJ + prior, leaving out the rows f moves the parameters by (Λ − J_fᵀJ_f)⁻¹J_fᵀe_f.

    Args:
        jacobian: J = ∂ŷ/∂θ, shaped (rows, parameters).
        errors: e, one column for each output that is fitted on the same J.
        priors: For each of those, the noise variance over the prior variance of each parameter.
    """
    edges = np.unique(np.linspace(0, len(errors), FOLDS + 1).astype(int))
    folds = [slice(*ends) for ends in pairwise(edges)]
    grams = np.array([jacobian[fold].T @ jacobian[fold] for fold in folds])
    scores = np.array([jacobian[fold].T @ errors[fold] for fold in folds])
    total, held, leverage = grams.sum(axis=0), errors.copy(), np.zeros(errors.shape)
    scatter = expected = 0.0
    for output, prior in enumerate(priors):
        precision = total + np.diag(prior + 1e-13 * np.diag(total))
        root = _inverse_root(precision)
        variance = np.mean(errors[:, output] ** 2) + 1e-300
        scatter += np.sum((scores[..., output] @ root) ** 2) / variance
        expected += np.vdot(root, total @ root)
        for fold, gram, score in zip(folds, grams, scores[..., output], strict=True):
            root = _inverse_root(precision - gram)
            effects = jacobian[fold] @ root
            held[fold, output] += effects @ (score @ root)
            leverage[fold, output] = np.vecdot(effects, effects)
    return Tried(held, leverage, scatter / (expected + 1e-300))


def _inverse_root(precision: Array) -> Array:
    """R with RRᵀ = precision⁻¹."""
    return lapack.dtrtri(lapack.dpotrf(precision)[0])[0]
