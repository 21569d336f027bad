"""The linear form of every predictor, which is all that a controller needs of it."""

from dataclasses import dataclass

from ddmpc.arguments import Array
from ddmpc.data import Window
from ddmpc.uncertainty import Prediction
from ddmpc.uncertainty.error_model import ErrorModel


@dataclass(frozen=True)
class LinearModel:
    """A prediction y = gain·z with expected error bias·z, for a query z laid out by `window`.

    Attributes:
        noise_std: The level of white noise on each output, as given or as estimated.
    """

    window: Window
    gain: Array
    bias: Array
    error_model: ErrorModel
    noise_std: Array

    @property
    def center(self) -> Array:
        """The map from z to the centre of the region, y − Γδ."""
        return self.gain - self.bias

    def predict(self, query: Array, output_names: tuple[str, ...]) -> Prediction:
        """The prediction for one query."""
        return Prediction(
            self.gain @ query, self.bias @ query, self.error_model, query, output_names
        )
