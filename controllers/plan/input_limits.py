"""The hard limits on the chosen inputs: bounds, and a list of rules that each add rows."""

from itertools import product
from typing import NamedTuple, Self

import numpy as np

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.options import Options
from ddmpc.controllers.plan.on_off import Dwell, OnOff
from ddmpc.controllers.plan.result import Relaxation, relaxations
from ddmpc.controllers.plan.signals import Signals
from ddmpc.controllers.qp import nearest_point
from ddmpc.errors import SettingError

RATE_ROUNDING = 1e-12  # of an input: a limit that gives way by less has held
RATE_SLACK = 1e-8  # keeps a path that is only just feasible so, despite rounding
_SLACKS = np.array([[-RATE_SLACK], [RATE_SLACK]])


class Leeway(NamedTuple):
    """What the limits leave of one step's plan.

    Attributes:
        box, rates: As in `InputLimits`, with unfinished runs pinned and rate limits widened.
        previous: The inputs that act now.
        guessed: Whether the state of the on/off inputs is unknown, so that any move starts a run.
        relaxations: The rate limits and minimum runs that gave way, as bounds and polytope do not.
    """

    box: Array
    rates: Array
    previous: Array
    guessed: bool = False
    relaxations: tuple[Relaxation, ...] = ()


class Rule:
    """low ≤ rows·u ≤ high, for the scaled inputs u: the previous ones, then those at `times`."""

    rows: Array

    def sides(self, limits: "InputLimits", now: Leeway) -> Array:
        """(low, high)."""
        raise NotImplementedError


class Rates(Rule):
    """Limits on the change since the time before."""

    def __init__(self, u: Array) -> None:
        self.rows = np.concatenate(np.diff(u, axis=0))

    def sides(self, limits: "InputLimits", now: Leeway) -> Array:
        return (now.rates / limits.scale).reshape(2, -1) + _SLACKS


class Shared(Rule):
    """A u ≤ b at each of the `times`, and so in between."""

    def __init__(self, u: Array, normals: Array) -> None:
        self.rows = np.concatenate(normals @ u[1:])

    def sides(self, limits: "InputLimits", now: Leeway) -> Array:
        high = np.resize(limits.room, len(self.rows))
        return np.array([np.full_like(high, -np.inf), high])


class MinimumRuns(Rule):
    """After a switch at i, u_j − (u_i − u_i−1) is within the bounds only if u_j is as u_i."""

    def __init__(self, u: Array, on_off: OnOff, times: np.ndarray) -> None:
        triples = [
            (i, j, channel)
            for channel, run in zip(on_off.channels, on_off.min_run, strict=True)
            for i in range(on_off.span)
            for j in np.flatnonzero((i < times) & (times < i + run))
        ]
        i, j, self.channels = np.array(triples, dtype=int).reshape(-1, 3).T
        self.first = i == 0
        self.rows = u[j + 1, self.channels] - u[i + 1, self.channels] + u[i, self.channels]

    def sides(self, limits: "InputLimits", now: Leeway) -> Array:
        box = limits.scaled(limits.box[:, 0])[:, self.channels]
        if now.guessed:
            box[:, self.first] = limits.scaled(now.previous)[self.channels[self.first]]
        return box + _SLACKS


class InputLimits:
    """Where they clash, bounds and the polytope hold, and rate limits and minimum runs give way.

    Along a tail the last row of each limit lasts.

    Attributes:
        box: The bounds at the plan's `times`, shaped (2, times, channels).
        rates: Likewise, the limits on the change since the time before.
        polytope: (A, b), with no rows if there is none.
        normals, room: The same for the scaled inputs, with each row divided by its `norms`.
        rows, on_previous: Those of all `rules`, on the decisions and on the previous inputs.
        swing: The first bounds, even while an input is held.
    """

    def __init__(self, options: Options, signals: Signals, on_off: OnOff, rates: bool) -> None:
        times, self.names, self.on_off = signals.times, signals.input_names, on_off
        self._times, self._steps, m = times, times.clip(max=signals.horizon - 1), len(self.names)
        self.mean, self.scale = signals.input_center[:m], signals.input_scale[:m]
        self._latent = np.outer([-np.inf, np.inf], np.ones(signals.n_decisions - signals.n_inputs))
        self.rates = np.stack([_at(side, times) for side in options.du_bounds])
        self.rates *= np.diff(times, prepend=-1)[:, None]
        self.has_rates = rates or bool(np.isfinite(self.rates).any())
        self.polytope = matrix, levels = options.u_polytope or (np.zeros((0, m)), np.zeros(0))
        self.norms = norms = np.linalg.norm(matrix * self.scale, axis=1)
        self.normals = matrix * self.scale / norms[:, None]
        self.room = (levels - matrix @ self.mean) / norms

        u = np.eye(m + signals.n_inputs, m + signals.n_decisions).reshape(len(times) + 1, m, -1)
        self.rules: list[Rule] = [Rates(u)] if self.has_rates else []
        self.rules += [Shared(u, self.normals)] if len(levels) else []
        self.rules += [MinimumRuns(u, on_off, times)] if max(on_off.min_run, default=1) > 1 else []
        rows = np.vstack([u[0, :0], *(rule.rows for rule in self.rules)])
        self.on_previous, self.rows = rows[:, :m], np.ascontiguousarray(rows[:, m:])
        self._set_box(np.stack([_at(side, times) for side in options.u_bounds]))
        self.swing = self.box[:, 0]
        self._check()

    def holding(self, free: np.ndarray, previous: Array) -> Self:
        """These limits, with the inputs that are not `free` fixed."""
        new = shallow(self)
        new._set_box(np.where(free, self.box, previous))
        return new

    def scaled(self, u: Array) -> Array:
        """Inputs as the decisions have them."""
        return (u - self.mean) / self.scale

    def leeway(self, previous: Array, dwells: tuple[Dwell, ...]) -> Leeway:
        """The limits of this step, which always leave a plan."""
        box, rates = self.box, self.rates
        if self._plain:
            return Leeway(box, rates, previous)
        previous, waits = self._rounded(previous), np.zeros(len(previous))
        waits[self.on_off.channels] = [dwell.wait for dwell in dwells]
        guessed = any(dwell.state < 0 for dwell in dwells)
        if waits.any():
            box = np.where(self._times[:, None] < waits, previous, box)
        if not self._varies and self._admits(previous):
            return Leeway(box, rates, previous, guessed)
        gaps, cut = np.zeros_like(box[0]), np.zeros_like(box[0])
        if len(self.room):
            if (goal := self.nearest(previous, box[:, 0])) is None:
                box, goal = self.box, self.nearest(previous, self.box[:, 0])
            move = previous * 0 if goal is None else goal - previous
            gaps[0], cut[0] = move - move.clip(*rates[:, 0]), waits * (move != 0)
        else:
            lowest = highest = previous
            for step, (down, up, low, high) in enumerate(zip(*rates, *box, strict=True)):
                lowest, highest = lowest + down, highest + up
                gaps[step] = np.maximum(low - highest, 0) - np.maximum(lowest - high, 0)
                lowest, highest = np.clip([lowest, highest], low, high)
        widened = rates + np.stack([np.minimum(gaps, 0), np.maximum(gaps, 0)])
        labels = [(kind, *each) for kind in ("rate", "min_run") for each in enumerate(self.names)]
        gave_way = np.c_[np.abs(gaps) > RATE_ROUNDING * np.abs(previous) + 1e-300, cut > 0]
        found = relaxations(np.c_[np.abs(gaps), cut], gave_way, labels, self._steps)
        return Leeway(box, widened, previous, guessed, found)

    def bounds(self, now: Leeway) -> tuple[Array, ...]:
        """The lower and the upper bound on (x, rows·x)."""
        if self._plain:
            return self._on_x
        sides = np.hstack([self._latent[:, :0], *(rule.sides(self, now) for rule in self.rules)])
        sides -= self.on_previous @ self.scaled(now.previous)
        return tuple(np.hstack([self.scaled(now.box).reshape(2, -1), self._latent, sides]))

    def first(self, x: Array, now: Leeway) -> Array:
        """The input to apply for the decisions x, exactly within its limits."""
        each = zip(self._first, x[: len(self.names)].tolist(), strict=True)
        u = np.array([min(max(mean + size * v, low), high) for (mean, size, low, high), v in each])
        if self._plain:
            return u
        u = self._rounded(u.clip(*now.previous + now.rates[:, 0]).clip(*now.box[:, 0]))
        inside = self.nearest(u, now.box[:, 0]) if len(self.room) else None
        return u if inside is None else inside

    def clip(self, inputs: Array, previous: Array) -> Array:
        """The inputs at all `times`, within their rate limits and, above all, their bounds."""
        rows = [previous]
        for u, rates, box in zip(
            inputs, self.rates.swapaxes(0, 1), self.box.swapaxes(0, 1), strict=True
        ):
            rows.append(u.clip(*rows[-1] + rates).clip(*box))
        return np.array(rows[1:])

    def nearest(self, u: Array, box: Array) -> Array | None:
        """The nearest input in this box and the polytope, each on/off one at a bound, if any."""
        if self._admits(u) and ((box[0] <= u) & (u <= box[1])).all():
            return u
        channels, unit, found = self.on_off.channels, np.eye(len(u)), []
        for states in product(*box.T[channels]):
            low, high = box.copy()
            low[channels] = high[channels] = states
            room = np.r_[np.ravel([high - u, u - low] / self.scale), -self._excess(u)]
            if (move := nearest_point(np.vstack([unit, -unit, self.normals]), room)) is not None:
                found.append((move @ move, np.clip(u + self.scale * move, low, high)))
        least = min((distance for distance, _ in found), default=0)
        return next((point for distance, point in found if distance <= least * (1 + 1e-6)), None)

    def _set_box(self, box: Array) -> None:
        self.box, self._varies = box, bool((box != box[:, :1]).any())
        self._plain = not self.rules and not self.on_off.channels
        self._on_x = tuple(np.hstack([self.scaled(box).reshape(2, -1), self._latent]))
        self._first = np.c_[self.mean, self.scale, box[:, 0].T].tolist()

    def _rounded(self, u: Array) -> Array:
        u = u.copy()
        for i in self.on_off.channels:
            low, high = self._first[i][2:]
            u[i] = high if 2 * u[i] > low + high else low
        return u

    def _excess(self, u: Array) -> Array:
        return self.normals @ self.scaled(u) - self.room

    def _admits(self, u: Array) -> bool:
        each = zip(self._first, u.tolist(), strict=True)
        within = all(low <= value <= high for (_, _, low, high), value in each)
        return within and not (len(self.room) and self._excess(u).max() > RATE_ROUNDING)

    def _check(self) -> None:
        if self._varies and (len(self.room) or self.on_off.channels):
            raise SettingError("With u_polytope or on_off, u_bounds cannot vary along the horizon.")
        low, high = box = self.box[:, 0]
        for i in self.on_off.channels:
            if not np.isfinite(box[:, i]).all():
                raise SettingError(
                    f"{self.names[i]!r} is in on_off, so u_bounds must give it an off and an on "
                    f"value, but they are {low[i]:g} and {high[i]:g}."
                )
            if np.abs(self.rates[:, :, i]).min() < high[i] - low[i]:
                raise SettingError(f"du_bounds do not let {self.names[i]!r} switch on and off.")
        start = self._rounded(self.mean.clip(low, high))
        if self.nearest(start, box) is None:
            trial, rows = shallow(self), list[int]()
            for row, room in enumerate(self.room):  # each row is left out if the rest still clash
                trial.room = np.where(np.arange(len(self.room)) == row, np.inf, trial.room)
                if trial.nearest(start, box) is not None:
                    trial.room[row], rows = room, [*rows, row]
            names = [n for n, a in zip(self.names, self.normals[rows].T, strict=True) if a.any()]
            raise SettingError(
                f"u_polytope cannot be met: no value of {names} within u_bounds"
                f"{' and on_off' * bool(self.on_off.channels)} satisfies its row(s) {rows}."
            )


def _at(side: Array, steps: np.ndarray) -> Array:
    return np.atleast_2d(side).take(steps, axis=0, mode="clip")
