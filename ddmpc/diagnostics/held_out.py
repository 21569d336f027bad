"""A predictor judged on data that it was not fitted on."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array, as_confidence, frozen
from ddmpc.data import Trajectory
from ddmpc.diagnostics.gaps import held, usable_starts
from ddmpc.diagnostics.windows import Windows
from ddmpc.errors import DataError, UnsupportedError
from ddmpc.identification.lags import regress
from ddmpc.linalg import single_thread
from ddmpc.predictors import Predictor
from ddmpc.predictors.base import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_DRAWN = 400  # windows in the picture
_FITTED = 10_000  # windows that the baseline is fitted on, at most
_LEVELS = np.linspace(0.5, 0.99, 50)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How well a predictor did on held-out data. `validate` makes these.

    Arrays are shaped (horizon, outputs): row k − 1 is for k steps ahead, so `fit[-1]` is the fit
    of each output at the end of the horizon.

    Attributes:
        fit: 100·(1 − ‖error‖/‖y − mean‖). 100 is perfect and 0 no better than the mean; it is NaN
            for an output that never changes.
        stay_put_fit: The fit of the forecast that each output stays at its last value. On a slow
            or drifting plant that alone is near 100, and a high `fit` says nothing.
        skill: What the inputs add: 100·(1 − rmse/baseline). The baseline is the error of "it stays
            put" or, if smaller, of an autoregression fitted on the predictor's data.
            100 is perfect, and at 0 the inputs are of no help. It is NaN for a constant output.
        rmse: The root mean square of the error, in the output's units.
        half_width: How far the region reaches to either side of its centre, on average.
        coverage: The share of windows whose measured outputs lay in the region over the whole
            horizon. It should be near `confidence`.
        confidence: Of the region.
        windows: How many windows were scored. They overlap, so are not independent.
        output_names: One name per output.
    """

    fit: Array
    stay_put_fit: Array
    skill: Array
    rmse: Array
    half_width: Array
    coverage: float
    confidence: float
    windows: int
    output_names: tuple[str, ...]
    _rows: Array
    _traces: Array
    _coverage_curve: Array

    def plot(self, figure: FigureBase | None = None, first_row: int = 0) -> Figure:
        """Draw predictions against measurements, the fit by step, and coverage by confidence.

        Args:
            figure: An empty figure or subfigure to draw on; by default a new one.
            first_row: The number that the time axis gives to the first held-out sample.
        """
        from ddmpc.plotting.validation import plot_validation

        return plot_validation(
            rows=self._rows + first_row,
            traces=self._traces,
            fit=self.fit,
            coverage_curve=self._coverage_curve,
            confidence=self.confidence,
            coverage=self.coverage,
            names=self.output_names,
            figure=figure,
        )

    def __repr__(self) -> str:
        from tabulate import tabulate

        shares = self.fit[0], self.fit[-1], self.stay_put_fit[-1], self.skill[-1]
        columns = [
            self.output_names,
            *([f"{value:.1f}%" for value in share] for share in shares),
            [f"{value:.3g}" for value in self.rmse[-1]],
            [f"±{value:.3g}" for value in self.half_width[-1]],
        ]
        titles = ["output", "1-step fit", f"{len(self.fit)}-step fit", "stays put", "inputs add"]
        table = tabulate(
            zip(*columns, strict=True),
            [*titles, "rms error", "region"],
            tablefmt="plain",
            colalign=["left", *["right"] * 6],
            disable_numparse=True,
        )
        return (
            f"Validation: the {100 * self.confidence:g}% region covered {self.coverage:.1%} of "
            f"{self.windows} windows\n{textwrap.indent(table, '  ')}"
        )


def validate(predictor: Predictor, data: Data, confidence: float = 0.95) -> Validation:
    """Predict every window of held-out `data`, and compare with what was measured.

    Time is linear in the length of the data. Where each window needs its own factorisation (the
    causal, SMM and exact predictors, and overlapping noise), at most 2000 evenly spread ones count.

    Only readings are scored. Windows that lack one are skipped while most do not. Otherwise, as
    with a slow analyser, the predictor itself fills the gaps in each past window from earlier rows.

    Args:
        predictor: Any predictor.
        data: One trajectory or several, which the predictor was not fitted on.
        confidence: Of the region for measured outputs.
    """
    if not isinstance(predictor, Predictor):
        raise UnsupportedError(
            f"validate takes a predictor and then data, but got {type(predictor).__name__} first."
        )
    confidence = as_confidence(confidence)
    data = Trajectory.concatenate(data)
    origin = data.y.mean(axis=0)  # sums about it keep their digits under a large offset
    sums, distances = np.zeros((7, predictor.horizon, predictor.n_outputs)), []
    with single_thread():
        windows, extrapolation = _windows(predictor, data), _autoregression(predictor, origin)
        latest = held(data) - origin
        for starts in windows.blocks():
            (measured, predicted, _, std), distance = windows.score(starts)
            moved, own = measured - origin, _output_windows(predictor, latest, latest, starts)
            terms = [np.ones(std.shape), (measured - predicted) ** 2, moved, moved**2, std]
            terms += list(_baseline_errors(*own, extrapolation))
            sums += np.sum(terms, axis=1, where=windows.read(starts))
            distances.append(distance)
        drawn = windows.starts[:_DRAWN]
        first = windows.score(drawn)[0][:, :, -1]
    first[0] = data.y[drawn + predictor.past + predictor.horizon - 1]
    radius = predictor.model_for(windows.columns(drawn[:1])[0][0]).error_model.radius
    reach, distance = radius(confidence), np.concatenate(distances)
    count = np.where(sums[0] > 0, sums[0], np.nan)
    error, mean, square, std, stay_put, extrapolated = sums[1:] / count
    variance = np.where(square - mean**2 > 1e-12 * square, square - mean**2, np.nan)
    baseline = np.maximum(np.minimum(stay_put, extrapolated), 1e-12 * variance)
    band = radius(confidence, "step", quiet=True) * first[3]
    low, high = first[2] - band, first[2] + band
    coverages = [np.mean(distance <= radius(level, quiet=True)) for level in _LEVELS]
    return Validation(
        fit=frozen(100 * (1 - np.sqrt(error / variance))),
        stay_put_fit=frozen(100 * (1 - np.sqrt(stay_put / variance))),
        skill=frozen(100 * (1 - np.sqrt(error / baseline))),
        rmse=frozen(np.sqrt(error)),
        half_width=frozen(reach * std),
        coverage=float(np.mean(distance <= reach)),
        confidence=confidence,
        windows=len(distance),
        output_names=predictor.output_names,
        _rows=np.asarray(drawn + predictor.past + predictor.horizon - 1, dtype=float),
        _traces=np.array([*first[:2], low, high]),
        _coverage_curve=np.array([_LEVELS, coverages]),
    )


def _windows(predictor: Predictor, data: Trajectory) -> Windows:
    predictor.data.check_same_plant(data)
    if not len(windows := Windows(predictor, data)):
        raise DataError(
            f"Validation needs at least past + horizon = {predictor.past + predictor.horizon} "
            f"samples in a row{', with readings of each output' * bool(data.missing.any())}, but "
            f"the longest stretch of the data has {max(map(len, data.spans))}. Hold out more."
        )
    return windows


def _output_windows(
    predictor: Predictor, before: Array, after: Array, starts: NDArray[np.intp]
) -> tuple[Array, Array]:
    """(1, y_past) from `before` and y from `after`, each shaped (output, window, sample)."""
    rows = starts[:, None] + np.arange(predictor.past + predictor.horizon)
    past = np.insert(before[rows[:, : predictor.past]], 0, 1, axis=1)
    return past.transpose(2, 0, 1), after[rows[:, predictor.past :]].transpose(2, 0, 1)


def _autoregression(predictor: Predictor, origin: Array) -> Array:
    """For each output, the least-squares map from (1, y_past) to y on the predictor's data."""
    data = predictor.data
    starts = usable_starts(data, predictor.past, predictor.horizon)
    starts = starts[:: len(starts) // _FITTED + 1]
    past, future = _output_windows(predictor, held(data) - origin, data.y - origin, starts)
    # The column of ones gets the size of the others, or the rank would depend on the units.
    ones = np.abs(past[:, :, 1:]).max(axis=(1, 2), initial=1e-150)
    past[:, :, 0] = ones[:, None]
    maps = np.array([regress(*pair)[0] for pair in zip(past, future, strict=True)])
    maps[:, 0] *= ones[:, None]
    return maps


def _baseline_errors(past: Array, future: Array, maps: Array) -> Array:
    """The squared errors of staying put and of `maps`, shaped (2, window, step, output)."""
    return np.moveaxis(np.array([future - past[:, :, -1:], future - past @ maps]) ** 2, 1, -1)
