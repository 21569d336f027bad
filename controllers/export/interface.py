"""What stands between the functions of ddmpc.h and the step. It is translated with the step.

C has checked the pointers and the counts of rows, and hands over whole tables. Here they are moved
to the export's `Origin`, and checked against what the export has rows and margins for.
"""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.export.origin import Origin
from ddmpc.controllers.plan.output_limits import limits_near
from ddmpc.controllers.step.actuators import OVERRIDDEN
from ddmpc.controllers.step.advance import (
    Constants,
    Solution,
    State,
    acting,
    advance,
    after_report,
    after_row,
    begin,
)
from ddmpc.controllers.step.forecast import forecast_means
from ddmpc.controllers.step.inputs import clip, nearest, rounded
from ddmpc.controllers.step.plan import Instance, violations
from ddmpc.controllers.step.primitives import Counts, Mask
from ddmpc.controllers.step.settings import (
    OutputLevels,
    Settings,
    constant_from,
    input_bounds,
    output_levels,
    prices_of,
    settings_of,
)
from ddmpc.controllers.step.sqp import FastSolver, Warm, at_lower_prices, load, warm_then_cold

OK, GIVES_WAY, UNSOLVED, BAD_ARGUMENT, EXPORT_AGAIN = 0, 1, 2, -2, -3  # as in ddmpc_status


class PersistentSolver(FastSolver):
    """Where Python would turn to a conic solver, C goes straight on to lower prices."""

    def solve(self, instance: Instance, warm: Warm, deadline: float) -> tuple[Array, Warm, bool]:
        x, after, solved = warm_then_cold(self, instance, warm, deadline)
        if solved:
            return x, after, True
        return at_lower_prices(self, instance, deadline)


class Stored(NamedTuple):
    """The settings that a controller keeps.

    Attributes:
        box: The bounds on the next input, as the caller gave them.
        near: How many of the bounds on the outputs, and of their polytope, can be near at once.
    """

    settings: Settings
    box: Array
    near: Counts


class Report(NamedTuple):
    """As ddmpc_report, with what margin feedback has made of each limit's calibrated margin."""

    status: int
    set_aside: Mask
    excess: Array
    rate_excess: Array
    back_off: Array
    widening: Array
    faults: Counts
    run_cut: Array
    overridden: Mask


@dataclass(frozen=True)
class Export:
    """The constants of one export. The limits are numbered as in ddmpc.h.

    Attributes:
        constants, first: Those of the step, and the first settings, both about the `origin`.
        has_rows, with_rows: Whether each limit has rows in the plan, and the numbers of those.
        to_limits: Turns a row for those into one for all limits, with zero for the others.
        in_polytope: Whether each limit is a row of the polytope, and not a bound.
        far, bands: As in `OutputLimits` and `Design`.
        most_near: How many limits the margins allow to be near at once.
    """

    constants: Constants
    solver: PersistentSolver
    origin: Origin
    first: Stored
    has_rows: Mask
    with_rows: Counts
    to_limits: Array
    in_polytope: Mask
    far: Array
    bands: Array
    most_near: int


def prepare(export: Export) -> Stored:
    """The first settings. The QP gets its first matrices, from which DAQP sizes its memory."""
    _ = load(export.solver, export.solver.cold.tangent)
    return export.first


def restart(export: Export, stored: Stored) -> State:
    return begin(export.constants, stored.settings)


def take_row(export: Export, stored: Stored, state: State, u: Array, y: Array) -> State:
    origin = export.origin
    return after_row(
        export.constants, stored.settings, state, u - origin.inputs, y - origin.outputs
    )


def take_report(export: Export, stored: Stored, state: State, applied: Array, sent: Array) -> State:
    """As `after_report`. Where `sent` is NaN, it is the last command."""
    origin = export.origin.chosen
    command = np.where(np.isnan(sent), state.actuation.command, sent - origin)
    return after_report(export.constants, stored.settings, state, applied - origin, command)


def take_step(
    export: Export,
    stored: Stored,
    state: State,
    y: Array,
    reference: Array,
    forecast: Array,
    rows: int,
) -> tuple[State, Solution | None]:
    """As `advance`, with the reference at the plan's times, and the forecast as a table.

    Args:
        forecast, rows: As in `forecast_means`.
    """
    constants, origin = export.constants, export.origin
    settled = constant_from(reference, constants.problem.time_after_time).max()
    wanted = (reference - origin.outputs).ravel()
    ahead = (
        forecast_means(constants.problem, forecast - origin.measured, rows)
        if len(constants.measured)
        else np.zeros(0)
    )
    return advance(
        constants, stored.settings, state, y - origin.outputs, wanted, ahead, settled, inf
    )


def outcome(
    export: Export, stored: Stored, state: State, solution: Solution
) -> tuple[Array, Report]:
    """The input in the user's units, and the report on a step that had a solution."""
    problem, levels, allowed = (
        export.constants.problem,
        stored.settings.outputs.given,
        solution.allowed,
    )
    none = np.zeros(len(export.has_rows))
    excess, back_off, widening = none, none, none
    # A solution on which no limit has a multiplier keeps them all, but for their early rows.
    known_idle = problem.has_live_rows and not problem.tightening.early.any() and solution.solved
    if len(export.with_rows) and not (known_idle and not state.plan.warm.multipliers.any()):
        found = violations(problem, levels, solution.instance, solution.x)
        worst = np.where(found.gives_way.reshape(levels.shape), found.beyond, 0.0).max(axis=0)
        excess = worst.dot(export.to_limits)
    if len(state.margins):
        back_off = np.array([margin.back_off for margin in state.margins]).dot(export.to_limits)
        widening = np.array([margin.widening for margin in state.margins]).dot(export.to_limits)
    rate_excess = allowed.rate_excess.max(axis=0)
    relaxed = excess.any() or rate_excess.any() or allowed.run_cut.any()
    missed = [sensor.missed for sensor in state.estimate.sensors]
    assert state.evidence is not None
    return clip(solution.u + export.origin.chosen, stored.box), Report(
        (GIVES_WAY if relaxed else OK) if solution.solved else UNSOLVED,
        np.concatenate((missed, [sensor.missed for sensor in state.disturbance_sensors])) > 0,
        excess,
        rate_excess,
        back_off,
        widening,
        state.evidence.findings.faults,
        allowed.run_cut,
        np.array([actuator.ignored == OVERRIDDEN for actuator in state.actuation.actuators]),
    )


def held_input(export: Export, stored: Stored, state: State) -> Array:
    """The input that acts now, moved within the limits, for a step that has no solution."""
    constants, bounds = export.constants, stored.settings.inputs
    limits, box = constants.problem.inputs, bounds.box[:, 0]
    last = rounded(limits, box, clip(acting(constants, state.estimate)[constants.chosen], box))
    u, _ = nearest(limits, bounds.shared, box, last)
    return clip(u + export.origin.chosen, stored.box)


def set_box(export: Export, stored: Stored, table: Array) -> tuple[Stored, int]:
    """The settings with these (low, high) on the inputs at the plan's times, and a status."""
    limits, bounds = export.constants.problem.inputs, stored.settings.inputs
    if (limits.on_off.switched & (table != stored.box[:, None])).any():
        return stored, EXPORT_AGAIN  # their ripple is part of the margins
    box = table - export.origin.chosen
    return with_bounds(export, stored, box, bounds.rates, bounds.shared, table[:, 0])


def set_rates(export: Export, stored: Stored, table: Array) -> tuple[Stored, int]:
    """Likewise for (low, high) on the change per step."""
    limits, bounds = export.constants.problem.inputs, stored.settings.inputs
    swing = np.where(limits.on_off.switched, stored.box[1] - stored.box[0], 0.0)
    if (np.minimum(-table[0], table[1]) < swing).any():
        return stored, BAD_ARGUMENT
    if not limits.has_rates and np.isfinite(table).any():
        return stored, EXPORT_AGAIN
    return with_bounds(export, stored, bounds.box, table * limits.gaps, bounds.shared, stored.box)


def set_shared(export: Export, stored: Stored, levels: Array) -> tuple[Stored, int]:
    """Likewise for the b of A u ≤ b."""
    bounds, shared = stored.settings.inputs, levels - export.origin.shared
    return with_bounds(export, stored, bounds.box, bounds.rates, shared, stored.box)


def with_bounds(
    export: Export, stored: Stored, box: Array, rates: Array, shared: Array, given_box: Array
) -> tuple[Stored, int]:
    """The settings with these limits on the inputs, unless no input can meet them."""
    limits, settings = export.constants.problem.inputs, stored.settings
    bounds, first = input_bounds(limits, box, rates, shared), box[:, 0]
    if len(shared) or len(limits.on_off.channels):
        _, possible = nearest(
            limits, shared, first, rounded(limits, first, clip(limits.mean, first))
        )
        if bounds.varies or not possible:
            return stored, BAD_ARGUMENT
    changed = settings_of(bounds, settings.outputs, settings.prices, settings.u_reference)
    return Stored(changed, given_box, stored.near), OK


def set_levels(export: Export, stored: Stored, table: Array, polytope: bool) -> tuple[Stored, int]:
    """Likewise for the bounds on the outputs or for their `polytope`.

    Args:
        table: A row for each step and a column for each limit; infinite for the other kind.
    """
    levels, settings = np.where(table > export.far, inf, table), stored.settings
    near = np.where(
        np.array([not polytope, polytope]), limits_near(levels, export.bands), stored.near
    )
    if (np.isfinite(levels) & ~export.has_rows).any() or near.sum() > export.most_near:
        return stored, EXPORT_AGAIN
    if not len(export.with_rows):
        return stored, OK
    old, replaced = settings.outputs, export.in_polytope[export.with_rows] == polytope
    new = output_levels(
        export.constants.problem, levels.T[export.with_rows].T - export.origin.levels
    )
    merged = OutputLevels(
        np.where(replaced, new.given, old.given),
        np.where(
            replaced, new.enforced.reshape(old.given.shape), old.enforced.reshape(old.given.shape)
        ).ravel(),
        np.where(replaced, new.constant_from, old.constant_from),
    )
    changed = settings_of(settings.inputs, merged, settings.prices, settings.u_reference)
    return Stored(changed, stored.box, near), OK


def set_prices(export: Export, stored: Stored, table: Array) -> tuple[Stored, int]:
    """Likewise for the prices at each step."""
    settings = stored.settings
    if not len(settings.prices.means):
        return stored, EXPORT_AGAIN
    prices = prices_of(export.constants.problem, table)
    changed = settings_of(settings.inputs, settings.outputs, prices, settings.u_reference)
    return stored._replace(settings=changed), OK


def set_u_reference(export: Export, stored: Stored, u: Array) -> tuple[Stored, int]:
    """Likewise for the input that R pulls toward."""
    changed = stored.settings._replace(u_reference=u - export.origin.chosen)
    return stored._replace(settings=changed), OK
