"""The Monte Carlo campaign: one log and one prediction for each random plant."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from ddmpc._linalg import single_thread
from ddmpc.cli.reproduce import published
from ddmpc.cli.reproduce.methods import PAST, Methods
from ddmpc.data import Trajectory
from ddmpc.envs import random_plant
from ddmpc.uncertainty import Prediction

BANKS = (0.8, 1.0)  # the largest magnitude of a pole
HORIZON, COLUMNS = 12, 320
_GAP = 100  # samples between the log and the window to predict


class Place(NamedTuple):
    """A cell of one of the paper's tables."""

    table: str
    row: str
    column: str


Trial: TypeAlias = dict[float, dict[Place, float]]  # one plant's share of each cell, by bank


def trial(seed: int, index: int) -> Trial:
    """One plant of each bank. It has its own random stream, so the workers cannot change it."""
    with single_thread():
        return {bank: _score(bank, np.random.default_rng([seed, index])) for bank in BANKS}


def paper() -> dict[Place, float]:
    """The published figure of each cell."""
    return {place: figure for place, figure, *_ in _cells()}


def _cells() -> Iterator[tuple[Place, float, float, str, str | None, float | None]]:
    """Each cell, its published figure, and its variance, predictor, region and confidence."""
    for (level, method), figures in published.COVERAGE.items():
        for region, figure in zip(published.REGIONS, figures, strict=True):
            yield Place("I", f"p={level} {method}", region), figure, 0.1, method, region, level
    for (variance, method), figures in published.ESTIMATED_MSE.items():
        for name, figure in zip((None, *published.REGIONS[1:]), figures, strict=True):
            place = Place("II", f"σ²={variance:g} {method}", name or "Empirical")
            yield place, figure, variance, method, name, None
    for method, errors in published.EMPIRICAL_MSE.items():
        for variance, figure in zip(published.VARIANCES, errors, strict=True):
            yield Place("III", method, f"σ²={variance:g}"), figure, variance, method, None, None


def _score(max_pole: float, rng: np.random.Generator) -> dict[Place, float]:
    plant = random_plant(int(rng.integers(3, 9)), max_pole=max_pole, seed=rng)
    length = PAST + HORIZON
    log, past, future = slice(COLUMNS * length), slice(-length, -HORIZON), slice(-HORIZON, None)
    u = rng.standard_normal((log.stop + _GAP + length, 1))
    y, noise = plant.simulate(u), rng.standard_normal(u.shape)
    methods = Methods(plant, HORIZON)

    @cache
    def predict(variance: float, method: str, region: str) -> Prediction:
        measured = y + np.sqrt(variance) * noise
        predictor = methods.fit(Trajectory(u[log], measured[log]), variance, method, region)
        return predictor.predict(u[past], measured[past], u[future])

    scores = {}
    for place, _, variance, method, region, confidence in _cells():
        prediction = predict(variance, method, region or "CR-SMM")
        if confidence:
            scores[place] = 100.0 * prediction.region(confidence).contains(y[future])
        elif region:
            scores[place] = prediction.mse
        else:
            scores[place] = float(np.sum((prediction.y - y[future]) ** 2))
    return scores
