"""Learning while running."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ddmpc.arguments import Array, as_count
from ddmpc.data import Trajectory
from ddmpc.errors import DataError, warn
from ddmpc.predictors import Predictor

# The input, the measurement before it, and whether the row follows on from the one before.
Row: TypeAlias = tuple[Array, Array, bool]


@dataclass(frozen=True)
class Adaptation:
    """Have a controller pass its samples to `predictor.update` as it runs.

    Samples with a reading that was set aside are left out.

    Attributes:
        every: Steps between updates. A step with an update takes as long as a fit.
        window, forgetting: As for `Predictor.update`.
    """

    every: int = 20
    window: int | None = None
    forgetting: float | None = None

    def __post_init__(self) -> None:
        as_count(self.every, "every")


def learn(predictor: Predictor, adaptation: Adaptation, rows: tuple[Row, ...]) -> bool:
    """Update the predictor with these rows. If they are refused, warn and return False."""
    u, y, follows_on = zip(*rows, strict=True)
    samples = Trajectory(
        np.array(u),
        np.array(y),
        input_names=predictor.input_names,
        output_names=predictor.output_names,
        breaks=[row for row in range(1, len(rows)) if not follows_on[row]],
    )
    try:
        predictor.update(
            samples,
            window=adaptation.window,
            forgetting=adaptation.forgetting,
            new_experiment=not follows_on[0],
        )
    except DataError as error:
        warn(f"An update was skipped and the model kept: {error}")
        return False
    return True
