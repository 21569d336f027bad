"""A predictor judged on data that it was not fitted on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ddmpc.arguments import Array, as_confidence, frozen
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.diagnostics.windows import blocks, score
from ddmpc.errors import DataError, UnsupportedError
from ddmpc.linalg import single_thread
from ddmpc.predictors import Predictor
from ddmpc.predictors.base import Data

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

_DRAWN = 400  # windows in the picture
_LEVELS = np.linspace(0.5, 0.99, 50)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """How well a predictor did on held-out data. `validate` makes these.

    Arrays are shaped (horizon, outputs): row k − 1 is for k steps ahead, so `fit[-1]` is the fit
    of each output at the end of the horizon.

    Attributes:
        fit: 100·(1 − ‖error‖/‖y − mean‖). 100 is perfect and 0 no better than the mean; it is NaN
            for an output that never changes.
        rmse: The root mean square of the error, in the output's units.
        half_width: How far the region reaches to either side of its centre, on average.
        coverage: The share of windows whose measured outputs lay in the region over the whole
            horizon. It should be near `confidence`.
        confidence: Of the region.
        windows: How many windows were scored. They overlap, so are not independent.
        output_names: One name per output.
    """

    fit: Array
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
        width = max(map(len, ("output", *self.output_names)))
        steps = f"{len(self.fit)}-step fit"
        lines = [
            f"Validation: the {100 * self.confidence:g}% region covered {self.coverage:.1%} of "
            f"{self.windows} windows",
            f"  {'output':{width}}  1-step fit  {steps:>12}  {'rms error':>10}  {'region':>10}",
        ]
        for k, name in enumerate(self.output_names):
            lines.append(
                f"  {name:{width}}  {self.fit[0, k]:9.1f}%  {self.fit[-1, k]:11.1f}%  "
                f"{self.rmse[-1, k]:10.3g}  {f'±{self.half_width[-1, k]:.3g}':>10}"
            )
        return "\n".join(lines)


def validate(predictor: Predictor, data: Data, confidence: float = 0.95) -> Validation:
    """Predict every window of held-out `data`, and compare with what was measured.

    Time is linear in the length of the data. Where each window needs its own factorisation (the
    causal, SMM and exact predictors, and overlapping noise), at most 2000 evenly spaced ones count.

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
    matrix = _windows(predictor, Trajectory.concatenate(data))
    radius = predictor.model.error_model.radius
    reach = radius(confidence)
    origin = matrix.data.y.mean(axis=0)  # sums about it keep their digits under a large offset
    sums, distances = np.zeros((4, predictor.horizon, predictor.n_outputs)), []
    with single_thread():
        for which in blocks(predictor, matrix):
            part = score(predictor, matrix, which)
            moved = part.measured - origin
            for total, term in zip(
                sums,
                ((part.measured - part.predicted) ** 2, moved, moved**2, part.std),
                strict=True,
            ):
                total += term.sum(axis=0)
            distances.append(part.distance)
        first = score(predictor, matrix, np.arange(min(len(matrix), _DRAWN)))
    distance = np.concatenate(distances)
    error, mean, square, std = sums / len(distance)
    variance = np.where(square - mean**2 > 1e-12 * square, square - mean**2, np.nan)
    band = radius(confidence, "step", quiet=True) * first.std[:, -1]
    low, high = first.center[:, -1] - band, first.center[:, -1] + band
    coverages = [np.mean(distance <= radius(level, quiet=True)) for level in _LEVELS]
    return Validation(
        fit=frozen(100 * (1 - np.sqrt(error / variance))),
        rmse=frozen(np.sqrt(error)),
        half_width=frozen(reach * std),
        coverage=float(np.mean(distance <= reach)),
        confidence=confidence,
        windows=len(distance),
        output_names=predictor.output_names,
        _rows=matrix.starts[:_DRAWN] + matrix.window.length - 1.0,
        _traces=np.array([first.measured[:, -1], first.predicted[:, -1], low, high]),
        _coverage_curve=np.array([_LEVELS, coverages]),
    )


def _windows(predictor: Predictor, data: Trajectory) -> SignalMatrix:
    predictor.data.check_same_plant(data)
    matrix = SignalMatrix(data, predictor.past, predictor.horizon)
    if not len(matrix):
        raise DataError(
            f"Validation needs at least past + horizon = {matrix.window.length} samples in a row, "
            f"but the longest stretch of the data has {max(map(len, data.spans))}. Hold out more."
        )
    return matrix
