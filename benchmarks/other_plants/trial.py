"""One run of the default controller, or of a rival, on one plant."""

import warnings
from itertools import chain, repeat
from typing import NamedTuple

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


class Trial(NamedTuple):
    """A run's scores, its warnings, its controller, and its overshoot as a share of the step."""

    scores: np.ndarray
    warnings: list[str]
    controller: StochasticMPC
    overshoot: float


def default_trial(case, seed, log=None, ramp=1, kind=ddmpc.MinMSEPredictor):
    """The run of a controller that is given a log and the limits.

    Args:
        ramp: The samples over which the reference goes to its value.
    """
    references = np.linspace(case.rest[2], case.steady(case.reference)[2], ramp + 1)[1:]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ddmpc.DDMPCWarning)
        predictor = kind(case.log(seed) if log is None else log)
        controller = StochasticMPC(predictor, u_bounds=case.u_bounds, y_bounds=case.y_bounds)
        each = chain(references, repeat(references[-1]))
        try:
            y, _ = closed_loop(case, lambda y: controller.act(y, next(each)), seed)
        except ddmpc.ControlError:
            y = np.full((1, 1), np.inf * case.step[0])
    said = [str(w.message) for w in caught if w.category is ddmpc.DDMPCWarning]
    overshoot = np.max((y[:, 0] - case.limit) / case.step[0])
    return Trial(_scored(case, y), said, controller, overshoot)


def rival_trial(case, rival, seed):
    """The scores of a rival from `tuned`, under the same noise."""
    kind, tuning, back_off = rival
    controller = kind(case, [tuning], [back_off])
    return _scored(case, closed_loop(case, lambda y: controller.act(y[:, None])[:, 0], seed)[0])


def _scored(case, y):
    return scores(case, y) if len(y) == case.steps else LOST
