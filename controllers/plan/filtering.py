"""The settings that make a controller a predictive safety filter."""

from typing import Any

import numpy as np

from ddmpc.arguments import Array


def filter_settings(input_scale: Array) -> dict[str, Any]:
    """The options that leave `FirstInput` as the only cost, in units of `input_scale`.

    A weight on the whole plan's distance from the proposed input would take that as held for good,
    which no integrator could allow. The plan has a tail, so that limits hold beyond the horizon.
    """
    return {
        "R_first": np.diag(1 / input_scale**2),
        "Q": 0,
        "R": 0,
        "R_move": 0,
        "price": None,
        "extra_cost": None,
        "offset_free": False,
        "Q_terminal": None,
        "terminal": "auto",
    }
