"""The program that all of the paper's predictors solve, reduced to the size of a window."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Window
from ddmpc.identification.noise_level import noise_floor
from ddmpc.linalg import triangular
from ddmpc.predictors.path import RegularisationPath

_ROUNDING = 1e-13  # of a singular value, relative to the largest


@dataclass(frozen=True)
class Solution:
    """The solution g = Kz of the program, as three maps from the query z, in the user's units.

    Attributes:
        gain: To the prediction y = Y_f g.
        slack: To δ = Y_p g − y_past.
        norm: To the coordinates of g in an orthonormal basis, so that ‖g‖ = ‖norm·z‖.
    """

    gain: Array
    slack: Array
    norm: Array


class Program:
    """min ‖Wδ‖² + λ‖g‖² subject to U g = (u_past, u) and Y_p g = y_past + δ, for every query.

    This is the paper's unified program (18), or (32) with a weight W.

    With Z = LQ and g = Qᵀv, the input constraint fixes the first block of v, the second is a ridge
    regression as small as y_past, and the rest is zero. Each output is divided by its noise
    level, so σ = 1 in every formula for λ and units do not change the answer.

    Args:
        factor: L, from `SignalMatrix.factor`; or that of Z without its row of ones, if not affine.
        noise_std: The noise level of each output; positive.
        affine: Add the constraint 1ᵀg = 1, which carries the operating point.
        rounding: Directions of Y_p/σ with a singular value below this hold only rounding error.
    """

    def __init__(
        self, window: Window, factor: Array, noise_std: Array, affine: bool, rounding: float
    ) -> None:
        self.window, self.noise_std, self._rounding = window, noise_std, rounding
        self.past_scale = np.tile(noise_std, window.past)[:, None]
        self.future_scale = np.tile(noise_std, window.horizon)[:, None]
        self.affine = affine
        first = 0 if affine else 1
        lower = factor if len(factor) == window.size - first else triangular(factor[1:].T).T
        inputs = slice(0, window.inputs.stop - first)
        past = slice(inputs.stop, window.query_size - first)
        future = slice(past.stop, None)
        query = np.eye(window.query_size)[first:]

        self._input_part = solve_triangular(lower[inputs, inputs], query[inputs], lower=True)
        self._forced = lower[future, inputs] @ self._input_part
        # What the inputs leave unexplained of y_past, and how the free part of g moves Y_p and Y_f.
        self._mismatch = (query[past] - lower[past, inputs] @ self._input_part) / self.past_scale
        left, values, right = np.linalg.svd(lower[past, past] / self.past_scale)
        values[values < rounding] = 0
        self._decomposition, self._past = (left.T, values, right), left * values @ right
        self._future = lower[future, past] / self.future_scale

    @classmethod
    def of(cls, matrix: SignalMatrix, noise_std: Array, affine: bool) -> Program:
        """The program on a signal matrix.

        A noise-free output leaves directions of pure rounding error, which must not be regressed
        on. A hundredth of the noise floor lies far above those, and far below any noise.
        """
        floor = np.sqrt(matrix.effective_columns) * np.max(noise_floor(matrix) / noise_std)
        return cls(matrix.window, matrix.factor, noise_std, affine, 0.01 * floor)

    def on(self, columns: Array) -> tuple[Program, Array]:
        """The program for Zᵀ = `columns`, and the orthonormal basis with g = basis·norm·z."""
        used = columns[:, 0 if self.affine else 1 :]
        basis, upper = qr(used, mode="economic")
        factor = np.pad(upper, ((0, used.shape[1] - len(upper)), (0, 0))).T
        program = Program(self.window, factor, self.noise_std, self.affine, self._rounding)
        return program, basis[:, : len(self._input_part) + len(self._past)]

    def solve(self, penalty: float, weight: Array | None = None) -> Solution:
        """Solve (18) for λ = `penalty`. W = `weight` acts on δ/σ, and is I by default."""
        free = self._ridge(penalty, weight) @ self._mismatch
        return Solution(
            gain=self._forced + self.future_scale * (self._future @ free),
            slack=self.past_scale * (self._past @ free - self._mismatch),
            norm=np.vstack([self._input_part, free]),
        )

    def path(self, queries: Array, weight: Array | None = None) -> RegularisationPath:
        """How the solution for `queries`, one a column, moves with λ."""
        left, values, _ = self._decompose(weight)
        return RegularisationPath(
            least=float(np.sum((self._input_part @ queries) ** 2)),
            gains=np.where(values > _ROUNDING * values[0], values, 0) ** 2,
            mismatch=np.sum((left @ (self._mismatch @ queries)) ** 2, axis=1),
        )

    def gamma(self, penalty: float, cutoff: float = _ROUNDING) -> Array:
        """Γ̂_Z of (29), the estimated map from y_past to the free response, in the user's units."""
        ridge = self._ridge(penalty, cutoff=cutoff)
        return self.future_scale * (self._future @ ridge) / self.past_scale.T

    def scaled(self, gamma: Array) -> Array:
        """Γ for outputs that are divided by their noise level."""
        return gamma * self.past_scale.T / self.future_scale

    @cached_property
    def pseudo_inverse(self) -> Solution:
        """g_pinv of (7), the shortest solution of (6): the limit λ → 0."""
        return self.solve(0.0)

    def _decompose(self, weight: Array | None) -> tuple[Array, Array, Array]:
        """(UᵀW, s, Vᵀ) for W·L_pp = U·diag(s)·Vᵀ. Without W, it is found only once."""
        if weight is None:
            return self._decomposition
        left, values, right = np.linalg.svd(weight @ self._past, full_matrices=False)
        return left.T @ weight, values, right

    def _ridge(
        self, penalty: float, weight: Array | None = None, cutoff: float = _ROUNDING
    ) -> Array:
        """The map from e to argmin ‖W(L_pp v − e)‖² + λ‖v‖²."""
        left, values, right = self._decompose(weight)
        real = values > cutoff * values[0]
        return (right[real].T * (values[real] / (values[real] ** 2 + penalty))) @ left[real]
