"""The parts of a predictor as the plain values of a saved file, and back.

docs/saving.md fixes the names used here. They must stay, whatever the classes come to be called.
"""

import inspect
from dataclasses import replace
from typing import Any

import numpy as np

from ddmpc.arguments import as_count
from ddmpc.data import Trajectory, Window
from ddmpc.errors import DataError, UnsupportedError
from ddmpc.identification.known import Facts
from ddmpc.predictors.archive import Archive
from ddmpc.predictors.model import LinearModel
from ddmpc.predictors.saved_class import is_ours
from ddmpc.storage import Section, array_in
from ddmpc.uncertainty.error_model import (
    ErrorModel,
    FullErrorModel,
    LaggedErrorModel,
    LeverageErrorModel,
)
from ddmpc.uncertainty.noise import NoiseModel
from ddmpc.uncertainty.radius import CalibratedRadius, GaussianRadius

# Each argument of the library's predictors, and its key in a file. A key never changes.
_KEYS = {
    "noise_std": "noise_std",
    "noise": "noise",
    "matrix": "matrix",
    "affine": "affine",
    "gamma": "gamma",
    "gammas": "gammas",
    "region_gamma": "region_gamma",
    "exact": "exact",
    "feedthrough": "feedthrough",
    "known": "known",
}
_NO_SETTINGS = ("data", "past", "horizon")
_NOISE_FORMS = ("std", "covariance", "autocovariance", "full")
_SCOPES = ("horizon", "step", "constraint")


def setting_keys(kind: type) -> dict[str, str]:
    """The key of each argument after (data, past, horizon). A user's own go by their names."""
    keys: dict[str, str] = {}
    for each in (each for each in kind.__mro__[:-1] if "__init__" in vars(each)):
        parameters = list(inspect.signature(vars(each)["__init__"]).parameters.values())[2:]
        for p in parameters:
            if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL) and p.name not in _NO_SETTINGS:
                keys.setdefault(p.name, _KEYS[p.name] if is_ours(each) else p.name)
        if not any(p.kind is p.VAR_KEYWORD for p in parameters):
            break
    return keys


def settings_of(predictor: object) -> Section:
    """The constructor's arguments, read from attributes so named."""
    settings, attributes = {}, vars(predictor)
    for name, key in setting_keys(type(predictor)).items():
        if name not in attributes and f"_{name}" not in attributes:
            raise UnsupportedError(
                f"Cannot save the argument {name} of {type(predictor).__name__}. Keep it as "
                f"self.{name} in __init__."
            )
        settings[key] = _plain(attributes.get(name, attributes.get(f"_{name}")))
    return settings


def arguments_from(settings: Section, kind: type) -> dict[str, Any]:
    """The inverse of `settings_of`. No default stands in for a setting that is missing."""
    keys, settings = setting_keys(kind), {"known": None} | settings  # which format 2 lacks
    missing = [key for key in keys.values() if key not in settings]
    if missing and not is_ours(kind):
        raise DataError(
            f"it lacks the setting {missing[0]!r}, which {kind.__name__} may have gained since"
        )
    return {name: _rebuilt(settings[key]) for name, key in keys.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, Facts):
        return {"known": [[key, fact] for key, fact in value.items()]}
    if not isinstance(value, NoiseModel):
        return value
    given = value.arguments
    noise = {form: given[form] for form in _NOISE_FORMS if form in given}
    noise |= {"pole": given["pole"], "online": _plain(given["online"]), "overlap": given["overlap"]}
    return {"NoiseModel": noise}


def _rebuilt(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"known"}:
        return {tuple(key) if isinstance(key, list) else key: x for key, x in value["known"]}
    if not (isinstance(value, dict) and "NoiseModel" in value):
        return value
    noise = value["NoiseModel"]
    std, covariance, autocovariance, full = map(noise.get, _NOISE_FORMS)
    return NoiseModel(
        std,
        covariance=covariance,
        autocovariance=autocovariance,
        full=full,
        pole=noise["pole"],
        online=_rebuilt(noise["online"]),
        overlap=noise["overlap"],
    )


def log_section(data: Trajectory) -> Section:
    """The samples of a log. Its names and sample time are saved once, with the predictor."""
    section = {"u": data.u, "y": data.y, "breaks": np.array(data.breaks, dtype=int)}
    return section | {"missing": data.missing if data.missing.any() else None}


def log_from(section: Section, predictor: Section) -> Trajectory:
    """The inverse of `log_section`, given the section of the `predictor`."""
    return Trajectory(
        array_in(section, "u", None, None),
        array_in(section, "y", None, None),
        predictor["sample_time"],
        input_names=predictor["input_names"],
        output_names=predictor["output_names"],
        breaks=section["breaks"],
        missing=section.get("missing"),
    )


def archive_section(archive: Archive) -> Section:
    """What updates need."""
    return {
        "recent": log_section(archive.recent),
        "reserve": log_section(archive.reserve),
        "samples_seen": archive.seen,
        "reserve_end": archive.reserve_end,
        "input_covariance_root": archive.first_factor,
    }


def archive_from(predictor: Section, window: Window) -> Archive:
    """The inverse of `archive_section`, given the section of the `predictor`."""
    section = predictor["updates"]
    past = len(array_in(section, "input_covariance_root", None, None)) // window.n_inputs
    window = replace(window, past=as_count(past - window.horizon, "the past of the updates"))
    size = window.n_inputs * window.length
    recent, reserve = (log_from(section[name], predictor) for name in ("recent", "reserve"))
    end = as_count(section["reserve_end"], "reserve_end", len(reserve))
    seen = as_count(section["samples_seen"], "samples_seen", max(end, len(recent)))
    root = array_in(section, "input_covariance_root", size, size)
    return Archive(window, recent, reserve, seen, end, root)


def model_section(model: LinearModel) -> Section:
    """The prediction, the covariance of its error, and the calibration of its regions."""
    errors, radius = model.error_model, model.error_model.radius
    covariance: Section = {"fixed": errors.fixed, "sensor": errors.sensor, "norm": errors.norm}
    if type(errors) is LeverageErrorModel:
        covariance |= {"form": "leverage", "per_leverage": errors.per_leverage}
    elif type(errors) is LaggedErrorModel:
        covariance |= {"form": "lagged", "forms": errors.forms, "shapes": errors.shapes}
    elif type(errors) is FullErrorModel:
        covariance |= {"form": "full", "blocks": errors.blocks}
    else:
        raise UnsupportedError(f"Cannot save an error model of the kind {type(errors).__name__}.")
    calibration = None
    if isinstance(radius, CalibratedRadius):
        calibration = {
            "scores": {scope: radius.scores[scope] for scope in _SCOPES},
            "counts": {scope: radius.counts[scope] for scope in _SCOPES},
            "samples": radius.samples,
        }
    return {
        "gain": model.gain,
        "bias": model.bias,
        "noise_std": model.noise_std,
        "covariance": covariance,
        "calibration": calibration,
    }


def model_from(section: Section, window: Window) -> LinearModel:
    """The inverse of `model_section`."""
    shape = window.n_outputs * window.horizon, window.query_size
    gain, bias = (array_in(section, name, *shape) for name in ("gain", "bias"))
    radius = GaussianRadius(window)
    if (calibration := section["calibration"]) is not None:
        radius = CalibratedRadius(
            window,
            {scope: array_in(calibration["scores"], scope, None) for scope in _SCOPES},
            {scope: float(calibration["counts"][scope]) for scope in _SCOPES},
            as_count(calibration["samples"], "samples"),
        )
        if not all(len(radius.scores[x]) and 0 <= radius.counts[x] < np.inf for x in _SCOPES):
            raise ValueError("the calibration has no scores, or an impossible count")
    error_model = _error_model_from(section["covariance"], window, radius)
    noise_std = array_in(section, "noise_std", window.n_outputs)
    return LinearModel(window, gain, bias, error_model, noise_std)


def _error_model_from(section: Section, window: Window, radius: GaussianRadius) -> ErrorModel:
    size = window.n_outputs * window.horizon
    fixed, sensor = (array_in(section, name, size, size) for name in ("fixed", "sensor"))
    norm = array_in(section, "norm", None, window.query_size)
    common: Section = {"fixed": fixed, "sensor": sensor, "norm": norm, "radius": radius}
    match section["form"]:
        case "leverage":
            per_leverage = array_in(section, "per_leverage", size, size)
            return LeverageErrorModel(**common, per_leverage=per_leverage)
        case "lagged":
            forms = array_in(section, "forms", None, len(norm), len(norm))
            shapes = array_in(section, "shapes", len(forms), size, size)
            return LaggedErrorModel(**common, forms=forms, shapes=shapes)
        case "full":
            blocks = array_in(section, "blocks", len(norm), len(norm), size, size)
            return FullErrorModel(**common, blocks=blocks)
    raise ValueError(f"the covariance has the unknown form {section['form']!r}")
