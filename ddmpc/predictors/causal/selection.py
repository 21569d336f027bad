"""Which one-step models to fit, and how much to believe each."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.identification.arx import ARX
from ddmpc.identification.frame import Frame
from ddmpc.identification.pbsid import PBSID
from ddmpc.identification.prediction_error import PredictionErrorFit
from ddmpc.identification.record import Record
from ddmpc.predictors.causal.chain import OneStep

PENALTY = 3.0  # deviance per parameter, between Akaike's 2 and Schwarz's log N
_TEMPERATURE = 6.0  # a model's weight falls by e for this much of the criterion
_REACH = 15.0  # a model this far behind the best gets no weight

# State-space models pass over the log many times. On a long log the regression alone will do.
_MAX_SAMPLES, _SAMPLES_PER_EXPERIMENT = 10_000, 100


def candidates(frame: Frame, feedthrough: bool) -> tuple[list[OneStep], Array]:
    """The models that explain the log about equally well for their size, and their weights."""
    regression = ARX(frame, feedthrough)
    models: list[OneStep] = [regression]
    data = frame.matrix.data
    work = len(data) + _SAMPLES_PER_EXPERIMENT * len(data.breaks)
    if not regression.exact and work <= _MAX_SAMPLES:
        models += _search(PBSID(Record(frame), regression, feedthrough), _criterion(regression))
    behind = np.array([_criterion(model) for model in models])
    behind -= behind.min()
    # Weights fade to zero, so that the prediction does not jump when a model drops out.
    weights = np.exp(-behind / _TEMPERATURE) - np.exp(-_REACH / _TEMPERATURE)
    kept = np.flatnonzero(weights > 0)
    return [models[index] for index in kept], weights[kept] / weights[kept].sum()


def _criterion(model: OneStep) -> float:
    return model.deviance + PENALTY * model.freedom


def _search(reduction: PBSID, to_beat: float) -> list[PredictionErrorFit]:
    """Fit the neighbours of the best state-space model until there are no new ones.

    Neighbours differ by one state, or by having a noise model. Returns those within reach.
    """
    systems: dict[tuple[int, bool], Array] = {}
    scores: dict[tuple[int, bool], float] = {}
    models: list[PredictionErrorFit] = []
    order, coloured = reduction.likely_order, False
    while True:
        around = [(order, coloured), (order, not coloured)]
        around += [(order + 1, coloured), (order - 1, coloured)]
        new = [key for key in around if key not in scores and 1 <= key[0] <= reduction.max_order]
        if not new:
            return models
        key = new[0]
        model = reduction.model(*key)
        if (key[0], not key[1]) in systems:
            model = min(model, model.moved_to(systems[key[0], not key[1]]), key=_criterion)
        size = PENALTY * model.freedom
        model = model.refined(to_beat + _REACH - size)
        if key[0] > order and _criterion(model) > scores[order, coloured]:
            slower = reduction.with_slow_state(systems[order, coloured], coloured)
            model = min(model, slower.refined(scores[order, coloured] - size), key=_criterion)
        systems[key], scores[key] = model.system, _criterion(model)
        to_beat = min(to_beat, scores[key])
        models = [kept for kept in (*models, model) if _criterion(kept) < to_beat + _REACH]
        order, coloured = min(scores, key=scores.__getitem__)
