"""The nonlinearity test: which polynomial terms explain the innovations of the fitted plant.

The candidates are a square and a cube at each input and each output, and at each input a gain and
a load that change with the output that it moves most. To first order, a term in the plant adds to
the filter's innovations its own value, passed through the filter. So each gets a score test, by a
regression of the innovations on that, and the significant ones are taken one at a time.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.data.excitation import busiest_stretch
from ddmpc.identification.kalman import steady_gain
from ddmpc.identification.lags import EXACT, regress
from ddmpc.identification.plant import Plant
from ddmpc.identification.record import accumulate, observability

_ROWS, _READINGS = 5000, 20_000  # show any curve that matters; more only take longer
_SIGNIFICANCE = 1e-3  # of each term, over all candidates
_MOST_TERMS = 3  # further ones fit the log, and extrapolate badly
_DISTINCT = 0.05  # a term must be this far from all others
_MEMORY = 0.99  # a filter that forgets in a hundred samples adds about 2% to the error variance
_SHORTEST = 20  # rows of an experiment
_LEAST_ERROR = 1e-3  # of an output's deviation; what a fit of exact readings leaves is its own


class Term(NamedTuple):
    """weight·Π s[factors] is added to s[place], where s is the standardised (u, y)."""

    place: int
    factors: tuple[int, ...]
    weight: float = 1.0

    def at(self, s: Array) -> Array:
        """Its value for each s along the last axis."""
        return self.weight * s[..., list(self.factors)].prod(axis=-1)


@dataclass(frozen=True)
class Curvature:
    """A plant with the nonlinearity that its log shows.

    Attributes:
        terms: Empty if the test finds the plant linear.
        innovations: Along the log, without the terms and with them; standardised, and shaped
            (2, rows, outputs).
        largest_gain: The most by which the terms multiply the fitted gain, along the log.
    """

    plant: Plant
    terms: list[Term]
    innovations: Array
    largest_gain: float = 1.0

    def share(self, direction: Array, step: int) -> float:
        """The share that the terms explain of the error variance in hᵀy, `step` + 1 steps ahead.

        That error is Σⱼ hᵀHⱼ·e_k−j over j ≤ `step`, where Hⱼ is the response to an innovation.
        """
        from scipy.signal import fftconvolve  # slow to load

        if not self.terms or self.innovations.shape[1] <= 2 * step:
            return 0.0
        h = direction * self.plant.output_unit
        taps = h @ self.plant.noise_response(step + 1)
        errors = fftconvolve(self.innovations, taps[None], "valid", axes=1).sum(axis=2)
        without, with_terms = errors.var(axis=1)
        return max(float((without - with_terms) / (without + _LEAST_ERROR**2 * h @ h)), 0.0)

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The state and the outputs once `u` has acted, both signals less the log's mean."""
        plant, model, m = self.plant, self.plant.model, len(u)
        u = u / plant.unit[:m]
        u = u + self._added(np.r_[u, model.C @ x + model.D @ u])[:m]
        x = model.A @ x + model.B @ u
        y = model.C @ x + model.D @ u
        return x, (y + self._added(np.r_[u, y])[m:]) * plant.output_unit

    def _added(self, s: Array) -> Array:
        added = np.zeros(len(s))
        for term in self.terms:
            added[term.place] += term.at(s)
        return added


def find_curvature(plant: Plant, data: Trajectory) -> Curvature:
    """Test the log that `plant` was fitted to, or any other of the same plant."""
    m, p = data.n_inputs, data.n_outputs
    plant = _with_fading_memory(plant)
    log = _FilteredLog(plant, busiest_stretch(data, min(_ROWS, _READINGS // p)))
    partners = m + np.abs(plant.step_test.signals[:, m:]).max(axis=0).argmax(axis=0)
    terms = [Term(k, (k,) * power) for k, power in product(range(m + p), (2, 3))]
    for i, j in enumerate(partners.tolist()):
        terms += [Term(i, factors) for factors in ((i, j), (j, j), (j, j, j))]
    # A term also shifts the offsets and the gains, which the linear fit has taken up.
    linear = [*(Term(k, ()) for k in range(m + p)), *(Term(i, (i,)) for i in range(m))]
    errors, straight = log.whitened(log.innovations), Curvature(plant, [], np.zeros((2, 0, p)))
    if len(errors) < 10 * (len(linear) + len(terms)):
        return straight

    effects = np.stack([log.effect(term) for term in (*linear, *terms)], axis=-1)
    size = np.linalg.norm(columns := log.whitened(effects), axis=0) + 1e-300
    columns /= size
    known, candidates = np.hsplit(columns, [len(linear)])
    picked = _significant(regress(known, np.column_stack([candidates, errors]))[1])
    if not picked:
        return straight
    left = []
    for taken in ([], picked):
        used = [*range(len(linear)), *(len(linear) + k for k in taken)]
        weights = regress(columns[:, used], errors)[0] / size[used]
        left.append(log.innovations - effects[..., used] @ weights)
    each = zip(picked, weights[len(linear) :].tolist(), strict=True)
    found = [terms[k]._replace(weight=w) for k, w in each]
    return Curvature(plant, found, np.array(left), _largest_gain(found, np.vstack(log.pieces), m))


def _largest_gain(terms: list[Term], s: Array, n_inputs: int) -> float:
    """The steepest input's slope times the steepest output's, which 2% of the rows s exceed."""
    slopes = np.zeros(s.shape)
    for term in terms:
        step = np.eye(s.shape[1])[term.place] / 100
        slopes[:, term.place] += 50 * (term.at(s + step) - term.at(s - step))
    inputs, outputs = np.hsplit(1 + slopes - slopes.mean(axis=0), [n_inputs])
    return float(np.quantile(inputs.max(axis=1) * outputs.max(axis=1), 0.98))


def _with_fading_memory(plant: Plant) -> Plant:
    """The plant with a filter whose poles lie within `_MEMORY`.

    The fit's own may never correct an integrator, whose drift would then pass for a curve.
    If A/α − K·C is stable, the poles of A − α·K·C lie within α.
    """
    model = plant.model
    if np.abs(np.linalg.eigvals(model.transition)).max(initial=0) < _MEMORY:
        return plant
    noisy = model.state_space(plant.noise_root, plant.state_covariance)
    try:
        gain = steady_gain(replace(noisy, A=model.A / _MEMORY))
    except np.linalg.LinAlgError:  # a slow mode that no output shows
        return plant
    return replace(plant, model=replace(model, K=_MEMORY * gain))


def _significant(columns: Array) -> list[int]:
    """Forward selection: the columns that explain a significant part of the last, best first."""
    picked: list[int] = []
    threshold = chdtri(1, _SIGNIFICANCE / (columns.shape[1] - 1))
    while len(picked) < _MOST_TERMS:
        rest = regress(columns[:, picked], columns)[1] if picked else columns
        norms = np.linalg.norm(rest[:, :-1], axis=0)
        scores = (rest[:, -1] @ rest[:, :-1] / np.where(norms > _DISTINCT, norms, np.inf)) ** 2
        if scores.max() <= threshold * rest[:, -1].var():
            break
        picked.append(int(scores.argmax()))
    return picked


class _FilteredLog:
    """The plant's filter along each experiment of a log.

    Attributes:
        innovations: Shaped (rows, outputs); zero for a reading that is missing.
        pieces: The standardised (u, ŷ) of each experiment.
    """

    def __init__(self, plant: Plant, data: Trajectory) -> None:
        self._model, self._m = plant.model, plant.n_inputs
        spans = [span for span in data.spans if len(span) >= _SHORTEST]
        samples = (np.hstack([data.u, data.y]) - plant.mean) / plant.unit
        self._read = ~data.missing[[row for span in spans for row in span]]
        self.pieces, innovations = [], [np.zeros((0, data.n_outputs))]
        for span in spans:
            errors = self._without_start(self._filtered(samples[span]))
            innovations.append(errors)
            # Predicted outputs stand in for the readings, whose noise would pass for an effect.
            self.pieces.append(samples[span] - np.pad(errors, ((0, 0), (self._m, 0))))
        self.innovations = np.vstack(innovations) * self._read
        floor = EXACT**2 * max(len(self._read), 1) * np.eye(data.n_outputs)
        root = np.linalg.cholesky(self.innovations.T @ self.innovations + floor)
        self._whiten = np.linalg.inv(root)

    def effect(self, term: Term) -> Array:
        """What this term in the plant adds to the `innovations`."""
        place = np.eye(self._m + len(self._whiten))[term.place]
        place[: self._m] *= -1  # the filter is told of less input than the plant gets
        each = (self._filtered(np.outer(term.at(s), place)) for s in self.pieces)
        return np.vstack([*each]) * self._read

    def whitened(self, errors: Array) -> Array:
        """Innovations, or a stack of them along a third axis, as uncorrelated rows."""
        return np.tensordot(self._whiten, errors, (1, 1)).reshape(-1, *errors.shape[2:])

    def _filtered(self, s: Array) -> Array:
        """The innovations of the rows (u, y), from a state of zero and with no offset."""
        model, (u, y) = self._model, np.hsplit(s, [self._m])
        pushes = s @ model.drive[:, 1:].T
        x = np.vstack([0 * pushes[:1], accumulate(pushes[:-1], model.transition.T)])
        return y - u @ model.D.T - x @ model.C.T

    def _without_start(self, errors: Array) -> Array:
        """`errors` less the effect of an unknown first state and offset, by least squares."""
        model, (rows, p) = self._model, errors.shape
        free = observability(model.C, model.transition, rows).reshape(rows * p, len(model.A))
        design = np.hstack([free, np.tile(np.eye(p), (rows, 1))])
        return regress(design, errors.ravel())[1].reshape(rows, p)
