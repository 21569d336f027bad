"""One worker's share of a comparison: one controller, built from one data set."""

import copy
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from time import perf_counter
from typing import Any

import gymnasium as gym

from ddmpc.data import Trajectory
from ddmpc.errors import DDMPCWarning, collect_warnings
from ddmpc.linalg import single_thread
from ddmpc.simulation.policy import Controller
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
        error: Why the run failed, or None. An episode that ends early has failed.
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


def run_trial(
    blanks: Sequence[Run],
    factory: Callable[[Trajectory], Controller],
    data: Trajectory,
    make_env: Callable[[], gym.Env],
    simulate: Callable[..., Rollout],
) -> list[Run]:
    """Fill in `blanks`. Whatever goes wrong is recorded in them, not raised."""

    def run(seed: int) -> Rollout:
        with closing(make_env()) as env:
            # A copy has its margins worked out, and so does not keep the controller alive.
            return copy.copy(simulate(env, _fresh(controller, factory, data), seed=seed))

    with single_thread(), _own_warning_filters():
        start = perf_counter()
        controller, error, fit_warnings = _attempt(factory, data)
        fit_time = perf_counter() - start
        if error:
            return [replace(blank, error=error, warnings=fit_warnings) for blank in blanks]

        level = getattr(controller, "confidence", None)
        confidence = float(level) if isinstance(level, Real) else None
        runs = []
        for blank in blanks:
            rollout, error, run_warnings = _attempt(run, blank.seed)
            if rollout is not None and rollout.ended_early:
                error = f"The episode ended early, after {len(rollout)} steps."
                run_warnings = run_warnings[:-1]
            runs.append(
                replace(
                    blank,
                    rollout=rollout,
                    error=error,
                    warnings=fit_warnings + run_warnings,
                    fit_time=fit_time,
                    confidence=confidence,
                )
            )
    return runs


def _fresh(
    controller: Controller, factory: Callable[[Trajectory], Controller], data: Trajectory
) -> Controller:
    """An unused controller, so that what one run learns or breaks cannot reach the next."""
    try:
        return copy.deepcopy(controller)
    except Exception:  # Native solvers refuse to be copied, each with an error of its own.
        return factory(data)


def _attempt(function: Callable[[Any], Any], argument: Any) -> tuple[Any, str | None, tuple]:
    """The result or None, the error or None, and the distinct warnings."""
    result = error = None
    with collect_warnings() as messages:
        outer, _thread.messages = getattr(_thread, "messages", []), messages
        try:
            result = function(argument)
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
