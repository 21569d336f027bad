"""Whether a log is good enough for control and, if it is not, why."""

from __future__ import annotations

import logging
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ddmpc.arguments import as_confidence, as_count, as_disturbances
from ddmpc.data import Trajectory
from ddmpc.data.signal_matrix import check_log_size
from ddmpc.diagnostics.channels import (
    count_moves,
    looks_measured,
    move_finding,
    sensor_findings,
    usable_channels,
)
from ddmpc.diagnostics.experiment import Experiment, design_experiment
from ddmpc.diagnostics.held_out import Validation, validate
from ddmpc.diagnostics.linearity import actuator_findings, clipped, untested
from ddmpc.diagnostics.response import effect_findings, speed_finding, time_constant
from ddmpc.diagnostics.stored_rate import repair_at_stored_rate
from ddmpc.diagnostics.trial import TRAINING_SHARE, drifting, trial_findings, would_control
from ddmpc.errors import DataError, ExcitationError, Finding, Ranges, collect_warnings
from ddmpc.identification.curvature import find_curvature
from ddmpc.identification.feedback import Feedback
from ddmpc.linalg import single_thread
from ddmpc.predictors import MinMSEPredictor, Predictor
from ddmpc.predictors.nonlinear.advice import recommendation
from ddmpc.predictors.window_choice import Length
from ddmpc.screening.analysis import Analysis, analyse, shows_the_controller, vouch_for
from ddmpc.screening.repair import Repair, is_long_enough
from ddmpc.screening.wording import quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_log = logging.getLogger(__name__)

_SHORT_HORIZON = 10
_LONGER = "Log for longer, without a gap."


@dataclass(repr=False)
class Diagnosis:
    """What is known about a log. `diagnose` makes these; what it could not work out is None.

    Attributes:
        data: The log without its damage, ready to fit on. All figures are for this one.
        disturbances: The names of the inputs that are measured, not chosen.
        findings: What was found, topic by topic; see `ddmpc.errors.Finding`.
        every: The `every` of `read_log` that takes the log at the rate of its outputs. It is more
            than was given only if all of them are equally slow.
        actuator_ranges: (low, high) by name, for the inputs that had to be clipped.
        moves: How often each input moves, by name.
        feedback: Whether some input follows the outputs.
        time_constant: Samples until 63% of a step has arrived.
        predictor: Fitted on the first 70% of `data`, less any channel that cannot be used.
        validation: Of `predictor` on the rest.
        experiment: What to record instead, if that would help.
    """

    data: Trajectory
    disturbances: tuple[str, ...]
    findings: list[Finding]
    _damage: Repair
    every: int = 1
    actuator_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)
    moves: dict[str, int] = field(default_factory=dict)
    feedback: bool | None = None
    time_constant: int | None = None
    predictor: Predictor | None = None
    validation: Validation | None = None
    experiment: Experiment | None = None

    @property
    def verdict(self) -> str:
        """On the log as given: "good", "usable", or "unusable" if its model would not control."""
        return _verdict(self.findings)

    @property
    def verdict_after_remedy(self) -> str:
        """On `data`, the log without its damage."""
        return _verdict([f for f in self.findings if not _is_damage(f)])

    @property
    def exclude(self) -> Ranges:
        """The `exclude` of `read_log` that leaves out the damaged rows, counted after `every`.

        That breaks the log at each of them. `data` keeps the rows in which only an output is
        damaged, and marks those readings missing.
        """
        return self._damage.damaged

    @property
    def left_out(self) -> Ranges:
        """The rows that `data` lacks: those that were excluded, and those with a damaged input."""
        return self._damage.left_out

    def plot(self, title: str = "The log") -> Figure:
        """Draw the log and, if a predictor could be fitted, how it did on the held-out rows."""
        from ddmpc.plotting.diagnosis import plot_diagnosis

        log, kept, predictor = self._damage.log, self._damage.kept, self.predictor
        signals = np.full((len(log), log.n_inputs + log.n_outputs), np.nan)
        signals[kept] = np.hstack([self.data.u, self.data.y])
        u, y = np.hsplit(signals, [log.n_inputs])
        for (
            start,
            stop,
        ) in self.exclude:  # Other gaps are drawn bridged, or a slow output would not show.
            within = (start <= kept) & (kept < stop)
            y[kept[within]] = np.where(self.data.missing[within], np.nan, self.data.y[within])
        names = log.input_names + log.output_names
        split = int(kept[len(predictor.data)]) if predictor else None
        figure = plot_diagnosis(u, y, names, log.breaks, title, self.verdict, split)
        if predictor and self.validation and split:
            self.validation.plot(figure.subfigs[1], split - predictor.past)
        return figure

    def __repr__(self) -> str:
        lines = [f"Diagnosis: {self.verdict}"]
        if self.verdict_after_remedy != self.verdict:
            lines[0] += f"; its .data, without the damage, is {self.verdict_after_remedy}"
        for f in self.findings:
            line = f"  {f.topic:11} {f.status:8} {f.message}"
            lines += textwrap.wrap(line, 100, subsequent_indent=" " * 23)
        if self.experiment:
            lines += textwrap.wrap(f"For a better log: {self.experiment.description}", 100)
        return "\n".join(lines)


def _verdict(findings: list[Finding]) -> str:
    statuses = {finding.status for finding in findings}
    return "unusable" if "problem" in statuses else "usable" if "warning" in statuses else "good"


def _is_damage(finding: Finding) -> bool:
    return bool(finding.rows) or finding.topic == "sampling"


def diagnose(
    data: Trajectory | Iterable[Trajectory],
    past: Length = "auto",
    horizon: Length = "auto",
    confidence: float = 0.95,
    *,
    disturbances: Sequence[int | str] = (),
    every: int = 1,
    exclude: Any = (),
) -> Diagnosis:
    """Say whether a log is good enough for control, as `ddmpc check` does.

    It finds and leaves out damage, tests for feedback and nonlinearity, then fits a predictor on
    the first 70% of what remains and judges it on the rest. Each stage is logged at level INFO.

    Args:
        data: One trajectory or several.
        past: Of the predictor to try.
        horizon: Likewise.
        confidence: Of the region whose coverage is tested.
        disturbances: The inputs, by name or index, that are measured and not chosen. They need
            not be exciting, and no experiment is asked to switch them.
        every: Take one row in this many from the start, as `read_log` does.
        exclude: Rows to leave out from the start, likewise.
    """
    confidence, data = as_confidence(confidence), Trajectory.concatenate(data)
    measured = tuple(data.input_names[k] for k in as_disturbances(disturbances, data.input_names))
    if not len(data):
        raise DataError("The log has no rows.")
    check_log_size(data)
    # The findings say in their own words what the predictors would warn of.
    with single_thread(), collect_warnings():
        _log.info("Looking for damage")
        damage, rate = repair_at_stored_rate(data, as_count(every, "every"), exclude)
        sound = vouch_for(damage.data) if damage.data is not damage.log else damage.log
        # A fit leaves this damage out by itself, so it rules no log out.
        findings = [
            f if f.status == "ok" else f.replace_fields(status="warning") for f in damage.findings
        ]
        result = Diagnosis(sound, measured, findings, damage, rate)
        # Averaging makes two moves of one, and a trace of feedback of its own.
        views = [sound, analyse(data).data] if rate > 1 else [sound]
        moves = np.min([list(map(count_moves, log.u.T)) for log in views], axis=0).tolist()
        result.moves = dict(zip(data.input_names, moves, strict=True))
        if usable := _examine(result, views[-1] if rate > 1 else None):
            _try_predictor(result, usable, past, horizon, confidence)
    wanting = {finding.topic for finding in result.findings if finding.needs_experiment}
    result.findings = [f for f in result.findings if f.status != "ok" or f.topic not in wanting]
    result.experiment = _experiment(result, wanting) if wanting else None
    return result


def _examine(result: Diagnosis, original: Trajectory | None) -> Trajectory | None:
    """Add the findings on the channels and on feedback, and return the channels to fit on.

    Args:
        original: The log at its own rate, if `result.data` is at a slower one.
    """
    findings, log = result.findings, result.data
    if not is_long_enough(log):
        pieces = f" in {len(log.spans)} pieces" if log.breaks else ""
        message = f"{len(log)} sample(s){pieces} are too few to tell anything."
        findings.append(
            Finding("length.samples", "problem", message, _LONGER, {"samples": len(log)}, True)
        )
        return None
    data, faults = usable_channels(log, result.disturbances)
    findings += faults
    if data is None:
        return None
    chosen = _chosen(result, data)
    _log.info("Testing for excitation and feedback")
    analysis = analyse(data if data is log else vouch_for(data))
    if scarce := _scarce(data, analysis):
        message = f"The readings of {quoted(scarce)} are too few to tell anything."
        findings.append(
            Finding("length.readings", "problem", message, _LONGER, needs_experiment=True)
        )
        return None
    findings.append(
        move_finding({name: result.moves[name] for name in np.take(data.input_names, chosen)})
    )
    plain = analysis.plain_inputs(chosen)
    findings += [*plain, *sensor_findings(data)]
    feedback = _feedback(analysis, original)
    # Outputs tell what a noisy sine really was, which would pass for feedback.
    result.feedback = bool((feedback.undithered if plain else feedback.found)[chosen].any())
    if result.feedback or not plain:
        findings.append(_feedback_finding(feedback, data, chosen))
    return None if feedback.undithered[chosen].any() else data


def _chosen(result: Diagnosis, data: Trajectory) -> list[int]:
    return [k for k, name in enumerate(data.input_names) if name not in result.disturbances]


def _try_predictor(
    result: Diagnosis, data: Trajectory, past: Length, horizon: Length, confidence: float
) -> None:
    """Add the findings on the plant's response, and on a fit to the first part of the log."""
    split = int(TRAINING_SHARE * len(data))

    def fit(log: Trajectory) -> Predictor:
        _log.info("Fitting on %d samples", split)
        return MinMSEPredictor(vouch_for(log[:split]), past, horizon)

    try:
        data, predictor = _within_actuator_ranges(result, data, fit)
        _log.info("Testing it on the other %d samples", len(data) - split)
        # Only what is predicted has to be new.
        validation = validate(predictor, data[split - predictor.past :], confidence)
    except DataError as error:
        _examine_response(result, data)
        code = "excitation.rank" if isinstance(error, ExcitationError) else "length.fit"
        seen = f"Fitting on the first {TRAINING_SHARE:.0%} and testing failed."
        result.findings.append(Finding(code, "problem", seen, str(error), needs_experiment=True))
        return
    _examine_response(result, data)
    result.predictor, result.validation = predictor, validation
    result.findings += trial_findings(predictor, validation, data)
    _log.info("Testing for a nonlinear model")
    if advice := recommendation(predictor, data):
        result.findings.append(advice)
    if drifting(validation).any():  # The step response is then the drift's, and not the plant's.
        result.time_constant = None
        result.findings = [f for f in result.findings if f.code != "response.speed"]
    if horizon == "auto" and data.breaks and predictor.horizon < _SHORT_HORIZON:
        longest = max(map(len, data.spans))
        message = f"Pieces of at most {longest} samples allow only a short horizon."
        result.findings.append(
            Finding("length.pieces", "warning", message, _LONGER, {"longest": longest}, True)
        )


def _within_actuator_ranges(
    result: Diagnosis, data: Trajectory, fit: Callable[[Trajectory], Predictor]
) -> tuple[Trajectory, Predictor]:
    """The log as the plant received it, and its fit. Adds the findings on the actuators.

    The test for nonlinearity names a few inputs at a time, so it runs again after any is clipped.
    """
    as_logged = predictor = fit(data)
    pending, findings = set(_chosen(result, data)), dict[str, Finding]()
    while True:
        _log.info("Testing the response to each input")
        first = analyse(data).tests[0]
        terms = find_curvature(predictor.plant_fit.plant, data).terms
        curved = pending & {term.place for term in terms}
        rows = result._damage.kept[first.part.rows]
        found = actuator_findings(first.lags, sorted(curved), bool(result.feedback), rows)
        pending, findings = pending - curved, findings | found
        ranges = {
            name: (f.numbers["low"], f.numbers["high"]) for name, f in found.items() if f.rows
        }
        if not ranges:
            break
        predictor = fit(data := vouch_for(clipped(data, ranges)))
        result.actuator_ranges |= ranges
        result.data = vouch_for(clipped(result.data, ranges))
    # Commands beyond an actuator's range rule a log out only if they spoil the model.
    if predictor is not as_logged and would_control(as_logged, data):
        findings = {name: f.replace_fields(status="warning") for name, f in findings.items()}
    result.findings += [*findings.values(), *untested(first.lags, _chosen(result, data))]
    return data, predictor


def _examine_response(result: Diagnosis, data: Trajectory) -> None:
    """Add the findings on whether the outputs answer the inputs, and how fast."""
    analysis, chosen, feedback = analyse(data), _chosen(result, data), bool(result.feedback)
    parts = [tests.lags for tests in analysis.tests]
    faults, moved = effect_findings(parts, chosen, feedback)
    result.findings += faults
    if any(moved) and not analysis.plain_inputs(chosen):  # Sines say nothing of a step.
        times = [
            (time_constant(lags, chosen, outputs, feedback), tests.part.spacing)
            for lags, outputs, tests in zip(parts, moved, analysis.tests, strict=True)
            if outputs
        ]
        rows = [round(time * spacing) for time, spacing in times if time is not None]
        result.time_constant = max(rows) if len(rows) == len(times) else None
        result.findings.append(speed_finding(result.time_constant, data.sample_time))


def _scarce(data: Trajectory, analysis: Analysis) -> list[str]:
    """The outputs that have too few readings for any test."""
    parts = (tests.part.log for tests in analysis.tests)
    tested = {name for log in parts if is_long_enough(log) for name in log.output_names}
    return [name for name in data.output_names if name not in tested]


def _feedback(analysis: Analysis, original: Trajectory | None) -> Feedback:
    """A log at a slower rate has feedback only if the `original` does too.

    An output tells when within the interval its input moved, and so what the next mean will be.
    """
    feedback = analysis.feedback
    assert feedback is not None
    if original is None or not (feedback.found | feedback.same_row).any():
        return feedback
    inputs = [original.input_names.index(name) for name in analysis.data.input_names]
    same_inputs = original.with_channels(inputs, range(original.n_outputs))
    confirmed = analyse(vouch_for(same_inputs)).feedback
    return feedback.both(confirmed) if confirmed else feedback


def _feedback_finding(feedback: Feedback, data: Trajectory, chosen: list[int]) -> Finding:
    def names(flags: Iterable[bool]) -> list[str]:
        return [data.input_names[k] for k, flag in enumerate(flags) if flag and k in chosen]

    if which := names(feedback.undithered):
        return shows_the_controller(which)
    if which := names(feedback.found):
        return Finding(
            "feedback.found",
            "warning",
            f"The outputs act back on {quoted(which)}, as under a controller. The default "
            "predictor allows for that; one on a Hankel or Page matrix would be biased.",
            "If the plant has no feedthrough, use CausalPredictor(data, feedthrough=False).",
        )
    if which := names(feedback.same_row):
        return Finding(
            "feedback.same_row",
            "warning",
            f"Outputs move with {quoted(which)} within the same row. That is fine if the plant has "
            "feedthrough.",
            "If each row was measured after its input acted, move the outputs down a row. If a "
            "controller was on, the fit may be of that controller: log with dither.",
        )
    return Finding("feedback.none", "ok", "None found.")


def _experiment(result: Diagnosis, wanting: set[str]) -> Experiment:
    error_share, predictor, validation = 0.0, result.predictor, result.validation
    if predictor and validation:
        error_share = np.max(predictor.noise_std / np.maximum(predictor.data.y.std(axis=0), 1e-300))
        if "fit" in wanting and not wanting & {"change", "excitation", "length"}:  # disturbances
            error_share = max(
                error_share, (1 - np.nanmin(validation.skill[-1], initial=100) / 100) / 2
            )
    unmarked = (
        [] if result.feedback is not False or result.disturbances else looks_measured(result.data)
    )
    measured = {*result.disturbances, *unmarked}
    timed = any(f.code == "response.speed" for f in result.findings)
    experiment = design_experiment(
        result.data,
        {name: count for name, count in result.moves.items() if name not in measured},
        wanting,
        time_constant=result.time_constant,
        runs_away=timed and result.time_constant is None,
        error_share=float(error_share),
        feedback=bool(result.feedback),
    )
    guess = " That looks measured, not chosen: if so, list it among the disturbances." * bool(
        unmarked
    )
    return replace(experiment, description=experiment.description + guess)
