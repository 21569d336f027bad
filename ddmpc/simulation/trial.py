"""One worker's share of a comparison: one controller, built from one data set."""

import copy
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from numbers import Real
from time import perf_counter
from typing import NamedTuple

import gymnasium as gym

from ddmpc.data import Trajectory
from ddmpc.errors import DDMPCWarning
from ddmpc.linalg import single_thread
from ddmpc.simulation.policy import Controller
from ddmpc.simulation.rollout import Rollout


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


class Trial(NamedTuple):
    """The runs of one controller on one data set, and whether it has weights of its own."""

    runs: list[Run]
    has_weights: bool


def run_trial(
    blanks: Sequence[Run],
    factory: Callable[[Trajectory], Controller],
    data: Trajectory,
    make_env: Callable[[], gym.Env],
    simulate: Callable[..., Rollout],
) -> Trial:
    """Fill in `blanks`. Whatever goes wrong is recorded in them, not raised."""
    with single_thread():
        with _recording() as fit:
            start = perf_counter()
            controller = factory(data)
            fit_time = perf_counter() - start
        if fit.error:
            return Trial([replace(run, error=fit.error) for run in blanks], has_weights=False)

        level = getattr(controller, "confidence", None)
        confidence = float(level) if isinstance(level, Real) else None
        runs = []
        for blank in blanks:
            rollout = None
            with _recording() as outcome, closing(make_env()) as env:
                rollout = simulate(env, _fresh(controller, factory, data), seed=blank.seed)
            if rollout is not None and rollout.ended_early:
                outcome.error = f"The episode ended early, after {len(rollout)} steps."
                outcome.warnings = outcome.warnings[:-1]
            runs.append(
                replace(
                    blank,
                    rollout=rollout,
                    error=outcome.error,
                    warnings=fit.warnings + outcome.warnings,
                    fit_time=fit_time,
                    confidence=confidence,
                )
            )
    return Trial(runs, has_weights=getattr(controller, "Q", None) is not None)


def _fresh(
    controller: Controller, factory: Callable[[Trajectory], Controller], data: Trajectory
) -> Controller:
    """An unused controller, so that what one run learns or breaks cannot reach the next."""
    try:
        return copy.deepcopy(controller)
    except Exception:  # Native solvers refuse to be copied, each with an error of its own.
        return factory(data)


@dataclass
class _Outcome:
    error: str | None = None
    warnings: tuple[str, ...] = ()


@contextmanager
def _recording() -> Iterator[_Outcome]:
    """Catch errors and warnings. The caller's filters do not reach workers, so none may count."""
    outcome = _Outcome()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", DDMPCWarning)
        try:
            yield outcome
        except Exception as error:
            outcome.error = f"{type(error).__name__}: {error}"
    outcome.warnings = tuple(dict.fromkeys(str(warning.message) for warning in caught))
