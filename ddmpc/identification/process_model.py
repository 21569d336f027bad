"""A low-order model of one output, with a dead time behind each input and a model of the noise.

    y = c + Σᵢ q^(−dᵢ)·(Bᵢ/Aᵢ)·uᵢ + transients + (C/D)·e

Aᵢ, C and D are given by their time constants and dampings, and dᵢ need not be a whole number. With
those fixed, the rest is a linear regression. Fitted by its one-step errors e, the model is
consistent under feedback.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ddmpc.arguments import Array
from ddmpc.identification.polynomials import ONE, filtered, polynomial, sections, sensitivities
from ddmpc.identification.samples import Samples

# Gaussian priors, as (mean, standard deviation, least, most) of a logarithm. Times are in samples.
# They span what a sensibly sampled plant has, and decide only what the log leaves open.
_LAG = (2.5, 1.8, -1.5, 9.0)
_SECTION = [(1.8, 1.6, -1.1, 7.0), (0.1, 1.1, -6.0, 5.0)]
_NOISE = {  # D's shape and then C's: a drift or a slow swing, under white noise
    0: [],
    2: [(3.6, 1.4, -1.5, 8.0), (1.0, 1.3, -2.5, 6.0)],
    4: [
        (2.3, 1.3, -1.1, 7.0),
        (0.2, 1.0, -6.0, 5.0),
        (0.7, 1.3, -2.0, 5.0),
        (-0.1, 0.6, -3.0, 3.0),
    ],
}
# Of each term of B, in the output's standard deviations: its gain, and ever smaller derivatives.
_TERMS = (1.5, 0.5, 0.25, 0.25)
_INTEGRATOR = np.array([1, -1 + 1e-7])  # its leak gives every member a steady state
_MOST_TERMS = len(_TERMS)
_ITERATIONS, _CONVERGED = 15, 0.2  # a fall in deviance that is not worth another iteration


class Path(NamedTuple):
    """From one input to the output.

    Attributes:
        shape: That of A; see `polynomials`.
        terms: How many B has: the input, its first difference, and so on.
        delay: d. With d = 1, u_k first acts on y_k+1.
    """

    shape: tuple[float, ...]
    terms: int
    delay: float


class Structure(NamedTuple):
    """All of a model that is not found by linear regression.

    Attributes:
        paths: One for each input; None for one without effect.
        noise: The shape of D and then that of C, of equal length.
        at_rest: Whether the log starts in a steady state, with no transient.
        integrates: Whether every A has a further pole at 1.
    """

    paths: tuple[Path | None, ...]
    noise: tuple[float, ...]
    at_rest: bool
    integrates: bool

    @property
    def orders(self) -> tuple[object, ...]:
        """What stays the same while the parameters are refined."""
        paths = (path and (len(path.shape), path.terms) for path in self.paths)
        return (*paths, len(self.noise), self.at_rest, self.integrates)

    @property
    def parameters(self) -> Array:
        """Each path's shape and delay, and then the noise's shape."""
        return np.array([x for p in self.paths if p for x in (*p.shape, p.delay)] + [*self.noise])

    def with_parameters(self, parameters: Array) -> "Structure":
        """The inverse of `parameters`."""
        values = iter(parameters.tolist())
        paths = tuple(
            path and Path(tuple(next(values) for _ in path.shape), path.terms, next(values))
            for path in self.paths
        )
        return self._replace(paths=paths, noise=tuple(values))

    def factors(self, path: Path) -> list[Array]:
        """Those of a path's A."""
        return sections(path.shape) + [_INTEGRATOR] * self.integrates

    def with_path(self, channel: int, path: Path | None) -> "Structure":
        """This structure with another path from one input."""
        return self._replace(paths=(*self.paths[:channel], path, *self.paths[channel + 1 :]))


class Series:
    """One output and the inputs, with the experiments joined end to end.

    The noise is modelled on the readings that exist, as if they followed one another. That is exact
    for a slow sensor, and nearly so for a few gaps.

    Args:
        spans: The experiments to use.
        delays: The least and the greatest d.

    Attributes:
        rows: Where the readings lie in the log.
        origins: The inputs that a model is fitted about: their mean, or the first if `at_rest`.
        sources: For each origin and input, the deviation from it and a unit pulse, after a margin.
        spacing: The mean number of samples between two readings.
    """

    def __init__(
        self,
        samples: Samples,
        output: int,
        spans: list[range],
        delays: tuple[int, int],
    ) -> None:
        log, rows = samples.log, np.concatenate(spans)
        self.samples, self.output, self.delays = samples, output, delays
        self.origins = np.array([log.u[rows].mean(axis=0), log.u[rows[0]]])
        self.floor = float(samples.floor[output])
        self.length, self._margin = len(rows), delays[1] + _MOST_TERMS + 2
        self.sources = np.zeros((2, log.n_inputs, 2, self._margin + len(rows)))
        self.sources[:, :, 0, self._margin :] = log.u[rows].T - self.origins[..., None]
        self.sources[:, :, 1, self._margin :] = _pulse(len(rows))
        read = np.flatnonzero(~log.missing[rows, output])
        self.rows, self.spacing = rows[read], len(rows) / len(read)
        self.read = read if len(read) < len(rows) else slice(None)
        self.starts = np.cumsum([0, *map(len, spans[:-1])]).tolist()
        self.first_readings = np.unique(np.searchsorted(read, self.starts).clip(max=len(read) - 1))
        self.base = np.vstack([np.ones(len(read)), log.y[self.rows, output]])
        weights = samples.weights[self.rows]
        self.count = float(weights.sum())
        self.root_weights = None if np.ptp(weights) == 0 else np.sqrt(weights)

    def delayed(self, signal: Array, delay: int) -> Array:
        """A signal that is laid out like `sources`, that many samples later."""
        if delay > self._margin:
            return np.concatenate([np.zeros(delay), signal[self._margin : -delay]])
        return signal[..., self._margin - delay : signal.shape[-1] - delay]

    def whitened(self, noise: tuple[float, ...], signals: Array) -> Array:
        """D/C applied to signals at the readings."""
        half = len(noise) // 2
        return filtered(
            polynomial(sections(noise[:half])), polynomial(sections(noise[half:])), signals
        )

    def weighted(self, signals: Array) -> Array:
        """Each reading times the root of its weight."""
        return signals if self.root_weights is None else signals * self.root_weights

    def priors(self, structure: Structure) -> Array:
        """(mean, standard deviation, least, most) of each of the structure's parameters.

        A dead time has a density of 1/(d + 1). Here it only gets a width of about its own size.
        """
        table = []
        for path in filter(None, structure.paths):
            table += _SECTION * (len(path.shape) // 2) + [_LAG] * (len(path.shape) % 2)
            table.append((path.delay, (path.delay + 2) / 2, *self.delays))
        return np.array(table + _NOISE[len(structure.noise)]).reshape(-1, 4).T


class Block(NamedTuple):
    """The regressors of one path, each of order one.

    Attributes:
        signals: The terms of B, then a step if the log is not at rest, then the transients.
        sizes: What the terms and the step were divided by.
        slopes: The derivative of each term by the dead time.
    """

    signals: Array
    sizes: list[float]
    slopes: Array


def _pulse(length: int) -> Array:
    """A unit pulse, on a trace that keeps its response from the slow arithmetic of subnormals."""
    return np.eye(1, length)[0] + 1e-100


def block(series: Series, structure: Structure, channel: int, path: Path) -> Block:
    """The regressors of this path."""
    denominator, at_rest = polynomial(structure.factors(path)), structure.at_rest
    passed, whole = filtered(ONE, denominator, series.sources[+at_rest, channel]), int(path.delay)
    order, part = len(denominator) - 1, path.delay - whole
    rows, sizes, slopes, pulses = [], [], [], []
    for term in range(max(path.terms, order)):
        if term:
            passed = np.concatenate([passed[:, :1], passed[:, 1:] - passed[:, :-1]], axis=1)
        if term < path.terms:
            now = series.delayed(passed[0], whole)
            slope = series.delayed(passed[0], whole + 1) - now
            total = now.sum() / len(now)
            sizes.append(math.sqrt(max(now @ now / len(now) - total * total, 1e-24)))
            rows.append((now + part * slope) / sizes[-1])
            slopes.append(slope / sizes[-1])
        if term < order:
            pulses.append(passed[1] / np.abs(passed[1]).max())
            if not term and not at_rest:
                step = np.cumsum(series.delayed(passed[1], 0))
    if not at_rest:
        sizes.append(float(np.abs(step).max()))
        rows.append(step / sizes[-1])
    for start in series.starts[at_rest:]:
        rows += [series.delayed(pulse, start) for pulse in pulses]
        # What was in the pipe when the log began arrives during the dead time.
        for share in (0.5, 1.0)[: whole // 3]:
            rows.append(
                series.delayed(pulses[0], min(start + int(share * whole), series.length - 1))
            )
    return Block(np.array(rows), sizes, np.array(slopes))


class ProcessModel:
    """One structure, with the linear part that goes with it.

    Args:
        noise_std: A guess at that of e, which weighs the prior against the log.

    Attributes:
        blocks: The regressors of each input that has a path.
        regressors: Those, the transients of the noise and the constant; whitened and weighted.
        prior_std, coefficients: Of each regressor.
        residuals: The weighted e.
        cost: −2 log of the likelihood times the prior's exponent.
    """

    cost: float

    def __init__(self, series: Series, structure: Structure, noise_std: float) -> None:
        self.series, self.structure = series, structure
        self.blocks = {
            channel: block(series, structure, channel, path)
            for channel, path in enumerate(structure.paths)
            if path
        }
        prior, rows = list[float](), []
        for part in self.blocks.values():
            prior += [*_TERMS[: len(part.slopes)], *[1.0] * (len(part.signals) - len(part.slopes))]
            rows.append(part.signals[:, series.read])
        if structure.noise:
            rows.append(self._noise_transients())
            prior += [min(noise_std * self._colour, 1.0)] * len(rows[-1])
        whitened = series.whitened(structure.noise, np.concatenate([*rows, series.base]))
        whitened = series.weighted(whitened)
        self.regressors, target = whitened[:-1], whitened[-1]
        self.prior_std = np.array([*prior, 10.0])
        gram = self.regressors @ self.regressors.T
        gram.flat[:: len(gram) + 1] += (noise_std / self.prior_std) ** 2 + 1e-13 * gram.diagonal()
        self._root, coefficients, failed = lapack.dposv(gram, self.regressors @ target)
        self._guess = noise_std
        self._settle(coefficients, target - coefficients @ self.regressors)
        if failed or not math.isfinite(self.cost):
            self.cost = math.inf

    def refined(self, hopeless: float = math.inf, iterations: int = _ITERATIONS) -> "ProcessModel":
        """The nearest minimum of `cost`, by damped Gauss–Newton; or not, if it is `hopeless`."""
        model, converged = self, max(_CONVERGED, _CONVERGED * self.series.count / 1000)
        if self.noise_std < self._guess / 2:
            model = ProcessModel(self.series, self.structure, self.noise_std)
        for _ in range(iterations if len(self.structure.parameters) else 0):
            if model.cost == math.inf:
                break
            (curvature, slope), here = model._projected, model.structure.parameters
            for damping in (1.0, 30.0, 1000.0):
                step = lapack.dposv(curvature + damping * np.eye(len(here)), slope)[1]
                promise = step @ slope
                if promise < converged or model.cost - 4 * promise > hopeless:
                    return model
                step /= max(np.max(np.abs(step) / model._reach), 1.0)
                there = model.structure.with_parameters(np.clip(here + step, *model._priors[2:]))
                trial = ProcessModel(self.series, there, model.noise_std)
                if trial.cost < model.cost:
                    break
            if trial.cost > model.cost - converged:
                return trial if trial.cost < model.cost else model
            model = trial
        return model

    @cached_property
    def evidence(self) -> float:
        """−2 log of the marginal likelihood, by Laplace's method; lower is better."""
        if self.cost == math.inf:
            return math.inf
        linear = np.log(self._root.diagonal() * self.prior_std / self._guess).sum()
        nonlinear = np.linalg.slogdet(self._projected[0])[1] + 2 * np.log(self._priors[1]).sum()
        return float(self.cost + 2 * linear + nonlinear)

    @cached_property
    def jacobian(self) -> Array:
        """∂ŷ/∂θ for the structure's parameters, laid out like `regressors`."""
        series, noise, rows, first = self.series, self.structure.noise, [], 0
        for channel, part in self.blocks.items():
            path, own = self.structure.paths[channel], self.coefficients[first:]
            assert path is not None
            response = own[: len(part.signals)] @ part.signals
            rows += [-change for change in sensitivities(path.shape, response)]
            rows.append(own[: path.terms] @ part.slopes)
            first += len(part.signals)
        if rows:
            rows = [*series.whitened(noise, np.array(rows)[:, series.read])]
        errors = self.residuals / (1 if series.root_weights is None else series.root_weights)
        half = len(noise) // 2
        rows += [-change for change in sensitivities(noise[:half], errors)]
        rows += sensitivities(noise[half:], errors)
        return series.weighted(np.array(rows).reshape(-1, len(errors)))

    @property
    def full_prior_std(self) -> Array:
        """That of the coefficients, and then of the structure's parameters."""
        return np.concatenate([self.prior_std, self._priors[1]])

    def _settle(self, coefficients: Array, residuals: Array) -> None:
        series = self.series
        self.coefficients, self.residuals = coefficients, residuals
        self.noise_std = math.sqrt(residuals @ residuals / series.count + series.floor**2)
        self._priors = mean, std, _, _ = series.priors(self.structure)
        self._pull = (self.structure.parameters - mean) / std
        shrunk = coefficients / self.prior_std
        self.cost = 2 * series.count * math.log(self.noise_std)
        self.cost += float(shrunk @ shrunk + self._pull @ self._pull)

    @cached_property
    def _projected(self) -> tuple[Array, Array]:
        """Half the Hessian of `cost` by θ, and minus half its gradient, as the coefficients follow.

        A parameter at a bound that it presses against is held there.
        """
        jacobian, (_, std, least, most) = self.jacobian, self._priors
        if not len(jacobian):
            return np.zeros((0, 0)), np.zeros(0)
        shared = lapack.dtrtrs(self._root, self.regressors @ jacobian.T, trans=1)[0]
        curvature = (jacobian @ jacobian.T - shared.T @ shared) / self.noise_std**2
        curvature.flat[:: len(std) + 1] = np.abs(curvature.diagonal()) + std**-2
        slope = jacobian @ self.residuals / self.noise_std**2 - self._pull / std
        here = self.structure.parameters
        held = np.where(slope < 0, here <= least, here >= most)
        if held.any():
            slope[held], curvature[held], curvature[:, held] = 0, 0, 0
            curvature[held, held] = std[held] ** -2
        return curvature, slope

    @property
    def _reach(self) -> Array:
        """The longest step of each parameter for which the linearisation may hold."""
        return np.maximum(0.7 * self._priors[1], 1.0)

    @cached_property
    def _colour(self) -> float:
        """The standard deviation of the noise over that of e."""
        noise, half = self.structure.noise, len(self.structure.noise) // 2
        numerator, denominator = (polynomial(sections(x)) for x in (noise[half:], noise[:half]))
        return float(np.linalg.norm(filtered(numerator, denominator, np.eye(1, 200)[0])))

    def _noise_transients(self) -> Array:
        """The free responses of the noise from the start of each experiment."""
        noise, count = self.structure.noise, len(self.series.rows)
        denominator = polynomial(sections(noise[: len(noise) // 2]))
        pulses = [filtered(ONE, denominator, _pulse(count))]
        if len(denominator) > 2:
            pulses.append(np.diff(pulses[0], prepend=0))
        rows = np.zeros((len(self.series.first_readings), len(pulses), count))
        for row, first in zip(rows, self.series.first_readings, strict=True):
            row[:, first:] = [pulse[: count - first] / np.abs(pulse).max() for pulse in pulses]
        return rows.reshape(-1, count)
