"""What a predictor returns."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_signal
from ddmpc.uncertainty.ellipsoid import Ellipsoid
from ddmpc.uncertainty.error_model import ErrorModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Prediction:
    """Predicted outputs, and the distribution of their error. Predictors make these.

    Attributes:
        y: The prediction, shaped (horizon, outputs).
        bias: Its expected error Γδ, of the same shape. Regions are centred on `y - bias`.
        output_names: One name per output.
    """

    def __init__(
        self,
        y: Array,
        bias: Array,
        error_model: ErrorModel,
        query: Array,
        output_names: tuple[str, ...],
    ) -> None:
        self.y = y.reshape(-1, len(output_names))
        self.bias = bias.reshape(self.y.shape)
        self.output_names = output_names
        self._error_model, self._query = error_model, query

    @cached_property
    def covariance(self) -> Array:
        """Σ, the covariance of the error in `y.ravel()`: (21), if the noise is given."""
        return self._error_model.covariance(self._query)

    @property
    def mse(self) -> float:
        """The estimated mean squared error (31), summed over the horizon: tr Σ + ‖Γδ‖²."""
        return float(np.trace(self.covariance) + np.sum(self.bias**2))

    def region(self, confidence: float = 0.95, measured: bool = False) -> Ellipsoid:
        """The ellipsoid (19) that holds the whole future trajectory with probability `confidence`.

        Args:
            measured: Cover outputs that still carry sensor noise, instead of the noise-free ones.
                A log shows only roughly how much noise is the sensor's, so a learnt noise-free
                region leaves out only what surely is, and may be no smaller than this one.
        """
        covariance = self.covariance + self._error_model.sensor if measured else self.covariance
        return Ellipsoid(self.y - self.bias, covariance, self._error_model.radius(confidence))

    def band(self, confidence: float = 0.95, measured: bool = False) -> tuple[Array, Array]:
        """(low, high) that hold all outputs of any one step with probability `confidence`."""
        covariance = self.covariance + self._error_model.sensor if measured else self.covariance
        radius = self._error_model.radius(confidence, "step")
        return Ellipsoid(self.y - self.bias, covariance, radius).bounds()

    def plot(
        self, confidence: float = 0.95, measured: bool = False, *, actual: ArrayLike | None = None
    ) -> Figure:
        """Draw the prediction, its band, the extent of its region and any `actual` outputs."""
        from ddmpc.plotting.prediction import plot_prediction

        truth = None if actual is None else as_signal(actual, "actual", self.y.shape)
        region, band = self.region(confidence, measured).bounds(), self.band(confidence, measured)
        return plot_prediction(self.y, region, band, truth, confidence, self.output_names)

    def __repr__(self) -> str:
        return f"Prediction({len(self.y)} steps of {list(self.output_names)}, mse={self.mse:.4g})"
