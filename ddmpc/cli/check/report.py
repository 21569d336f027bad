"""A diagnosis as one screen, or as JSON."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc.cli.check.program import is_damaged, program, rate_flags
from ddmpc.cli.console import printable
from ddmpc.diagnostics.diagnosis import Diagnosis
from ddmpc.screening.wording import duration

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}
_VERDICTS = {
    "good": ("Good enough for control.", "ok"),
    "usable": ("Usable for control, but mind the warnings.", "warning"),
    "unusable": ("Not good enough for control as it is.", "problem"),
}


def show(diagnosis: Diagnosis, args: argparse.Namespace, figure: Path | None) -> None:
    """Print the findings, the verdict, and what to do next."""
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, emoji=False, highlight=False)
    data, predictor = diagnosis.data, diagnosis.predictor
    pieces = f" in {len(data.spans)} pieces" if data.breaks else ""
    console.print(printable(f"{args.log.name}: {duration(len(data), data.sample_time)}{pieces}\n"))
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True, style="bold")
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for finding in diagnosis.findings:
        status = console.render_str(finding.status, style=_COLOURS[finding.status])
        table.add_row(finding.topic, status, printable(finding.message))
    console.print(table)
    verdict, level = _VERDICTS[diagnosis.verdict]
    console.print(f"\n{verdict}", style=f"bold {_COLOURS[level]}")
    if remedy := _remedy(diagnosis, args):
        console.print(printable(remedy))
    if predictor:
        console.print(
            f"Tried: ddmpc.{type(predictor).__name__}"
            f"(data, past={predictor.past}, horizon={predictor.horizon})"
        )
    if diagnosis.experiment:
        lead = (
            "Experiment to run"
            if diagnosis.verdict_after_remedy == "unusable"
            else "For a better log"
        )
        console.print(printable(f"{lead}: {diagnosis.experiment.description}"))
    if figure:
        console.print(printable(f"Saved {figure}"), soft_wrap=True)
    if lines := program(diagnosis, args):
        console.print(printable(f"\nTo control the plant:\n\n{lines}"), soft_wrap=True)


def _remedy(diagnosis: Diagnosis, args: argparse.Namespace) -> str | None:
    """What was done about the damage, and with what result."""
    steps = [f"read it with {rate_flags(diagnosis, args)}"] * (diagnosis.every > args.every)
    steps += [f"clip '{name}' to the actuator's range" for name in diagnosis.actuator_ranges]
    sentences = [f"Remedy: {', and '.join(steps)}."] * bool(steps)
    others = replace(diagnosis, findings=[f for f in diagnosis.findings if f.topic != "actuator"])
    if is_damaged(others, args):
        sentences.append("Damaged values are left out, here and by any fit that they would spoil.")
    result = f"The figures above are for that log, which is {diagnosis.verdict_after_remedy}."
    return " ".join([*sentences, result]) if sentences else None


def as_json(diagnosis: Diagnosis, args: argparse.Namespace, figure: Path | None) -> dict[str, Any]:
    """The same as plain values. Every key is always there, with None for what is unknown."""
    data, predictor, result = diagnosis.data, diagnosis.predictor, diagnosis.validation
    outputs = [
        {"name": name}
        | dict.fromkeys(("noise_std", "fit", "stay_put_fit", "skill", "rmse", "half_width"))
        for name in data.output_names
    ]
    tried: dict[str, Any] = dict.fromkeys(
        ("predictor", "past", "horizon", "confidence", "coverage", "windows")
    )
    if predictor and result:
        tried.update(
            predictor=type(predictor).__name__,
            past=predictor.past,
            horizon=predictor.horizon,
            confidence=result.confidence,
            coverage=result.coverage,
            windows=result.windows,
        )
        for k, name in enumerate(result.output_names):
            outputs[data.output_names.index(name)].update(
                noise_std=_number(predictor.noise_std[k]),
                fit=_number(result.fit[-1, k]),
                stay_put_fit=_number(result.stay_put_fit[-1, k]),
                skill=_number(result.skill[-1, k]),
                rmse=_number(result.rmse[-1, k]),
                half_width=_number(result.half_width[-1, k]),
            )
    return {
        "log": str(args.log),
        "verdict": diagnosis.verdict,
        "samples": len(data),
        "pieces": len(data.spans),
        "sample_time": data.sample_time,
        "inputs": [
            {"name": name, "moves": moves, "disturbance": name in diagnosis.disturbances}
            for name, moves in diagnosis.moves.items()
        ],
        "outputs": outputs,
        "feedback": diagnosis.feedback,
        **tried,
        "findings": [
            {
                key: getattr(f, key)
                for key in ("code", "topic", "status", "message", "remedy", "rows")
            }
            | {"numbers": {name: _number(value) for name, value in f.numbers.items()}}
            for f in diagnosis.findings
        ],
        "remedy": {
            "every": diagnosis.every,
            "exclude": diagnosis.exclude,
            "clip": {
                name: list(map(_number, ends)) for name, ends in diagnosis.actuator_ranges.items()
            },
            "verdict": diagnosis.verdict_after_remedy,
        },
        "program": program(diagnosis, args),
        "experiment": asdict(diagnosis.experiment) if diagnosis.experiment else None,
        "figure": str(figure) if figure else None,
    }


def _number(value: float) -> Any:
    return float(value) if np.isfinite(value) else None
