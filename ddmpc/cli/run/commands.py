"""From the controller's input to the values that are written, and back from what then acts."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import milp

from ddmpc.arguments import Array
from ddmpc.controllers import StochasticMPC
from ddmpc.envs.opcua import nearest_value
from ddmpc.errors import SettingError

# Shares of an input's span. After a hand-back the first move is at most the one, and each may be
# twice the last. While an input is overridden its command stays within the other, which is just
# enough for a coarse valve to show that it is back.
_FIRST_MOVE, _PROBE = 0.01, 0.04
_PLAY = 0.02  # likewise: a read-back that is further from its command may have been overridden
_USUAL_SPAN = 5.0  # of its deviation in the log, for an input that has no bounds
_ROUNDING = 1e-6  # relative: that of a node in single precision


class Commands:
    """Keeps the limits on the inputs at the plant, where a node rounds and a write can fail.

    Args:
        chosen: The input columns that the controller chooses.
        types: Those of their nodes.
        bounds: The file's, shaped (2, chosen).

    Attributes:
        acting: The last read-back; without one, what is taken to act.
        sent: The last command that is known to have arrived.
        unsure: Whether a write may or may not have arrived, with no read-back since. No move from
            there is known to keep the limits.
    """

    def __init__(
        self, controller: StochasticMPC, chosen: list[int], types: Sequence[np.dtype], bounds: Array
    ) -> None:
        self._controller, self._types, self._bounds, m = controller, types, bounds, len(chosen)
        self._names = [controller.predictor.input_names[i] for i in chosen]
        self._whole = np.array([kind.kind != "f" for kind in types])
        self._switched, self._min_run = np.isin(chosen, controller.on_off), np.zeros(m)
        self._min_run[[chosen.index(i) for i in controller.on_off]] = controller.min_run
        span, usual = bounds[1] - bounds[0], controller.predictor.scales.input_std[chosen]
        self._span = np.where(np.isfinite(span), span, _USUAL_SPAN * usual)
        self._shared = controller.u_polytope or (np.zeros((0, m)), np.zeros(0))
        self._count_rates_in_whole_steps()

    def start(self, acting: Array) -> None:
        """Begin from these inputs. For all that is known, each on/off one has just switched."""
        self.acting, self.sent, self.unsure = acting, acting, False
        self._on, self._age = self._is_on(acting), np.zeros(len(acting))
        self.ease_in()

    def ease_in(self) -> None:
        """Let the next moves start small, as someone else has had the plant."""
        self._reach = _FIRST_MOVE * self._span

    def shaped(self, wanted: Array) -> Array:
        """The values to write for the input that the controller wants."""
        self._reach = np.where(self._overridden(), _PROBE * self._span, self._reach)
        reach = np.where(self._switched, np.inf, np.maximum(self._reach, self._whole))
        self._reach = np.minimum(2 * self._reach, 1e9 * self._span)
        running = self._running()
        wanted = np.where(running, np.where(self._on, *self._bounds[::-1]), wanted)
        u = self._held_by_nodes(wanted.clip(self.acting - reach, self.acting + reach))

        # An input that has been overridden takes its share of a shared limit as it stands.
        (matrix, levels), astray = (
            self._shared,
            np.abs(self.acting - self.sent) > _PLAY * self._span,
        )
        rows = np.vstack([matrix, matrix * ~astray])
        room = np.r_[levels, levels - matrix @ (self.acting * astray)]
        if (rows @ u - room <= _ROUNDING * (np.abs(rows) @ np.abs(u))).all():
            return u
        # Rate limits and minimum runs hold on the way from what acts to what is wanted.
        way = np.sort([np.where(running, wanted, self.acting), wanted], axis=0)
        way = np.where(self._whole, [np.floor(way[0]), np.ceil(way[1])], way).clip(*self._box())
        for box, count in (way, len(room)), (way, len(levels)), (self._box(), len(levels)):
            if (found := self._nearest(u, box, rows[:count], room[:count])) is not None:
                return self._held_by_nodes(found)
        raise SettingError(f"No values that the nodes of {self._names} can hold meet u_polytope.")

    def stages(self, u: Array) -> list[list[int]]:
        """An order of writing in which shared limits hold even if some nodes refuse their value."""
        (matrix, levels), each = self._shared, np.arange(len(u))
        if (np.maximum(matrix * u, matrix * self.acting).sum(axis=1) <= levels).all():
            return [each.tolist()]
        relieving = (matrix * (u - self.acting) <= 0).all(axis=0)
        return [each[first].tolist() for first in (relieving, ~relieving) if first.any()]

    def account(self, written: Array | None, read_back: Array, disturbed: bool) -> None:
        """Take in a sample.

        Args:
            written: What has arrived, with NaN for an input that was left alone; or None.
            read_back: At the end of the sample; NaN where there is none.
            disturbed: Whether the inputs may have changed otherwise: by a write that failed, or by
                the operator.
        """
        seen, sent, acting = ~np.isnan(read_back), self.sent, self.acting
        arrived = np.zeros(len(sent), bool) if written is None else ~np.isnan(written)
        if written is not None:
            self.sent = np.where(arrived, written, sent)
        assumed = np.where(arrived & ~self._overridden(), self.sent, acting)
        self.acting = np.where(seen, read_back, assumed)
        self._note_switches(sent, self.sent)
        self._age += 1
        self._note_switches(acting, self.acting)
        self.sent = np.where(~arrived & (self.acting != acting), self.acting, self.sent)
        self.unsure = (self.unsure or disturbed) and not (seen | arrived).all()

    def active(self, wanted: Array, u: Array) -> list[str]:
        """The limits on the inputs at which the command `u`, for the input `wanted`, stands."""
        near, (matrix, levels) = _ROUNDING * (self._span + np.abs(u)), self._shared
        down, up = (np.atleast_2d(side)[0] for side in self._controller.du_bounds)
        (low, high), moves = self._box(), np.array([u - self.sent, u - self.acting])
        at = {
            "low": u <= np.where(self._whole, np.ceil(low), low + near),
            "high": u >= np.where(self._whole, np.floor(high), high - near),
            "rate": ((np.abs(moves - up) <= near) | (np.abs(moves - down) <= near)).any(axis=0),
            "easing in": np.abs(wanted - self.acting) > np.maximum(self._reach / 2, self._whole),
        }
        at = {limit: where & ~self._switched for limit, where in at.items()}
        at["locked"] = self._switched & (low == high)
        at["minimum run"] = self._running()
        found = [f"{self._names[i]} {limit}" for limit in at for i in np.flatnonzero(at[limit])]
        full = matrix @ u >= levels - np.abs(matrix) @ (near + self._whole / 2)
        return found + [f"shared row {row}" for row in np.flatnonzero(full)]

    def _count_rates_in_whole_steps(self) -> None:
        """A move that is rounded to a whole number then keeps its limit too."""
        rates = np.array(self._controller.du_bounds)
        whole = np.where(self._whole, np.trunc(rates), rates)
        if (frozen := (whole == 0) & (rates != 0)).any():
            raise SettingError(
                f"The node of {self._names[np.argwhere(frozen)[0, -1]]!r} holds whole numbers, so "
                f"any move would break its rate limit of {abs(rates[frozen][0]):g} a sample. Allow "
                "1 or more, or use a node with finer steps."
            )
        if not np.array_equal(whole, rates):
            self._controller.du_bounds = whole[0], whole[1]

    def _nearest(self, u: Array, box: Array, rows: Array, room: Array) -> Array | None:
        """The input v in the box with rows·v ≤ room and the least Σ |v − u| / span, if any.

        With v = origin + step·z, z is an integer for an integer node, and 0 or 1 for on/off.
        """
        m, steps = len(u), self._whole | self._switched
        origin = np.where(self._switched, self._bounds[0], 0)
        step = np.where(self._whole & ~self._switched, 1, np.maximum(self._span, 1e-300))
        unit, goal = np.eye(m), (u - origin) / step
        sizes = np.abs(rows * step).max(axis=1, keepdims=True).clip(1e-300)
        matrix = np.block([[rows * step / sizes, 0 * rows], [unit, -unit], [-unit, -unit]])
        levels = np.r_[(room - rows @ origin) / sizes[:, 0], goal, -goal]
        low, high = (box - origin) / step
        result = milp(
            np.r_[np.zeros(m), step / self._span.clip(1e-300)],
            integrality=np.r_[steps, np.zeros(m)],
            bounds=(np.r_[low, np.zeros(m)], np.r_[high, np.full(m, np.inf)]),
            constraints=(matrix, -np.inf, levels),
        )
        if not result.success:
            return None
        return origin + step * np.where(steps, result.x[:m].round(), result.x[:m])

    def _note_switches(self, before: Array, after: Array) -> None:
        on = self._is_on(after)
        switched = (on != self._is_on(before)) & (on != self._on)
        self._on, self._age = np.where(switched, on, self._on), self._age * ~switched

    def _is_on(self, u: Array) -> np.ndarray:
        return self._switched & (u - self._bounds[0] > self._bounds[1] - u)

    def _held_by_nodes(self, u: Array) -> Array:
        return np.array(list(map(nearest_value, u, *self._box(), self._types)))

    def _box(self) -> Array:
        """The bounds in force, which the operator may have tightened."""
        return np.array([np.atleast_2d(side)[0] for side in self._controller.u_bounds])

    def _overridden(self) -> np.ndarray:
        return np.isin(self._names, self._controller.overridden)

    def _running(self) -> np.ndarray:
        """The on/off inputs whose minimum run has not ended."""
        return (self._age < self._min_run) & (self._min_run > 1)
