"""Γ, the map from the noise-free past outputs to the free response that follows them."""

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, as_count, as_finite, as_positive, as_std, check_choice
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.data.excitation import check_excitation
from ddmpc.errors import SettingError, warn
from ddmpc.predictors.base import Data
from ddmpc.predictors.program import Program


def gamma_from_model(
    A: ArrayLike,
    C: ArrayLike,
    past: int,
    horizon: int,
    *,
    B: ArrayLike | None = None,
    noise_std: ArrayLike = 1.0,
    cutoff: float = 1e-8,
) -> Array:
    """Γ = col(CA^L₀, ..., CA^(L−1))·col(C, ..., CA^(L₀−1))^† of (20), for a discrete-time model.

    The pseudo-inverse explodes on a nearly unobservable plant. The default cut-off removes only
    what is lost in rounding. To remove what is lost in noise, give `B`, and a `cutoff` of about a
    tenth of the ratio of noise to signal: the region does not allow for what is left out.

    Args:
        B: Measures each direction of the state by how far the inputs move it in one window, so
            that the cut-off does not depend on the choice of state.
        noise_std: Weighs the outputs in the pseudo-inverse; only the ratios matter.
        cutoff: Leave out directions that show in y_past less than this times the strongest one.
    """
    past, horizon = as_count(past, "past"), as_count(horizon, "horizon")
    a, c = np.atleast_2d(as_finite(A, "A")), np.atleast_2d(as_finite(C, "C"))
    if a.shape != (len(a), len(a)) or c.shape != (len(c), len(a)) or not c.size:
        raise SettingError(
            f"A must be shaped (states, states) and C (outputs, states), but they have shapes "
            f"{a.shape} and {c.shape}."
        )
    std = _as_scale(noise_std, len(c))
    seen, future = np.vsplit(_powers(c / std[:, None], a, past + horizon), [past * len(c)])
    if B is None:  # by how much each state shows, so that its unit cannot get it cut off
        size = np.linalg.norm(seen, axis=0)
        states = np.diag(1 / np.where(size > 0, size, 1.0))
    else:
        b = np.atleast_2d(as_finite(B, "B").T)
        if b.shape != (len(b), len(a)):
            raise SettingError(f"B must be shaped ({len(a)}, inputs), but has shape {b.T.shape}.")
        states = _powers(b, a.T, max(past + horizon, len(a))).T
    seen, future = seen @ states, future @ states
    gamma = future @ np.linalg.pinv(seen, rtol=_as_cutoff(cutoff))
    _check_missed(gamma @ seen - future, future, cutoff, f"past={past} is shorter than its lag")
    return np.tile(std, horizon)[:, None] * gamma / np.tile(std, past)


def gamma_from_data(
    data: Data,
    past: int,
    horizon: int,
    *,
    noise_std: ArrayLike = 1.0,
    affine: bool = True,
    cutoff: float = 1e-8,
) -> Array:
    """Γ_Z from a separate noise-free log, such as a simulation (Lemma 2).

    Args:
        noise_std: The noise on the outputs that Γ will be used for; only the ratios matter.
        affine: Allow for an operating point other than zero.
        cutoff: Leave out directions in which the free response varies less than this times the
            strongest one. It must lie above the rounding error of the log.
    """
    matrix = SignalMatrix(Trajectory.concatenate(data), past, horizon)
    window = matrix.window
    matrix.require(window.query_size)
    check_excitation(matrix, affine)
    program = Program.of(matrix, _as_scale(noise_std, window.n_outputs), affine)
    gamma = program.gamma(0.0, _as_cutoff(cutoff))
    outputs = matrix.factor[window.past_outputs.start :]
    free_past, free = np.vsplit(outputs[:, window.inputs.stop :], [gamma.shape[1]])
    _check_missed(
        (free - gamma @ free_past) / program.future_scale,
        outputs[gamma.shape[1] :, 1:] / program.future_scale,
        cutoff,
        f"the log is not noise-free, or past={past} is shorter than the plant's lag",
    )
    return gamma


def resolve_gamma(gamma: str | ArrayLike, program: Program, name: str = "gamma") -> Array:
    """The matrix that a `gamma` argument stands for. A name chooses the λ of (29)."""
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


def own_copy(gamma: str | ArrayLike, name: str) -> str | Array:
    """A `gamma` argument that the caller can no longer change."""
    return gamma if isinstance(gamma, str) else as_finite(gamma, name)


def _powers(rows: Array, a: Array, count: int) -> Array:
    """col(rows, rows·A, ..., rows·A^(count − 1))."""
    blocks = [rows]
    for _ in range(count - 1):
        blocks.append(blocks[-1] @ a)
    return np.vstack(blocks)


def _check_missed(missed: Array, total: Array, cutoff: float, cause: str) -> None:
    share = np.linalg.norm(missed) / (np.linalg.norm(total) or 1.0)
    if share > max(1e-4, 100 * cutoff):
        warn(f"Γ misses {share:.2g} of the plant's response, so is only an estimate: {cause}.")


def _as_scale(noise_std: ArrayLike, outputs: int) -> Array:
    scale = as_std(noise_std, outputs)
    if not scale.all():
        raise SettingError(f"noise_std weighs the outputs here, so must be positive: {scale}.")
    return scale


def _as_cutoff(cutoff: float) -> float:
    if as_positive(cutoff, "cutoff") >= 1:
        raise SettingError(f"cutoff is relative and must be below 1, not {cutoff!r}.")
    return float(cutoff)
