"""The hard limits on the chosen inputs, at one step.

Where they clash, bounds and shared limits hold, and rate limits and minimum runs give way.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.input_limits import InputLimits
from ddmpc.controllers.qp import FAILED
from ddmpc.controllers.step.actuators import Dwell
from ddmpc.controllers.step.primitives import TINY, Tolerance
from ddmpc.controllers.step.settings import InputBounds, on_decisions

ROUNDING = Tolerance(1e-12, 1e-6)  # relative: a limit that gives way by less has held
SLACK = Tolerance(1e-8, 1e-5)  # keeps a scaled path that is only just feasible so, despite rounding
OUTWARD = np.array([[-1.0], [1.0]])  # the direction in which (low, high) widens
TIE = 1e-6  # relative: of two ways to switch that are as near, the first is taken


class InputRange(NamedTuple):
    """What the limits leave of one step's plan. It always holds a plan.

    Attributes:
        lower, upper: The bounds on the decisions x, and then on `InputLimits.rows`·x.
        first: (low, high) for the input that is applied now, with unfinished runs pinned.
        reach: (low, high) that the rate limits leave of that input.
        rate_excess: By how much each rate limit gave way, shaped (times, inputs).
        run_cut: For each input, the samples by which its minimum run was cut short.
    """

    lower: Array
    upper: Array
    first: Array
    reach: Array
    rate_excess: Array
    run_cut: Array


def input_range(
    limits: InputLimits, bounds: InputBounds, previous: Array, dwells: list[Dwell]
) -> InputRange:
    """The limits of this step, given the inputs that act now and the dwells of the on/off ones."""
    box, rates, gaps, cut = bounds.box, bounds.rates, limits.no_excess, limits.no_excess[0]
    if limits.only_bounds:
        first = box[:, 0]
        return InputRange(bounds.lower, bounds.upper, first, first, gaps, cut)
    u, waits = rounded(limits, box[:, 0], previous), np.zeros(len(previous))
    if len(dwells):  # an unfinished run pins its input
        waits = np.array([float(dwell.wait) for dwell in dwells]).dot(limits.on_off.placement)
        box = np.where(limits.times[:, None] < waits, u, box)
    if bounds.varies or not admits(limits, bounds.shared, bounds.box[:, 0], u):
        if len(bounds.shared):
            goal, possible = nearest(limits, bounds.shared, box[:, 0], u)
            if not possible:
                box = bounds.box
                goal, _ = nearest(limits, bounds.shared, box[:, 0], u)
            gap = goal - u - clip(goal - u, rates[:, 0])
            gaps, cut = np.concatenate((gap[None], gaps[1:])), waits * (goal != u)
        else:
            gaps = rate_gaps(box, rates, u)
        rates = rates + np.concatenate((np.minimum(gaps, 0.0)[None], np.maximum(gaps, 0.0)[None]))
        gaps = np.where(np.abs(gaps) > ROUNDING * np.abs(u - limits.zero), np.abs(gaps), 0.0)

    low, high = on_decisions(limits, box) if len(dwells) else (bounds.lower, bounds.upper)
    guessed = any(dwell.state < 0 for dwell in dwells)
    sides = row_bounds(limits, bounds, rates, u, guessed)
    lower, upper = np.concatenate((low, sides[0])), np.concatenate((high, sides[1]))
    return InputRange(lower, upper, box[:, 0], u + rates[:, 0], gaps, cut)


def row_bounds(
    limits: InputLimits, bounds: InputBounds, rates: Array, previous: Array, guessed: bool
) -> Array:
    """(low, high) on `InputLimits.rows`·x: rate limits, shared limits, then minimum runs.

    Args:
        guessed: Whether the state of the on/off inputs is unknown, so that any move starts a run.
    """
    before, absent = (previous - limits.mean) / limits.scale, np.zeros((2, 0))
    slack = SLACK * OUTWARD
    moves = (rates / limits.scale).reshape(2, -1) + slack if limits.has_rates else absent
    if len(bounds.shared):
        room = (
            (bounds.shared - limits.at_mean) / limits.norms + np.zeros((len(limits.times), 1))
        ).ravel()
        shared = np.where(OUTWARD > 0, room, -inf)
    else:
        shared = absent
    if len(limits.run_inputs):
        box = ((bounds.box[:, 0] - limits.mean) / limits.scale).T[limits.run_inputs].T
        runs = np.where(limits.run_starts_now & guessed, before[limits.run_inputs], box) + slack
    else:
        runs = absent
    return np.concatenate((moves.T, shared.T, runs.T)).T - limits.on_previous.dot(before)


def rate_gaps(box: Array, rates: Array, previous: Array) -> Array:
    """The least by which each move must exceed its rate limit, for the inputs to be in the box.

    It is shaped (times, inputs), and negative for a move down.
    """
    lowest, highest, gaps = previous, previous, np.zeros(box[0].shape)
    for down, up, low, high in zip(rates[0], rates[1], box[0], box[1], strict=True):
        gap = np.maximum(low - highest - up, 0.0) - np.maximum(lowest + down - high, 0.0)
        gaps = np.concatenate((gaps[1:], gap[None]))
        lowest = np.minimum(np.maximum(lowest + down, low), high)
        highest = np.minimum(np.maximum(highest + up, low), high)
    return gaps


def first_input(limits: InputLimits, bounds: InputBounds, allowed: InputRange, x: Array) -> Array:
    """The input to apply for the decisions x. It meets its limits exactly, as a solver may not."""
    u = clip(limits.mean + limits.scale * x[: len(limits.mean)], allowed.first)
    if limits.only_bounds:
        return u
    u = rounded(limits, bounds.box[:, 0], clip(clip(u, allowed.reach), allowed.first))
    if len(bounds.shared):
        u, _ = nearest(limits, bounds.shared, allowed.first, u)
    return u


def within_limits(bounds: InputBounds, path: Array, previous: Array) -> Array:
    """Inputs at the plan's times, moved within their rate limits and, above all, their bounds."""
    u, clipped, box, rates = previous, path, bounds.box, bounds.rates
    for wanted, down, up, low, high in zip(path, rates[0], rates[1], box[0], box[1], strict=True):
        u = np.minimum(np.maximum(np.minimum(np.maximum(wanted, u + down), u + up), low), high)
        clipped = np.concatenate((clipped[1:], u[None]))
    return clipped


def nearest(limits: InputLimits, shared: Array, box: Array, u: Array) -> tuple[Array, bool]:
    """The input nearest to u within the box and A u ≤ `shared`, with each on/off input at one of
    its bounds; and whether there is any. If there is none, it is u."""
    if admits(limits, shared, box, u):
        return u, True
    best, least = u, inf
    for on in limits.on_off.combinations:
        low = np.where(limits.on_off.switched & on, box[1], box[0])
        high = np.where(limits.on_off.switched & ~on, box[0], box[1])
        left = ROUNDING / 2 - shared_excess(limits, shared, u)
        room = np.concatenate(((high - u) / limits.scale, (u - low) / limits.scale, left))
        size = max(-room.min(), TINY)  # so that the solver's tolerance is relative
        move, _, outcome = limits.projection.solve(room / size, 1.0)
        distance = size * size * move.dot(move)
        if outcome != FAILED and distance * (1 + TIE) < least:
            best, least = (
                np.minimum(np.maximum(u + size * limits.scale * move, low), high),
                distance,
            )
    return best, bool(least < inf)


def admits(limits: InputLimits, shared: Array, box: Array, u: Array) -> bool:
    """Whether u is within the box and A u ≤ `shared`."""
    if np.count_nonzero((u < box[0]) | (u > box[1])):
        return False
    return not len(shared) or not np.count_nonzero(shared_excess(limits, shared, u) > ROUNDING)


def shared_excess(limits: InputLimits, shared: Array, u: Array) -> Array:
    """A u − b, each row divided by what a usual input makes of it."""
    scaled = (u - limits.mean) / limits.scale
    return limits.normals.dot(scaled) - (shared - limits.at_mean) / limits.norms


def rounded(limits: InputLimits, box: Array, u: Array) -> Array:
    """u, with each on/off input at its nearer bound."""
    if not len(limits.on_off.channels):
        return u
    low, high = np.where(limits.on_off.switched, box, u)
    return np.where(2 * u > low + high, high, low)


def clip(u: Array, box: Array) -> Array:
    return np.minimum(np.maximum(u, box[0]), box[1])
