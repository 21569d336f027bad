"""The statistics of one controller's runs."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

from ddmpc.arguments import Array
from ddmpc.simulation.trial import Run

_TAIL = 0.025
_NAN = float("nan")
_UNKNOWN = _NAN, _NAN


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
        relative_cost_interval: 95% interval for `relative_cost`, from paired runs.
        reward: Mean return of the runs that raised no error, those that ended early included.
        reward_interval: 95% interval for that mean.
        reward_difference: Mean of the return less the yardstick's, on the same data and noise.
        reward_difference_interval: 95% interval for that.

    Data sets are the independent units of every interval, as the runs on one share its luck. A lone
    data set leaves only its runs as units, and the intervals then hold for that data set.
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
    relative_cost_interval: tuple[float, float] = _UNKNOWN
    reward: float = _NAN
    reward_interval: tuple[float, float] = _UNKNOWN
    reward_difference: float = _NAN
    reward_difference_interval: tuple[float, float] = _UNKNOWN


def summarise(runs: Sequence[Run], yardstick: Sequence[Run]) -> Summary:
    """Summarise `runs`, which pair off in order with the yardstick's."""
    ran = [(run, run.rollout) for run in runs if run.rollout is not None]
    rollouts, count = [rollout for _, rollout in ran], len(runs)
    if not ran:
        return Summary(_NAN, _NAN, _NAN, _UNKNOWN, _NAN, 0, 0, _NAN, _NAN, count, count, None)
    lone = len({run.dataset for run in runs}) == 1
    units = np.arange(count) if lone else np.array([run.dataset for run in runs])

    def totals(*columns: Any) -> Array:
        """Each column's sum in each unit, over the runs for which all columns are known."""
        table = np.array(np.broadcast_arrays(*columns), dtype=float)
        known = ~np.isnan(table).any(axis=0)
        places = np.unique(units[known], return_inverse=True)[1]
        return np.array([np.bincount(places, column[known]) for column in table])

    costs, rewards = run_scores(runs, "cost"), run_scores(runs, "reward")
    own, base = totals(costs, run_scores(yardstick, "cost"))
    relative = ratio_interval(own, base, skewed=True)
    reward = ratio_interval(*totals(rewards, 1))
    difference = ratio_interval(*totals(rewards - run_scores(yardstick, "reward"), 1))
    counts = [np.count_nonzero(run.rollout.violations) if run.rollout else _NAN for run in runs]
    hits, steps = totals(counts, [len(run.rollout or ()) for run in runs])
    return Summary(
        cost=ratio_interval(*totals(costs, 1))[0],
        relative_cost=relative[0],
        violation_rate=float(sum(hits) / sum(steps)),
        violation_interval=rate_interval(hits, steps, max(map(len, rollouts))),
        worst_violation=max(rollout.worst_violation for rollout in rollouts),
        relaxed_steps=sum(rollout.relaxed_steps for rollout in rollouts),
        failed_steps=sum(rollout.failed_steps for rollout in rollouts),
        step_time=float(np.median(np.concatenate([rollout.step_times for rollout in rollouts]))),
        fit_time=float(np.median([run.fit_time for run, _ in ran])),
        runs=count,
        failures=sum(bool(run.error) for run in runs),
        confidence=ran[0][0].confidence,
        relative_cost_interval=relative[1],
        reward=reward[0],
        reward_interval=reward[1],
        reward_difference=difference[0],
        reward_difference_interval=difference[1],
    )


def run_scores(runs: Sequence[Run], score: str) -> Array:
    """Each run's "cost" or "reward", or NaN. The cost of a run that was cut short would flatter."""
    rollouts = [run.rollout for run in runs]
    if score == "reward":
        return np.array([each.reward if each else _NAN for each in rollouts])
    return np.array([each.cost if each and not each.ended_early else _NAN for each in rollouts])


def ratio_interval(
    own: Array, base: Array, skewed: bool = False
) -> tuple[float, tuple[float, float]]:
    """r = Σ own / Σ base over n independent units, and its 95% interval; NaN where unknown.

    The interval is r ± t·s, with Student's t at n − 1 degrees of freedom and, by the delta method,
    s² = n/(n − 1) · Σ (own − r·base)² / (Σ base)². With counts as `base` it is that of a mean. If
    `skewed`, it is symmetric in log r instead, as suits a ratio of positive costs.
    """
    count = len(own)
    if not base.sum() > 0:
        return _NAN, _UNKNOWN
    ratio = float(own.sum() / base.sum())
    if count < 2 or not np.isfinite(ratio):
        return ratio, _UNKNOWN
    error = np.hypot.reduce(own - ratio * base) * np.sqrt(count / (count - 1)) / base.sum()
    half = float(stdtrit(count - 1, 1 - _TAIL) * error)
    if skewed and (own > 0).all() and (base > 0).all():
        return ratio, (ratio * math.exp(-half / ratio), ratio * math.exp(half / ratio))
    return ratio, (ratio - half, ratio + half)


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
