"""The causal predictor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.errors import SettingError
from ddmpc.predictors.base import Data, Past, Predictor


class CausalPredictor(Predictor):
    """The fit's own prediction: the future cannot act on the past, and every step obeys one law.

    It is `MinMSEPredictor` with `matrix="posterior"`, and lets you settle the feedthrough.

    Args:
        data: One trajectory or several.
        past: Samples in the initial window. At least the lag of the plant; more filters noise.
            "auto" chooses it from the data.
        horizon: Samples to predict, or "auto".
        noise_std: The standard deviation of white Gaussian output noise, a scalar or one per
            output. With None the uncertainty is learnt from the data, whatever the noise.
        feedthrough: Whether an input acts on the output of its own row. By default the first log
            decides, and takes care not to mistake feedback for it.
        known: As for `MinMSEPredictor`.
    """

    _has_posterior = True

    def __init__(
        self,
        data: Data,
        past: Past = "auto",
        horizon: Past = "auto",
        *,
        noise_std: ArrayLike | None = None,
        feedthrough: bool | None = None,
        known: Mapping[Any, Any] | None = None,
    ) -> None:
        if feedthrough is not None and not isinstance(feedthrough, bool | np.bool_):
            raise SettingError(f"feedthrough must be True, False or None, not {feedthrough!r}.")
        self._feedthrough = None if feedthrough is None else bool(feedthrough)
        self._known = known
        super().__init__(data, past, horizon, noise_std=noise_std, matrix="posterior")
        self._feedthrough = self.feedthrough

    @property
    def feedthrough(self) -> bool:
        """Whether an input may act on the output of its own row, as given or as decided."""
        return self.plant_fit.traits.feedthrough
