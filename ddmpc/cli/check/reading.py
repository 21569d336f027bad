"""`read_log` from the command line."""

import argparse
import re
from pathlib import Path
from typing import Any

from ddmpc import Trajectory, read_log
from ddmpc.errors import ColumnError, DataError, collect_warnings

_OPTIONS = {
    "time_unit": "of a numeric time column: ns, us, ms, s, min, h or d",
    "decimal": "the decimal mark",
    "delimiter": "the character between fields",
    "encoding": "of a text file, such as cp1251",
    "sheet": "of a workbook, by name or index",
    "variable": "of a mat or npz file",
}


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that name the log and say how to read it."""
    parser.add_argument(
        "log", type=Path, metavar="LOG", help="a text, xlsx, mat, npy, npz or Parquet file"
    )
    columns: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}
    for name in ("--inputs", "--outputs"):
        parser.add_argument(name, required=True, help="names, or indices from 0", **columns)
    group = parser.add_argument_group("reading the log, needed only where a message asks")
    group.add_argument("--time", help="the time column(s), or none for even steps", **columns)
    group.add_argument(
        "--dayfirst", action=argparse.BooleanOptionalAction, help="01/02 is the first of February"
    )
    for name, text in _OPTIONS.items():
        group.add_argument(_flag(name), help=text)
    group = parser.add_argument_group("remedies for a damaged log")
    group.add_argument(
        "--every",
        type=int,
        default=1,
        metavar="N",
        help="keep one row in N, and average the inputs",
    )
    group.add_argument(
        "--exclude",
        type=_rows,
        default=[],
        help="leave out rows, such as 17 300:420; from 0, without the last, and after --every",
        nargs="+",
        action="extend",
        metavar="ROWS",
    )


def read(args: argparse.Namespace) -> tuple[Trajectory, list[str]]:
    """The log, and what the reader warned of.

    Numbers are indices, unless the header has every one of them as a name. "a,b" is two columns,
    unless only taking it as one name fits the file.
    """
    words = args.inputs, args.outputs
    keys = [_keys(given) for given in words]
    numbers = {str(key) for group in keys for key in group if isinstance(key, int)}
    try:
        named = numbers and _read_if_found(args, *([str(key) for key in group] for group in keys))
        if named and numbers <= {*named[0].input_names, *named[0].output_names}:
            return named
        try:
            return _read(args, *keys)
        except ColumnError:
            if keys != list(words) and (found := _read_if_found(args, *words)):
                return found
            raise
    except DataError as error:
        raise DataError(_in_flags(str(error))) from None


def as_columns(words: list[str], names: tuple[str, ...]) -> list[str]:
    """One word for each of the columns that `words` were read as, given their `names`.

    "a,b" is two columns, or else one name. A matrix "u" is "u[0]", "u[1]" and so on.
    """
    for parts in (words, [part for word in words for part in word.split(",") if part.strip()]):
        columns: list[str] = []
        for part in parts:
            rest = names[len(columns) :]
            stem = "".join(rest[:1]).removesuffix("[0]")
            matrix = [name for k, name in enumerate(rest) if name == f"{stem}[{k}]"]
            single = isinstance(as_key(part), int) or part.endswith("]") or not matrix
            columns += [part] if single else [f"{part}[{k}]" for k in range(len(matrix))]
        if len(columns) == len(names):
            break
    return columns


def _read_if_found(
    args: argparse.Namespace, inputs: Any, outputs: Any
) -> tuple[Trajectory, list[str]] | None:
    try:
        return _read(args, inputs, outputs)
    except ColumnError:
        return None


def given_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_log` that the flags give, in its own terms."""
    names = *_OPTIONS, "dayfirst", "every", "exclude"
    options = {name: value for name in names if (value := getattr(args, name)) is not None}
    if args.time:
        options["time"] = None if args.time[0].lower() == "none" else list(map(as_key, args.time))
    if args.sheet:
        options["sheet"] = as_key(args.sheet)
    return options


def _read(args: argparse.Namespace, inputs: Any, outputs: Any) -> tuple[Trajectory, list[str]]:
    with collect_warnings() as notes:
        data = read_log(args.log, inputs, outputs, **given_options(args))
    return _named_apart(data), [*map(_in_flags, notes)]


def _named_apart(data: Trajectory) -> Trajectory:
    """`data` with its channels numbered where they share a header, for findings to name them."""
    given, split = data.input_names + data.output_names, data.n_inputs
    names = [
        f"{name} #{given[: k + 1].count(name)}" if given.count(name) > 1 else name
        for k, name in enumerate(given)
    ]
    labels = {"input_names": names[:split], "output_names": names[split:]}
    return Trajectory(
        data.u, data.y, data.sample_time, breaks=data.breaks, missing=data.missing, **labels
    )


def _keys(words: list[str]) -> list[str | int]:
    return [as_key(part) for word in words for part in word.split(",") if part.strip()]


def as_key(word: str) -> str | int:
    """A whole number is an index, and anything else a name."""
    return int(word) if re.fullmatch(r"\s*-?[0-9]+\s*", word) else word


def _rows(word: str) -> int | tuple[int, int]:
    if not re.fullmatch(r"-?[0-9]+|[0-9]+:[0-9]+", word):
        raise argparse.ArgumentTypeError(
            f"give a row like 17 or a range like 300:420, not {word!r}"
        )
    start, _, stop = word.partition(":")
    return (int(start), int(stop)) if stop else int(start)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _in_flags(message: str) -> str:
    """`message` with the keywords of `read_log` spelt as this command takes them."""
    message = message.replace("dayfirst=True", "--dayfirst")
    message = message.replace("dayfirst=False", "--no-dayfirst").replace("time=None", "--time none")
    keywords = "|".join([*_OPTIONS, "time", "dayfirst"])
    return re.sub(
        rf"\b({keywords})=(?=([\w'\"])?)", lambda m: _flag(m[1]) + " " * bool(m[2]), message
    )
