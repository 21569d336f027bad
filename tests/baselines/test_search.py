import numpy as np
import pytest

from ddmpc import DDMPCError
from ddmpc.controllers import search_weights
from ddmpc.envs import LTIEnv


class Constant:
    """Holds the input a + b, which the plant below passes straight to its output."""

    def __init__(self, data, a, b=0.0):
        if a < 0:
            raise ValueError("a is negative")
        self.u = np.array([a + b])

    def reset(self, history=None):
        pass

    def act(self, y, reference=None):
        return self.u


def search(grid, **settings):
    env = LTIEnv(0, 1, 1, u_bounds=(-9, 9))
    common = {"data": 5, "datasets": 1, "reference": 3, "steps": 5, "seed": 0}
    return search_weights(env, Constant, grid, **common, **settings)


def test_finds_the_best_pair_and_passes_over_failures():
    found = search({"a": [-1, 1, 2, 4], "b": [0.1, 1, 5]})
    assert found.weights == {"a": 2, "b": 1}
    assert found.score == pytest.approx(3**2)  # only the first sample is off
    assert found.at_edge == ()


def test_says_when_the_grid_is_too_narrow():
    assert search({"a": [0.5, 1, 2]}).at_edge == ("a",)


def test_crossing_a_bound_earns_nothing():
    assert search({"a": [1, 2, 2.5, 3]}, y_bounds=(None, 2)).weights == {"a": 2}


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "grid must"),
        ({"a": []}, "grid must"),
        ({"a": 1}, "grid must"),
        ({"a": [-1]}, "negative"),
    ],
)
def test_a_hopeless_search_says_why(grid, message):
    with pytest.raises(DDMPCError, match=message):
        search(grid)
