"""Read scipy's and python-control's linear systems, without importing python-control."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

from ddmpc.arguments import Array, as_positive
from ddmpc.envs.plant import Plant, as_plant
from ddmpc.errors import SettingError, UnsupportedError


def discretise(system: Any, sample_time: float | None) -> tuple[Plant, float | None]:
    """The discrete-time matrices of `system`, by zero-order hold if need be, and their period."""
    if sample_time is not None:
        sample_time = as_positive(sample_time, "sample_time")
    plant = _realise(system)
    if not system.dt:
        if sample_time is None:
            raise SettingError(
                "The system is continuous. Give the sample_time to discretise it at."
            )
        return Plant(*scipy.signal.cont2discrete(plant, sample_time)[:4]), sample_time
    if system.dt is True:  # Discrete, with the period left open.
        return plant, sample_time
    if sample_time is not None and not np.isclose(sample_time, system.dt, rtol=1e-9, atol=0):
        raise SettingError(
            f"The system is discrete with period {system.dt:g}, but sample_time is "
            f"{sample_time:g}. Leave sample_time out, or resample the system."
        )
    return plant, float(system.dt)


def _realise(system: Any) -> Plant:
    if isinstance(system, scipy.signal.ZerosPolesGain):
        system = system.to_tf()
    if isinstance(system, scipy.signal.TransferFunction):
        rows = np.atleast_2d(system.num)
        return _from_transfer([[row] for row in rows], [[system.den]] * len(rows))
    if all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        return as_plant(system.A, system.B, system.C, system.D)
    if all(hasattr(system, name) for name in ("num", "den", "dt")):
        return _from_transfer(system.num, system.den)
    raise UnsupportedError(
        "Expected a linear system from scipy.signal or python-control, got "
        f"{type(system).__name__}. For plain matrices use LTIEnv(A, B, C, D)."
    )


def _from_transfer(numerators: Any, denominators: Any) -> Plant:
    """Realise a transfer matrix entry by entry, which python-control does only with Slycot."""
    n_y, n_u = len(numerators), len(numerators[0])
    blocks, columns, rows, D = [], [], [], np.zeros((n_y, n_u))
    for i, j in np.ndindex(n_y, n_u):
        num, den = (
            np.trim_zeros(np.array(p[i][j], float), "f") for p in (numerators, denominators)
        )
        if len(num) > len(den):
            raise SettingError(
                f"The transfer function from input {j} to output {i} is improper: its numerator "
                f"has degree {len(num) - 1} and its denominator {len(den) - 1}."
            )
        # Scaled, because scipy drops leading coefficients that are small in absolute terms.
        gain = num[0] / den[0] if len(num) else 0.0
        a, b, c, d = scipy.signal.tf2ss(num / num[0] if len(num) else [1.0], den / den[0])
        blocks.append(a)
        columns.append(b * np.eye(n_u)[j])
        rows.append(np.eye(n_y)[:, [i]] * c * gain)
        D[i, j] = d.item() * gain
    A, B, C = scipy.linalg.block_diag(*blocks), np.vstack(columns), np.hstack(rows)
    if D.size > 1:
        # Entries repeat the poles that they share, and no controller could hold an unstable copy.
        A, scale = scipy.linalg.matrix_balance(A, permute=False)
        B, C = np.linalg.solve(scale, B), C @ scale
        basis = _reachable(A, B)
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
        basis = _reachable(A.T, C.T)
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
    return as_plant(A, B, C, D)


def _reachable(A: Array, B: Array) -> Array:
    """An orthonormal basis of the span of B, AB, A²B, ..."""
    basis = np.empty((len(A), 0))
    candidates = [(column, np.linalg.norm(column)) for column in B.T]
    for vector, size in candidates:  # The list grows with the basis.
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > 1e-11 * size:
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
            candidates.append((A @ basis[:, -1], np.linalg.norm(A)))
    return basis
