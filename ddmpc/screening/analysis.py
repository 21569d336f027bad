"""What is known of a log, worked out once and shared by the fit, the check and the review."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property, reduce, wraps
from typing import Any, TypeVar

import numpy as np

from ddmpc.arguments import Array, frozen
from ddmpc.data import Trajectory
from ddmpc.data.dead_time import estimate_dead_time
from ddmpc.data.parts import Part, complete_parts
from ddmpc.errors import Finding
from ddmpc.identification.control_law import are_tied
from ddmpc.identification.feedback import Feedback, detect_feedback
from ddmpc.identification.feedthrough import error_ahead, moves_within_the_row
from ddmpc.identification.lags import Lags, order_beyond_dead_time
from ddmpc.linalg import single_thread
from ddmpc.screening.excitation import hidden_by_noise
from ddmpc.screening.repair import Repair, is_long_enough, repair
from ddmpc.screening.wording import quoted

T = TypeVar("T")

_trusted = ContextVar("trusted", default=False)


@contextmanager
def unscreened() -> Iterator[None]:
    """Fit logs as they are: look for no damage and no feedback, and refuse no fit for them."""
    token = _trusted.set(True)
    try:
        yield
    finally:
        _trusted.reset(token)


def analyse(data: Trajectory) -> Analysis:
    """The analysis of this log. It is one object at every call, and costs nothing until read."""
    return _analysis_of(data, screened=not _trusted.get())


def _analysis_of(data: Trajectory, screened: bool) -> Analysis:
    return data.remembered((Analysis, screened), lambda: Analysis(data, screened))


def _once(method: Callable[[Any], T]) -> cached_property[T]:
    """A property that is worked out when it is first read, on one thread."""

    @wraps(method)
    def on_one_thread(self: Any) -> T:
        with single_thread():
            return method(self)

    return cached_property(on_one_thread)


class Analysis:
    """Damage, dead times, feedback and feedthrough in one log. `analyse` makes these.

    All but `damage` and `findings` are of `data`, the log without its damage.

    Attributes:
        log: The log as it was given.
        screened: False within `unscreened`: `data` is then `log`, and there are no `findings`.
    """

    def __init__(self, log: Trajectory, screened: bool = True) -> None:
        self.log, self.screened = log, screened

    @_once
    def damage(self) -> Repair:
        """All that looks damaged, including spikes that are too small to matter to a fit."""
        return repair(self.log)

    @_once
    def data(self) -> Trajectory:
        """The log to fit on, at its own rate; `log` itself unless damage would spoil a fit.

        Placeholders, spikes, outages and the values between those that were stored are marked
        missing in an output. Rows with such damage in an input are left out.
        """
        if not self.screened or all(f.status != "problem" for f in self.damage.findings):
            return self.log
        return vouch_for(self.damage.data)

    @_once
    def dead_times(self) -> Array:
        """In samples, shaped (outputs, inputs), as `estimate_dead_time` gives them."""
        return frozen(estimate_dead_time(self.data))

    @property
    def feedback(self) -> Feedback | None:
        """Which inputs follow the outputs; None if the log is too short to tell."""
        each = [tests.feedback for tests in self.tests if is_long_enough(tests.part.log)]
        return reduce(Feedback.either, each) if each else None

    @_once
    def feedthrough(self) -> bool:
        """Whether the log shows a direct effect of u_k on y_k that feedback does not explain.

        To mistake feedback for feedthrough biases a whole model. So where the feedback test cannot
        tell, there is none, unless nothing can be predicted without it.
        """
        return any(tests.feedthrough for tests in self.tests)

    @property
    def findings(self) -> list[Finding]:
        """What a fit should tell the user: what it leaves out, and then the `doubts`."""
        if self.data is self.log:
            return self.doubts
        left_out = self.all_damage("damage.left_out", "The fit leaves those values out.")
        return [left_out, *self.doubts]

    def all_damage(self, code: str, remedy: str) -> Finding:
        """The findings of `damage` as one warning."""
        seen = " ".join(finding.observation for finding in self.damage.findings)
        lost = self.damage.data.missing.sum() - self.log.missing[self.damage.kept].sum()
        numbers = {"readings": lost, "rows": len(self.log) - len(self.damage.data)}
        return Finding(code, "warning", seen, remedy, numbers, rows=self.damage.damaged)

    @property
    def doubts(self) -> list[Finding]:
        """What `data` cannot show of the plant, however it is fitted."""
        return list(self._doubts) if self.screened else []

    @property
    def feedthrough_doubt(self) -> Finding | None:
        """What to tell the user of a fit that goes by `feedthrough`, if that is only assumed."""
        errors = next((t.assumed for t in self.tests if t.feedthrough and t.assumed), None)
        return errors and Finding(
            "feedback.feedthrough_assumed",
            "warning",
            "The log cannot tell whether the inputs act on the outputs of their own row or react "
            f"to them. Feedthrough is assumed, as the error ten samples ahead is {errors[0]:.0%} "
            f"of the outputs' standard deviation with it and {errors[1]:.0%} without.",
            "If a controller was running, use CausalPredictor with feedthrough=False, and log with "
            "more dither; otherwise use it with feedthrough=True.",
            {"error_with": errors[0], "error_without": errors[1]},
        )

    @_once
    def tests(self) -> list[PartTests]:
        """The tests on each part of `data` that has no gaps: one, unless some output is slow."""
        if self.data is not self.log:
            return _analysis_of(self.data, self.screened).tests
        return [PartTests(self.data, part) for part in complete_parts(self.data)]

    def plain_inputs(self, inputs: list[int]) -> list[Finding]:
        """A finding for each of these inputs whose variety is only noise that moves no output."""
        found: list[Finding] | None = None
        for tests in self.tests:
            if found != [] and is_long_enough(tests.part.log):
                own = list(hidden_by_noise(tests.lags, inputs))
                found = own if found is None else [finding for finding in found if finding in own]
        return found or []

    @_once
    def _doubts(self) -> list[Finding]:
        if self.data is not self.log:
            return _analysis_of(self.data, self.screened).doubts
        if plain := self.plain_inputs(list(range(self.data.n_inputs))):
            return plain
        # The feedback test costs more than its symptom does, so it runs only where that shows.
        tied = any(is_long_enough(t.part.log) and are_tied(t.lags) for t in self.tests)
        if tied and (feedback := self.feedback) and feedback.undithered.any():
            return [shows_the_controller(np.compress(feedback.undithered, self.data.input_names))]
        return []


def shows_the_controller(inputs: Iterable[str]) -> Finding:
    """The finding for these inputs, by name, if feedback alone decides them."""
    return Finding(
        "feedback.undithered",
        "problem",
        f"The log was taken under feedback, and the outputs alone decide {quoted(inputs)}, so it "
        "shows the controller and not the plant.",
        "Log again with dither or set-point steps.",
        needs_experiment=True,
    )


def vouch_for(data: Trajectory) -> Trajectory:
    """`data`, which has been repaired, and so is not searched for damage again."""
    vars(_analysis_of(data, True)).setdefault("damage", Repair(data, data, np.arange(len(data))))
    return data


class PartTests:
    """The tests for feedback and feedthrough on one `part` of the log `whole`."""

    def __init__(self, whole: Trajectory, part: Part) -> None:
        self.whole, self.part = whole, part

    @property
    def lags(self) -> Lags:
        """The part's samples beside those before them, as far back as its dead time needs."""
        return Lags(self.part.log, order_beyond_dead_time(self.part.log))

    @_once
    def feedback(self) -> Feedback:
        """Where readings are slow, a trace has to show both at their rate and at the log's.

        Each view has a false trace of its own. At the slow rate, an output tells when within the
        interval its input moved, and so what the next mean will be. At the fast rate, a held
        output jumps with any input that moves by the same clock.
        """
        own = detect_feedback(self.lags)
        if self.part.spacing == 1:
            return own
        if own.found.any():
            own = own.both(detect_feedback(Lags(self.part.held(self.whole)[0])))
        # Slow readings cannot tell feedthrough from a controller, which is the likelier.
        direct = self._moves_within_the_row
        same_row = own.same_row & direct
        return replace(own, same_row=same_row, feedthrough=direct and not own.found.any())

    @_once
    def feedthrough(self) -> bool:
        """See `Analysis.feedthrough`."""
        if not self._moves_within_the_row:
            return False
        decided = self.feedback.feedthrough
        return bool(self.assumed) if decided is None else decided

    @_once
    def assumed(self) -> tuple[float, float] | None:
        """The errors ahead with and without feedthrough, if only those speak for it."""
        if self.feedback.feedthrough is not None:
            return None
        direct, delayed = (error_ahead(self.lags, feedthrough) for feedthrough in (True, False))
        return (direct, delayed) if delayed >= 0.4 and direct <= delayed / 2 else None

    @_once
    def _moves_within_the_row(self) -> bool:
        lags = self.lags if self.part.spacing == 1 else self._at_readings()
        return len(lags) > 2 * len(lags.root) and moves_within_the_row(lags)

    def _at_readings(self) -> Lags:
        """The rows that hold a reading, beside all before them. Seen from those, one law holds."""
        held, new = self.part.held(self.whole)
        lags = Lags(held, order_beyond_dead_time(held))
        return lags.at(np.intersect1d(lags.rows, new))
