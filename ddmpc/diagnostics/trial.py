"""A predictor fitted on the first part of a log and judged on the rest."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc

from ddmpc.data import Trajectory
from ddmpc.diagnostics.gaps import usable_starts
from ddmpc.diagnostics.held_out import Validation, validate
from ddmpc.errors import Finding
from ddmpc.identification.lags import EXACT, Mask
from ddmpc.predictors import Predictor
from ddmpc.screening.wording import by_channel, quoted
from ddmpc.uncertainty.radius import CalibratedRadius

TRAINING_SHARE = 0.7
_GOOD_FIT, _POOR_FIT = 70, 40
_GOOD_SKILL, _POOR_SKILL = 40, 15
_LEAST_AUTHORITY = 0.05  # the share of an output's change over the horizon that the inputs cause
_NOISY = 0.25  # of an output's standard deviation
_PERSISTENT = 1.5  # times the one-step error; a finite past leaves less of white noise
_SIGNIFICANCE = 0.01
_LONGER = "Log for longer."
_ENOUGH = 5000  # samples for the error on the training part


def trial_findings(predictor: Predictor, result: Validation, data: Trajectory) -> Iterator[Finding]:
    """The noise, the amount of data, the fit, the coverage, and any change along the log."""
    names = data.output_names
    share = np.minimum(predictor.noise_std / data.y.std(axis=0), 1)
    levels = (
        f"{s:.2g} ({part:.0%} of signal)"
        for s, part in zip(predictor.noise_std, share, strict=True)
    )
    seen = f"Std: {by_channel(names, levels)}.{_colour(predictor, result)}"
    noise = Finding("noise.level", "ok", seen, "", {"share": share.max()})
    remedy = "Larger moves would lift the outputs out of it."
    yield _wanting(noise, "", remedy) if share.max() > _NOISY else noise
    # How many independent windows the held-out ones are worth.
    independent = result.windows * min(2 / predictor.horizon, 1)
    yield from _length(predictor, result, independent)
    yield _fit(predictor, result, data)
    miss = result.confidence - result.coverage
    # The binomial tail. A normal one would make too much of three misses in twenty.
    count = max(independent, 1)
    chance = betainc(
        count * (1 - result.coverage) + 1e-9, count * result.coverage + 1, 1 - result.confidence
    )
    widths = (f"+-{width:.2g}" for width in result.half_width[-1])
    coverage = Finding(
        "coverage.region",
        "ok",
        f"The {100 * result.confidence:g}% region held {result.coverage:.0%} of {result.windows} "
        f"windows, and ends at {by_channel(names, widths)}.",
        numbers={"coverage": result.coverage, "windows": result.windows},
    )
    if miss > 0.1 and chance < _SIGNIFICANCE:
        coverage = _wanting(coverage, "Margins would be too small.", _LONGER)
    yield coverage
    yield from _change(predictor, result)


def _wanting(finding: Finding, reason: str, remedy: str, problem: bool = False) -> Finding:
    """`finding` as a warning or a problem, for this `reason`, that calls for an experiment."""
    return finding.replace_fields(
        status="problem" if problem else "warning",
        observation=f"{finding.observation} {reason}".rstrip(),
        remedy=remedy,
        needs_experiment=True,
    )


def _colour(predictor: Predictor, result: Validation) -> str:
    """What the margins make of errors that persist, which may be the plant's or the sensor's."""
    errors, names = predictor.model.error_model, result.output_names
    true, measured = (np.diag(x).reshape(-1, len(names)) for x in (errors.fixed, errors.sensor))
    measured = measured + true
    # Of a sensor's error, this much is foreseen one step ahead, and taken for the plant's doing.
    foreseen = np.sqrt(np.maximum(measured[-1] - measured[0], 0))
    allowed = true[0] > (1 + EXACT) * measured[0]
    exposed = ~allowed & (foreseen > _PERSISTENT * np.sqrt(measured[0]))
    text = ""
    if allowed.any():
        text += f" {quoted(np.compress(allowed, names))} may wander, which the margins allow for."
    if exposed.any():
        sizes = (f"{size:.2g}" for size in foreseen[exposed])
        text += (
            f" Errors that persist ({by_channel(np.compress(exposed, names), sizes)}) are taken "
            "for the plant's. If a sensor wanders by that much, keep as much further from limits."
        )
    return text


def drifting(result: Validation) -> Mask:
    """The outputs that change far more over the horizon than the inputs account for."""
    with np.errstate(divide="ignore", invalid="ignore"):
        error = 100 - result.fit[-1]
        baseline = error / (1 - result.skill[-1] / 100)
        small = _LEAST_AUTHORITY * (100 - result.stay_put_fit[-1])
        # Where the predictor's own error is as large as that, the log cannot tell.
        return (baseline**2 - error**2 < small**2) & (error < 3 * small)


def _fit(predictor: Predictor, result: Validation, data: Trajectory) -> Finding:
    fit, skill, training = result.fit[-1], result.skill[-1], predictor.data
    scores = (
        "constant there"
        if np.isnan(own)
        else f"{own:.0f}% (staying put {put:.0f}%, inputs add {added:.0f}%)"
        for own, put, added in zip(fit, result.stay_put_fit[-1], skill, strict=True)
    )
    # Where the plant is at rest the fit is noise over noise, so the whole log sets the scale.
    quiet = data.y[len(training) :].std(axis=0) < 0.3 * training.y.std(axis=0)
    at_rest = 100 * (1 - result.rmse[-1] / data.y.std(axis=0))
    weak, drifts = skill < _GOOD_SKILL, drifting(result) & ~quiet
    poor = ~(fit >= _GOOD_FIT) | weak | drifts
    if quiet[poor].all():
        reason = "That part moves too little to test on."
    elif drifts.any():
        reason = (
            f"The inputs cause under {_LEAST_AUTHORITY:.0%} of the change in "
            f"{quoted(np.compress(drifts, data.output_names))}; the rest is drift."
        )
    else:
        reason = (
            f"A good fit is {_GOOD_FIT}%. The inputs should add {_GOOD_SKILL}%, and at least "
            f"{_POOR_SKILL}%."
        )
    finding = Finding(
        "fit.horizon",
        "ok",
        f"{predictor.horizon} steps ahead on the last {1 - TRAINING_SHARE:.0%}: "
        f"{by_channel(data.output_names, scores)}.",
        numbers={"fit": np.fmin.reduce(fit) / 100, "skill": np.fmin.reduce(skill) / 100},
    )
    useful = np.where(quiet, at_rest >= _POOR_FIT, skill >= _POOR_SKILL).all()
    problem = bool(not useful or (weak & drifts).any())
    if poor.any() or problem:
        return _wanting(finding, reason, "Log with larger or longer moves.", problem)
    return finding


def would_control(predictor: Predictor, sound: Trajectory) -> bool:
    """Whether a predictor that was fitted on a damaged log would serve, judged on the `sound` one.

    Its inputs must add to its forecast, and its margins must leave the outputs room to move.
    """
    errors = predictor.model.error_model
    margins = errors.radius(0.95, "constraint", quiet=True) * np.sqrt(np.diag(errors.fixed))
    roomy = margins.reshape(predictor.horizon, -1) < sound.y.std(axis=0)
    return bool(roomy.all() and (validate(predictor, sound).skill[-1] >= _POOR_SKILL).all())


def _length(predictor: Predictor, result: Validation, independent: float) -> Iterator[Finding]:
    confidence = result.confidence
    radius = predictor.model.error_model.radius
    assert isinstance(radius, CalibratedRadius)
    windows = len(usable_starts(predictor.data, predictor.past, predictor.horizon))
    if independent < 10 or radius.independent < confidence / (1 - confidence):
        seen = (
            f"{windows} windows to fit on and {result.windows} to test on are too few to vouch "
            f"for a {100 * confidence:g}% region."
        )
        numbers = {"fitted": windows, "tested": result.windows}
        yield Finding("length.windows", "warning", seen, _LONGER, numbers, needs_experiment=True)


def _change(predictor: Predictor, result: Validation) -> Iterator[Finding]:
    if not (result.fit[-1] < 95).any():
        return
    training, unknowns = predictor.data, predictor.model.window.query_size
    start = 0 if len(training) <= _ENOUGH else max(training.spans, key=len).start
    seen = validate(predictor, training[start : start + _ENOUGH], result.confidence)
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
        remedy, numbers = "Log the plant as it is now.", {"ratio": ratio[worst]}
        yield Finding("change.error", "warning", message, remedy, numbers, needs_experiment=True)
