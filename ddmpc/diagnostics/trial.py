"""A predictor fitted on the first part of a log and judged on the rest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.diagnostics.findings import Finding, by_channel, graded
from ddmpc.diagnostics.held_out import Validation, validate
from ddmpc.diagnostics.response import Response
from ddmpc.errors import DataError
from ddmpc.predictors import Predictor
from ddmpc.predictors.base import Past
from ddmpc.uncertainty.radius import CalibratedRadius

TRAINING_SHARE = 0.7
SHORT_HORIZON = 10
_GOOD_FIT, _POOR_FIT = 70, 40
_NOISY, _TOO_NOISY = 0.25, 0.6  # of an output's standard deviation
_LONG_HORIZON = 30
_ENOUGH = 20_000  # samples for the error on the training part


@dataclass(frozen=True)
class Trial:
    """The predictor, the data that it was fitted on, and how it did on the rest."""

    predictor: Predictor
    training: Trajectory
    validation: Validation

    @property
    def independent(self) -> float:
        """How many independent windows the held-out ones are worth."""
        return self.validation.windows * min(2 / self.predictor.horizon, 1)


def run_trial(
    kind: type[Predictor],
    data: Trajectory,
    response: Response,
    past: Past,
    horizon: int | None,
    confidence: float,
) -> Trial:
    """Without a `horizon`, take most of the step response, as far as that is predicted well."""

    def attempt(steps: int) -> Trial:
        split = int(TRAINING_SHARE * len(data))
        predictor = kind(data[:split], past, steps)
        rest = data[split - predictor.past :]  # Only what is predicted has to be new.
        return Trial(predictor, data[:split], validate(predictor, rest, confidence))

    if horizon is not None:
        return attempt(horizon)
    room = max(max(map(len, data.spans)) // 2, 2)
    shortest = min(max(SHORT_HORIZON, response.dead_time + 5), room)
    longest = max(min(response.settling or 0, _LONG_HORIZON, len(data) // 40, room), shortest)
    if longest == shortest:
        return attempt(shortest)
    try:
        trial = attempt(longest)
    except DataError:
        return attempt(shortest)
    poor = np.flatnonzero((trial.validation.fit[shortest - 1 :] < _GOOD_FIT).any(axis=1))
    return attempt(shortest + max(int(poor[0]) - 1, 0)) if len(poor) else trial


def trial_findings(trial: Trial, data: Trajectory) -> Iterator[Finding]:
    """The noise, the amount of data, the fit, the coverage, and any change along the log."""
    predictor, result, names = trial.predictor, trial.validation, data.output_names
    share = np.minimum(predictor.noise_std / data.y.std(axis=0), 1)
    levels = (
        f"{s:.2g} ({part:.0%} of signal)"
        for s, part in zip(predictor.noise_std, share, strict=True)
    )
    yield graded(
        "noise",
        f"Std: {by_channel(names, levels)}.",
        share.max() > _NOISY,
        share.max() > _TOO_NOISY,
        "Larger moves would lift the outputs out of it.",
    )
    yield from _length(trial)
    fit = result.fit[-1]
    scores = ("constant there" if np.isnan(value) else f"{round(value)}%" for value in fit)
    quiet = data.y[len(trial.training) :].std(axis=0) < 0.3 * trial.training.y.std(axis=0)
    poor = ~(fit >= _GOOD_FIT)
    # Where an output is at rest its fit is noise over noise, so the whole log sets the scale.
    judged = np.where(quiet, 100 * (1 - result.rmse[-1] / data.y.std(axis=0)), fit)
    yield graded(
        "fit",
        f"{predictor.horizon} steps ahead on the last {1 - TRAINING_SHARE:.0%}: "
        f"{by_channel(names, scores)}.",
        poor.any(),
        not (judged >= _POOR_FIT).all(),
        "That part moves too little to test on."
        if quiet[poor].all()
        else f"Good is {_GOOD_FIT}%, and {_POOR_FIT}% the least.",
    )
    miss = result.confidence - result.coverage
    error = np.sqrt(result.confidence * (1 - result.confidence) / max(trial.independent, 1))
    widths = (f"+-{width:.2g}" for width in result.half_width[-1])
    yield graded(
        "coverage",
        f"The {100 * result.confidence:g}% region held {result.coverage:.0%} of {result.windows} "
        f"windows, and ends at {by_channel(names, widths)}.",
        miss > max(0.1, 2 * error),
        miss > max(0.25, 3 * error),
        "Margins would be too small.",
    )
    yield from _change(trial)


def _length(trial: Trial) -> Iterator[Finding]:
    predictor, confidence = trial.predictor, trial.validation.confidence
    radius, unknowns = predictor.model.error_model.radius, predictor.model.window.query_size
    assert isinstance(radius, CalibratedRadius)
    windows = len(SignalMatrix(trial.training, predictor.past, predictor.horizon))
    finding = graded(
        "length",
        f"{windows} windows to fit on and {trial.validation.windows} to test on",
        windows < 4 * unknowns
        or trial.independent < 15
        or radius.independent < confidence / (1 - confidence),
        trial.independent < 6,
        f"are too few to vouch for a {100 * confidence:g}% region.",
    )
    if finding.status != "ok":
        yield finding


def _change(trial: Trial) -> Iterator[Finding]:
    predictor, result = trial.predictor, trial.validation
    seen = validate(predictor, _longest_start(trial.training), result.confidence)
    unknowns = predictor.model.window.query_size
    # Errors on new data exceed those on fitted data by this much even if nothing changes.
    optimism = np.sqrt((seen.windows + unknowns) / max(seen.windows - unknowns, 1))
    ratio = result.rmse[-1] / np.maximum(seen.rmse[-1], 1e-300)
    changed = np.flatnonzero((ratio > 2 * optimism) & (result.fit[-1] < 95))
    if len(changed):
        worst = changed[ratio[changed].argmax()]
        message = (
            f"The error in '{result.output_names[worst]}' is {ratio[worst]:.2g} times as large in "
            "the last part: the plant, its disturbances or its operating range changed."
        )
        yield Finding("change", "warning", message, True)


def _longest_start(data: Trajectory) -> Trajectory:
    """A stretch of bounded length that is sure to hold a window."""
    start = 0 if len(data) <= _ENOUGH else max(data.spans, key=len).start
    return data[start : start + _ENOUGH]
