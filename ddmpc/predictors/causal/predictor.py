"""The causal predictor."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.data import SignalMatrix
from ddmpc.errors import SettingError
from ddmpc.identification.frame import Frame
from ddmpc.identification.noise_level import estimate_noise_std, noise_floor, warn_if_noisier
from ddmpc.predictors.base import Data, Past, Predictor
from ddmpc.predictors.calibration import calibrated, check_enough_data
from ddmpc.predictors.causal.ensemble import Ensemble
from ddmpc.predictors.causal.feedthrough import has_feedthrough
from ddmpc.predictors.causal.selection import candidates
from ddmpc.predictors.model import LinearModel


class CausalPredictor(Predictor):
    """A predictor in which the future cannot act on the past, and every step obeys the same law.

    It fits one-step models, a regularised regression and state-space models of low order, chains
    each over the horizon and averages them by how well they explain the log. There is nothing to
    tune. It needs fewer samples than `MinMSEPredictor` for the same error, and stays consistent on
    data logged under feedback, so it also serves unstable plants.

    Args:
        data: One trajectory or several.
        past: Samples in the initial window. At least the lag of the plant; more filters noise.
            "auto" chooses it from the data.
        horizon: Samples to predict, or "auto".
        noise_std: The standard deviation of white Gaussian output noise, a scalar or one per
            output. With None the uncertainty is learnt from the data, whatever the noise.
        feedthrough: Whether an input acts on the output of its own row. By default the first log
            decides, and takes care not to mistake feedback for it.
    """

    def __init__(
        self,
        data: Data,
        past: Past = "auto",
        horizon: Past = "auto",
        *,
        noise_std: ArrayLike | None = None,
        feedthrough: bool | None = None,
    ) -> None:
        if feedthrough is not None and not isinstance(feedthrough, bool | np.bool_):
            raise SettingError(f"feedthrough must be True, False or None, not {feedthrough!r}.")
        self._feedthrough = None if feedthrough is None else bool(feedthrough)
        super().__init__(data, past, horizon, noise_std=noise_std)

    @property
    def feedthrough(self) -> bool:
        """Whether an input may act on the output of its own row, as given or as decided."""
        return bool(self._feedthrough)

    def _fit(self, matrix: SignalMatrix) -> tuple[LinearModel, None]:
        given = self._noise_std
        check_enough_data(matrix, learns=given is None)
        frame = Frame(matrix)
        if self._feedthrough is None:
            # Decided once, as updates mostly come from a closed loop, where it is harder to tell.
            self._feedthrough = has_feedthrough(frame)
        models, weights = candidates(frame, self._feedthrough)
        if given is not None:
            std = np.maximum(given, noise_floor(matrix))
            ensemble = Ensemble(frame, models, weights, std / frame.output_scale)
            model = ensemble.under_white_noise(std)
            found = np.diag(ensemble.from_residuals(std).error_model.fixed)
            warn_if_noisier(
                matrix, found / np.diag(model.error_model.fixed + model.error_model.sensor)
            )
            return model, None
        ensemble, std = Ensemble(frame, models, weights, frame.floor), estimate_noise_std(matrix)
        refit = partial(ensemble.from_residuals, std)
        return calibrated(refit(), matrix, refit), None
