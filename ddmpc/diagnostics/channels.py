"""Whether each channel moves, often enough and in its own way."""

from collections.abc import Iterator

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.errors import Finding
from ddmpc.identification.lags import varies
from ddmpc.screening.excitation import CLOSE, likeness
from ddmpc.screening.historian import clipping_levels
from ddmpc.screening.wording import by_channel, quoted

_FEW_MOVES = 25
_COPY = 0.01  # the share of an input's standard deviation that the others do not account for
_MANY_LEVELS = 10
_MOSTLY_HELD = 0.4  # just under the half of its rows in which a PRBS does not move


def usable_channels(
    data: Trajectory, disturbances: tuple[str, ...]
) -> tuple[Trajectory | None, list[Finding]]:
    """`data` less its constant channels and copied inputs; None if no input or output is left."""
    findings, names = [], data.input_names
    inputs, outputs = (np.flatnonzero(varies(x)).tolist() for x in (data.u, data.y))
    if still := [name for k, name in enumerate(names) if k not in inputs]:
        excite = not set(still) <= set(disturbances)
        remedy = f"Leave out{' or excite' * excite} what is constant."
        seen = f"No move at all in {quoted(still)}."
        findings.append(Finding("excitation.constant", "problem", seen, remedy, {}, excite))
    if still := [name for k, name in enumerate(data.output_names) if k not in outputs]:
        seen, remedy = f"No change at all in {quoted(still)}.", "Check the sensor and the column."
        findings.append(Finding("sensor.constant", "problem", seen, remedy))
    u = data.standardised().u[:: -(-len(data) // 100_000)]
    for k in inputs[1:] if len(data) > 2 * len(inputs) else []:
        share, sources = likeness(u, k, [other for other in inputs if other < k])
        if share < CLOSE:
            copy = share < _COPY
            findings.append(
                Finding(
                    "excitation.copy" if copy else "excitation.in_step",
                    "problem" if copy else "warning",
                    f"'{names[k]}' {'copies' if copy else 'moves nearly in step with'} "
                    f"{quoted(names[other] for other in sources)}, so their effects "
                    f"{'cannot be told' if copy else 'are hard to tell'} apart.",
                    "Leave one out, or move each on its own.",
                    {"own_share": share},
                    not {names[other] for other in (k, *sources)} <= set(disturbances),
                )
            )
            if copy:
                inputs.remove(k)
    if not outputs or all(names[k] in disturbances for k in inputs):
        return None, findings
    return data.with_channels(inputs, outputs), findings


def count_moves(signal: Array) -> int:
    """How often a signal gets well away from where it last moved to. Noise on it does not count."""
    threshold, anchor, moves = 0.2371 * signal.std(), signal[0], 0  # no round share, so no ties
    for value in signal[np.flatnonzero(np.diff(signal)) + 1].tolist():
        if abs(value - anchor) > threshold:
            anchor, moves = value, moves + 1
    return moves


def looks_measured(data: Trajectory) -> list[str]:
    """The inputs that wander smoothly while others are set and held, as the weather does."""
    held = np.mean(np.diff(data.u, axis=0) == 0, axis=0) > _MOSTLY_HELD
    smooth = np.diff(data.u, axis=0).std(axis=0) < 0.5 * data.u.std(axis=0)
    return np.compress(smooth & ~held & held.any(), data.input_names).tolist()


def move_finding(moves: dict[str, int]) -> Finding:
    """Whether the inputs, with this many moves each, move often enough."""
    seen, fewest = f"Moves: {by_channel(moves, map(str, moves.values()))}.", min(moves.values())
    if fewest >= _FEW_MOVES:
        return Finding("excitation.moves", "ok", seen, "", {"fewest": fewest})
    return Finding(
        "excitation.moves",
        "problem" if fewest < 2 else "warning",  # one to fit on and one to test on
        f"{seen} With under {_FEW_MOVES} each, even a good fit proves little.",
        "Log more of them.",
        {"fewest": fewest},
        needs_experiment=True,
    )


def sensor_findings(data: Trajectory) -> Iterator[Finding]:
    """Outputs that are coarse or that clip."""
    for name, y, lost in zip(data.output_names, data.y.T, data.missing.T, strict=True):
        signal = y[~lost]
        if (levels := len(np.unique(signal))) < _MANY_LEVELS < len(signal) / 5:
            seen, remedy = (
                f"'{name}' takes only {levels} values.",
                "Log more digits, or move it more.",
            )
            yield Finding("sensor.coarse", "warning", seen, remedy, {"levels": levels})
        elif ends := clipping_levels(signal):
            share = np.isin(signal, ends).mean()
            seen = (
                f"'{name}' seems to saturate at {' and '.join(f'{v:.4g}' for v in ends)}, in "
                f"{share:.0%} of the samples."
            )
            yield Finding(
                "sensor.clips", "warning", seen, "Keep it clear of that.", {"share": share}
            )
