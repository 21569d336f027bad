"""Inputs that pass the rank test for persistency of excitation only by their noise.

An input that is a few sines, or a copy of another, is refused when it is exact. Logged with noise
it has full rank. But the plant never saw that noise, so a fit learns that the plant ignores
whatever the input did not really do.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc.arguments import Array
from ddmpc.errors import Finding
from ddmpc.identification.lags import EXACT, Lags, f_test, regress, unexplained, varies
from ddmpc.screening.wording import quoted

_SPAN, _ENOUGH_WINDOWS = 64, 5000  # samples in a window over which an input's variety is judged
_FEW_DIRECTIONS = 16  # of the `_SPAN`; each sine takes two
_CLIFF = 4  # singular values of a signal that is merely smooth fade out more gently
CLOSE = 0.15  # the share of an input's standard deviation that the others do not account for
_SIGNIFICANCE = 1e-3


def hidden_by_noise(lags: Lags, inputs: list[int]) -> Iterator[Finding]:
    """A finding for each of these inputs whose variety is only noise that moves no output."""
    names = lags.data.input_names
    for k in (k for k in inputs if varies(lags.data.u[:, k])):
        if sines := _few_sines(lags, k):
            yield Finding(
                "excitation.sines",
                # Two sines fix a model of low order, and the trial shows whether that is enough.
                "problem" if sines == 1 else "warning",
                f"Apart from noise that moves no output, '{names[k]}' is as plain as a ramp or "
                f"{'a sine' if sines == 1 else f'{sines} sines'}, so it is not persistently "
                "exciting: the response to anything else is unknown.",
                "If it is yours to choose, add a random signal to it.",
                {"sines": sines},
                needs_experiment=True,
            )
        elif k and (sources := _copied_from(lags, k)):
            yield Finding(
                "excitation.copy",
                "problem",
                f"Apart from noise that moves no output, '{names[k]}' copies "
                f"{quoted(names[other] for other in sources)}, so their effects cannot be told "
                "apart.",
                "Leave one out, or give each a random signal of its own.",
                needs_experiment=True,
            )


def likeness(u: Array, k: int, others: list[int]) -> tuple[float, list[int]]:
    """The share of standardised input `k` that `others` leave unexplained, and the main ones."""
    weights, rest, _ = regress(np.column_stack([np.ones(len(u)), u[:, others]]), u[:, k])
    sizes = np.abs(weights[1:])
    return float(rest.std()), np.compress(sizes >= 0.1 * sizes.max(), others).tolist()


def _few_sines(lags: Lags, k: int) -> int:
    """How many sines input `k` is, if its windows span a few directions above a floor; else 0."""
    span = max(lags.data.spans, key=len)
    signal = (lags.data.u[span.start : span.stop, k] - lags.mean[k]) / lags.std[k]
    length = min(_SPAN, len(signal) // 3)
    if length <= max(lags.order, _FEW_DIRECTIONS) or np.mean(np.diff(signal) == 0) > 0.9:
        return 0
    windows = sliding_window_view(signal, length)
    some = windows[:: len(windows) // _ENOUGH_WINDOWS + 1]
    some = some - some.mean(axis=0)
    gram = some.T @ some
    sizes = np.sqrt(np.abs(np.linalg.eigvalsh(gram)[::-1]))
    sizes += EXACT * sizes[0]
    ranks = [
        rank
        for rank in np.flatnonzero(sizes[:-1] > _CLIFF * sizes[1:])[::-1] + 1
        if rank <= _FEW_DIRECTIONS and sizes[rank - 1] * sizes[length // 2] > sizes[rank] ** 2
    ]
    if not ranks:
        return 0
    inside = lags.at(lags.rows[(lags.rows >= span.start + length - 1) & (lags.rows < span.stop)])
    directions = np.linalg.eigh(gram)[1][:, -ranks[0] :]
    clean = windows[inside.rows - span.start - length + 1] @ directions
    return 0 if not len(inside) or _adds_to(inside, k, clean) else int(ranks[0] + 1) // 2


def _copied_from(lags: Lags, k: int) -> list[int]:
    """The earlier inputs that input `k` is a combination of, if it is."""
    share, sources = likeness(lags.data.standardised().u[lags.rows], k, list(range(k)))
    if share >= CLOSE:
        return []
    # Either of the two may be the one with the noise, and the other is then worth having.
    return [] if _adds_to(lags, k) and any(_adds_to(lags, j) for j in sources) else sources


def _adds_to(lags: Lags, k: int, *known: Array) -> bool:
    """Whether input `k` helps to predict an output, given the other inputs and what is `known`."""
    rest = lags.y[:, 1:], np.delete(lags.u, k, axis=2), *known
    small = unexplained(lags.design(*rest), lags.y[:, 0])
    large = unexplained(lags.design(*rest, lags.u[:, :, k]), lags.y[:, 0])
    return bool(f_test(small, large).min() < _SIGNIFICANCE / lags.y.shape[2])
