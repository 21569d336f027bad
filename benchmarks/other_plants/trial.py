"""One run of the default controller, or of a rival, on one plant."""

import warnings

import numpy as np

import ddmpc
from benchmarks.other_plants.case import Rig
from benchmarks.other_plants.scores import scores
from ddmpc.controllers import StochasticMPC

LOST = np.array([np.inf, np.inf, 1])  # the scores of a run that ends early


def closed_loop(case, act, seed):
    """The true outputs and the inputs of a run. It ends early if the plant's episode does."""
    rig, rows = Rig(case), []
    y, ended = rig.reset(seed=1000 + seed)[0], False
    while len(rows) < case.steps and not ended:
        rows.append((rig.truth, act(y)))
        y, _, ended, _, _ = rig.step(rows[-1][1])
    return tuple(map(np.array, zip(*rows, strict=True)))


def default_trial(case, seed):
    """The scores and the warnings of a controller that is given a log and the limits."""
    reference = case.steady(case.reference)[2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ddmpc.DDMPCWarning)
        predictor = ddmpc.MinMSEPredictor(case.log(seed))
        controller = StochasticMPC(predictor, u_bounds=case.u_bounds, y_bounds=case.y_bounds)
        try:
            result = _scored(case, lambda y: controller.act(y, reference), seed)
        except ddmpc.ControlError:
            result = LOST
    return result, [str(w.message) for w in caught if w.category is ddmpc.DDMPCWarning]


def rival_trial(case, rival, seed):
    """The scores of a rival from `tuned`, under the same noise."""
    kind, tuning, back_off = rival
    controller = kind(case, [tuning], [back_off])
    return _scored(case, lambda y: controller.act(y[:, None])[:, 0], seed)


def _scored(case, act, seed):
    y, _ = closed_loop(case, act, seed)
    return scores(case, y) if len(y) == case.steps else LOST
