"""Output limits as cone constraints: hᵀ(y − Γδ) + κ·√(hᵀΣh) ≤ b."""

from typing import Self

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.model.causality import is_significant
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.output_limits import OutputLimits
from ddmpc.controllers.plan.signals import Signals
from ddmpc.predictors.model import LinearModel
from ddmpc.uncertainty.error_model import LeverageErrorModel

_AUTHORITY = 5.0  # a step is under control if a fifth of a usual move undoes its prediction error
_INVERSE_SHARE = 0.5  # an inverse response must rise in order to fall, and may use the other half
_EARLY = 0.03  # of an early row's price: where one must give way, the long run comes first
_RANK = 1e3  # of each rank's price over that of the one below; its square spans all ranks
PRECAUTION = 0.6  # leaves room for the margins to grow
_SPACING = 1.3  # each gap between checks along the tail is this much longer than the one before


def bands(model: LinearModel, confidence: float, scope: str) -> Array:
    """The widest margin that each output may need at the next sample."""
    errors, p = model.error_model, model.window.n_outputs
    return errors.radius(confidence, scope, quiet=True) * np.sqrt(np.abs(np.diag(errors.fixed)[:p]))


def chance_radius(model: LinearModel, confidence: float, scope: str, count: int) -> float:
    """κ, the margin in standard deviations, where `count` limits can be near at once.

    All of m limits hold at one step if the output lies in its ellipsoid, and also, by Boole's
    inequality, if each fails with a probability of (1 − confidence)/m. The smaller κ will do.
    """
    errors = model.error_model
    radius = errors.radius(confidence, scope)
    if scope != "step" or not count:
        return radius
    return min(radius, errors.radius(1 - (1 - confidence) / count, "constraint", quiet=True))


class Tightening:
    """The constraints rows·v + √(floor + growth·‖cones·v‖²) ≤ level, one per step and limit.

    Each limit is divided by how far a usual input moves it. Directions with no finite level are
    left out, unless they are among `keep`.

    Along a tail, limits are checked at steps with growing gaps. Feedback will act on the way, so
    the margin does not grow as an open-loop error would: it stops at the first step under control.
    Earlier steps, which the inputs move by little more than noise does, had their margin when they
    were under control. To win it back after every nudge would throw the inputs from stop to stop,
    so a plan with a tail need only leave those steps no worse than the last plan would.

    Attributes:
        used: Which of the limits' directions have rows.
        banded, opposite: For each of those, whether it is one side of a band, and the other side.
        steps: The steps at which they are checked.
        first: For each of them, the first step under control.
        open_loop: Whether margins grow to the end of the horizon: with no tail, or if the scope is
            the whole horizon.
        scale: What each of those directions is divided by.
        cones: Shaped (1, ., len(v)) if all margins share the scalar ‖g‖, else one per row.
        unreachable: Rows within the plant's dead time. They are checked and reported, but not
            optimised: what the model says the input does to them is noise.
        early: Rows before the first step under control; the unreachable ones are among them.
        live: Rows whose margin is a function of the decisions. The others, which are early or on
            the tail, take the margin that the last plan's inputs would have.
        share: How much of its margin a row keeps clear.
        added: Turns what feedback adds to each limit's margin into what it adds to each row's.
        steady_margins: Each limit's margin in a settled loop, in the user's units.
        rank_weights, weights: The relative cost of exceeding each limit, and each row.
    """

    def __init__(
        self,
        limits: OutputLimits,
        signals: Signals,
        dynamics: Dynamics,
        radius: float,
        options: Options,
        keep: np.ndarray | None = None,
    ) -> None:
        self.used = np.asarray(np.isfinite(limits.levels).any(axis=0))
        if keep is not None and len(keep) == len(self.used):
            self.used |= keep
        self.radius, self._directions, self._ranks = radius, limits.directions, limits.ranks
        self.labels = [limits.labels[column] for column in np.flatnonzero(self.used)]
        places, p = np.cumsum(self.used) - 1, dynamics.n_outputs
        self.opposite = own = np.arange(self.used.sum())
        for pair in (places[[i, p + i]] for i in range(p) if self.used[[i, p + i]].all()):
            own[pair] = pair[::-1]
        self.banded = own != np.arange(len(own))
        self.has_bands = bool(self.banded.any())
        self.directions = directions = limits.directions[self.used]
        horizon, count, n = signals.horizon, len(directions), signals.n_decisions

        found = [_authority(h, signals, dynamics) for h in directions]
        onset, first, inverse = np.array(found, dtype=int).reshape(-1, 3).T
        self.first, self.open_loop = first, options.scope == "horizon" or not signals.has_tail
        self.steps = _checked_steps(signals, horizon + first.max(initial=0))
        steps, rows = self.steps[:, None], directions @ signals.limited[self.steps]
        free = horizon * signals.inputs.shape[1]
        reach = np.linalg.norm(rows[..., :free], axis=2).max(axis=0)
        self.scale = np.where(reach > 0, reach, 1.0)
        rows /= self.scale[:, None]
        self.rows = rows.reshape(-1, signals.size)
        unreachable = np.linalg.norm(rows[..., :n], axis=2) < 1e-8
        self.floor, self.growth = np.zeros((2, len(self.rows)))
        self.cones = np.zeros((1, 0, signals.size))
        if dynamics.model is not None and count:
            stacked = np.kron(np.eye(horizon), directions / self.scale[:, None])
            query = dynamics.query @ signals.deviation
            for column in range(count):
                dead = _dead_time(dynamics.model, stacked[column::count], rows[:, column], query, n)
                unreachable[: onset[column] if dead is None else dead, column] = True
            if radius > 0:
                source = np.where(steps < (horizon if self.open_loop else first), steps, first)
                source = source.clip(max=horizon - 1)
                source = source * count + np.arange(count)
                self._add_margins(dynamics.model, radius * stacked, query, source)
        self.unreachable = unreachable.ravel()
        self.early = (unreachable | (steps < first)).ravel()
        self.live = ~self.early & (self.growth > 0) & (steps < horizon).repeat(count)
        self.live &= not options.on_off  # branch and bound is run once
        self.share = np.where((steps < first) & (inverse > 0), _INVERSE_SHARE, 1.0).ravel()
        ranks = np.unique(limits.ranks[self.used], return_inverse=True)[1]
        self.rank_weights = min(_RANK, _RANK ** (2 / max(ranks.max(initial=0), 1))) ** ranks
        gaps = np.diff(steps, axis=0, prepend=-1)
        self.weights = (gaps * self.rank_weights * np.where(steps < first, _EARLY, 1.0)).ravel()
        floors = np.sqrt(self.floor).reshape(len(steps), count)
        steady = floors[first.clip(max=len(steps) - 1), np.arange(count)]
        self.steady_margins = steady * self.scale
        part = np.where(floors < steady, floors / (steady + 1e-300), 1.0) / self.scale
        self.added = (part[:, :, None] * np.eye(count)).reshape(part.size, count)

    def accepts(self, limits: OutputLimits) -> bool:
        """Whether `limits` differ from those this was built for in their levels only."""
        return (
            np.array_equal(limits.directions, self._directions)
            and np.array_equal(limits.ranks, self._ranks)
            and bool(np.isinf(limits.levels[:, ~self.used]).all())
        )

    def on(self, outputs: Array) -> Self:
        """These limits on another map to the outputs."""
        new, directions = shallow(self), self.directions / self.scale[:, None]
        new.rows = (directions @ outputs[self.steps]).reshape(self.rows.shape)
        return new

    def _add_margins(
        self, model: LinearModel, directions: Array, query: Array, source: NDArray[np.intp]
    ) -> None:
        """Give each row the margin of the row `source` of the horizon."""
        errors, source = model.error_model, source.ravel()
        self.floor = np.maximum(np.vecdot(directions @ errors.fixed, directions), 0)[source]
        if isinstance(errors, LeverageErrorModel):
            growth = np.maximum(np.vecdot(directions @ errors.per_leverage, directions), 0)
            self.growth = growth[source] * bool(len(errors.norm))
            self.cones = (errors.norm @ query)[None]
        else:
            cones = np.stack([errors.weighted_root(h[None]) @ query for h in directions])[source]
            # Any split between cone and growth will do; this one keeps the cones of order one.
            self.growth = np.maximum(self.floor, 1e-30) + np.vecdot(cones[..., 0], cones[..., 0])
            self.cones = cones / np.sqrt(self.growth)[:, None, None]


def _authority(direction: Array, signals: Signals, dynamics: Dynamics) -> tuple[int, int, bool]:
    """How hᵀy answers a step of the inputs, in a plan with a tail.

    Returns:
        The first step at which it moves at all; the first at which it moves its own way, and by
        enough; and whether it goes the other way before that, as in an inverse response.
    """
    if not signals.has_tail:
        return 0, 0, False
    error = np.linalg.norm(direction * dynamics.error_std[0])
    responses = direction @ signals.step_response[: signals.horizon if signals.unstable else None]
    heights = np.abs(responses).max(axis=0)
    enough = np.clip(_AUTHORITY * error, 1e-4 * heights.max(), heights.max() / 4)
    onset = int(np.argmax(np.abs(responses).max(axis=1) > min(error / 2, enough)))
    first, options = int(np.argmax(np.abs(responses).max(axis=1) >= enough)), []
    for response in responses.T[np.abs(responses[-1]) > np.maximum(heights / 4, enough)]:
        own_way = response * np.sign(response[-1])
        turn = int(np.argmax(own_way >= enough))
        # A turn that comes very late is part of a slow swing, which feedback will have damped.
        inverse = bool((own_way[:turn] < -error / 2).any() and turn < len(response) / 4)
        # To fall by δ an inverse response must first rise, the less so the more time it is given.
        options.append((2 * turn - onset if inverse else turn, inverse))
    turn, inverse = min(options, default=(first, False))  # one quick input is enough
    return onset, turn if inverse else first, inverse


def _checked_steps(signals: Signals, dense: int) -> NDArray[np.intp]:
    """Every step that the first inputs act on directly, then ever fewer, and the last."""
    steps, gap = list(range(min(dense, signals.length))), 1.0
    while steps[-1] < signals.length - 1:
        gap *= _SPACING
        steps.append(min(steps[-1] + int(gap + 0.99), signals.length - 1))
    return np.array(steps)


def _dead_time(
    model: LinearModel, directions: Array, rows: Array, query: Array, n_decisions: int
) -> int | None:
    """The first step of the horizon on which the inputs have a significant effect, if any."""
    for step, (direction, gain) in enumerate(zip(directions, rows[:, :n_decisions], strict=False)):
        if is_significant(
            gain, model.error_model.weighted_root(direction[None]) @ query[:, :n_decisions]
        ):
            return step
    return None
