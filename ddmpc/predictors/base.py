"""The base class of all predictors."""

import copy
import logging
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ddmpc import storage
from ddmpc.arguments import Array, as_count, as_positive, as_signal, as_std, check_choice
from ddmpc.data import SignalMatrix, Trajectory, Window
from ddmpc.data.signal_matrix import check_log_size
from ddmpc.errors import DataError, SettingError, UnsupportedError, warn
from ddmpc.identification.known import Knowledge
from ddmpc.identification.noise_level import check_noise_level
from ddmpc.linalg import single_thread
from ddmpc.predictors import saved_class, saving
from ddmpc.predictors.archive import Archive
from ddmpc.predictors.estimator import fit_estimator
from ddmpc.predictors.fit import Fit
from ddmpc.predictors.fitted_window import check_log, fitted_window
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.saved_fit import fit_from, fit_section
from ddmpc.predictors.window_choice import Length, choose_window
from ddmpc.screening.analysis import analyse
from ddmpc.screening.fit_warnings import check_dither, check_raw_fit
from ddmpc.uncertainty import Prediction

if TYPE_CHECKING:
    import scipy.signal

Data: TypeAlias = Trajectory | Iterable[Trajectory]
Past: TypeAlias = Length

_log = logging.getLogger(__name__)

_NEGLIGIBLE = 0.01  # the weight at which a forgotten sample is dropped


class Scales(NamedTuple):
    """The operating point of the first log, and how far each channel moved about it."""

    input_mean: Array
    input_std: Array
    output_mean: Array
    output_std: Array

    def standardised(self, u: Array, y: Array) -> tuple[Array, Array]:
        """The deviations from the means, in standard deviations; zero for a constant channel."""
        sizes = (np.where(std > 0, std, np.inf) for std in (self.input_std, self.output_std))
        return (u - self.input_mean) / next(sizes), (y - self.output_mean) / next(sizes)


class Predictor:
    """Predicts `horizon` outputs from the last `past` samples and the inputs to come.

    For a predictor of your own, derive from this class and define `estimate`. Calibrated regions,
    updates, saving, `validate` and control follow from that. Keep each further argument of your
    `__init__` as an attribute of the same name, before you call this one, which fits.

    Args:
        data: One trajectory or several.
        past: Samples in the initial window, L₀. "auto" takes the shortest that predicts held-out
            data as well as any, spans the dead time, and is long enough for a slow plant.
        horizon: Samples to predict, L'. "auto" takes half the rise time, from 10 to 30 samples, or
            10 more than the dead time if that is longer.
        noise_std: The standard deviation of the white noise on the outputs, a scalar or one per
            output, in place of an estimate. The region about an `estimate` is learnt either way.
        matrix: "hankel" for overlapping windows, "page" for disjoint ones.

    Attributes:
        input_names: One name per input, from the first log.
        output_names: One name per output.
        scales: The mean and the standard deviation of each channel in the first log.
    """

    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    scales: Scales
    _weights: Array | None
    _known: Any = None
    _feedthrough: bool | None = None
    _has_posterior = False  # whether the method can do without the log's own windows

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
        check_choice(matrix, ["posterior"] * self._has_posterior + ["hankel", "page"], "matrix")
        self._matrix = matrix
        self._noise_std = None if noise_std is None else as_std(noise_std, data.n_outputs)
        knowledge = Knowledge.of(self._known, data.input_names, data.output_names)
        self._known = knowledge.by_index() or None
        if "_model" in vars(self):  # `from_section` brings one
            self._plant_fit = self._blank_fit(data, self._weights)
            return
        check_log_size(data)
        if not len(data):
            raise DataError("Too little data: the log has no samples.")
        check_dither(analysis := analyse(data))
        with single_thread():
            self._start(analysis.data, past, horizon)
        findings = analysis.findings
        if self._matrix != "posterior":
            check_raw_fit(analysis, self._window, self.model.gain)
        elif self._feedthrough is None and (doubt := analysis.feedthrough_doubt):
            findings.append(doubt)
        for finding in findings:
            warn(finding)

    def estimate(self, queries: Array, outputs: Array) -> ArrayLike:
        """The gain K with outputs ≈ queries·Kᵀ. This is the method that a subclass defines.

        It is called on the whole log, on the training part of each fold of a cross-validation,
        and after each update. Units and offsets are already removed: each channel is divided by
        its standard deviation, and each column is centred. Under forgetting, each row is also
        multiplied by the root of its weight.

        Args:
            queries: One window of the log a row, in time order: (u_past, u, y_past), each part
                flattened time first. Shaped (windows, n_u·(past + horizon) + n_y·past).
            outputs: The outputs that followed, shaped (windows, n_y·horizon).

        Returns:
            K, shaped (n_y·horizon, n_u·(past + horizon) + n_y·past).
        """
        raise UnsupportedError(
            f"{type(self).__name__} defines no estimate(queries, outputs). Define it in a "
            "subclass of Predictor, or use a ready one such as MinMSEPredictor."
        )

    def covariance(self, residuals: Array) -> ArrayLike | None:
        """A subclass may define this, to give an error covariance that is the same for any query.

        By default Σ(z) = (1 + h)·C, where C is the covariance of the residuals and h the leverage
        of the query z, so regions widen away from what the log has seen. Either way, their radius
        is calibrated on held-out windows.

        Args:
            residuals: outputs − queries·Kᵀ, in the units that `estimate` sees.

        Returns:
            The covariance of one row of `residuals`, as a scalar, a diagonal or a matrix; or None
            for the default.
        """
        return None

    def _fit(self, matrix: SignalMatrix) -> tuple[LinearModel, Any]:
        """The model for these windows, and whatever else the method needs to predict.

        The library's own predictors replace this, since they bring their own covariance.
        """
        return fit_estimator(self, matrix, self._noise_std), None

    def _declared_noise(self, outputs: int) -> Array | None:
        """The standard deviation of each sensor's noise, if the regions are to rest on that."""
        return self._noise_std if self._matrix == "posterior" else None

    def _blank_fit(self, data: Trajectory, weights: Array | None = None) -> Fit:
        known = Knowledge.of(self._known, data.input_names, data.output_names)
        return Fit(data, weights, known, self._feedthrough, self._declared_noise(data.n_outputs))

    def _start(self, data: Trajectory, past: Past, horizon: Past) -> None:
        """Fit on a first log."""
        self.input_names, self.output_names = data.input_names, data.output_names
        self._log_length, fit = len(data), self._blank_fit(data)
        if self._matrix == "posterior":
            check_log(data, past, horizon)
            _log.info("Fitting the plant on %d samples", len(data))
            window = fitted_window(fit, past, horizon)
            if fit.noise_std is not None and analyse(data).screened:
                found = np.linalg.norm(fit.plant.noise_root, axis=1) * fit.plant.output_unit
                check_noise_level(found / fit.declared_std, data.output_names)
        else:
            _log.info("Choosing the window for %d samples", len(data))
            lengths = choose_window(data, past, horizon, self._matrix)
            window = Window(*lengths, data.n_inputs, data.n_outputs)
        _log.info("Calibrating, with past %d and horizon %d", window.past, window.horizon)
        self._fit_on(fit, window)
        self._archive = Archive.start(data, window, short=self._matrix == "posterior")
        self.scales = Scales(data.u.mean(0), data.u.std(0), data.y.mean(0), data.y.std(0))

    def _fit_on(self, fit: Fit, window: Window) -> None:
        self._is_posterior = self._matrix == "posterior"
        if self._is_posterior:
            self._model, self._details = fit.window_model(window), None
        else:
            matrix = SignalMatrix(fit.data, window.past, window.horizon, self._matrix, fit.weights)
            self._window = window
            self._model, self._details = self._fit(matrix)
        self._window, self._plant_fit = window, fit
        self._data, self._weights = fit.data, fit.weights

    @property
    def _fitted(self) -> Any:
        """The second result of `_fit`. A file does not hold it, so it is rebuilt when needed."""
        if self._details is None:
            matrix = SignalMatrix(self._data, self.past, self.horizon, self._matrix, self._weights)
            with single_thread():
                self._details = self._fit(matrix)[1]
        return self._details

    @property
    def data(self) -> Trajectory:
        """The samples that the current fit rests on: the log, or those that updates have kept."""
        return self._data

    @property
    def sample_weights(self) -> Array | None:
        """How much each sample of `data` counts after an update, or None if all count alike."""
        return self._weights

    @property
    def plant_fit(self) -> Fit:
        """The one model of the plant, which controllers filter with; fitted when first used."""
        return self._plant_fit

    @property
    def is_posterior(self) -> bool:
        """Whether the predictions are those of `plant_fit`, and not of the log's own windows."""
        return self._is_posterior

    @property
    def model(self) -> LinearModel:
        """The linear model that controllers plan with. An update replaces it by a new object."""
        return self._model

    @property
    def past(self) -> int:
        """Samples in the initial window, L₀."""
        return self._window.past

    @property
    def horizon(self) -> int:
        """Samples predicted, L'."""
        return self._window.horizon

    @property
    def dead_time(self) -> Array:
        """The apparent dead time in `data`, in samples, shaped (outputs, inputs).

        With a dead time d, u_k first acts on y_k+d+1. A response that starts slowly can add a few
        samples. It is NaN where the log shows no effect from one sample to the next.
        """
        return analyse(self.data).dead_times.copy()

    @property
    def n_inputs(self) -> int:
        """Number of inputs, n_u."""
        return self._window.n_inputs

    @property
    def n_outputs(self) -> int:
        """Number of outputs, n_y."""
        return self._window.n_outputs

    @property
    def noise_std(self) -> Array:
        """The standard deviation of the white noise on each output, as given or as estimated."""
        return self.model.noise_std.copy()

    def predict(self, u_past: ArrayLike, y_past: ArrayLike, u: ArrayLike) -> Prediction:
        """Predict the outputs that go with the inputs `u`: the map (4) of the paper.

        Args:
            u_past: The inputs of the `past` rows just before the prediction, oldest first.
            y_past: The measured outputs of the same rows.
            u: The inputs of the next `horizon` rows.
        """
        query = self.model.window.query(u_past, y_past, u)
        return self.model_for(query).predict(query, self.output_names)

    def model_for(self, query: Array) -> LinearModel:
        """The linear model that answers this query; `model`, unless the method is nonlinear."""
        return self.model

    def simulate(self, u_past: ArrayLike, y_past: ArrayLike, u: ArrayLike) -> Array:
        """The outputs for any number of input rows, shaped (rows, outputs).

        The default runs the fitted plant from the state that the past rows show. A predictor on a
        Hankel or Page matrix chains its own predictions: the last `past` inputs and predicted
        outputs start the next one, and the last input is held to fill the last horizon.

        Args:
            u_past: The inputs of the `past` rows just before `u`, oldest first.
            y_past: The measured outputs of the same rows.
            u: The inputs, shaped (rows, inputs).
        """
        past, rows = self.past, len(as_signal(u, "u"))
        u_past = as_signal(u_past, "u_past", (past, self.n_inputs))
        y_past = as_signal(y_past, "y_past", (past, self.n_outputs))
        u = as_signal(u, "u", (rows, self.n_inputs))
        with np.errstate(over="ignore", invalid="ignore"), single_thread():
            run = self.plant_fit.simulate if self._is_posterior else self._chained
            y = run(u_past, y_past, u)
        if not np.isfinite(y).all():
            raise DataError(
                f"The outputs overflow after {np.isfinite(y).all(axis=1).argmin()} rows, as the "
                "model is unstable. Simulate fewer rows."
            )
        return y

    def _chained(self, u_past: Array, y_past: Array, u: Array) -> Array:
        past, horizon, rows = self.past, self.horizon, len(u)
        u = np.pad(np.vstack([u_past, u]), ((0, horizon), (0, 0)), mode="edge")
        y = np.vstack([y_past, np.full((rows + horizon, self.n_outputs), np.nan)])
        for k in range(past, past + rows, horizon):
            if not np.isfinite(y[k - past : k]).all():
                break
            y[k : k + horizon] = self.predict(
                u[k - past : k], y[k - past : k], u[k : k + horizon]
            ).y
        return y[past : past + rows]

    def to_state_space(self) -> "scipy.signal.StateSpace":
        """The fitted plant as a discrete state-space model, in deviations from a steady state.

        It leaves out the states that only noise drives, and those that are lost in the fit's doubt.
        Its `dt` is the log's sample time, or 1 if the log has none.
        """
        import scipy.signal  # slow to load

        with single_thread():
            matrices = self.plant_fit.plant.input_output_model()
        return scipy.signal.StateSpace(*matrices, dt=self.data.sample_time or 1.0)

    def refit(self, data: Data) -> Self:
        """A new predictor of this kind, with these settings, `past` and `horizon`, on other data.

        This one does not change. `data` must have the same channels and sample time.
        """
        data = Trajectory.concatenate(data)
        self.data.check_same_plant(data)
        other = copy.copy(self)
        with single_thread():
            other._start(analyse(data).data, self.past, self.horizon)
        return other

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
        Controllers on this predictor use the new model from their next step on. An update that
        fails or is interrupted changes nothing.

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
        updated = copy.copy(self)
        with single_thread():
            updated._archive = self._archive.extended(samples, capacity, follows_on)
            data, weights = updated._archive.weighted(forgetting)
            updated._fit_on(self.plant_fit.updated(data, weights), self._window)
        # One step, which Ctrl-C cannot split. No object is changed in place, so a shallow copy of
        # the attributes is enough to go back.
        vars(self).update(vars(updated))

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

    def save(self, path: storage.FilePath) -> None:
        """Write this predictor to one file of arrays and JSON, which later releases can load.

        The file includes the log, which updates need. It is written whole or not at all.
        """
        storage.write(path, {"predictor": self.to_section()})

    @classmethod
    def load(cls, path: storage.FilePath) -> Self:
        """The predictor that `save` wrote, or that of a saved controller, without a refit.

        `Predictor.load` takes any kind whose class has been defined. No code is run from the file.

        Raises:
            DataError: The file is damaged, oversized, or from a newer release.
        """
        with storage.reading(path) as sections:
            return cls.from_section(sections["predictor"])

    def to_section(self) -> storage.Section:
        """What `save` writes, as dicts, lists, numbers, strings and arrays."""
        return {
            "kind": type(self).__name__,
            "origin": saved_class.origin(type(self)),
            "past": self.past,
            "horizon": self.horizon,
            "input_names": self.input_names,
            "output_names": self.output_names,
            "sample_time": self.data.sample_time,
            "settings": saving.settings_of(self),
            "model": saving.model_section(self.model),
            "data": {**saving.log_section(self.data), "weights": self._weights},
            "first_log": {
                "samples": self._log_length,
                "input_mean": self.scales.input_mean,
                "input_std": self.scales.input_std,
                "output_mean": self.scales.output_mean,
                "output_std": self.scales.output_std,
            },
            "fit": fit_section(self.plant_fit),
            "posterior": self._is_posterior,
            "updates": saving.archive_section(self._archive),
        }

    @classmethod
    def from_section(cls, section: storage.Section) -> Self:
        """The inverse of `to_section`."""
        kind = saved_class.find(section, cls, Predictor, saving.setting_keys)
        data = saving.log_from(section["data"], section)
        past, horizon = (as_count(section[name], name) for name in ("past", "horizon"))
        self: Self = object.__new__(kind)
        self._window = Window(past, horizon, data.n_inputs, data.n_outputs)
        self._model, self._details = saving.model_from(section["model"], self._window), None
        self._data, self._weights = data, None
        if section["data"]["weights"] is not None:
            self._weights = storage.array_in(section["data"], "weights", len(data))
        self._archive = saving.archive_from(section, self._window)
        self.input_names, self.output_names = data.input_names, data.output_names
        first = section["first_log"]
        self._log_length = as_count(first["samples"], "samples")
        self.scales = Scales(
            input_mean=storage.array_in(first, "input_mean", data.n_inputs),
            input_std=storage.array_in(first, "input_std", data.n_inputs),
            output_mean=storage.array_in(first, "output_mean", data.n_outputs),
            output_std=storage.array_in(first, "output_std", data.n_outputs),
        )
        kind.__init__(self, data, past, horizon, **saving.arguments_from(section["settings"], kind))
        self._is_posterior = bool(section.get("posterior"))
        if section.get("fit") is not None:
            self._plant_fit = fit_from(section["fit"], self._plant_fit)
        self._restore(section)
        return self

    def _restore(self, section: storage.Section) -> None:
        """Take in what a subclass has added to `to_section`."""
