"""Learning while running."""

from dataclasses import dataclass

import numpy as np

from ddmpc.arguments import Array, as_count
from ddmpc.data import Trajectory
from ddmpc.errors import DataError, warn
from ddmpc.predictors import Predictor


@dataclass(frozen=True)
class Adaptation:
    """Have a controller pass its samples to `predictor.update` as it runs.

    Attributes:
        every: Steps between updates. A step with an update takes as long as a fit.
        window, forgetting: As for `Predictor.update`.
    """

    every: int = 20
    window: int | None = None
    forgetting: float | None = None

    def __post_init__(self) -> None:
        as_count(self.every, "every")


class Recorder:
    """Gathers the rows of one run and hands them to the predictor in batches."""

    def __init__(self, predictor: Predictor, adaptation: Adaptation) -> None:
        self._predictor, self._adaptation = predictor, adaptation
        self._rows: list[tuple[Array, Array]] = []
        self._breaks: list[int] = [0]
        self._last: Array | None = None  # the measurement whose input is not yet known

    def record(self, applied: Array, y: Array | None) -> None:
        """Take in the input of the previous step, and the new measurement unless it was dropped."""
        if self._last is not None:
            self._rows.append((applied.copy(), self._last))
        self._last = y
        if y is None and len(self._rows) not in self._breaks:
            self._breaks.append(len(self._rows))
        if len(self._rows) >= self._adaptation.every:
            self._hand_over()

    def _hand_over(self) -> None:
        rows, breaks = self._rows, self._breaks
        self._rows, self._breaks = [], [0] if len(rows) in breaks else []
        samples = Trajectory(
            np.array([u for u, _ in rows]),
            np.array([y for _, y in rows]),
            input_names=self._predictor.input_names,
            output_names=self._predictor.output_names,
            breaks=[row for row in breaks if 0 < row < len(rows)],
        )
        try:
            self._predictor.update(
                samples,
                window=self._adaptation.window,
                forgetting=self._adaptation.forgetting,
                new_experiment=0 in breaks,
            )
        except DataError as error:
            self._breaks = [0]
            warn(f"An update was skipped and the model kept: {error}")
