"""A model with the nonlinearity that a log shows, for a linear controller to rehearse on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.models import FilterModel
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.data import Trajectory
from ddmpc.data.excitation import busiest_stretch
from ddmpc.identification.kalman import steady_gain
from ddmpc.identification.lags import regress
from ddmpc.identification.record import accumulate
from ddmpc.identification.state_space import StateSpace

_ROWS = 5000  # show any curve that matters; more only take longer
_SIGNIFICANCE = 1e-3  # of each term, over all candidates
_MOST_TERMS = 3  # further ones fit the log, and extrapolate badly
_DISTINCT = 0.05  # a term must be this far from all others


class Term(NamedTuple):
    """weight·Π s[factors] is added to s[place], where s is (u, y) less the log's mean."""

    place: int
    factors: tuple[int, ...]
    weight: float = 1.0


class CurvedModel(NamedTuple):
    """A linear model about the log's mean, with polynomial terms at its inputs and outputs."""

    linear: StateSpace
    terms: list[Term]

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The next state and the next outputs."""
        model, m = self.linear, len(u)
        s = np.r_[u, model.C @ x + model.D @ u]
        added = np.zeros(len(s))
        for place, factors, weight in self.terms:
            added[place] += weight * s[list(factors)].prod()
        u = u + added[:m]
        return model.A @ x + model.B @ u, model.C @ x + model.D @ u + added[m:]


def curved_model(fit: FilterModel, dynamics: Dynamics, partners: dict[int, int]) -> CurvedModel:
    """The model of `fit`, with the terms that explain a significant part of its innovations.

    The candidates are a square and a cube at each input and each output, and at each input a gain
    and a load that change with an output.

    Args:
        partners: For each chosen input, the output that it moves most.
    """
    assert dynamics.data is not None
    model, m, p = fit.model, dynamics.n_inputs, dynamics.n_outputs
    floor = np.diag(np.r_[np.zeros(len(model.A)), fit.least_noise**2])
    data = busiest_stretch(dynamics.data, _ROWS)
    log = _FilteredLog(replace(model, noise=model.noise + floor), data, dynamics)
    terms = [Term(k, (k,) * power) for k in (*partners, *range(m, m + p)) for power in (2, 3)]
    terms += [Term(i, (k, m + j)) for i, j in partners.items() for k in (i, m + j)]
    linear = sorted({Term(term.place, term.factors[:count]) for term in terms for count in (0, 1)})
    if len(log.errors) < 10 * (len(linear) + len(terms)):
        return CurvedModel(model, [])

    known, effects = (np.column_stack([log.effect(t) for t in ts]) for ts in (linear, terms))
    size = np.linalg.norm(effects, axis=0) + 1e-300
    known /= np.linalg.norm(known, axis=0) + 1e-300
    both = regress(known, np.column_stack([effects / size, log.errors]))[1]
    picked: list[int] = []
    while len(picked) < _MOST_TERMS:
        rest = regress(both[:, picked], both)[1] if picked else both
        norms = np.linalg.norm(rest[:, :-1], axis=0)
        scores = (rest[:, -1] @ rest[:, :-1] / np.where(norms > _DISTINCT, norms, np.inf)) ** 2
        if scores.max() <= chdtri(1, _SIGNIFICANCE / len(terms)) * rest[:, -1].var():
            break
        picked.append(int(scores.argmax()))
    weights = np.linalg.lstsq(both[:, picked], both[:, -1])[0] / size[picked]
    each = zip(picked, weights.tolist(), strict=True)
    return CurvedModel(model, [terms[k]._replace(weight=weight) for k, weight in each])


class _FilteredLog:
    """The Kalman filter's innovations along a log, whitened and flattened, as `errors`."""

    def __init__(self, model: StateSpace, data: Trajectory, dynamics: Dynamics) -> None:
        self._model, self._gain, self._start = model, steady_gain(model), 2 * dynamics.past
        self._m = m = dynamics.n_inputs
        mean = np.r_[dynamics.scales.input_mean, dynamics.scales.output_mean]
        spans = [span for span in data.spans if len(span) > 2 * self._start]
        pieces = [np.hstack([data.u[span][:-1], data.y[span][1:]]) - mean for span in spans]
        innovations = [self._innovations(s) for s in pieces]
        # Predicted outputs stand in for the readings, whose noise would pass for an effect.
        each = zip(pieces, innovations, strict=True)
        self._pieces = [s - np.pad(e, ((0, 0), (m, 0))) for s, e in each]
        self.errors = np.zeros(0)
        if pieces:
            scaled = np.vstack([e[self._start :] for e in innovations]) / dynamics.output_scale
            _, sizes, axes = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
            self._whiten = (axes / dynamics.output_scale).T / (sizes + 1e-9)
            self.errors = self._flat(innovations)

    def effect(self, term: Term) -> Array:
        """What this term in the plant adds to `errors`."""
        place = np.eye(self._m + len(self._model.C))[term.place]
        place[: self._m] *= -1  # the filter is told of less input than the plant gets
        values = (s[:, list(term.factors)].prod(axis=1) for s in self._pieces)
        return self._flat([self._innovations(np.outer(value, place)) for value in values])

    def _innovations(self, s: Array) -> Array:
        model, gain, (u, y) = self._model, self._gain, np.hsplit(s, [self._m])
        x, free = np.zeros((len(s), len(model.A))), y - u @ model.D.T
        x[1:] = accumulate((u @ model.B.T + free @ gain.T)[:-1], (model.A - gain @ model.C).T)
        return free - x @ model.C.T

    def _flat(self, innovations: list[Array]) -> Array:
        return (np.vstack([e[self._start :] for e in innovations]) @ self._whiten).ravel()
