"""Whether each channel moves, often enough and in its own way."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.diagnostics.findings import Finding, by_channel, graded, quoted
from ddmpc.identification.lags import regress

_FEW_MOVES, _TOO_FEW_MOVES = 25, 6
# The share of an input's standard deviation that the other inputs do not account for.
_CLOSE, _COPY = 0.15, 0.01
_SPAN = 64  # samples over which an input's variety is judged


def usable_channels(data: Trajectory) -> tuple[Trajectory | None, list[Finding]]:
    """`data` less its constant channels and copied inputs; None if no input or output is left."""
    findings, names = [], data.input_names
    inputs, outputs = (list(np.flatnonzero(_varies(x))) for x in (data.u, data.y))
    if still := [name for k, name in enumerate(names) if k not in inputs]:
        message = f"No move at all in {quoted(still)}. Leave out or excite what is constant."
        findings.append(Finding("excitation", "problem", message, True))
    if still := [name for k, name in enumerate(data.output_names) if k not in outputs]:
        message = f"No change at all in {quoted(still)}. Check the sensor and the column."
        findings.append(Finding("sensor", "problem", message))
    u = data.u[:: -(-len(data) // 100_000)]
    u = (u - data.u.mean(axis=0)) / np.where(_varies(data.u), data.u.std(axis=0), 1)
    for k in inputs[1:] if len(data) > 2 * len(inputs) else []:
        others = [other for other in inputs if other < k]
        weights, rest, _ = regress(u[:, others], u[:, k])
        if rest.std() < _CLOSE * u[:, k].std():
            copy = rest.std() < _COPY * u[:, k].std()
            large = np.abs(weights) >= 0.1 * np.abs(weights).max()
            message = (
                f"'{names[k]}' {'copies' if copy else 'moves nearly in step with'} "
                f"{quoted(names[other] for other in np.compress(large, others))}, so their effects "
                f"{'cannot be told' if copy else 'are hard to tell'} apart."
            )
            findings.append(Finding("excitation", "problem" if copy else "warning", message, True))
            if copy:
                inputs.remove(k)
    if not inputs or not outputs:
        return None, findings
    if (len(inputs), len(outputs)) == (data.n_inputs, data.n_outputs):
        return data, findings
    return Trajectory(
        data.u[:, inputs],
        data.y[:, outputs],
        data.sample_time,
        input_names=[names[k] for k in inputs],
        output_names=[data.output_names[k] for k in outputs],
        breaks=data.breaks,
    ), findings


def count_moves(signal: Array) -> int:
    """How often a signal gets well away from where it last moved to. Noise on it does not count."""
    threshold, anchor, moves = 0.2371 * signal.std(), signal[0], 0  # no round share, so no ties
    for value in signal[np.flatnonzero(np.diff(signal)) + 1].tolist():
        if abs(value - anchor) > threshold:
            anchor, moves = value, moves + 1
    return moves


def move_finding(data: Trajectory, moves: list[int]) -> Finding:
    """Whether the inputs move often enough, and richly enough."""
    names, span = data.input_names, max(data.spans, key=len)
    stretch = data.u[span.start : span.stop]
    plain = [name for name, signal in zip(names, stretch.T, strict=True) if _is_plain(signal)]
    if plain and min(moves) >= _TOO_FEW_MOVES:
        message = (
            f"The movement of {quoted(plain)} is as plain as a ramp or a sine or two, and shows "
            "the plant at no other frequency."
        )
        return Finding("excitation", "problem", message, True)
    return graded(
        "excitation",
        f"Moves: {by_channel(names, map(str, moves))}.",
        min(moves) < _FEW_MOVES,
        min(moves) < _TOO_FEW_MOVES,
        f"With under {_FEW_MOVES} each, even a good fit proves little.",
    )


def _is_plain(signal: Array) -> bool:
    """Whether its windows span few directions. Rounding and noise hide that from a rank test."""
    if len(signal) < 2 * _SPAN or np.mean(np.diff(signal) == 0) > 0.9:
        return False
    windows = sliding_window_view(signal, _SPAN)[:: len(signal) // 5000 + 1]
    sizes = np.linalg.svd(windows - windows.mean(axis=0), compute_uv=False)
    # In a signal that is merely smooth the directions fade out, with no cliff down to the noise.
    return bool(np.any(sizes[1:5] < 0.03 * sizes[:4]) and sizes[4] < 0.01 * sizes[0])


def _varies(signals: Array) -> Array:
    return np.ptp(signals, axis=0) > 1e-13 * np.abs(signals).max(axis=0)
