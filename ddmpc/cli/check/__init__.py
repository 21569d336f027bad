"""Say whether a log is good enough for control and, if not, what experiment to run.

It fits a predictor on the first 70% of the log and tests it on the rest. The exit status is 0 if
the log is good or usable, 1 if it is not, and 2 if it cannot be read.
"""

import argparse
import json
import logging
import re
import warnings
from pathlib import Path

from ddmpc.arguments import as_confidence, as_count
from ddmpc.cli.check import reading
from ddmpc.cli.check.report import as_json, show
from ddmpc.cli.console import showing_stages
from ddmpc.diagnostics.diagnosis import Diagnosis, diagnose
from ddmpc.errors import Finding, SettingError

_log = logging.getLogger(__name__)

_FORMATS = (".png", ".pdf", ".svg")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.allow_abbrev = False  # or --output, mistyped for --outputs, would pass for it
    reading.configure(parser)
    parser.add_argument(
        "--disturbances",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="inputs that are measured, not chosen, such as the weather",
    )
    parser.add_argument(
        "--past", type=_length, default="auto", help="by default chosen from the log"
    )
    parser.add_argument(
        "--horizon", type=_length, default="auto", help="by default chosen from the log"
    )
    parser.add_argument("--confidence", type=float, default=0.95, help="default: 0.95")
    parser.add_argument("--json", action="store_true", help="print JSON instead of the screen")
    parser.add_argument(
        "--figure", "-o", type=Path, default=Path("check.png"), help="default: check.png"
    )
    parser.add_argument(
        "--no-figure", dest="figure", action="store_const", const=None, help="save no figure"
    )


def run(args: argparse.Namespace) -> int:
    for flag, length in (("--past", args.past), ("--horizon", args.horizon)):
        if length != "auto":
            as_count(length, flag)
    confidence = as_confidence(args.confidence)
    if args.figure and args.figure.suffix.lower() not in _FORMATS:
        raise SettingError(f"--figure must end in {', '.join(_FORMATS)}, but is {args.figure}.")
    with showing_stages():
        _log.info("Reading %s", args.log.name)
        args.inputs += [word for word in args.disturbances if not _among(word, args.inputs)]
        # The diagnosis applies the remedies, so that any further ones count the same rows.
        data, notes = reading.read(argparse.Namespace(**vars(args) | {"every": 1, "exclude": []}))
        columns = reading.as_columns(args.inputs, data.input_names)
        measured = [k for k, column in enumerate(columns) if _among(column, args.disturbances)]
        diagnosis = diagnose(
            data,
            args.past,
            args.horizon,
            confidence,
            disturbances=measured,
            every=args.every,
            exclude=args.exclude,
        )
        diagnosis.findings[:0] = [Finding("file.note", "warning", note) for note in notes]
        saved = (
            args.figure if args.figure and _save(diagnosis, args.log.name, args.figure) else None
        )
    if args.json:
        print(json.dumps(as_json(diagnosis, args, saved), indent=2, allow_nan=False))
    else:
        show(diagnosis, args, saved)
    return int(diagnosis.verdict == "unusable")


def _among(word: str, words: list[str]) -> bool:
    """Whether the columns in `word`, with commas between them, are all in `words`."""
    given = set(",".join(words).casefold().split(","))
    return all(given & {x, re.sub(r"\[\d+\]$", "", x)} for x in word.casefold().split(","))


def _length(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def _save(diagnosis: Diagnosis, title: str, path: Path) -> bool:
    """Whether the figure was saved. The verdict is worth having without it."""
    _log.info("Drawing %s", path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # names in any script
            diagnosis.plot(title).savefig(path, dpi=110)
    except OSError as error:
        warnings.warn(f"The figure was not saved: {error}", stacklevel=1)
        return False
    return True
