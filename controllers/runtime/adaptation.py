"""Learning while running."""

import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array, as_count
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.errors import DataError, warn
from ddmpc.predictors import Predictor
from ddmpc.predictors.model import LinearModel

_JUDGED = 100  # the newest samples that an update is judged on
_BETTER = 0.7  # of a squared error; over that many samples, chance seldom gives so much less


@dataclass(frozen=True)
class Adaptation:
    """Have a controller update its predictor with the samples of the run.

    The samples go to a copy of the predictor, less those with a reading that was set aside. That
    copy replaces the predictor whenever it has foreseen the newest samples clearly better.

    Attributes:
        every: Steps between updates. A step with an update takes as long as a fit.
        window, forgetting: As for `Predictor.update`.
    """

    every: int = 20
    window: int | None = None
    forgetting: float | None = None

    def __post_init__(self) -> None:
        as_count(self.every, "every")


class Row(NamedTuple):
    """An input, the measurement before it, and whether the row follows on from the one before."""

    u: Array
    y: Array
    follows_on: bool


class Learning(NamedTuple):
    """What a controller has learnt and not yet taken up.

    Attributes:
        rows: Those that wait for the next update.
        reading, follows_on: The start of the next row; None if the measurement was not whole.
        candidate: The predictor with every update so far.
        rival: The model in use that it is judged against.
        record: The newest outputs and the errors of those two, shaped (samples, 3, outputs).
    """

    rows: tuple[Row, ...] = ()
    reading: Array | None = None
    follows_on: bool = False
    candidate: Predictor | None = None
    rival: LinearModel | None = None
    record: Array | None = None


def learn(
    predictor: Predictor, adaptation: Adaptation, last: Learning, applied: Array, loads: bool
) -> Learning:
    """Put the last sample on record, and update if that is due. This may change `predictor`.

    Args:
        applied: The inputs that followed the last measurement.
        loads: Whether the controller estimates loads, so that a steady error does no harm.
    """
    rows = last.rows
    if last.reading is not None:
        rows += (Row(applied, last.reading, last.follows_on),)
    if len(rows) < adaptation.every:
        return last._replace(rows=rows, follows_on=last.reading is not None)
    if last.rival is not predictor.model:  # the first update, or the user has made one
        last = Learning(candidate=copy.copy(predictor), rival=predictor.model)
    assert last.candidate is not None
    u, y, follows_on = zip(*rows, strict=True)
    samples = Trajectory(
        np.array(u),
        np.array(y),
        input_names=predictor.input_names,
        output_names=predictor.output_names,
        breaks=[row for row in range(1, len(rows)) if not follows_on[row]],
    )
    candidate = copy.copy(last.candidate)
    try:
        candidate.update(
            samples,
            window=adaptation.window,
            forgetting=adaptation.forgetting,
            new_experiment=not follows_on[0],
        )
    except DataError as error:
        warn(f"An update was skipped and the model kept: {error}")
        return last._replace(rows=(), follows_on=False)
    record = _errors(candidate.data, len(rows), predictor.model, last.candidate.model)
    record = np.concatenate([record] if last.record is None else [last.record, record])[-_JUDGED:]
    if _is_better(record, predictor.scales.output_std, loads):
        vars(predictor).update(vars(candidate))
        record[:, 1] = record[:, 2]
    return Learning((), None, True, candidate, predictor.model, record)


def _errors(data: Trajectory, new: int, *models: LinearModel) -> Array:
    """The last `new` outputs, and each model's error in them from a whole horizon before."""
    window = models[0].window
    matrix = SignalMatrix(data[-(new + window.length - 1) :], window.past, window.horizon)
    if not len(matrix):
        return np.zeros((0, 1 + len(models), window.n_outputs))
    queries, outputs = np.hsplit(matrix.columns(), [window.query_size])
    m, p, end = window.n_inputs, window.n_outputs, window.inputs.stop
    queries[:, end - m : end] = queries[:, end - 2 * m : end - m]  # it answered that very output
    errors = (outputs[:, -p:] - queries @ model.gain[-p:].T for model in models)
    return np.stack([outputs[:, -p:], *errors], axis=1)


def _is_better(record: Array, scale: Array, loads: bool) -> bool:
    """Whether the candidate beats the model in use.

    While the inputs make up for a drifting load the outputs stand still, and a model in which
    nothing acts is the best of all. So under loads it must also beat a constant.
    """
    if len(record) < _JUDGED // 2:
        return False
    scaled = record / np.where(scale > 0, scale, np.inf)
    constant, in_use, candidate = np.sum((scaled - loads * scaled.mean(axis=0)) ** 2, axis=(0, 2))
    return bool(candidate < _BETTER * (min(in_use, constant) if loads else in_use))
