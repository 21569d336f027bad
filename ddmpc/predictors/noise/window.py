"""The noise on a single window, and Theorem 1 for columns that share none."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Window
from ddmpc.uncertainty.error_model import LeverageErrorModel
from ddmpc.uncertainty.radius import GaussianRadius


@dataclass(frozen=True)
class WindowNoise:
    """Covariances of the noise on the outputs (y_past, y) of one window.

    Attributes:
        log: For a column of the signal matrix. Independent columns have Σ_g = ‖g‖²·log.
        online: For a query and the measurements that follow it. Its leading block is Σ_yini.
    """

    window: Window
    log: Array
    online: Array

    @classmethod
    def white(cls, window: Window, std: Array) -> WindowNoise:
        """White noise, the same in the log and online."""
        covariance = np.diag(np.tile(std, window.length) ** 2)
        return cls(window, covariance, covariance)

    @property
    def past(self) -> tuple[slice, slice]:
        """The block that belongs to y_past."""
        part = slice(self.window.n_outputs * self.window.past)
        return part, part

    @cached_property
    def std(self) -> Array:
        """The noise level of each output in the log."""
        return np.sqrt(np.diag(self.log).reshape(self.window.length, -1).mean(axis=0))

    @cached_property
    def scaled(self) -> WindowNoise:
        """The same noise on outputs that are divided by `std`."""
        scale = np.tile(self.std, self.window.length)
        units = np.outer(scale, scale)
        return WindowNoise(self.window, self.log / units, self.online / units)

    def error_model(self, gamma: Array, norm: Array) -> LeverageErrorModel:
        """Σ = ‖g‖²·P·log·Pᵀ + Γ Σ_yini Γᵀ, with P = [−Γ I]."""
        to_error = error_map(gamma)
        fixed = _through(gamma, self.online[self.past])
        return LeverageErrorModel(
            fixed=fixed,
            per_leverage=_through(to_error, self.log),
            # Coloured noise on y_past foretells some of the noise to come, so this difference
            # need not be positive semidefinite. Its sum with `fixed` is.
            sensor=_through(to_error, self.online) - fixed,
            norm=norm,
            radius=GaussianRadius(self.window),
        )


def error_map(gamma: Array) -> Array:
    """P = [−Γ I], which takes the noise on a window to the error that it causes."""
    return np.hstack([-gamma, np.eye(len(gamma))])


def _through(matrix: Array, covariance: Array) -> Array:
    product = matrix @ covariance @ matrix.T
    return (product + product.T) / 2
