"""Whether a log is good enough for control and, if it is not, why."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ddmpc.arguments import as_confidence
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.diagnostics.channels import count_moves, move_finding, usable_channels
from ddmpc.diagnostics.experiment import Experiment, design_experiment
from ddmpc.diagnostics.faults import sensor_findings, without_wild_values
from ddmpc.diagnostics.findings import Finding, quoted
from ddmpc.diagnostics.response import Response, find_response, response_findings
from ddmpc.diagnostics.trial import SHORT_HORIZON, TRAINING_SHARE, Trial, run_trial, trial_findings
from ddmpc.errors import DataError, DDMPCWarning
from ddmpc.identification.feedback import Feedback, detect_feedback
from ddmpc.identification.lags import Lags
from ddmpc.linalg import single_thread
from ddmpc.predictors import CausalPredictor, MinMSEPredictor, Predictor
from ddmpc.predictors.base import Past

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLES_PER_CHANNEL = 20  # below this there is nothing to analyse
_TOO_MANY = 3  # topics in which better data are wanted


@dataclass
class Diagnosis:
    """What is known about a log. Whatever could not be worked out stays None.

    Attributes:
        data: The log, less any rows with wild values.
        moves: How often each input moves.
        feedback: Whether some input follows the outputs.
        trial: On the channels that can be used.
        experiment: What to record instead, if that would help.
    """

    data: Trajectory
    findings: list[Finding] = field(default_factory=list)
    moves: list[int] = field(default_factory=list)
    feedback: bool | None = None
    response: Response | None = None
    trial: Trial | None = None
    experiment: Experiment | None = None

    @property
    def verdict(self) -> str:
        """One of "good", "usable" and "unusable". Several weaknesses add up to a problem."""
        faults = [finding for finding in self.findings if finding.status != "ok"]
        weaknesses = {finding.topic for finding in faults if finding.needs_experiment}
        if len(weaknesses) >= _TOO_MANY or any(finding.status == "problem" for finding in faults):
            return "unusable"
        return "usable" if faults else "good"

    def plot(self, title: str) -> "Figure":
        """Draw the log and, if a predictor could be fitted, how it did on the held-out rows."""
        from ddmpc.plotting.diagnosis import plot_diagnosis

        data, trial = self.data, self.trial
        names, split = data.input_names + data.output_names, len(trial.training) if trial else None
        figure = plot_diagnosis(data.u, data.y, names, data.breaks, title, self.verdict, split)
        if trial:
            trial.validation.plot(figure.subfigs[1], len(trial.training) - trial.predictor.past)
        return figure


def diagnose(
    data: Trajectory,
    past: Past = "auto",
    horizon: int | None = None,
    confidence: float = 0.95,
    notes: Iterable[str] = (),
) -> Diagnosis:
    """Examine `data`, of which reading it left these `notes`."""
    confidence = as_confidence(confidence)
    data, faults = without_wild_values(data)
    result = Diagnosis(data, [*(Finding("file", "warning", note) for note in notes), *faults])
    result.moves = [count_moves(signal) for signal in data.u.T]
    # The findings say in their own words what the predictors would warn of.
    with single_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DDMPCWarning)
        _examine(result, past, horizon, confidence)
    wanting = {finding.topic for finding in result.findings if finding.needs_experiment}
    result.findings = [f for f in result.findings if f.status != "ok" or f.topic not in wanting]
    if wanting:
        result.experiment = design_experiment(
            data, result.response, result.trial, bool(result.feedback), wanting
        )
    return result


def _examine(result: Diagnosis, past: Past, horizon: int | None, confidence: float) -> None:
    findings, log = result.findings, result.data
    needed = _SAMPLES_PER_CHANNEL * (log.n_inputs + log.n_outputs)
    if len(SignalMatrix(log, 3, 1)) < needed:
        pieces = f" in {len(log.spans)} pieces" if log.breaks else ""
        message = f"{len(log)} sample(s){pieces} are too few to tell anything."
        findings.append(Finding("length", "problem", message, True))
        return
    data, faults = usable_channels(log)
    findings += faults
    if data is None:
        return
    moves = [result.moves[log.input_names.index(name)] for name in data.input_names]
    findings.append(move_finding(data, moves))
    findings += sensor_findings(data)
    lags = Lags(data)
    feedback = detect_feedback(lags)
    result.feedback = bool(feedback.found.any())
    findings.append(_feedback_finding(feedback, data))
    if findings[-1].status == "problem":
        return
    result.response = find_response(lags, result.feedback)
    findings += response_findings(result.response, data, lags.order, result.feedback)
    kind: type[Predictor] = CausalPredictor if result.feedback else MinMSEPredictor
    try:
        result.trial = run_trial(kind, data, result.response, past, horizon, confidence)
    except DataError as error:
        cause = str(error).rpartition(". ")[0]  # The experiment takes the place of its remedy.
        topic = "excitation" if "exciting" in cause else "length"
        message = f"Fitting on the first {TRAINING_SHARE:.0%} and testing failed. {cause}."
        findings.append(Finding(topic, "problem", message, True))
    else:
        findings += trial_findings(result.trial, data)
        if horizon is None and data.breaks and result.trial.predictor.horizon < SHORT_HORIZON:
            longest = max(map(len, data.spans))
            message = f"Pieces of at most {longest} samples leave room only for a short horizon."
            findings.append(Finding("length", "warning", message, True))


def _feedback_finding(feedback: Feedback, data: Trajectory) -> Finding:
    def names(which: Iterable[bool]) -> str:
        return quoted(name for name, flag in zip(data.input_names, which, strict=True) if flag)

    if feedback.undithered.any():
        message = (
            f"The outputs alone decide {names(feedback.undithered)}, so the log shows the "
            "controller and not "
            "the plant. Add dither, and then use ddmpc.CausalPredictor."
        )
        return Finding("feedback", "problem", message, True)
    if feedback.found.any():
        message = (
            f"The outputs act back on {names(feedback.found)}, as under a controller. Use "
            "ddmpc.CausalPredictor, as below: the other predictors are biased on such data. "
            "If the plant has no feedthrough, say so with feedthrough=False."
        )
        return Finding("feedback", "warning", message)
    if feedback.same_row.any():
        message = (
            f"Outputs move with {names(feedback.same_row)} within the same row. That is fine "
            "if the plant has feedthrough. If each row was measured after its input acted, move "
            "the outputs down a row; if a controller was on, use ddmpc.CausalPredictor."
        )
        return Finding("feedback", "warning", message)
    return Finding("feedback", "ok", "None found.")
