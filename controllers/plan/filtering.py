"""The settings that make a controller a predictive safety filter."""

from typing import Any

import numpy as np

from ddmpc.arguments import Array

# The weight on the plan's moves, beside 1 on the first input's distance from the one proposed. It
# makes the backup plan unique, and pulls the first input off by this share of a move. With less,
# the QP is so ill conditioned that a step on a ringing plant takes two to three times as long.
BACKUP_WEIGHT = 1e-3


def filter_settings(input_scale: Array) -> dict[str, Any]:
    """The options for the cost ‖u_0 − u_reference‖² + ε Σ ‖Δu_k‖², in units of `input_scale`.

    The later inputs are a backup plan, which is all but free. A weight on their distance from the
    proposal would take that as held for good, which no integrator could allow. The plan has a
    tail, so that the limits can be kept beyond the horizon too.
    """
    unit = np.diag(1 / input_scale**2)
    return {
        "R_first": unit,
        "R_move": BACKUP_WEIGHT * unit,
        "Q": 0,
        "R": 0,
        "price": None,
        "extra_cost": None,
        "offset_free": False,
        "Q_terminal": None,
        "terminal": "auto",
    }
