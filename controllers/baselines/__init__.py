"""Established controllers to compare with. They share costs, limits and solvers with the rest."""

from ddmpc.controllers.baselines.deepc import DeePC
from ddmpc.controllers.baselines.gamma_ddpc import GammaDDPC
from ddmpc.controllers.baselines.identified import IdentifiedMPC
from ddmpc.controllers.baselines.model import ModelMPC
from ddmpc.controllers.baselines.search import WeightSearch, search_weights
from ddmpc.controllers.baselines.subspace import SubspaceMPC

__all__ = [
    "DeePC",
    "GammaDDPC",
    "IdentifiedMPC",
    "ModelMPC",
    "SubspaceMPC",
    "WeightSearch",
    "search_weights",
]
