"""A diagnosis as one screen, or as JSON."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ddmpc.diagnostics.diagnosis import Diagnosis
from ddmpc.diagnostics.findings import duration

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}
_VERDICTS = {
    "good": ("Good enough for control.", "ok"),
    "usable": ("Usable for control, but mind the warnings.", "warning"),
    "unusable": ("Not good enough for control as it is.", "problem"),
}


def show(diagnosis: Diagnosis, log: Path, figure: Path | None) -> None:
    """Print the findings, the verdict, and what to do next."""
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, emoji=False, highlight=False)
    data, trial = diagnosis.data, diagnosis.trial
    pieces = f" in {len(data.spans)} pieces" if data.breaks else ""
    console.print(_plain(f"{log.name}: {duration(len(data), data.sample_time)}{pieces}\n"))
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True, style="bold")
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for finding in diagnosis.findings:
        status = console.render_str(finding.status, style=_COLOURS[finding.status])
        table.add_row(finding.topic, status, _plain(finding.message))
    console.print(table)
    verdict, level = _VERDICTS[diagnosis.verdict]
    console.print(f"\n{verdict}", style=f"bold {_COLOURS[level]}")
    if trial:
        predictor = trial.predictor
        console.print(
            f"{'Tried' if level == 'problem' else 'Use'}: ddmpc.{type(predictor).__name__}"
            f"(data, past={predictor.past}, horizon={predictor.horizon})"
        )
    if diagnosis.experiment:
        lead = "Experiment to run" if level == "problem" else "For a better log"
        console.print(_plain(f"{lead}: {diagnosis.experiment.description}"))
    if figure:
        console.print(_plain(f"Saved {figure}"), soft_wrap=True)


def as_json(diagnosis: Diagnosis, log: Path, figure: Path | None) -> dict[str, Any]:
    """The same as plain values. Every key is always there, with None for what is unknown."""
    data, trial = diagnosis.data, diagnosis.trial
    outputs = [
        {"name": name} | dict.fromkeys(("noise_std", "fit", "rmse", "half_width"))
        for name in data.output_names
    ]
    tried: dict[str, Any] = dict.fromkeys(
        ("predictor", "past", "horizon", "confidence", "coverage", "windows")
    )
    if trial:
        predictor, result = trial.predictor, trial.validation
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
                rmse=_number(result.rmse[-1, k]),
                half_width=_number(result.half_width[-1, k]),
            )
    return {
        "log": str(log),
        "verdict": diagnosis.verdict,
        "samples": len(data),
        "pieces": len(data.spans),
        "sample_time": data.sample_time,
        "inputs": [
            {"name": name, "moves": moves}
            for name, moves in zip(data.input_names, diagnosis.moves, strict=True)
        ],
        "outputs": outputs,
        "feedback": diagnosis.feedback,
        **tried,
        "findings": [
            {"topic": f.topic, "status": f.status, "message": f.message} for f in diagnosis.findings
        ],
        "experiment": asdict(diagnosis.experiment) if diagnosis.experiment else None,
        "figure": str(figure) if figure else None,
    }


def _number(value: float) -> Any:
    return float(value) if np.isfinite(value) else None


def _plain(text: str) -> str:
    """`text` less what the terminal would obey or could not encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    return text.encode(encoding, "replace").decode(encoding)
