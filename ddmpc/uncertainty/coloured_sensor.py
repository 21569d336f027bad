"""Whether the noise in a log looks like that of a sensor whose error wanders.

A predictor foresees coloured noise. That is right for a disturbance, which is part of the true
output, and all error if the noise is the sensor's. Only the spectrum can tell them apart: a load at
the input is shaped by the plant, and a sensor's error is not. So two models of it are compared,

    load:    R + Σⱼ qⱼ·|Gⱼ(ω)|²·S(ω)        sensor:    R + s·S(ω),

in which S is the spectrum of a first-order lag. Where the plant is itself such a lag, and as slow
as the sensor, the two leave the same log. The noise is then taken for a load.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.special import chdtri

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix
from ddmpc.identification.noise_level import noise_floor
from ddmpc.linalg import triangular

_FREQUENCIES = np.pi * (np.arange(128) + 0.5) / 128
_TIMES = 2 ** np.arange(0, 8, 0.5)  # correlation times, up to what those frequencies resolve
_POLES = np.exp(-1 / _TIMES)[:, None]
_SHAPES = (1 - _POLES**2) / (1 + _POLES**2 - 2 * _POLES * np.cos(_FREQUENCIES))  # of variance 1
_SIGNIFICANT = float(chdtri(1, 0.05))  # a difference in deviance
_REWEIGHTINGS = 4


class Wander(NamedTuple):
    """A first-order error of one sensor, with its correlation time in samples."""

    variance: float
    time: float


def wandering_errors(matrix: SignalMatrix) -> dict[int, Wander]:
    """The errors, by output, that explain the noise significantly better than any load does.

    One that outlasts the window is not among them. It is a drift, whose size a log does not bound.
    """
    if (spectra := _spectra(matrix)) is None:
        return {}
    noises, gains, power, freedom = spectra
    found = {}
    for output, (noise, gain) in enumerate(zip(noises, gains, strict=True)):
        fits = [_fit(noise, shape[None]) for shape in _SHAPES]
        best = int(np.argmin([misfit.mean() for misfit, _ in fits]))
        misfit, (variance,) = fits[best]
        white, drift = _fit(noise, gain[:0])[0], fits[-1][0]
        lead = min(white.mean(), drift.mean()) - misfit.mean()
        if _TIMES[best] > matrix.window.length or freedom * lead < _SIGNIFICANT:
            continue
        leads = (_lead(noise, misfit, gain, shape, power) for shape in (1.0, *_SHAPES[::2]))
        if all(freedom * each > _SIGNIFICANT for each in leads):
            found[output] = Wander(float(variance), float(_TIMES[best]))
    return found


def _lead(noise: Array, misfit: Array, gain: Array, shape: Array | float, power: Array) -> float:
    """By how much a sensor with this `misfit` explains `noise` better than a load of this `shape`.

    The plant's gain is an estimate too. Its error adds load/power times the variance that the
    estimate of the noise has, so the load's misfit is discounted where the inputs had little power.
    """
    weights = np.ones(len(noise))
    for _ in range(_REWEIGHTINGS):
        own, loads = _fit(noise, gain * shape, weights)
        weights = 1 / (1 + loads @ (shape / power))
    return float(np.mean(weights * own - misfit))


def _fit(spectrum: Array, parts: Array, weights: Array | float = 1.0) -> tuple[Array, Array]:
    """Whittle's fit of white noise plus `parts`: the deviance by frequency, and their sizes."""
    from scipy.optimize import nnls  # slow to load

    design = np.vstack([np.ones(len(spectrum)), parts]).T / spectrum[:, None]
    scale, ratio = design.mean(axis=0) + 1e-300, np.ones(len(spectrum))
    design /= scale
    for _ in range(_REWEIGHTINGS):
        root = np.sqrt(weights) * ratio
        sizes = nnls(design * root[:, None], root)[0]
        ratio = 1 / (design @ sizes)
    return ratio - np.log(ratio) - 1, (sizes / scale)[1:]


def _spectra(matrix: SignalMatrix) -> tuple[Array, Array, Array, float] | None:
    """From autoregressions over the window; None if the log is too short for them.

    Returns:
        The spectrum of each output's noise; |G|², shaped (output, input, frequency); the spectrum
        of each input; and the degrees of freedom.
    """
    window, count = matrix.window, matrix.effective_columns
    m, p = window.n_inputs, window.n_outputs
    length = int(min(window.length, count / (4 * (m + p))))  # four rows to a coefficient
    if length < 3:
        return None
    u = np.arange(window.size)[window.inputs].reshape(-1, m)[:length]
    y = np.arange(window.size)[window.inputs.stop :].reshape(-1, p)[:length]
    floor = np.zeros(window.size)
    floor[y] = np.sqrt(count) * noise_floor(matrix)
    floor[u] = 1e-8 * np.linalg.norm(matrix.factor[u], axis=2)
    delays = np.exp(-1j * np.outer(_FREQUENCIES, np.arange(length)[::-1]))

    def whitening(order: ArrayLike, outputs: int) -> Array:
        """The filter from the values in `order` to unit innovations of the last `outputs`."""
        rows = np.append(0, order)
        root = triangular(np.vstack([matrix.factor[rows].T, np.diag(floor[rows])]))
        last = solve_triangular(root, np.eye(len(root))[:, -outputs:])
        return last[1:] * np.sqrt(count - len(root))

    on_u, on_y = np.split(whitening(np.append(u, y), p), [u.size])
    b, a = (np.tensordot(delays, x.reshape(length, -1, p), 1).swapaxes(1, 2) for x in (on_u, on_y))
    shaping = np.linalg.inv(a)
    power = np.array([np.abs(delays @ whitening(rows, 1)[:, 0]) ** -2 for rows in u.T])
    noises, gains = np.sum(np.abs(shaping) ** 2, axis=2).T, np.abs(shaping @ b) ** 2
    return noises, gains.transpose(1, 2, 0), power, count - u.size - y.size
