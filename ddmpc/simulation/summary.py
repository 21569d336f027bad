"""The statistics of one controller's runs."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

from ddmpc.simulation.trial import Run

_TAIL = 0.025
_NAN = float("nan")


class Summary(NamedTuple):
    """One controller's row of a comparison. A figure with no run behind it is NaN.

    Attributes:
        cost: Mean over the runs that did not fail.
        relative_cost: Total cost over the yardstick's, on the runs that both completed.
        violation_rate: Share of all steps, those of episodes that ended early included.
        violation_interval: 95% interval for that rate, with data sets as the independent units.
        worst_violation: Largest excess over a limit, in output units.
        relaxed_steps: Number of steps with relaxed limits, over all runs.
        failed_steps: Number of steps at which the solver failed, over all runs.
        step_time: Median wall time of `act`, in seconds.
        fit_time: Median time to build the controller, in seconds.
        runs: Number of runs attempted.
        failures: Number of those that failed.
        confidence: The controller's `confidence`, if it has one.
    """

    cost: float
    relative_cost: float
    violation_rate: float
    violation_interval: tuple[float, float]
    worst_violation: float
    relaxed_steps: int
    failed_steps: int
    step_time: float
    fit_time: float
    runs: int
    failures: int
    confidence: float | None


def summarise(runs: Sequence[Run], yardstick: Sequence[Run]) -> Summary:
    """Summarise `runs`, which pair off in order with the yardstick's."""
    ran = [(run, run.rollout) for run in runs if run.rollout is not None]
    rollouts = [rollout for _, rollout in ran]
    if not ran:
        none = (_NAN, _NAN)
        return Summary(_NAN, _NAN, _NAN, none, _NAN, 0, 0, _NAN, _NAN, len(runs), len(runs), None)
    costs = [rollout.cost for run, rollout in ran if not run.error]
    own, base = paired_costs(runs, yardstick).sum(axis=0)

    # A lone data set leaves only its runs as units; the interval then holds for that data set.
    lone = len({run.dataset for run in runs}) == 1
    clusters: dict[int, list[np.ndarray]] = defaultdict(list)
    for run, rollout in ran:
        clusters[run.seed if lone else run.dataset].append(rollout.violations > 0)
    flags = [np.concatenate(cluster) for cluster in clusters.values()]
    hits, steps = [flag.sum() for flag in flags], [len(flag) for flag in flags]
    return Summary(
        cost=float(np.mean(costs)) if costs else _NAN,
        relative_cost=float(own / base) if base > 0 else _NAN,
        violation_rate=float(sum(hits) / sum(steps)),
        violation_interval=rate_interval(hits, steps, max(map(len, rollouts))),
        worst_violation=max(rollout.worst_violation for rollout in rollouts),
        relaxed_steps=sum(rollout.relaxed_steps for rollout in rollouts),
        failed_steps=sum(rollout.failed_steps for rollout in rollouts),
        step_time=float(np.median(np.concatenate([rollout.step_times for rollout in rollouts]))),
        fit_time=float(np.median([run.fit_time for run, _ in ran])),
        runs=len(runs),
        failures=len(runs) - len(costs),
        confidence=ran[0][0].confidence,
    )


def paired_costs(runs: Sequence[Run], yardstick: Sequence[Run]) -> np.ndarray:
    """Rows of (cost, the yardstick's cost), for the data and noise on which both completed."""
    pairs = [
        (run.rollout.cost, base.rollout.cost)
        for run, base in zip(runs, yardstick, strict=True)
        if run.rollout and base.rollout and not (run.error or base.error)
    ]
    return np.reshape(pairs, (-1, 2))


def rate_interval(hits: ArrayLike, steps: ArrayLike, run_length: int) -> tuple[float, float]:
    """Korn and Graubard's 95% interval for a rate, from the counts in independent clusters.

    It is the Clopper-Pearson interval at the effective sample size p(1 − p)/var(p̂), with the
    variance taken between clusters and a Student-t correction for their number. No cluster counts
    for more than one run's steps, which is also the size used when nothing was violated.
    """
    hits, steps = np.asarray(hits), np.asarray(steps)
    count, rate = len(hits), hits.sum() / steps.sum()
    if count < 2:
        return 0.0, 1.0
    variance = count / (count - 1) * np.sum((hits - rate * steps) ** 2) / steps.sum() ** 2
    size = min(rate * (1 - rate) / variance if variance else np.inf, count * run_length)
    size *= (ndtri(_TAIL) / stdtrit(count - 1, _TAIL)) ** 2
    seen, unseen = size * rate, size * (1 - rate)
    low = betaincinv(seen, unseen + 1, _TAIL) if seen else 0.0
    high = betaincinv(seen + 1, unseen, 1 - _TAIL) if unseen else 1.0
    return float(low), float(high)
