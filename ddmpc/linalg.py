"""Small linear-algebra helpers that several subpackages share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

from ddmpc.arguments import Array

RANK_TOLERANCE = 1e-10  # of standardised signals: above rounding error, below any sensor's noise
_WIDE = 200  # columns, from which a Gram matrix saves time worth having
_WELL_CONDITIONED = 1e-4  # a Gram matrix squares this, which leaves at least eight digits

_limiting = threading.Lock()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _busy() -> list[str]:
    return [lib.filepath for lib in _blas().lib_controllers if lib.num_threads != 1]


@contextmanager
def single_thread() -> Iterator[None]:
    """Run BLAS on one thread, which is several times faster on window-sized matrices.

    The limit may hold for the whole process. A library that is already on one thread is left alone,
    or a thread that entered second and left last would restore the first one's limit for good.
    """
    limit = None
    if _busy():
        with _limiting:
            limit = _blas().select(filepath=busy).limit(limits=1) if (busy := _busy()) else None
    try:
        yield
    finally:
        if limit:
            with _limiting:
                limit.restore_original_limits()


def triangular(rows: Array) -> Array:
    """The square upper-triangular R with RᵀR = rowsᵀ·rows, and no negative diagonal entry."""
    size = rows.shape[1]
    if len(rows) >= size >= _WIDE and (quick := _through_gram(rows)) is not None:
        return quick
    factor = np.zeros((size, size))
    if rows.size:
        block = min(32, *rows.shape)
        packed, _, _ = scipy.linalg.lapack.dgeqrt(block, rows)
        factor[: len(packed)] = np.triu(packed[:size])
        factor[np.diag(factor) < 0] *= -1  # LAPACK's signs can hinge on rounding error
    return factor


def accurate_cholesky(gram: Array) -> Array | None:
    """The upper-triangular R with RᵀR = gram; None if rounding would spoil it, as without noise."""
    root, failed = scipy.linalg.lapack.dpotrf(gram)
    if failed:
        return None
    # The estimate is for the 1-norm, which overstates the condition of a wide matrix.
    inverse_condition = scipy.linalg.lapack.dtrcon(root / np.sqrt(np.diag(gram)))[0]
    return root if inverse_condition * np.sqrt(len(root)) > _WELL_CONDITIONED else None


def _through_gram(rows: Array) -> Array | None:
    """`triangular` in a third of the time, where that is accurate.

    The first column is projected out beforehand. It is the column of ones wherever the others
    have an operating point, which would otherwise take their digits.
    """
    first = rows[:, 0] / (np.linalg.norm(rows[:, 0]) or 1.0)
    top = first @ rows
    rest = scipy.linalg.blas.dger(-1.0, top[1:], first, a=rows[:, 1:].T)
    root = accurate_cholesky(rest @ rest.T)
    return None if root is None or not top[0] else np.vstack([top, np.pad(root, ((0, 0), (1, 0)))])


def psd_root(matrix: Array) -> Array:
    """A square F with FᵀF = matrix, accurate even where channels differ vastly in scale."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    safe = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(safe, safe))
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale


def diagonalise(fixed: Array, per_leverage: Array) -> tuple[Array, Array]:
    """(B, s) with Bᵀ(fixed + t·per_leverage)B = diag(1 − s + t·s) for every t at once.

    Both may be singular, as for noise-free or duplicated outputs: every direction is given a
    variance just above the rounding error of the sum.
    """
    total = fixed + per_leverage
    share, basis = scipy.linalg.eigh(per_leverage, total + np.diag(1e-12 * np.diag(total)))
    return basis, np.clip(share, 0, 1 - 1e-12)


def row_space(matrix: Array) -> Array:
    """Orthonormal rows that span those of `matrix`."""
    _, values, directions = np.linalg.svd(matrix, full_matrices=False)
    return directions[values > RANK_TOLERANCE * values[0]]


def projector(matrix: Array) -> Array:
    """The orthogonal projector on the row space of `matrix`."""
    basis = row_space(matrix)
    return basis.T @ basis


def pseudo_inverse(matrix: Array) -> Array:
    """The pseudo-inverse, for the rank that `row_space` finds."""
    return scipy.linalg.pinv(matrix, rtol=RANK_TOLERANCE)


def probes(size: int, limit: int) -> Array:
    """At most `limit` rows whose Gram matrix is the identity, or failing that is so on average."""
    if size <= limit:
        return np.eye(size)
    return np.random.default_rng(0).choice([-1.0, 1.0], (limit, size)) / np.sqrt(limit)
