"""The fast solver: the cone program as a short sequence of warm-started QPs, mostly just one.

Each pass solves a QP with the margins linearised about the last plan. Its matrices date from some
earlier pass, often an earlier step, and what has changed since is moved into the gradient and the
bounds, which DAQP updates cheaply. Stale matrices therefore change how fast the passes converge,
never what they converge to. In hard cases the method becomes plain SQP with a line search.
"""

from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.qp import Workspace
from ddmpc.controllers.step.plan import TOLERANCE, Instance, margins_at
from ddmpc.controllers.step.primitives import TINY, block_products, largest_size, plus_gram

STALE = 3.0  # the factor by which the margins' curvature may differ from that in the QP
SETTLED = 0.01  # of the inputs' deviations in the log: by how much that may make a plan miss
IDLE = 10  # steps clear of all limits, after which a tangent costs more than a cold start
QUICK_PASSES = 3  # after these the matrices are refreshed at every pass
PLAIN_PASSES = 12  # and after these the steps are also searched along
MAX_PASSES = 60
HALVINGS = 10  # of a step, in the line search
CUT, MAX_CUTS = 10.0, 12  # enough to bring the dearest row of the highest rank down to the cost


class Point(NamedTuple):
    """Decisions x, with the values of the cones and the margins there."""

    x: Array
    cones: Array
    margins: Array


class Tangent(NamedTuple):
    """The margins about some point, which the QP's matrices hold beyond the problem's own.

    With C the matrix of a cone and d its direction, a row's slope is sensitivity·d, and the Hessian
    gains Σ (weight·CᵀC − flattening·ddᵀ) over the cones.

    Attributes:
        flat: Whether all the rest is zero.
        sensitivity: For each row, its margin's derivative by half its cone's squared norm.
        directions: For each cone, the gradient by x of half its squared norm.
        weights: For each cone, the sum of multiplier·sensitivity over its rows.
    """

    flat: bool
    sensitivity: Array
    directions: Array
    weights: Array
    flattening: Array


class Warm(NamedTuple):
    """A warm start.

    Attributes:
        stamp: What the workspace answered when it was given these matrices; zero if it never was.
        multipliers: Those of the output rows.
        idle: For how many steps those have all been zero, while the tangent is not flat.
    """

    stamp: int
    multipliers: Array
    tangent: Tangent
    idle: int = 0


class FastSolver:
    """The constants of the method, and DAQP's workspace.

    Attributes:
        growth: That of each live row, and zero for the others.
        stiffness: How much a unit weight on each cone adds to the Hessian, relative to the Hessian.
        unnoticed: The change of a shared cone's squared norm that moves no margin by `TOLERANCE`.
    """

    name = "daqp"

    def __init__(self, problem: Problem) -> None:
        self.problem, rows = problem, problem.tightening
        (m, n), count = problem.rows.shape, len(problem.cones)
        self.live = rows.live.astype(float)
        self.growth = rows.growth * self.live
        ratios = rows.floor[rows.live] / rows.growth[rows.live]
        self.unnoticed = float(ratios.min(initial=np.inf)) * (1 - (1 + TOLERANCE) ** -2)
        self.stiffness = np.zeros(count)
        if problem.has_live_rows:
            whitened = problem.cones @ np.linalg.inv(np.linalg.cholesky(problem.hessian)).T
            self.stiffness = np.linalg.norm(whitened, 2, axis=(1, 2)) ** 2
        else:
            m = count = 0
        flat = Tangent(True, np.zeros(m), np.zeros((count, n)), np.zeros(count), np.zeros(count))
        self.cold = Warm(0, np.zeros(m), flat)
        binary = problem.inputs.on_off.decisions.ravel().tolist()
        self.qp = Workspace(problem.inputs.rows, rows.weights, binary)

    @property
    def failure(self) -> str:
        return self.qp.failure or f"no convergence in {MAX_PASSES} passes"

    def solve(self, instance: Instance, warm: Warm, deadline: float) -> tuple[Array, Warm, bool]:
        return warm_then_cold(self, instance, warm, deadline)


def warm_then_cold(
    solver: FastSolver, instance: Instance, warm: Warm, deadline: float
) -> tuple[Array, Warm, bool]:
    """As `Solver.solve`. A warm start that leads nowhere, or has long been idle, gives way."""
    if warm.idle < IDLE:
        x, after, solved = iterate(solver, instance, warm, deadline)
        if solved or not warm.stamp:
            return x, after, solved
    return iterate(solver, instance, solver.cold, deadline)


def at_lower_prices(
    solver: FastSolver, instance: Instance, deadline: float
) -> tuple[Array, Warm, bool]:
    """The last resort, for a limit so far out of reach that its multipliers drown the cost in
    rounding. The prices of all slacks are cut alike, which keeps the order of the priorities."""
    price = instance.price
    for _ in range(MAX_CUTS):
        if solver.qp.expired(deadline):
            break
        price /= CUT
        x, warm, solved = iterate(solver, instance._replace(price=price), solver.cold, deadline)
        if solved:
            return x, warm, True
    return np.zeros(len(instance.gradient)), solver.cold, False


def iterate(
    solver: FastSolver, instance: Instance, warm: Warm, deadline: float
) -> tuple[Array, Warm, bool]:
    """Solve QPs until one has foreseen every margin to within `TOLERANCE`, and is `SETTLED`."""
    problem, qp = solver.problem, solver.qp
    stamp, multipliers, tangent, idle = warm
    lower, upper, price = instance.lower, instance.upper, instance.price
    if not qp.resume(stamp):
        stamp = load(solver, tangent)
    if instance.matrices is not None:
        stamp = qp.load(*instance.matrices)
    if not problem.has_live_rows:
        x, _, solved = qp.solve(instance.gradient, lower, upper, instance.headroom, price, deadline)
        return x, Warm(stamp * solved, multipliers, tangent), solved

    last = Point(instance.given[problem.last_plan], instance.cones, instance.margins)
    headroom, stale = instance.headroom, False
    for count in range(MAX_PASSES):
        if stale or count >= QUICK_PASSES:
            tangent = linearised(solver, last, multipliers)
            stamp = load(solver, tangent)
        gradient, room = corrected(solver, instance.gradient, headroom, last, multipliers, tangent)
        x, multipliers, solved = qp.solve(gradient, lower, upper, room, price, deadline)
        if not solved:
            break
        step = x - last.x
        moved = problem.cone_rows.dot(step).reshape(problem.cone_shape)
        cones = last.cones + moved
        if (
            tangent.flat
            and not np.count_nonzero(multipliers)
            and hardly_moves(solver, last.cones, cones)
        ):
            return x, Warm(stamp, multipliers, tangent), True

        margins = margins_at(problem, cones)
        missed = solver.live * (margins - last.margins)
        if not tangent.flat:
            missed = missed - tangent.sensitivity * tangent.directions.dot(step)
        weights = per_cone(solver, multipliers * solver.growth / (margins + TINY))
        now, then = 1 + weights.dot(solver.stiffness), 1 + tangent.weights.dot(solver.stiffness)
        stale = now > STALE * then or then > STALE * now
        # A wrong curvature makes the step too short or too long by that share.
        exact = abs(now - then) * largest_size(step) <= SETTLED * now
        if exact and not stale and not np.count_nonzero(np.abs(missed) > TOLERANCE * margins):
            idle = 0 if tangent.flat or np.count_nonzero(multipliers) else idle + 1
            return x, Warm(stamp, multipliers, tangent, idle), True
        share = line_search(solver, instance, last, step, moved) if count >= PLAIN_PASSES else 1.0
        cones = last.cones + share * moved
        margins = margins_at(problem, cones)
        headroom = headroom - solver.live * (margins - last.margins)
        last = Point(last.x + share * step, cones, margins)
    return last.x, solver.cold, False


def hardly_moves(solver: FastSolver, before: Array, after: Array) -> bool:
    """Whether one number shows that no margin changes by `TOLERANCE` between these cones."""
    if len(before) > 1:
        return False
    return abs(after[0].dot(after[0]) - before[0].dot(before[0])) <= solver.unnoticed


def per_cone(solver: FastSolver, values: Array) -> Array:
    """The sum of these values, one for each row, over the rows of each cone."""
    return values if len(solver.stiffness) > 1 else solver.live[None].dot(values)


def linearised(solver: FastSolver, point: Point, multipliers: Array) -> Tangent:
    """The exact Jacobian of the margins, and their exact share of the Lagrangian's Hessian."""
    sensitivity = solver.growth / (point.margins + TINY)
    directions = block_products(point.cones, solver.problem.cone_rows)
    flattening = per_cone(solver, multipliers * sensitivity**2 / (point.margins + TINY))
    weights = per_cone(solver, multipliers * sensitivity)
    return Tangent(False, sensitivity, directions, weights, flattening)


def load(solver: FastSolver, tangent: Tangent) -> int:
    """Give the workspace the problem's matrices with this tangent. Returns its stamp."""
    problem = solver.problem
    if not problem.has_live_rows or tangent.flat:
        return solver.qp.load(problem.hessian, problem.rows)
    weights = (tangent.weights[:, None] + np.zeros(problem.cone_shape)).ravel()
    return solver.qp.load(
        plus_gram(
            plus_gram(problem.hessian, problem.cone_rows, weights),
            tangent.directions,
            -tangent.flattening,
        ),
        problem.rows + tangent.sensitivity[:, None] * tangent.directions,
    )


def corrected(
    solver: FastSolver,
    gradient: Array,
    headroom: Array,
    point: Point,
    multipliers: Array,
    tangent: Tangent,
) -> tuple[Array, Array]:
    """The gradient and the headroom with which a QP that holds `tangent` is exact at `point`."""
    if tangent.flat and not np.count_nonzero(multipliers):
        return gradient, headroom
    rows = solver.problem.cone_rows
    weights = per_cone(solver, multipliers * solver.growth / (point.margins + TINY))
    pull = (weights[:, None] * point.cones).ravel()
    if tangent.flat:
        return gradient + pull.dot(rows), headroom
    along = tangent.directions.dot(point.x)
    curved = (tangent.weights[:, None] * rows.dot(point.x).reshape(point.cones.shape)).ravel()
    sloped = per_cone(solver, multipliers * tangent.sensitivity) - tangent.flattening * along
    gradient = gradient + (pull - curved).dot(rows) - sloped.dot(tangent.directions)
    return gradient, headroom + tangent.sensitivity * along


def line_search(
    solver: FastSolver, instance: Instance, start: Point, step: Array, moved: Array
) -> float:
    """The share of the step, halved until the objective no longer grows.

    If it always does, it is flat to rounding, or the step merely left a curved limit; so take all.
    """
    share, ceiling = 1.0, objective(solver, instance, start.x, start.cones)
    for _ in range(HALVINGS):
        if (
            objective(solver, instance, start.x + share * step, start.cones + share * moved)
            <= ceiling
        ):
            return share
        share /= 2
    return 1.0


def objective(solver: FastSolver, instance: Instance, x: Array, cones: Array) -> float:
    """The cost at x, with that of the slack that it needs."""
    problem = solver.problem
    rise = solver.live * (margins_at(problem, cones) - instance.margins)
    slack = np.maximum(problem.rows.dot(x) + rise - instance.headroom, 0.0)
    cost = x.dot(problem.hessian.dot(x) / 2 + instance.gradient)
    return cost + instance.price * problem.tightening.weights.dot(slack + slack**2 / 2)
