"""The few lines of Python that read a checked log and build a controller on it."""

import argparse

import numpy as np

from ddmpc.arguments import Array
from ddmpc.cli.check.reading import as_columns, as_key, given_options
from ddmpc.diagnostics import Diagnosis
from ddmpc.screening.wording import as_exclude


def program(diagnosis: Diagnosis, args: argparse.Namespace) -> str | None:
    """The lines, with any remedy in them; None if even then the log is not good enough."""
    data, measured = diagnosis.data, list(diagnosis.disturbances)
    if diagnosis.verdict_after_remedy == "unusable" or not diagnosis.predictor:
        return None
    options = given_options(args) | {"every": diagnosis.every}
    if diagnosis.every != args.every:  # The rows that the user named have new numbers.
        options["exclude"] = as_exclude(diagnosis.left_out) if args.exclude else []
    given = [
        f", {key}={value!r}"
        for key, value in options.items()
        if value != [] and (key, value) != ("every", 1)
    ]
    inputs, outputs = _keys(args.inputs, data.input_names), _keys(args.outputs, data.output_names)
    lines = [
        "import ddmpc",
        "from ddmpc.controllers import StochasticMPC",
        f"data = ddmpc.read_log({str(args.log)!r}, {inputs}, {outputs}{''.join(given)})",
    ]
    columns = [data.input_names.index(name) for name in measured]
    marked = f", disturbances={columns}" * bool(columns)
    if is_damaged(diagnosis, args):
        lines.append(f"data = ddmpc.diagnose(data{marked}).data  # without the damage")
    window = "".join(f", {k}={v}" for k in ("past", "horizon") if (v := getattr(args, k)) != "auto")
    confidence = f", confidence={args.confidence}" * (args.confidence != 0.95)
    when = f"once in {diagnosis.every} rows of the file" if diagnosis.every > 1 else "each sample"
    lines += [
        f"u_bounds, y_bounds = {_range(np.delete(data.u, columns, axis=1))}, {_range(data.y)}"
        "  # the log's ranges: put your limits here",
        f"predictor = ddmpc.{type(diagnosis.predictor).__name__}(data{window})",
        "controller = StochasticMPC(predictor, u_bounds=u_bounds, y_bounds=y_bounds"
        f"{marked}{confidence})",
        f"# {when}: u = controller.act(y, reference{', disturbance=d' * bool(columns)})",
    ]
    return "\n".join(lines)


def is_damaged(diagnosis: Diagnosis, args: argparse.Namespace) -> bool:
    """Whether the log has damage that reading it at the rate of its outputs does not remove."""
    filled = any(f.code == "sampling.filled" for f in diagnosis.findings)
    return any(f.rows for f in diagnosis.findings) or (filled and diagnosis.every == args.every)


def rate_flags(diagnosis: Diagnosis, args: argparse.Namespace) -> str:
    """The flags that read the log at the rate of its outputs, in place of any that were given."""
    rows = (f"{a}" if b == a + 1 else f"{a}:{b}" for a, b in diagnosis.left_out)
    return f"--every {diagnosis.every}" + f" --exclude {' '.join(rows)}" * bool(args.exclude)


def _keys(words: list[str], names: tuple[str, ...]) -> list[str | int]:
    """The columns as `read_log` takes them. A number is an index, unless it was found as a name."""
    columns = as_columns(words, names)
    return [
        word if word == name else as_key(word) for word, name in zip(columns, names, strict=True)
    ]


def _range(signals: Array) -> str:
    """(low, high), each to about three digits of the distance between them."""
    digits = 2 - np.floor(np.log10(np.ptp(signals, axis=0))).astype(int)
    ends = [
        [round(float(v), int(d)) + 0.0 for v, d in zip(end, digits, strict=True)]
        for end in (signals.min(axis=0), signals.max(axis=0))
    ]
    return repr(tuple(end if len(end) > 1 else end[0] for end in ends))
