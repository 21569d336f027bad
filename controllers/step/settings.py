"""What may change between two steps with no new design: the levels of limits, and prices.

A table has a row for each step from now on, and is as long as the plan.
"""

from math import inf
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.input_limits import InputLimits
from ddmpc.controllers.plan.margins import PRECAUTION
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.qp import NO_LIMIT
from ddmpc.controllers.step.primitives import Counts


class InputBounds(NamedTuple):
    """The limits on the chosen inputs, in the user's units.

    Attributes:
        box: (low, high) at the plan's times, shaped (2, times, inputs).
        rates: Likewise, the limits on the change since the time before.
        shared: The b of A u ≤ b.
        lower, upper: `box` as bounds on the decisions x.
        varies: Whether `box` differs from time to time.
    """

    box: Array
    rates: Array
    shared: Array
    lower: Array
    upper: Array
    varies: bool


class OutputLevels(NamedTuple):
    """The b of each output limit hᵀy ≤ b.

    Attributes:
        given: At the steps where they are checked, in the user's units; shaped (steps, limits).
        enforced: What the plan keeps to there, scaled as its rows are; infinite within dead time.
        constant_from: For each limit, the first of the plan's times from which it stays as it is.
    """

    given: Array
    enforced: Array
    constant_from: Counts


class Prices(NamedTuple):
    """Those of the chosen inputs.

    Attributes:
        means: Around each of the plan's times, flattened; empty for a controller with no prices.
        constant_from: The first of those times from which they stay as they are.
    """

    means: Array
    constant_from: int


class Settings(NamedTuple):
    """All of those, with what each step needs of them.

    Attributes:
        u_reference: The input that R pulls toward.
        next_levels, last_levels: The limits on the next measurement, and those on the target.
        lowest_levels: The least of each along the plan.
        constant_from: The first of the plan's times from which limits and prices stay as they are.
    """

    inputs: InputBounds
    outputs: OutputLevels
    prices: Prices
    u_reference: Array
    next_levels: list[float]
    lowest_levels: list[float]
    last_levels: Array
    constant_from: int


def settings_of(
    inputs: InputBounds, outputs: OutputLevels, prices: Prices, u_reference: Array
) -> Settings:
    last = np.concatenate((inputs.box[1, -1], -inputs.box[0, -1], inputs.shared, outputs.given[-1]))
    settled = prices.constant_from
    for first in outputs.constant_from.tolist():
        settled = max(settled, first)
    next_levels, last_levels = outputs.given[0].tolist(), np.minimum(last, NO_LIMIT)
    lowest = outputs.given.min(axis=0).tolist()
    return Settings(inputs, outputs, prices, u_reference, next_levels, lowest, last_levels, settled)


def input_bounds(limits: InputLimits, box: Array, rates: Array, shared: Array) -> InputBounds:
    lower, upper = on_decisions(limits, box)
    return InputBounds(box, rates, shared, lower, upper, bool((box != box[:, :1]).any()))


def on_decisions(limits: InputLimits, box: Array) -> tuple[Array, Array]:
    """Bounds on the inputs as bounds on x, whose latent part has none."""
    low, high = (box - limits.mean) / limits.scale
    free = np.full(limits.n_latent, inf)
    return np.concatenate((low.ravel(), -free)), np.concatenate((high.ravel(), free))


def output_levels(problem: Problem, table: Array) -> OutputLevels:
    """The levels for a table of b, with a column for each limit that has rows.

    Along the tail, limits are checked at ever fewer steps. So the plan keeps to the lowest level
    until the next check, less an allowance for the ripple of on/off inputs. That is a precaution,
    and never closes a band: it takes at most `PRECAUTION` of the width that the margins leave.
    """
    rows = problem.tightening
    given = table[rows.steps]
    if not len(rows.scale):
        return OutputLevels(given, np.zeros(0), np.full(0, 0))
    kept = np.minimum.reduceat(table, rows.steps) - problem.allowance
    if rows.has_bands:
        finite = np.isfinite(given)
        level = np.where(finite, given, 0.0)
        spare, taken = level - rows.steady_margins, level - np.where(finite, kept, 0.0)
        room = PRECAUTION * np.maximum(spare + spare.T[rows.opposite].T, 0.0)
        needed = taken + taken.T[rows.opposite].T
        narrow = rows.banded & finite & finite.T[rows.opposite].T & (room < needed)
        kept = np.where(narrow, level - taken * room / np.where(narrow, needed, 1.0), kept)
    enforced = np.where(rows.unreachable, inf, (kept / rows.scale).ravel())
    return OutputLevels(given, enforced, constant_from(table, problem.time_after_step))


def prices_of(problem: Problem, table: Array) -> Prices:
    """The prices for a table with a column for each chosen input.

    With a `bill_weight` only their ratios count, and the dearest input's usual size costs that much
    in an average step.
    """
    means = problem.averaging.dot(table)
    if problem.bill_weight:
        usual = (problem.signals.durations.dot(np.abs(means)) * problem.inputs.scale).max()
        means = means * (problem.bill_weight * len(table) / (usual if usual else 1.0))
    return Prices(means.ravel(), int(constant_from(table, problem.time_after_step).max()))


def constant_from(table: Array, time_after: Counts) -> Counts:
    """For each column, the first of the plan's times from which it stays as it is.

    Args:
        time_after: For each row, the first of those times that lies after it.
    """
    return np.where(table != table[-1], time_after[:, None], 0).max(axis=0)
