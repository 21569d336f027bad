"""Read scipy's and python-control's linear systems, without importing python-control."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal

from ddmpc.arguments import Array, as_positive
from ddmpc.envs.plant import Plant, as_plant
from ddmpc.errors import SettingError, UnsupportedError

_SLOWEST = 2e-3  # radians a sample; below it, integrators would pass for rounding error
_ROUNDING = 1e-12  # of a root, relative to its size: a filter design loses a few digits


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
        return _hold(plant, sample_time), sample_time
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
        return _from_roots(system.zeros, system.poles, system.gain)
    if isinstance(system, scipy.signal.TransferFunction):
        rows = np.atleast_2d(system.num)
        return _from_transfer([[row] for row in rows], [[system.den]] * len(rows), system.dt)
    if all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        return as_plant(system.A, system.B, system.C, system.D)
    if all(hasattr(system, name) for name in ("num", "den", "dt")):
        return _from_transfer(system.num, system.den, system.dt)
    raise UnsupportedError(
        "Expected a linear system from scipy.signal or python-control, got "
        f"{type(system).__name__}. For plain matrices use LTIEnv(A, B, C, D)."
    )


def _hold(plant: Plant, sample_time: float) -> Plant:
    """Zero-order hold, on balanced states: a companion form can span dozens of decades."""
    A, scale = _balance(plant.A)
    balanced = A, plant.B / scale[:, None], plant.C * scale, plant.D
    A, B = scipy.signal.cont2discrete(balanced, sample_time)[:2]
    return Plant(A * scale[:, None] / scale, B * scale[:, None], plant.C, plant.D)


def _from_roots(zeros: Array, poles: Array, gain: float) -> Plant:
    """Second-order sections in series. One polynomial of high order would not hold the roots."""
    if len(zeros) > len(poles):
        raise SettingError(f"The system is improper: {len(zeros)} zeros and {len(poles)} pole(s).")
    if not len(poles):
        return _from_transfer([[[gain]]], [[[1.0]]], None)
    sections = _sections(zeros, poles)
    share = abs(gain) ** (1 / len(sections))  # so that no state is vastly larger than the next
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for numerator, denominator in sections:
        a, b, c, d = _from_transfer([[share * numerator]], [[denominator]], None)
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
    return as_plant(A, B, np.sign(gain) * C, np.sign(gain) * D)


def _sections(zeros: Array, poles: Array) -> list[tuple[Any, Any]]:
    """Proper sections of order two or one, with each zero beside the nearest pole that is free.

    scipy's `zpk2sos` pads with roots at the origin or, told not to, fails on some systems.
    """
    free, sections = _real_factors(poles, "poles"), []
    for group in _real_factors(zeros, "zeros"):
        gaps = [abs(own[0] - group[0]) if len(own) >= len(group) else np.inf for own in free]
        sections.append((np.poly(group).real, np.poly(free.pop(int(np.argmin(gaps)))).real))
    return sections + [(np.ones(1), np.poly(own).real) for own in free]


def _real_factors(roots: Array, name: str) -> list[Array]:
    """Conjugate pairs, then real roots two by two, and last the odd one if there is one."""
    real = np.abs(roots.imag) <= _ROUNDING * np.abs(roots)
    upper, lower = roots[~real & (roots.imag > 0)], list(roots[~real & (roots.imag < 0)].conj())
    for root in upper:
        gaps = np.abs(np.subtract(lower, root))
        if gaps.min(initial=np.inf) <= _ROUNDING * abs(root):
            del lower[gaps.argmin()]
    if lower or 2 * len(upper) != np.count_nonzero(~real):
        raise SettingError(f"Complex {name} must come in conjugate pairs, but they are {roots}.")
    rest = np.sort(roots[real].real)
    pairs = [np.array([root, root.conjugate()]) for root in upper]
    return pairs + [rest[start : start + 2] for start in range(0, len(rest), 2)]


def _check_coefficients(denominator: Array) -> None:
    """Refuse a discrete denominator whose rounding can change the frequency response by 1%."""
    circle = np.exp(1j * np.geomspace(_SLOWEST, 3, 200))
    rounding = np.finfo(float).eps * np.abs(denominator).sum()
    if (np.abs(np.polyval(denominator, circle)) < 100 * rounding).any():
        raise SettingError(
            f"The coefficients of this transfer function, of order {len(denominator) - 1}, do not "
            "fix its response to within 1%. Give it as zeros, poles and gain, or as a state space."
        )


def _from_transfer(numerators: Any, denominators: Any, discrete: Any) -> Plant:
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
        if discrete:
            _check_coefficients(den)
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
        A, scale = _balance(A)
        B, C = B / scale[:, None], C * scale
        basis = _reachable(A, B)
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
        basis = _reachable(A.T, C.T)
        A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
    return as_plant(A, B, C, D)


def _balance(A: Array) -> tuple[Array, Array]:
    """S⁻¹AS with rows and columns of like size, and the diagonal of S."""
    with np.errstate(invalid="ignore"):  # scipy casts large scales to integers that it never uses
        A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    return A, scale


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
