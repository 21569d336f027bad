"""How well a linear control law, and a PID law in particular, explains the inputs of a log."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.identification.lags import EXACT, Lags, Mask, regress
from ddmpc.linalg import triangular

_Columns: TypeAlias = NDArray[np.intp]

LAW_LAGS = 4  # a PID law with a filter, in differences, and one sample of delay


def are_tied(lags: Lags) -> bool:
    """Whether the inputs give away most that is new in an output, or the outputs in an input.

    Feedback without dither does one or the other, and this is far quicker than the test for it.
    """
    u, y = (columns[: LAW_LAGS + 1] for columns in lags.columns)

    def reveals(known: _Columns, causes: _Columns, targets: _Columns) -> bool:
        rows = triangular(lags.root[:, np.concatenate([[0], *known, causes.ravel(), targets])])
        new = rows[1 + known.size :, -len(targets) :] ** 2
        return bool(np.any(new[causes.size :].sum(axis=0) < new.sum(axis=0) / 2))

    return reveals(np.hstack([u, y])[1:], u[0], y[0]) or reveals(u[1:], y, u[0])


def away_from_limits(lags: Lags) -> Lags:
    """The rows in which no input is at an end of its range, where a controller leaves its law."""
    u = lags.u[:, : LAW_LAGS + 1]
    free = ((u > u.min(axis=(0, 1))) & (u < u.max(axis=(0, 1)))).all(axis=(1, 2))
    # An input with few levels is at an end in most rows, and any input is in a few.
    return lags.at(lags.rows[free]) if 0.25 < free.mean() < 0.95 else lags


def dither_in(lags: Lags) -> tuple[Array, Mask]:
    """How much of each input no linear law explains, and whether that is only rounding."""
    inputs = lags.u.shape[2]
    weights, rest, _ = regress(lags.design(lags.u[:, 1:], lags.y), lags.u[:, 0])
    # A switch has levels, not rounding errors.
    steps = lags.resolution * (lags.is_rounded & (lags.resolution < 1))
    on_u, on_y = np.split(steps**2 / 12, [inputs])
    passed_on = np.append(np.tile(on_u, lags.order), np.tile(on_y, lags.order + 1))
    # Twice, since rounding also bends the weights.
    return rest.std(axis=0), rest.var(axis=0) < 2 * (on_u + passed_on @ weights[1:] ** 2)


def has_integral_action(lags: Lags, dither: Array) -> Mask:
    """For each input, whether a PID law explains nearly all of it, and needs its integral to.

    Args:
        dither: What the best linear law leaves. Sums of rounding errors leave some more, but where
            a PID law leaves far more, its integral only stands in for a slow mode of the plant.
    """
    with_it, without = (np.diag(pid_errors(lags, on)[0]) / len(lags) for on in (True, False))
    close = with_it < np.minimum(0.1, (30 * dither + EXACT) ** 2)
    return close & (with_it + EXACT**2 < without / 2)


def pid_errors(lags: Lags, integral: bool) -> tuple[Array, float]:
    """The Gram matrix of what a PID law leaves of the inputs, and its number of parameters.

    Without its `integral` the law gets one more lag, so that the two are of one size.
    """
    inputs, errors, parameters = lags.u.shape[2], [], 0
    for part in np.split(np.arange(len(lags)), np.flatnonzero(np.diff(lags.rows) > 1) + 1):
        one, y = np.ones((len(part), 1)), lags.y[part]
        third = y[:, 0].cumsum(axis=0) if integral else y[:, min(2, lags.order)]
        terms = [one, one.cumsum(axis=0), y[:, 0], y[:, 1], third]
        rows = triangular(np.hstack([*terms, lags.u[part, 0]]))
        errors.append(rows[-inputs:, -inputs:])
        parameters += inputs * (len(rows) - inputs)
    if parameters >= inputs * len(lags) / 2:  # the experiments are too short to leave a residual
        return len(lags) * np.eye(inputs), np.inf
    return np.vstack(errors).T @ np.vstack(errors), parameters
