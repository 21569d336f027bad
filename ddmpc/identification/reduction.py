"""From one-step filters to one state-space model, with no more states than it needs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, schur, solve_discrete_lyapunov, solve_triangular

from ddmpc.arguments import Array
from ddmpc.identification.one_step import Filter
from ddmpc.identification.state_space import StateSpace
from ddmpc.linalg import triangular

_DOUBLINGS = 10
_UNREACHED = 1e-6  # a mode that a usual input moves by less is left alone
_MEMORY = 200  # samples over which responses are discounted, so that an integrator's is finite


def average(filters: list[Filter], weights: list[Array]) -> Filter:
    """The filter Σ weights[s]·ŷ_s, where weights[s] is shaped (outputs, outputs of filter s)."""
    lags, width = max(len(each.on_lags) for each in filters), filters[0].on_lags.shape[2]
    updates, outputs, direct = [], [], np.zeros((lags, len(weights[0]), width))
    for each, weight in zip(filters, weights, strict=True):
        padded = np.pad(each.on_lags, ((0, lags - len(each.on_lags)), (0, 0), (0, 0)))
        updates.append(padded[:, : each.order])
        direct += weight @ padded[:, each.order :]
        outputs.append(weight @ each.on_state[each.order :])
    transition = block_diag(np.zeros((0, 0)), *(f.on_state[: f.order] for f in filters))
    on_state = np.vstack([transition, np.hstack(outputs)])
    return Filter(on_state, np.concatenate([*updates, direct], axis=1))


@dataclass(frozen=True)
class Innovations:
    """A model in innovation form, whose `offset` is (a, c):

    x_k+1 = A x_k + B u_k + a + K e_k,    y_k = C x_k + D u_k + c + e_k
    """

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    offset: Array

    @classmethod
    def of(cls, source: Filter, n_inputs: int, outputs: list[int]) -> "Innovations":
        """The plant that a filter of these `outputs` predicts. The lags of z become states.

        The state is zero in the steady state that is nearest to u = y = 0.
        """
        n, m = source.order, n_inputs
        columns = np.r_[1 : 1 + m, 1 + m + np.array(outputs)]
        taps = source.on_lags[..., columns]
        depths = [int(np.flatnonzero(used).max(initial=0)) for used in np.abs(taps).sum(axis=1).T]
        basis = np.eye(n + sum(depths) + len(columns))
        state, *lines, z = np.split(basis, np.cumsum([n, *depths]))
        lines = [np.vstack([now, line]) for now, line in zip(z, lines, strict=True)]
        system = source.on_state @ state
        for channel, line in enumerate(lines):
            system += taps[: len(line), :, channel].T @ line
        update = np.vstack([system[:n], *(line[:-1] for line in lines)])
        size = len(update)
        (F, G, K), (C, D, _) = (np.hsplit(part, [size, size + m]) for part in (update, system[n:]))
        u, y = np.split(_nearest_steady_state(source, columns, m), [m])
        B = G + K @ D
        return cls(F + K @ C, B, C, D, K, np.r_[-B @ u, y - D @ u])

    @cached_property
    def transition(self) -> Array:
        """That of the filter, A − KC."""
        return self.A - self.K @ self.C

    @cached_property
    def drive(self) -> Array:
        """The filter's map from (1, u_k, y_k) to x_k+1."""
        n, plant = len(self.A), np.column_stack([self.offset, np.vstack([self.B, self.D])])
        return np.hstack([plant[:n] - self.K @ plant[n:], self.K])

    def forgetful(self, noise_root: Array) -> "Innovations":
        """This plant with a filter that forgets its start, if slowly.

        That of an integrator under white noise would never correct the level.
        """
        if not len(self.A):
            return self
        whiten = np.linalg.inv(noise_root)
        extra = mirroring_gain(self.transition.T, (whiten @ self.C).T, 1 - 0.5 / _MEMORY)
        return replace(self, K=self.K + extra.T @ whiten)

    def state_space(self, noise_root: Array, state_covariance: Array) -> StateSpace:
        """This model, with innovations of the covariance noise_root·noise_rootᵀ."""
        root = np.vstack([self.K, np.eye(len(self.C))]) @ noise_root
        parts = self.A, self.B, self.C, self.D, self.offset
        return StateSpace(*parts, root @ root.T, state_covariance)


class Balanced:
    """A model's states, ranked by how much they add to its predictions (balanced truncation).

    A state counts by how far inputs and noise drive it in the plant, times how much it shows in the
    filter's predictions over the noise. So what is dropped is small beside the noise at every
    frequency, and a stable plant and its filter both stay stable.

    Args:
        input_std: That of the white inputs that drive the plant.
        noise_root: A root of the covariance of e.
        noisy: Whether e drives it too.

    Attributes:
        values: The Hankel singular values, in standard deviations of e.
    """

    def __init__(
        self, model: Innovations, input_std: float, noise_root: Array, noisy: bool = True
    ) -> None:
        self._model = model
        pushes = np.hstack([input_std * model.B, noisy * model.K @ noise_root])
        driven = _gramian_root(model.A.T, pushes.T)
        seen = _gramian_root(model.transition, solve_triangular(noise_root, model.C, lower=True))
        left, values, right = np.linalg.svd(seen @ driven.T)
        count = int(np.sum(values > 1e-14 * values.max(initial=0)))
        self.values = values[:count]
        self._to_state = (left[:, :count] / self.values).T @ seen
        self._from_state = driven.T @ right[:count].T

    def within(self, tolerance: float) -> Innovations:
        """The model without the states whose `values` are below the tolerance.

        More are kept if a double pole near 1 would split, and grow faster than any does in full.
        """
        least, allowed = max(tolerance, 1e-9 * self.values.max(initial=0)), _growth(self._model)
        for order in range(int(np.sum(self.values > least)), len(self.values) + 1):
            if _growth(model := self.truncated(order)) < allowed + 0.1 / _MEMORY:
                break
        return model

    def truncated(self, order: int) -> Innovations:
        """The model with only the first states, each of about unit variance."""
        model, to_state, back = self._model, self._to_state[:order], self._from_state[:, :order]
        parts = to_state @ model.A @ back, to_state @ model.B, model.C @ back
        a, c = np.split(model.offset, [len(model.A)])
        return Innovations(*parts, model.D, to_state @ model.K, np.r_[to_state @ a, c])


def mirroring_gain(A: Array, B: Array, radius: float) -> Array:
    """The least L for which A − BL has the poles beyond this radius mirrored in that circle."""
    T, Z, inside = schur(A / radius, sort="iuc")
    if inside == len(T):
        return 0 * B.T
    A, B = T[inside:, inside:], Z[:, inside:].T @ B / radius
    # With no weight on the state, the Riccati solution is the inverse of this Gramian.
    back = np.linalg.inv(A)
    gramian = solve_discrete_lyapunov(back, back @ B @ B.T @ back.T)
    gramian += B @ B.T + _UNREACHED**2 * np.eye(len(A))
    return np.linalg.solve(gramian, B).T @ A @ Z[:, inside:].T


def _growth(model: Innovations) -> float:
    """Per sample, of the modes that do not run away; at least 1."""
    sizes = np.abs(np.linalg.eigvals(model.A))
    return float(sizes.max(initial=1.0, where=sizes < 1 + 4 / _MEMORY))


def _gramian_root(transition: Array, rows: Array) -> Array:
    """R with RᵀR = Σ_k (Aᵀ)ᵏ·rowsᵀ·rows·Aᵏ, with A slowed until the sum converges."""
    radius = np.abs(np.linalg.eigvals(transition)).max(initial=1.0)
    power = transition / (radius * (1 + 1 / _MEMORY))
    for _ in range(_DOUBLINGS):
        rows = np.vstack([rows, rows @ power])
        if len(rows) > len(power):
            rows = triangular(rows)
        if not np.abs(power := power @ power).max(initial=0) > 1e-17:
            break
    return triangular(rows)


def _nearest_steady_state(source: Filter, columns: np.ndarray, n_inputs: int) -> Array:
    """The least (u, y), in standardised units, at which the filter predicts no change."""
    n, total = source.order, source.on_lags.sum(axis=0)
    settled = np.linalg.solve(np.eye(n) - source.on_state[:n], total[:n])
    law = source.on_state[n:] @ settled + total[n:]
    slopes = law[:, columns] - np.eye(len(columns))[n_inputs:]
    size = np.linalg.norm(slopes, axis=1) + 1e-300
    return np.linalg.lstsq(slopes / size[:, None], -law[:, 0] / size)[0]
