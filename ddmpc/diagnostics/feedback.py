"""Whether the inputs of a log were computed from its outputs."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from ddmpc.arguments import Array
from ddmpc.diagnostics.regression import EXACT, Lags, regress, unexplained

_SIGNIFICANCE = 0.005  # of each test, over all inputs
_LEAST_SHARE = 0.005  # of an input's new variance; a long log makes any trifle significant
_DECISIVE = 4.0  # a difference in BIC
_MOSTLY_HELD = 0.4
_ORDERS = (0, 1, 2, 3, 4, 6, 12, 24)
_NOISE_LAGS = 3
_LONGEST_LAW = 4  # lags in the control laws that are tried


@dataclass(frozen=True)
class Feedback:
    """What links the inputs to the outputs, with one entry per input.

    Attributes:
        found: The input follows the outputs.
        same_sample: The input moves with the outputs of its own row. Where no feedback is `found`,
            the plant has feedthrough, or runs under a controller that the log cannot tell from it.
        own_share: The share of the input's new movement that the outputs do not account for.
    """

    found: NDArray[np.bool_]
    same_sample: NDArray[np.bool_]
    own_share: Array


def detect_feedback(lags: Lags) -> Feedback:
    """Look for two traces of a controller.

    In an open loop nothing that the inputs do depends on the noise in earlier outputs, however
    coloured the inputs are. That misses a controller which uses only the newest output, since it
    looks like feedthrough. It shows instead in that the output makes the input's past needless.
    """
    u, y = lags.u, lags.y
    own_past, past = lags.design(u[:, 1:]), lags.design(u[:, 1:], y[:, 1:])
    moves = regress(own_past, u[:, 0])[1]
    noise = regress(np.hstack([past, u[:, 0]]), y[:, 0])[1]
    noise = noise[:, noise.std(axis=0) > EXACT]
    padded = np.vstack([np.zeros((_NOISE_LAGS, noise.shape[1])), noise])
    earlier = np.hstack([padded[k : k + len(noise)] for k in range(_NOISE_LAGS)])
    reacts = _depends(moves, regress(own_past, earlier)[1]) if noise.size else False

    news = regress(past, np.hstack([u[:, 0], y[:, 0]]))[1]
    same_sample = _depends(news[:, : u.shape[2]], news[:, u.shape[2] :])
    everything = unexplained(np.hstack([past, y[:, 0]]), u[:, 0])
    alone = unexplained(own_past, u[:, 0])
    found = reacts | np.array([_follows_a_law(lags, k) for k in range(u.shape[2])])
    return Feedback(found, same_sample, np.sqrt(everything[0] / alone[0]))


def _depends(targets: Array, causes: Array) -> NDArray[np.bool_]:
    """For each white target, whether it is correlated with `causes`.

    This score test estimates its own variance, so holds for rare moves and for heavy tails.
    """
    found = np.zeros(targets.shape[1], dtype=bool)
    causes = causes[:, causes.std(axis=0) > EXACT]
    if not causes.size:
        return found
    for k in np.flatnonzero(targets.std(axis=0) > EXACT):
        target = targets[:, k]
        left = regress(target[:, None] * causes, np.ones(len(target)))[1]
        chance = chdtrc(causes.shape[1], max(len(target) - left @ left, 0))
        share = 1 - np.sum(regress(causes, target)[1] ** 2) / (target @ target)
        found[k] = chance < _SIGNIFICANCE / len(found) and share > _LEAST_SHARE
    return found


def _follows_a_law(lags: Lags, k: int) -> bool:
    """Whether outputs explain input `k` better, and in fewer lags, than earlier inputs do."""
    u, rows = lags.u, len(lags)
    if np.mean(u[:, 0, k] == u[:, 1, k]) > _MOSTLY_HELD:  # as no function of moving outputs is
        return False

    def best(longest: int, outputs: bool) -> tuple[float, int]:
        scores = []
        for order in (order for order in _ORDERS if order <= min(longest, lags.order)):
            for inputs in [u[:, :, [k]], u][: u.shape[2]]:
                design = lags.design(inputs[:, 1 : order + 1], lags.y[:, : (order + 1) * outputs])
                variance, freedom = unexplained(design, u[:, 0, k])
                bic = rows * np.log(variance * freedom) + (rows - freedom) * np.log(rows)
                scores.append((float(bic), order))
        return min(scores)

    law, habit = best(_LONGEST_LAW, True), best(lags.order, False)
    return law[0] < habit[0] - _DECISIVE and law[1] < habit[1]
