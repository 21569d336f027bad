"""The noise on a single window."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Window


@dataclass(frozen=True)
class WindowNoise:
    """Covariances of the noise on the outputs (y_past, y) of one window.

    Attributes:
        log: For a column of the signal matrix. Independent columns have Σ_g = ‖g‖²·log in (10).
        online: For a query and the measurements that follow it. Its leading block is Σ_yini of (8).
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
