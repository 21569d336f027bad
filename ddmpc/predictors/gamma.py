"""Γ, the map from the noise-free past outputs to the free response that follows them."""

from numpy.typing import ArrayLike

from ddmpc._arguments import Array, as_finite, check_choice
from ddmpc.errors import SettingError
from ddmpc.predictors.program import Program


def resolve_gamma(gamma: str | ArrayLike, program: Program, name: str = "gamma") -> Array:
    """The matrix that a `gamma` argument stands for."""
    window = program.window
    if isinstance(gamma, str):
        steps = {"smm": window.length, "subspace": 0, "wasserstein": window.past}
        check_choice(gamma, steps, name)
        return program.gamma(window.n_outputs * steps[gamma])
    matrix = as_finite(gamma, name)
    shape = (window.n_outputs * window.horizon, window.n_outputs * window.past)
    if matrix.shape != shape:
        raise SettingError(
            f"{name} must have shape {shape}, (outputs x horizon, outputs x past), "
            f"but has shape {matrix.shape}."
        )
    return matrix
