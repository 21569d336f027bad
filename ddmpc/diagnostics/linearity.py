"""What a nonlinearity at an input is: an actuator that saturates, or a curve.

Both are fitted as a Hammerstein model: a static function of the input, followed by an ARX model.
Clipping is stated only if it explains the log better than a smooth curve does, whether
that is at the input or at the output.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.errors import Finding
from ddmpc.identification.lags import EXACT, Lags, regress
from ddmpc.linalg import triangular
from ddmpc.screening.wording import Rows, as_ranges, named_rows, quoted

_DEGREE = 5  # of the polynomial that stands for any smooth curve
_AHEAD = 10  # samples
_FOLLOWED = 0.2  # of the commands; a range that holds fewer only marks where the input turns
# The part of an input's effect that a straight line misses, as a share of its standard deviation.
_NOTABLE, _LARGE = 0.02, 0.15


def actuator_findings(
    lags: Lags, inputs: Iterable[int], feedback: bool, rows: Rows
) -> dict[str, Finding]:
    """By name, those of these inputs that saturate or are far from a straight line.

    Args:
        rows: The number by which to name each row of the log.
    """
    data, findings = lags.data, {}
    for k in (k for k in inputs if not _has_two_levels(lags.u[:, 0, k])):
        name, (departure, limits) = data.input_names[k], _input_curve(lags, k, feedback)
        if limits and departure > _NOTABLE:
            low, high = ends = _rounded(lags.mean[k] + lags.std[k] * np.array(limits), lags.std[k])
            beyond = rows[(data.u[:, k] < low) | (data.u[:, k] > high)]
            at = " and ".join(f"{end:g}" for end in ends[np.isfinite(ends)])
            findings[name] = Finding(
                "actuator.saturates",
                "problem",
                f"'{name}' saturates at {at}: the plant does not follow the commands beyond the "
                f"actuator's range, in {named_rows(as_ranges(beyond))} "
                f"({len(beyond) / len(data):.0%} of the log).",
                "Clip them to that range.",
                {"low": low, "high": high},
                rows=as_ranges(beyond),
            )
        elif departure > _LARGE:
            findings[name] = Finding(
                "linearity.input",
                "warning",
                f"The effect of '{name}' departs from a straight line by {departure:.0%}, so the "
                "gain depends on the level.",
                "Log and control over a narrower range.",
                {"departure": departure},
            )
    return findings


def untested(lags: Lags, inputs: list[int]) -> Iterator[Finding]:
    """A word on those of these inputs that have only two levels."""
    if binary := [lags.data.input_names[k] for k in inputs if _has_two_levels(lags.u[:, 0, k])]:
        seen = (
            f"Not tested for {quoted(binary)}: two levels cannot show a nonlinearity. If the "
            "controller is to use levels between them, log some."
        )
        yield Finding("linearity.untested", "ok", seen)


def clipped(data: Trajectory, ranges: dict[str, tuple[float, float]]) -> Trajectory:
    """`data` with these inputs as the plant received them."""
    low, high = np.transpose([ranges.get(name, (-np.inf, np.inf)) for name in data.input_names])
    return data.with_samples(data.u.clip(low, high), data.y, data.breaks)


def _has_two_levels(signal: Array) -> bool:
    """Whether nearly all of the standardised `signal` lies close to one of two values."""
    levels = [np.median(side) for side in (signal[signal > 0], signal[signal <= 0]) if len(side)]
    distance = np.abs(signal[:, None] - levels).min(axis=1)
    return bool(np.quantile(distance, 0.98) < 0.1)


def _input_curve(lags: Lags, k: int, feedback: bool) -> tuple[float, tuple[float, float] | None]:
    """How far input `k`'s effect departs from a line and, if clipping explains that, its limits."""
    first, ahead = int(feedback), min(_AHEAD, lags.order // 2)
    # One step ahead, a slow output follows from its own past, whatever the input is said to do.
    lags = Lags(lags.data, lags.order + ahead)
    u, level = lags.u[:, first:, k], lags.u[:, 0, k]
    others = lags.design(np.delete(lags.u[:, first:], k, axis=2), lags.y[:, 1 + ahead :])
    basis = np.linalg.qr(others)[0]

    def new(columns: Array) -> Array:
        return columns - basis @ (basis.T @ columns)

    y = new(lags.y[:, 0])
    y /= regress(new(u), y)[1].std(axis=0) + EXACT  # so the linear model leaves a loss of 1 each

    def loss(low: float, high: float) -> float:
        return float(regress(new(u.clip(low, high)), y)[1].var(axis=0).sum())

    smooth_loss = _hammerstein(new(_powers(u).swapaxes(1, 2).reshape(len(u), -1)), y)
    # Ramsey's test stands for a curve at the output: powers of what the linear model predicts.
    predicted = lags.y[:, 0] - regress(new(u), new(lags.y[:, 0]))[1]
    sensor_loss = sum(
        regress(new(np.hstack([u, _powers(own)])), target)[1].var()
        for own, target in zip(predicted.T, y.T, strict=True)
    )
    low, high = -np.inf, np.inf
    for _ in range(2):
        high = _best_limit(partial(loss, low), max(low, level.min()), level.max(), np.inf)
        low = _best_limit(partial(loss, high=high), min(high, level.max()), level.min(), -np.inf)
    luck = ahead * _DEGREE / len(u) * smooth_loss  # what a curve's spare terms gain by chance
    linear_loss, clipped_loss = loss(-np.inf, np.inf), loss(low, high)
    behind = clipped_loss - min(smooth_loss, sensor_loss)
    clips = behind < min(luck, (linear_loss - clipped_loss) / 4) and linear_loss > clipped_loss
    clips &= bool(np.mean((low < level) & (level < high)) > _FOLLOWED)
    best = clipped_loss if clips else smooth_loss
    departure = np.sqrt(max(linear_loss - best, 0) / max(y.var(axis=0).sum() - best, EXACT))
    return float(departure), (low, high) if clips else None


def _powers(x: Array) -> Array:
    """Chebyshev polynomials over the range of `x`, from the first on, along a new last axis."""
    scaled = np.interp(x, (x.min(), x.max()), (-1, 1))
    return np.asarray(chebvander(scaled, _DEGREE)[..., 1:], dtype=np.float64)


def _hammerstein(terms: Array, y: Array) -> float:
    """Alternating least squares for y ≈ Σⱼ cⱼ·termsⱼ·B, with `_DEGREE` blocks of terms: the sum
    of the error variances."""
    root = triangular(np.hstack([terms, y])) / np.sqrt(len(y))
    blocks = root[:, : terms.shape[1]].reshape(len(root), _DEGREE, -1)
    targets, slopes = root[:, terms.shape[1] :], np.eye(_DEGREE)[0]
    for _ in range(10):
        dynamics = regress(slopes @ blocks, targets)[0]
        slopes, errors, _ = regress(
            np.vstack((blocks @ dynamics).transpose(2, 0, 1)), targets.T.ravel()
        )
    return float(errors @ errors)


def _best_limit(loss: Callable[[float], float], inner: float, outer: float, none: float) -> float:
    """The limit between `inner` and `outer` with the least loss; `none` if no limit is better."""
    from scipy.optimize import minimize_scalar  # slow to load

    grid = np.linspace(inner, outer, 11)
    best = 1 + int(np.argmin([loss(end) for end in grid[1:]]))
    bounds = sorted([grid[best - 1], grid[min(best + 1, 10)]])
    limit = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-3})
    # A limit that gains under 1% is noise, as the better of two nested fits always gains some.
    return float(limit.x) if limit.fun < 0.99 * loss(none) else none


def _rounded(ends: Array, scale: float) -> Array:
    """To about a hundredth of `scale`."""
    return ends.round(2 - round(np.log10(scale)))
