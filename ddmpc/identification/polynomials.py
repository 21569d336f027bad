"""Stable polynomials in q⁻¹, given by their *shape*: time constants and dampings, as logarithms.

A shape of length n stands for a polynomial of degree n. Each pair (log T, log ζ) is a section with
the sampled poles of T²s² + 2ζTs + 1, and an odd last entry log τ is a lag.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from ddmpc.arguments import Array

ONE = np.ones(1)
_NUDGE = 1e-5  # of a finite difference


def sections(shape: Sequence[float]) -> list[Array]:
    """The factors of first and second degree."""
    return [np.array([1.0, *_section(shape[k : k + 2])]) for k in range(0, len(shape), 2)]


def polynomial(factors: list[Array]) -> Array:
    """Their product."""
    return reduce(np.convolve, factors) if factors else ONE


def sensitivities(shape: Sequence[float], signal: Array) -> Iterator[Array]:
    """(∂A/∂θ)/A applied to `signal`, for each entry θ of the shape of A."""
    for k in range(0, len(shape), 2):
        part = list(shape[k : k + 2])
        here = _section(part)
        passed = np.concatenate([[0.0, 0.0], filtered(ONE, np.array([1.0, *here]), signal)])
        for entry in range(len(part)):
            there = _section([x + _NUDGE * (entry == i) for i, x in enumerate(part)])
            slope = (there[0] - here[0]) / _NUDGE * passed[1:-1]
            yield slope if len(part) == 1 else slope + (there[1] - here[1]) / _NUDGE * passed[:-2]


def filtered(numerator: Array, denominator: Array, signals: Array) -> Array:
    """numerator/denominator applied along the last axis, from rest."""
    if len(numerator) == len(denominator) == 1:
        return signals
    return _lfilter()(numerator, denominator, signals)


def _section(part: Sequence[float]) -> tuple[float, ...]:
    """The coefficients after the leading 1."""
    rate = math.exp(-part[0])
    if len(part) == 1:
        return (-math.exp(-rate),)
    damping = math.exp(part[1])
    spread = damping + cmath.sqrt(damping * damping - 1)
    poles = cmath.exp(-rate * spread) + cmath.exp(-rate / spread)
    return -poles.real, math.exp(-2 * damping * rate)


@cache
def _lfilter() -> Any:
    from scipy.signal import lfilter  # slow to load

    return lfilter
