"""The interface that all predictors share."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Generic, Protocol, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from ddmpc._arguments import Array, as_std
from ddmpc._linalg import single_thread
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.predictors.model import LinearModel
from ddmpc.uncertainty import Prediction

Data: TypeAlias = Trajectory | Iterable[Trajectory]


class Fit(Protocol):
    """What fitting leaves behind: a linear model, and whatever else the method needs to predict."""

    @property
    def model(self) -> LinearModel: ...


FitT = TypeVar("FitT", bound=Fit)


class Predictor(ABC, Generic[FitT]):
    """Predicts `horizon` outputs from the last `past` samples and the inputs to come.

    A method implements `_fit`, which returns its result instead of storing it, so that a failed
    update changes nothing. One that is not linear in the query also overrides `_model_for`.
    """

    def __init__(
        self,
        data: Data,
        past: int,
        horizon: int,
        *,
        noise_std: ArrayLike | None = None,
        matrix: str = "hankel",
    ) -> None:
        data = Trajectory.concatenate(data)
        self.input_names, self.output_names = data.input_names, data.output_names
        self._matrix_kind = matrix
        self._given_noise = None if noise_std is None else as_std(noise_std, data.n_outputs)
        with single_thread():
            self._fitted = self._fit(SignalMatrix(data, past, horizon, matrix))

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
        return self._model_for(query).predict(query, self.output_names)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(past={self.past}, horizon={self.horizon}, "
            f"inputs={list(self.input_names)}, outputs={list(self.output_names)})"
        )

    @abstractmethod
    def _fit(self, matrix: SignalMatrix) -> FitT:
        """Fit the method to the (possibly weighted) windows of `matrix`."""

    def _model_for(self, query: Array) -> LinearModel:
        """The linear model that answers this query."""
        return self.model
