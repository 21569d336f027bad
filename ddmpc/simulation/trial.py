"""One worker's share of a comparison: one controller, built from one data set."""

import copy
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from time import perf_counter
from typing import Any

import gymnasium as gym
import numpy as np

from ddmpc.data import Trajectory
from ddmpc.errors import DDMPCWarning, collect_warnings
from ddmpc.linalg import single_thread
from ddmpc.simulation.checkpoint import Checkpoint
from ddmpc.simulation.driver import Agent, has_predict, is_controller
from ddmpc.simulation.interface import Reading
from ddmpc.simulation.rollout import Rollout

_thread, _lock, _filters, _users = threading.local(), threading.Lock(), ExitStack(), 0


@dataclass(frozen=True)
class Run:
    """The record of one controller, built from one data set, under one noise seed.

    Attributes:
        controller: The controller's name.
        dataset: Index into `Comparison.data`.
        seed: The environment's seed; `simulate` repeats the run with it.
        rollout: None if building or running the controller raised an error.
        error: Why the run failed, or None. If runs are scored by cost, an episode that ends early
            has failed.
        warnings: What the library warned of while building and running.
        fit_time: Seconds taken to build the controller.
        confidence: The controller's `confidence`, if it has one.
    """

    controller: str
    dataset: int
    seed: int
    rollout: Rollout | None = None
    error: str | None = None
    warnings: tuple[str, ...] = ()
    fit_time: float = float("nan")
    confidence: float | None = None


@dataclass(frozen=True)
class Trial:
    """A job that fills in `blanks`. Whatever goes wrong is recorded in them, not raised.

    Attributes:
        entry: The controller as `compare` was given it.
        first: A first reading, on which a function can show that it is an agent.
        kept: Where each run is saved as soon as it is finished, under its seed.
    """

    blanks: Sequence[Run]
    entry: Any
    data: Trajectory
    make_env: Callable[[], gym.Env]
    simulate: Callable[..., Rollout]
    first: Reading
    kept: Checkpoint | None

    def __call__(self) -> list[Run]:
        with single_thread(), _own_warning_filters():
            start = perf_counter()
            controller, error, doubts = _attempt(self._build)
            fit_time = perf_counter() - start
            if error:
                return [replace(blank, error=error, warnings=doubts) for blank in self.blanks]

            level = getattr(controller, "confidence", None)
            confidence = float(level) if isinstance(level, Real) else None
            runs = []
            for blank in self.blanks:
                rollout, error, messages = _attempt(partial(self._run, controller, blank.seed))
                if rollout is not None and rollout.ended_early:
                    messages = messages[:-1]  # the comparison says that in its own way
                run = replace(
                    blank,
                    rollout=rollout,
                    error=error,
                    warnings=doubts + messages,
                    fit_time=fit_time,
                    confidence=confidence,
                )
                if self.kept is not None and not error:  # the cause of an error may pass
                    self.kept.save(run.seed, run)
                runs.append(run)
        return runs

    def _build(self) -> Any:
        """The controller or the agent.

        A function is first given the data. If that yields neither, and the function turns an
        observation into numbers, it is the agent itself.
        """
        if has_predict(self.entry):
            return self.entry
        try:
            built = self.entry(self.data)
        except Exception:
            if self._acts():
                return self.entry
            raise
        usable = is_controller(built) or Agent.accepts(built)
        return built if usable or not self._acts() else self.entry

    def _acts(self) -> bool:
        with collect_warnings(), suppress(Exception):
            action = self.entry(copy.deepcopy(self.first.observation))
            return np.asarray(action).dtype.kind in "fiub"
        return False

    def _run(self, controller: Any, seed: int) -> Rollout:
        """A run on an unused controller, so that what one learns or breaks reaches no other."""
        try:
            fresh = copy.deepcopy(controller)
        except Exception:  # Native solvers refuse to be copied, each with an error of its own.
            fresh = self._build()
        with closing(self.make_env()) as env:
            # A copy has its margins worked out, and so does not keep the controller alive.
            return copy.copy(self.simulate(env, fresh, seed=seed))


def _attempt(function: Callable[[], Any]) -> tuple[Any, str | None, tuple]:
    """The result or None, the error or None, and the distinct warnings."""
    result = error = None
    with collect_warnings() as messages:
        outer, _thread.messages = getattr(_thread, "messages", []), messages
        try:
            result = function()
        except Exception as cause:
            error = f"{type(cause).__name__}: {cause}"
        finally:
            _thread.messages = outer
    return result, error, tuple(dict.fromkeys(messages))


@contextmanager
def _own_warning_filters() -> Iterator[None]:
    """Give a user's own `DDMPCWarning` to the run in its thread, and ignore other warnings.

    The caller's filters do not reach worker processes, so they may count nowhere. Filters belong
    to the whole process: the first thread to enter sets them, and the last to leave restores them.
    """

    def show(message: Warning | str, *_args: Any, **_kwargs: Any) -> None:
        getattr(_thread, "messages", []).append(str(message))

    global _users
    with _lock:
        if not _users:
            _filters.enter_context(warnings.catch_warnings())
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", DDMPCWarning)
            warnings.showwarning = show
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _filters.close()
