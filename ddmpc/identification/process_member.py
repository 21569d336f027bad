"""A fitted `ProcessModel` as a member of the average."""

import math
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from ddmpc.arguments import Array
from ddmpc.identification.one_step import Filter, Tried, tried_on_folds
from ddmpc.identification.polynomials import filtered, polynomial, sections
from ddmpc.identification.process_model import Path, ProcessModel, Structure

_NUDGE = 1e-6  # of a standard deviation, for a finite difference


class ProcessMember:
    """The Gaussian posterior of one structure, cut to the gains whose signs are known.

    Args:
        signs: For each input, ±1 if the sign of its gain is known, and otherwise 0.

    Attributes:
        evidence: That of the model, and −2 log of the probability that it has those signs.
    """

    def __init__(self, model: ProcessModel, signs: Array) -> None:
        self.model, self.outputs, self.evidence = model, [model.series.output], model.evidence
        self._jacobian = np.vstack([model.regressors, model.jacobian]).T
        self._prior = (model.noise_std / model.full_prior_std) ** 2
        gram = self._jacobian.T @ self._jacobian
        precision = gram + np.diag(self._prior + 1e-13 * gram.diagonal())
        scale = precision.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(precision * np.outer(scale, scale))
        root = scale[:, None] * vectors / np.sqrt(np.maximum(values, 1e-14))
        self.freedom = float(np.vdot(root, gram @ root))
        self._root = model.noise_std * root

        # The mean of a truncated Gaussian, as a change of the coefficients alone.
        count = len(model.coefficients)
        covariance = model.noise_std**2 * np.linalg.inv(precision[:count, :count])
        self._shift = np.zeros(count)
        for channel, first in self._firsts.items():
            if sign := signs[channel]:
                std = math.sqrt(covariance[first, first])
                z = sign * (model.coefficients + self._shift)[first] / std
                self.evidence -= 2 * float(log_ndtr(z))
                mills = math.exp(-z * z / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)
                self._shift += sign * mills * covariance[first] / std

    @cached_property
    def errors(self) -> Array:
        return self._in_log(self._residuals)

    def filter(self) -> Filter:
        """ŷ = y − (D/C)(y − c − Σ paths), with each section's last outputs as states."""
        structure = self.model.structure
        paths, noise, constant = self._transfer_functions(self._coefficients, structure)
        width = 1 + len(structure.paths) + self.model.series.samples.log.n_outputs
        lags = max((len(taps) for taps, _, _ in paths.values()), default=1)
        order = sum(len(f) - 1 for _, _, factors in paths.values() for f in factors)
        order += len(noise[0]) - 1
        basis = np.eye(order + lags * width)
        states, z = iter(basis[:order]), basis[order:].reshape(lags, width, -1)
        following, response = [], constant * z[0, 0]
        for channel, (taps, offset, factors) in paths.items():
            signal = taps @ z[: len(taps), 1 + channel] + offset * z[0, 0]
            for factor in factors:
                earlier = [next(states) for _ in factor[1:]]
                signal = signal - factor[1:] @ earlier
                following += [signal, *earlier[:-1]]
            response = response + signal
        (denominator, numerator), earlier = noise, list(states)
        if earlier:
            y = z[0, 1 + len(structure.paths) + self.outputs[0]]
            following += [y - response - numerator[1:] @ earlier, *earlier[:-1]]
            response = response + (numerator - denominator)[1:] @ earlier
        system = np.array([*following, response])
        on_lags = system[:, order:].reshape(order + 1, lags, width).swapaxes(0, 1)
        return Filter(system[:, :order], on_lags)

    def deviations(self, limit: int, lags: int) -> Array:
        """One for each parameter of the filter, whatever the `limit`."""
        structure, count = self.model.structure, len(self._shift)
        used = [k for i, f in self._firsts.items() for k in range(f, f + self._size(i))]
        used += range(count - 1, len(self._root))
        here = np.concatenate([self._coefficients, structure.parameters])
        pulses, slopes = self._pulses(here, lags), []
        for entry in used:
            # Each moves up: a dead time may stand at its lower bound.
            nudge = _NUDGE * min(float(np.linalg.norm(self._root[entry])), 1.0) + 1e-9
            there = here + nudge * np.eye(1, len(here), entry)[0]
            slopes.append((self._pulses(there, lags) - pulses) / nudge)
        root = np.linalg.qr(self._root[used].T, mode="r")
        return np.tensordot(root, slopes, 1)[:, :, None]

    @cached_property
    def tried(self) -> Tried:
        held, leverage, misfit = tried_on_folds(
            self._jacobian, self._residuals[:, None], self._prior[None]
        )
        return Tried(self._in_log(held[:, 0]), self._in_log(leverage[:, 0], False), misfit)

    @property
    def _coefficients(self) -> Array:
        return self.model.coefficients + self._shift

    @property
    def _residuals(self) -> Array:
        return self.model.residuals - self._shift @ self.model.regressors

    @cached_property
    def _firsts(self) -> dict[int, int]:
        """Where the coefficients of each input's path begin."""
        sizes = [len(part.signals) for part in self.model.blocks.values()]
        return dict(zip(self.model.blocks, np.cumsum([0, *sizes]).tolist(), strict=False))

    def _size(self, channel: int) -> int:
        return len(self.model.blocks[channel].sizes)

    def _in_log(self, values: Array, weighted: bool = True) -> Array:
        series = self.model.series
        column = np.full((len(series.samples.log), 1), np.nan)
        root = series.root_weights if weighted else None
        column[series.rows, 0] = values if root is None else values / root
        return column

    def _transfer_functions(
        self, coefficients: Array, structure: Structure
    ) -> tuple[dict[int, tuple[Array, float, list[Array]]], tuple[Array, Array], float]:
        """For each path (q⁻ᵈB, its constant input, the factors of A); then (D, C), and c."""
        series, paths = self.model.series, {}
        for channel, first in self._firsts.items():
            path, sizes = structure.paths[channel], self.model.blocks[channel].sizes
            assert path is not None
            own = coefficients[first : first + len(sizes)] / sizes
            taps = _taps(path, own[: path.terms])
            offset = (
                own[path.terms :].sum() - taps.sum() * series.origins[+structure.at_rest, channel]
            )
            paths[channel] = taps, float(offset), structure.factors(path)
        # The noise's times were counted in readings.
        half, stretch = len(structure.noise) // 2, math.log(series.spacing)
        denominator, numerator = (
            polynomial(sections([x + stretch * (k == 0) for k, x in enumerate(shape)]))
            for shape in (structure.noise[:half], structure.noise[half:])
        )
        return paths, (denominator, numerator), float(coefficients[-1])

    def _pulses(self, parameters: Array, lags: int) -> Array:
        """`filter().pulses(lags)` for other coefficients and parameters, in less time."""
        count, log = len(self._shift), self.model.series.samples.log
        structure = self.model.structure.with_parameters(parameters[count:])
        paths, noise, constant = self._transfer_functions(parameters[:count], structure)
        pulse = np.eye(1, lags)[0]
        pulses = np.zeros((1 + log.n_inputs + log.n_outputs, lags))
        pulses[0, 0], own = constant, 1 + log.n_inputs + self.outputs[0]
        for channel, (taps, offset, factors) in paths.items():
            response = filtered(np.ones(1), polynomial(factors), pulse)
            pulses[1 + channel] = np.convolve(response, taps)[:lags]
            pulses[0] += offset * response
        pulses[own, 0] = -1
        pulses = filtered(*noise, pulses)
        pulses[own, 0] = 0
        return pulses.T


def _taps(path: Path, terms: Array) -> Array:
    """q⁻ᵈ·Σ terms[j]·(1 − q⁻¹)ʲ, with the fraction of d shared between two samples."""
    numerator = terms[-1:]
    for term in terms[-2::-1]:
        numerator = np.convolve(numerator, [1.0, -1.0])
        numerator[0] += term
    whole = int(path.delay)
    part = path.delay - whole
    return np.concatenate([np.zeros(whole), np.convolve(numerator, [1 - part, part])])
