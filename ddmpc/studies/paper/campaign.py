"""The Monte Carlo campaign: one log and one prediction for each random plant."""

from collections.abc import Iterator
from functools import cache
from typing import TypeAlias

import numpy as np

from ddmpc.data import Trajectory
from ddmpc.envs import random_plant
from ddmpc.linalg import single_thread
from ddmpc.studies.paper import published
from ddmpc.studies.paper.methods import PAST, fit, gammas
from ddmpc.uncertainty import Prediction

BANKS = (0.8, 1.0)  # the largest magnitude of a pole
HORIZON, COLUMNS = 12, 320
_GAP = 100  # samples between the log and the window to predict
_LOG = slice(COLUMNS * (PAST + HORIZON))
_PAST, _FUTURE = slice(-PAST - HORIZON, -HORIZON), slice(-HORIZON, None)

Place: TypeAlias = tuple[str, str, str]  # the table, row and column of a cell in the paper
Trial: TypeAlias = dict[float, dict[Place, float]]  # one plant's share of each cell, by bank


class Case:
    """A random plant, with one run of it that holds the log and then the window to predict.

    Each has its own random stream, so the number of workers cannot change it.
    """

    def __init__(self, max_pole: float, seed: int, index: int) -> None:
        rng = np.random.default_rng([seed, index])
        self.plant = random_plant(int(rng.integers(3, 9)), max_pole=max_pole, seed=rng)
        self.gammas = gammas(self.plant, HORIZON)
        self._u = rng.standard_normal((_LOG.stop + _GAP + PAST + HORIZON, 1))
        self._y, self._noise = self.plant.simulate(self._u), rng.standard_normal(self._u.shape)
        self.truth = self._y[_FUTURE]

    def predict(self, variance: float, method: str, region: str) -> Prediction:
        """Fit on the log with noise of this variance, and predict `truth`."""
        u, y = self._u, self._y + np.sqrt(variance) * self._noise
        predictor = fit(
            Trajectory(u[_LOG], y[_LOG]), HORIZON, self.gammas, variance, method, region
        )
        return predictor.predict(u[_PAST], y[_PAST], u[_FUTURE])

    def squared_error(self, prediction: Prediction) -> float:
        """The error summed over the horizon, whose mean is the empirical MSE (34)."""
        return float(np.sum((prediction.y - self.truth) ** 2))


def trial(seed: int, index: int) -> Trial:
    """Score one plant of each bank."""
    with single_thread():
        return {bank: _score(Case(bank, seed, index)) for bank in BANKS}


def paper() -> dict[Place, float]:
    """The published figure of each cell."""
    return {place: figure for place, figure, *_ in _cells()}


def _cells() -> Iterator[tuple[Place, float, float, str, str | None, float | None]]:
    """Each cell, its published figure, and its variance, predictor, region and confidence."""
    for (level, method), figures in published.COVERAGE.items():
        for region, figure in zip(published.REGIONS, figures, strict=True):
            yield ("I", f"p={level} {method}", region), figure, 0.1, method, region, level
    for (variance, method), figures in published.ESTIMATED_MSE.items():
        for name, figure in zip((None, *published.REGIONS[1:]), figures, strict=True):
            place = ("II", f"σ²={variance:g} {method}", name or "Empirical")
            yield place, figure, variance, method, name, None
    for method, errors in published.EMPIRICAL_MSE.items():
        for variance, figure in zip(published.VARIANCES, errors, strict=True):
            yield ("III", method, f"σ²={variance:g}"), figure, variance, method, None, None


def _score(case: Case) -> dict[Place, float]:
    predict, scores = cache(case.predict), {}
    for place, _, variance, method, region, confidence in _cells():
        prediction = predict(variance, method, region or "CR-SMM")
        if confidence:
            scores[place] = 100.0 * prediction.region(confidence).contains(case.truth)
        elif region:
            scores[place] = prediction.mse
        else:
            scores[place] = case.squared_error(prediction)
    return scores
