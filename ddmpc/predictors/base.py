"""The interface that all predictors share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, Literal, NamedTuple, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_count, as_positive, as_std
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.errors import SettingError
from ddmpc.linalg import single_thread
from ddmpc.predictors.archive import Archive
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.window_choice import choose_window
from ddmpc.uncertainty import Prediction

Data: TypeAlias = Trajectory | Iterable[Trajectory]
Past: TypeAlias = int | Literal["auto"]

_NEGLIGIBLE = 0.01  # the weight at which a forgotten sample is dropped


class Scales(NamedTuple):
    """The operating point of the first log, and how far each channel moved about it."""

    input_mean: Array
    input_std: Array
    output_mean: Array
    output_std: Array


class Fit(Protocol):
    """What fitting leaves behind: a linear model, and whatever else the method needs to predict."""

    @property
    def model(self) -> LinearModel: ...


FitT = TypeVar("FitT", bound=Fit)


class Predictor(ABC, Generic[FitT]):
    """Predicts `horizon` outputs from the last `past` samples and the inputs to come.

    A method implements `_fit`, which returns its result instead of storing it, so that a failed
    update changes nothing. One that is not linear in the query also overrides `model_for`.
    """

    def __init__(
        self,
        data: Data,
        past: Past = "auto",
        horizon: Past = "auto",
        *,
        noise_std: ArrayLike | None = None,
        matrix: str = "hankel",
    ) -> None:
        data = Trajectory.concatenate(data)
        self._matrix_kind = matrix
        self._given_noise = None if noise_std is None else as_std(noise_std, data.n_outputs)
        with single_thread():
            past, horizon = choose_window(data, past, horizon, matrix)
        self._start(data, past, horizon)

    def _start(self, data: Trajectory, past: int, horizon: int) -> None:
        """Fit on a first log."""
        with single_thread():
            windows = SignalMatrix(data, past, horizon, self._matrix_kind)
            self._fitted = self._fit(windows)
            self._archive = Archive.start(windows)
        self._data, self._log_length = data, len(data)
        self.input_names, self.output_names = data.input_names, data.output_names
        self.scales = Scales(data.u.mean(0), data.u.std(0), data.y.mean(0), data.y.std(0))

    def refit(self, data: Data) -> Self:
        """A new predictor of this kind, with these settings, `past` and `horizon`, on other data.

        This one does not change. `data` must have the same channels and sample time.
        """
        data = Trajectory.concatenate(data)
        self.data.check_same_plant(data)
        other = copy.copy(self)
        other._start(data, self.past, self.horizon)
        return other

    @property
    def data(self) -> Trajectory:
        """The samples that the current fit rests on: the log, or those that updates have kept."""
        return self._data

    @property
    def model(self) -> LinearModel:
        """The linear model that controllers plan with. An update replaces it by a new object."""
        return self._fitted.model

    @property
    def past(self) -> int:
        """Samples in the initial window, L₀."""
        return self.model.window.past

    @property
    def horizon(self) -> int:
        """Samples predicted, L'."""
        return self.model.window.horizon

    @property
    def dead_time(self) -> Array:
        """The apparent dead time in `data`, in samples, shaped (outputs, inputs).

        With a dead time d, u_k first acts on y_k+d+1. A response that starts slowly can add a few
        samples. It is NaN where the log shows no effect from one sample to the next.
        """
        with single_thread():
            return estimate_dead_time(self.data)

    @property
    def n_inputs(self) -> int:
        """Number of inputs, n_u."""
        return self.model.window.n_inputs

    @property
    def n_outputs(self) -> int:
        """Number of outputs, n_y."""
        return self.model.window.n_outputs

    @property
    def noise_std(self) -> Array:
        """The standard deviation of the white noise on each output, as given or as estimated."""
        return self.model.noise_std.copy()

    def predict(self, u_past: ArrayLike, y_past: ArrayLike, u: ArrayLike) -> Prediction:
        """Predict the outputs that go with the inputs `u`.

        Args:
            u_past: The inputs of the `past` rows just before the prediction, oldest first.
            y_past: The measured outputs of the same rows.
            u: The inputs of the next `horizon` rows.
        """
        query = self.model.window.query(u_past, y_past, u)
        return self.model_for(query).predict(query, self.output_names)

    def update(
        self,
        samples: Trajectory,
        *,
        window: int | None = None,
        forgetting: float | None = None,
        new_experiment: bool = False,
    ) -> None:
        """Take in new samples and refit, at a cost that does not grow with the history.

        While the newest samples excite the plant poorly, the last data that did stay in the fit.
        Controllers on this predictor use the new model from their next step on.

        Args:
            samples: Any number of rows. They follow on from those of the previous update; the
                first update starts a new experiment.
            window: How many of the newest samples to fit on. By default as many as the first log
                had, or with `forgetting` as many as still count.
            forgetting: A sample of age n counts forgetting**n; for instance 0.995.
            new_experiment: These samples do not follow on from the previous update's.
        """
        capacity, forgetting = self.retention(window, forgetting)
        samples = Trajectory.concatenate(samples)
        follows_on = not new_experiment and self._archive.seen > self._log_length
        with single_thread():
            archive = self._archive.extended(samples, capacity, follows_on)
            data, weights = archive.weighted(forgetting)
            fitted = self._fit(
                SignalMatrix(data, self.past, self.horizon, self._matrix_kind, weights)
            )
        vars(self).update(_archive=archive, _fitted=fitted, _data=data)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(past={self.past}, horizon={self.horizon}, "
            f"inputs={list(self.input_names)}, outputs={list(self.output_names)})"
        )

    def retention(self, window: int | None, forgetting: float | None) -> tuple[int, float]:
        """How many samples an update keeps, and its forgetting factor."""
        factor = 1.0 if forgetting is None else as_positive(forgetting, "forgetting")
        if factor > 1:
            raise SettingError(f"forgetting must lie in (0, 1], such as 0.995, not {factor:g}.")
        if window is not None:
            return as_count(window, "window", self.past + self.horizon), factor
        if factor == 1:
            return self._log_length, factor
        return max(int(np.log(_NEGLIGIBLE) / np.log(factor)), self.past + self.horizon), factor

    @abstractmethod
    def _fit(self, matrix: SignalMatrix) -> FitT:
        """Fit the method to the (possibly weighted) windows of `matrix`."""

    def model_for(self, query: Array) -> LinearModel:
        """The linear model that answers this query."""
        return self.model
