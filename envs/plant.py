"""State-space matrices, and random stable plants."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Seed, as_count, as_finite, as_positive, as_signal, per_channel
from ddmpc.errors import DataError, SettingError


class Plant(NamedTuple):
    """The discrete-time system x⁺ = A x + B u, y = C x + D u. `LTIEnv(*plant)` runs it."""

    A: Array
    B: Array
    C: Array
    D: Array

    def simulate(self, u: ArrayLike, initial_state: ArrayLike = 0.0) -> Array:
        """The noise-free outputs y_k = C x_k + D u_k, as `scipy.signal.dlsim` gives them."""
        u = as_signal(u, "u")
        if u.shape[1] != self.B.shape[1]:
            raise DataError(f"u must be shaped (time, {self.B.shape[1]}), but has shape {u.shape}.")
        state = per_channel(initial_state, len(self.A), "initial_state")
        states = np.empty((len(u), len(state)))
        for k, push in enumerate(u @ self.B.T):
            states[k] = state
            state = self.A.dot(state) + push
        return states @ self.C.T + u @ self.D.T


def as_plant(A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike | None = None) -> Plant:
    """Checked matrices. A 1-D B is one input, a 1-D C one output, and D is zero unless given."""
    a, b, c = np.atleast_2d(as_finite(A, "A")), as_finite(B, "B"), np.atleast_2d(as_finite(C, "C"))
    b = b.reshape(-1, 1) if b.ndim < 2 else b
    order = len(a)
    if a.shape != (order, order):
        raise SettingError(f"A must be square, but has shape {a.shape}.")
    if b.ndim != 2 or len(b) != order or not b.shape[1]:
        raise SettingError(f"B must be shaped ({order}, inputs), but has shape {b.shape}.")
    if c.ndim != 2 or c.shape[1] != order or not len(c):
        raise SettingError(f"C must be shaped (outputs, {order}), but has shape {c.shape}.")
    shape = (len(c), b.shape[1])
    d = as_finite(0.0 if D is None else D, "D")
    if d.ndim == 0 and d == 0:
        d = np.zeros(shape)
    elif d.ndim < 2 and 1 in shape and d.size == max(shape):
        d = d.reshape(shape)
    if d.shape != shape:
        raise SettingError(f"D must have shape {shape}, (outputs, inputs), but has {d.shape}.")
    return Plant(a, b, c, d)


def random_plant(
    order: int,
    inputs: int = 1,
    outputs: int = 1,
    *,
    max_pole: float = 0.95,
    feedthrough: bool | None = None,
    seed: Seed = None,
) -> Plant:
    """A random stable plant with unit H2 norm: Σ ‖impulse response‖²_F = 1, D included.

    As in MATLAB's `drss`, each two poles are a complex pair or two real ones with equal chance,
    magnitudes and angles are uniform, the state basis is a random rotation, and B, C and D are
    Gaussian. There are no integrators.

    Args:
        order: Number of states.
        inputs: Number of inputs.
        outputs: Number of outputs.
        max_pole: Upper limit of the poles' magnitudes, at most 1.
        feedthrough: Whether D is nonzero; by default half of the time.
        seed: A number or a `Generator`.
    """
    order = as_count(order, "order")
    inputs, outputs = as_count(inputs, "inputs"), as_count(outputs, "outputs")
    if as_positive(max_pole, "max_pole") > 1:
        raise SettingError(f"max_pole must be at most 1 for a stable plant, not {max_pole}.")
    rng = np.random.default_rng(seed)
    pairs = rng.binomial(order // 2, 0.5)
    blocks = [np.diag(rng.uniform(-max_pole, max_pole, order - 2 * pairs))]
    for pole in rng.uniform(0, max_pole, pairs) * np.exp(1j * rng.uniform(0, np.pi, pairs)):
        blocks.append(np.array([[pole.real, pole.imag], [-pole.imag, pole.real]]))
    basis = np.linalg.qr(rng.standard_normal((order, order))).Q
    A = basis @ scipy.linalg.block_diag(*blocks) @ basis.T
    B, C = rng.standard_normal((order, inputs)), rng.standard_normal((outputs, order))
    D, coin = rng.standard_normal((outputs, inputs)), rng.random() < 0.5
    if not (coin if feedthrough is None else feedthrough):
        D = np.zeros_like(D)
    gramian = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
    norm = np.sqrt(np.trace(C @ gramian @ C.T) + np.sum(D**2))
    return Plant(A, B, C / norm, D / norm)
