"""The cost that a controller minimises."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from ddmpc.arguments import Array
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.signals import Signals
from ddmpc.linalg import psd_root


@dataclass(frozen=True)
class Objective:
    """Σ ‖y − r‖²_Q + ‖u − u_reference‖²_R + ‖Δu‖²_R_move, with Q_terminal at the last step.

    Where the prediction is uncertain the expected cost adds tr(QΣ): a regulariser on ‖g‖² whose
    weight comes from the data.
    """

    Q: Array
    R: Array
    Q_terminal: Array
    R_move: Array

    def residuals(self, signals: Signals, dynamics: Dynamics) -> Array:
        """The matrix E for which the cost is ‖Ev‖², up to a constant."""
        weight = block_diag(*[psd_root(self.Q)] * (signals.horizon - 1), psd_root(self.Q_terminal))
        terms = [
            weight @ (signals.tracked - signals.reference),
            signals.each_step(psd_root(self.R), signals.inputs - signals.u_reference),
            signals.each_step(psd_root(self.R_move), signals.moves),
        ]
        if dynamics.penalty is not None:
            terms.append(dynamics.penalty @ signals.unsettled)
        if (uncertainty := dynamics.uncertainty) is not None:
            root = uncertainty.model.error_model.weighted_root(weight)
            terms.append(root @ uncertainty.query @ signals.unsettled)
        return np.vstack(terms)
