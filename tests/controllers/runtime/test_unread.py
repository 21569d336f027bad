"""A long schedule that is given at every step is read only as far as the plan can see."""

import tracemalloc

import numpy as np
import pytest

from ddmpc import SettingError
from tests.controllers.oven import make

ROWS = 400_000
WAVE = np.sin(np.arange(ROWS) / 15)
REFERENCE, PRICE, HIGH = 55 + 3 * WAVE, 1 + WAVE / 2, 57 - WAVE


def act(controller, k):
    return controller.act(54, REFERENCE[k:], price=PRICE[k:], y_bounds=(None, HIGH[k:]))


def test_it_gives_the_inputs_of_the_same_schedule_given_once():
    again, once = make(), make()
    act(again, 0), act(once, 0)
    for k in range(1, 15):  # the last steps go on with rows that were left unread
        u = act(again, k) if k < 8 else again.act(54)
        np.testing.assert_allclose(u, once.act(54), atol=1e-9)


def test_a_step_then_touches_no_array_of_its_length():
    controller = make()
    act(controller, 0)
    tracemalloc.start()
    act(controller, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < ROWS / 2  # bytes; a mere test for NaN would take one a row


def test_a_bad_row_far_ahead_is_refused_when_the_schedule_first_comes():
    with pytest.raises(SettingError, match="NaN"):
        make().act(54, np.append(REFERENCE, np.nan))
