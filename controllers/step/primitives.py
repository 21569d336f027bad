"""What the step cannot say in the subset. export/bindings.py has the C for each."""

from math import frexp
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import idamax
from scipy.linalg.lapack import dgesv

from ddmpc.arguments import Array

Mask = NDArray[np.bool_]
Counts = NDArray[np.intp]
Precise = Annotated[Array, "double"]  # a field that keeps all its digits in a float32 export


class Tolerance(float):
    """A constant that has another value, `single`, in a float32 export."""

    single: float

    def __new__(cls, double: float, single: float) -> Self:
        self = super().__new__(cls, double)
        self.single = single
        return self


HUGE = Tolerance(1e100, 1e15)  # its square is still in range
TINY = Tolerance(1e-150, 1e-15)  # likewise; it keeps a zero from dividing
MOST = 2**30  # counts stop here, well within C's int


def precise(constant: Array) -> Array:
    """The constant itself. A float32 export keeps it, and what is computed from it, in double."""
    return constant


def solve_positive(matrix: Array, right: Array) -> Array:
    """matrix⁻¹·right, for a positive definite matrix."""
    return dgesv(matrix, right)[2]


def plus_gram(base: Array, rows: Array, weights: Array) -> Array:
    """base + rowsᵀ·diag(weights)·rows. In C it lasts only as the Hessian of `Workspace.load`."""
    weighed = weights != 0
    return base + (rows[weighed].T * weights[weighed]) @ rows[weighed]


def block_products(vectors: Array, blocks: Array) -> Array:
    """Row i is vectors[i]·B_i, where the constant `blocks` stacks the matrices B_i."""
    return np.vecmat(vectors, blocks.reshape(*vectors.shape, -1))


def largest_size(vector: Array) -> float:
    """max |entry|, in a tenth of numpy's time."""
    return abs(vector.item(idamax(vector)))


def power_of_two_above(x: float) -> float:
    """The least power of two above x ≥ 1, and at most 2¹⁰⁰."""
    return 2.0 ** min(frexp(x)[1], 100)
