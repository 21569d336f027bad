"""Subspace identification, after Van Overschee and De Moor's N4SID."""

from dataclasses import replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.errors import DataError
from ddmpc.identification.kalman import floored_noise, steady_gain
from ddmpc.identification.state_space import StateSpace
from ddmpc.linalg import RANK_TOLERANCE, projector, pseudo_inverse

_PATIENCE = 4  # orders tried beyond the best so far
_FILTERED = 10_000  # samples that B, D and the order are fitted on


class N4SID:
    """State-space models of any order, from one singular value decomposition.

    The part of Y_f that the past explains, and U_f does not, spans the observability matrix Γ.
    Through Γ, predictions made one sample apart give two successive states. Regressing one on the
    other gives A and C, and the residuals give the noise and so the Kalman gain. B and D are then
    those with which the filter predicts best, a linear regression even for an unstable plant.

    Args:
        matrix: The Hankel matrix of signals with unit variance. The models are in its units, and
            pair each input with the output of the same row.
        affine: Allow for an operating point, by an offset in the model.

    Attributes:
        max_order: The largest order that the window and the rank of the data allow.
    """

    def __init__(self, matrix: SignalMatrix, affine: bool) -> None:
        window, factor = matrix.window, matrix.factor / np.sqrt(len(matrix))
        known, outputs = factor[1 - affine : window.query_size], factor[window.query_size :]
        self._affine, self._n_inputs, p = affine, window.n_inputs, window.n_outputs
        self._next_output = outputs[:p]
        self._inputs = np.vstack([factor[: int(affine)], factor[window.future_inputs]])
        self._predicted = outputs @ projector(known)
        self._predicted_later = outputs[p:] @ projector(np.vstack([known, outputs[:p]]))
        free = self._predicted - outputs @ projector(self._inputs)
        directions, values, _ = np.linalg.svd(free, full_matrices=False)
        self._observability = directions * np.sqrt(values)
        rank = np.count_nonzero(values > 100 * RANK_TOLERANCE)
        self.max_order = int(np.clip(rank, 1, window.past * p))
        parts = [part for part in matrix.data.experiments if len(part) >= window.length]
        self._experiments = Trajectory.concatenate(parts)[:_FILTERED].experiments

    def identify(self, order: int | None) -> StateSpace:
        """The model of this order, or of the one with the lowest Schwarz criterion (BIC)."""
        orders = range(1, self.max_order + 1) if order is None else [order]
        best, lowest = None, np.inf
        for n in orders:
            if best is not None and n > len(best.A) + _PATIENCE:
                break
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    model, innovations = self._with_inputs(self._without_inputs(n))
            except (np.linalg.LinAlgError, FloatingPointError):
                continue
            count, p = innovations.shape
            covariance = innovations.T @ innovations / count + RANK_TOLERANCE**2 * np.eye(p)
            parameters = n * (self._n_inputs + 2 * p + len(self._experiments))
            score = count * np.linalg.slogdet(covariance)[1] + parameters * np.log(count)
            if score < lowest:
                best, lowest = model, score
        if best is None:
            raise DataError(
                f"No model of order {order or f'1 to {self.max_order}'} fits the data with a "
                "stable Kalman filter. Check that the outputs respond to the inputs, or try "
                "another past or order."
            )
        return best

    def _without_inputs(self, n: int) -> StateSpace:
        """A, C and the noise."""
        observability, p = self._observability[:, :n], len(self._next_output)
        now = np.linalg.pinv(observability) @ self._predicted
        later = np.linalg.pinv(observability[:-p]) @ self._predicted_later
        targets, regressors = np.vstack([later, self._next_output]), np.vstack([now, self._inputs])
        gains = targets @ pseudo_inverse(regressors)
        residual = targets - gains @ regressors
        A, C = np.split(gains[:, :n], [n])
        B, D = np.zeros((n, self._n_inputs)), np.zeros((p, self._n_inputs))
        return StateSpace(A, B, C, D, np.zeros(n + p), residual @ residual.T, now @ now.T)

    def _with_inputs(self, model: StateSpace) -> tuple[StateSpace, Array]:
        """`model` with B, D and the offset, and the innovations that are left.

        The filter is x̂ ← (A − KC)x̂ + (B − KD)u + Ky, and its output Cx̂ + Du is linear in B − KD
        and D. A constant is one more input.
        """
        (n, m), p, gain = model.B.shape, len(model.C), steady_gain(model)
        tables = [self._regression(model, gain, part) for part in self._experiments]
        table = np.concatenate(tables)
        weighted = table / np.sqrt(np.diag(floored_noise(model))[n:, None])
        weighted = weighted.reshape(-1, table.shape[-1])
        estimate = np.linalg.lstsq(weighted[:, 1:], weighted[:, 0])[0]
        width = m + self._affine
        closed, direct = np.split(estimate.reshape(n + p, width), [n])
        gains = np.vstack([closed + gain @ direct, direct])
        fitted = replace(model, B=gains[:n, :m], D=gains[n:, :m], offset=gains[:, m:].sum(axis=1))
        return fitted, table[..., 0] - table[..., 1:] @ estimate

    def _regression(self, model: StateSpace, gain: Array, part: Trajectory) -> Array:
        """(time, output, target then regressors), with the unknown first state projected out."""
        n, p, steps = len(model.A), len(model.C), len(part)
        u = np.hstack([part.u, np.ones((steps, int(self._affine)))])
        # C(A − KC)ᵏ convolved with a signal is how the filter's output responds to it.
        closed, response = model.A - gain @ model.C, np.empty((steps, p, n))
        response[0] = model.C
        for k in range(1, steps):
            response[k] = response[k - 1] @ closed

        def filtered(kernel: Array, signal: Array) -> Array:
            spectra = (np.fft.rfft(x, 2 * steps, axis=0) for x in (kernel, signal))
            product = np.fft.irfft(np.multiply(*spectra), axis=0)
            return np.concatenate([np.zeros_like(product[:1]), product[: steps - 1]])

        target = part.y - filtered(response @ gain, part.y[:, None]).sum(axis=2)
        through_state = filtered(response[..., None], u[:, None, None])
        direct = np.eye(p)[..., None] * u[:, None, None]
        regressors = np.concatenate([through_state, direct], axis=2).reshape(steps * p, -1)
        table, start = np.column_stack([target.ravel(), regressors]), response.reshape(-1, n)
        return (table - start @ np.linalg.lstsq(start, table)[0]).reshape(steps, p, -1)
