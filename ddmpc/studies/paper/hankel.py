"""Beyond the paper's tables: the diagonal and the Toeplitz form of Σ_g on Hankel data."""

from itertools import product

import numpy as np
from scipy.signal import lfilter

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.envs import random_plant
from ddmpc.linalg import single_thread
from ddmpc.predictors import MinMSEPredictor, NoiseModel, SubspacePredictor, gamma_from_model
from ddmpc.screening import unscreened
from ddmpc.simulation.tables import Table
from ddmpc.studies.paper.campaign import BANKS, HORIZON
from ddmpc.studies.paper.methods import PAST
from ddmpc.studies.paper.tables import mean_and_error

SAMPLES, WINDOWS, STD = 400, 20, np.sqrt(0.1)
_SETTINGS = {"1x1, white": (1, 0.0), "2x2, white": (2, 0.0), "1x1, pole 0.8": (1, 0.8)}
_METHODS = {
    "Sub, CR-MB": (SubspacePredictor, True),
    "MSE-MB": (MinMSEPredictor, True),
    "MSE-SMM": (MinMSEPredictor, False),
}
_SETTLE = 100  # samples before the log, and between it and the windows to predict


def trial(seed: int, index: int) -> Array:
    """One plant's share of each cell."""
    with single_thread(), unscreened():  # the regions that fall short are what is studied
        return np.vstack(
            [_score(*each, np.random.default_rng([seed, index])) for each in _SETTINGS.values()]
        )


def table(trials: list[Array]) -> Table:
    """The means over the plants, with their standard errors."""
    rows = []
    for names, row in zip(product(_SETTINGS, _METHODS), np.stack(trials, axis=-1), strict=True):
        cells = zip(map(mean_and_error, row), (1, 1, 3, 3), strict=True)
        rows.append([*names, *(f"{m:.{digits}f}±{e:.{digits}f}" for (m, e), digits in cells)])
    title = "Coverage of the 95% region in percent, and empirical MSE, on Hankel data"
    return title, ["", "", "diagonal", "Toeplitz", "diagonal MSE", "Toeplitz MSE"], rows


def _score(channels: int, pole: float, rng: np.random.Generator) -> Array:
    plant = random_plant(int(rng.integers(3, 9)), channels, channels, max_pole=BANKS[0], seed=rng)
    length, log = PAST + HORIZON, slice(_SETTLE, _SETTLE + SAMPLES)
    u = rng.standard_normal((log.stop + _SETTLE + WINDOWS * length, channels))
    noise = lfilter([STD * np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(u.shape), axis=0)
    y = plant.simulate(u)
    measured = y + noise
    data = Trajectory(u[log], measured[log])
    model = gamma_from_model(plant.A, plant.C, PAST, HORIZON, B=plant.B, cutoff=0.01)

    scores = np.zeros((len(_METHODS), 2, 2))
    for (row, (method, known)), overlap in product(enumerate(_METHODS.values()), (False, True)):
        assumed = NoiseModel(STD, pole=pole, overlap=overlap)
        predictor = method(data, PAST, HORIZON, noise=assumed, gamma=model if known else "smm")
        for start in range(log.stop + _SETTLE, len(u), length):
            past, future = slice(start, start + PAST), slice(start + PAST, start + length)
            prediction = predictor.predict(u[past], measured[past], u[future])
            scores[row, 0, int(overlap)] += 100 * prediction.region(0.95).contains(y[future])
            scores[row, 1, int(overlap)] += np.sum((prediction.y - y[future]) ** 2)
    return scores.reshape(len(_METHODS), -1) / WINDOWS
