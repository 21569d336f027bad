"""The state-space model that every identification method returns."""

from dataclasses import dataclass, replace

import numpy as np

from ddmpc.arguments import Array


@dataclass(frozen=True)
class StateSpace:
    """A linear, time-invariant model in discrete time, about an operating point.

        x_k+1 = A x_k + B u_k + a + w_k
        y_k   = C x_k + D u_k + c + v_k

    Attributes:
        offset: The constants (a, c), stacked.
        noise: The joint covariance of the white noises (w, v). In innovation form w = Kv.
        state_covariance: The covariance of a state about which nothing is known, such as that of
            the state over the log. It gives each state its scale.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    offset: Array
    noise: Array
    state_covariance: Array

    @property
    def system(self) -> Array:
        """The map from (1, x_k, u_k) to (x_k+1, y_k)."""
        return np.column_stack([self.offset, np.block([[self.A, self.B], [self.C, self.D]])])

    def with_system(self, system: Array) -> "StateSpace":
        """This model's noises with another `system`."""
        n = len(self.A)
        offset, state, drive = np.hsplit(system, [1, 1 + n])
        return replace(
            self, A=state[:n], B=drive[:n], C=state[n:], D=drive[n:], offset=offset[:, 0]
        )

    def in_units(self, u_zero: Array, u_unit: Array, y_zero: Array, y_unit: Array) -> "StateSpace":
        """This model of (u − u_zero)/u_unit and (y − y_zero)/y_unit, as one of u and y."""
        n = len(self.A)
        scale = np.concatenate([np.ones(n), y_unit])
        gains = scale[:, None] * np.vstack([self.B, self.D]) / u_unit
        offset = scale * self.offset - gains @ u_zero
        offset[n:] += y_zero
        noise, C = self.noise * np.outer(scale, scale), y_unit[:, None] * self.C
        return StateSpace(self.A, gains[:n], C, gains[n:], offset, noise, self.state_covariance)

    def resting_state(self) -> Array:
        """The map from (1, u, y) to the state that moves least, of those that give nearly y."""
        rows, driven, size = self._steady_equations()
        return size[:, None] * np.linalg.lstsq(rows, -driven)[0]

    def steady_laws(self) -> Array:
        """L, one row per output, with L·(1, u, y) = 0 if and only if (u, y) is a steady state."""
        rows, driven, size = self._steady_equations()
        return np.linalg.svd(rows)[0][:, len(size) :].T @ driven

    def _steady_equations(self) -> tuple[Array, Array, Array]:
        """(F, G, s) with F·(x/s) + G·(1, u, y) = 0 in a steady state, scaled to order one."""
        n, p = len(self.A), len(self.C)
        size = np.sqrt(np.diag(self.state_covariance))
        size = np.where(size > 0, size, 1.0)
        scale = np.concatenate([size, np.linalg.norm(self.C * size, axis=1)])[:, None]
        scale[scale == 0] = 1
        driven = np.hstack([np.delete(self.system, np.s_[1 : 1 + n], 1), -np.eye(n + p)[:, n:]])
        return np.vstack([self.A - np.eye(n), self.C]) * size / scale, driven / scale, size
