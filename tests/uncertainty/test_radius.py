import numpy as np
import pytest

from ddmpc.data import Window
from ddmpc.uncertainty.radius import SCOPES, CalibratedRadius


def calibrated_on(scores):
    """As the calibration stores them: the k-th smallest is the quantile (k − ½)/n."""
    count = len(scores)
    quantiles = np.interp(np.linspace(0, count, 4001), np.arange(count) + 0.5, np.sort(scores))
    return CalibratedRadius(
        Window(1, 1, 1, 1), dict.fromkeys(SCOPES, quantiles), dict.fromkeys(SCOPES, count), count
    )


@pytest.mark.parametrize(("scope", "rank"), [("step", 38), ("constraint", 36)])
def test_the_radius_is_the_score_of_conformal_rank(scope, rank):
    """(n + 1)·p is 38; a limit has one side, so twice as many scores may exceed its radius."""
    scores = 10.0 + np.arange(1, 40)
    assert calibrated_on(scores)(0.95, scope) == pytest.approx(10 + rank, abs=0.01)


@pytest.mark.parametrize("count", [1, 3, 50])
@pytest.mark.parametrize("scope", SCOPES)
def test_the_radius_grows_with_the_confidence_beyond_the_scores_too(scope, count):
    radius = calibrated_on(np.abs(np.random.default_rng(0).standard_t(2, count)))
    radii = [radius(p, scope, quiet=True) for p in 1 - np.logspace(-0.1, -6, 60)]
    assert np.isfinite(radii).all() and (np.diff(radii) >= 0).all() and radii[-1] > radii[-2]
