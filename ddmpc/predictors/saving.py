"""The parts of a predictor as the plain values of a saved file, and back.

docs/saving.md fixes the names used here. They must stay, whatever the classes come to be called.
"""

import inspect
from typing import Any

import numpy as np

from ddmpc.arguments import as_count
from ddmpc.data import Trajectory, Window
from ddmpc.errors import UnsupportedError
from ddmpc.predictors.archive import Archive
from ddmpc.predictors.model import LinearModel
from ddmpc.storage import Section, array_in
from ddmpc.uncertainty.error_model import (
    ErrorModel,
    FullErrorModel,
    LaggedErrorModel,
    LeverageErrorModel,
)
from ddmpc.uncertainty.noise import NoiseModel
from ddmpc.uncertainty.radius import SCOPES, CalibratedRadius, GaussianRadius


def settings_of(predictor: object) -> Section:
    """The constructor's arguments after (data, past, horizon), read from attributes so named."""
    names: list[str] = []
    for kind in type(predictor).__mro__[:-1]:
        if "__init__" in vars(kind):
            parameters = list(inspect.signature(vars(kind)["__init__"]).parameters.values())[2:]
            names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
            if not any(p.kind is p.VAR_KEYWORD for p in parameters):
                break
    settings, attributes = {}, vars(predictor)
    for name in (name for name in names if name not in ("data", "past", "horizon")):
        if name not in attributes and f"_{name}" not in attributes:
            raise UnsupportedError(
                f"Cannot save the argument {name} of {type(predictor).__name__}. Keep it as "
                f"self.{name} in __init__."
            )
        settings[name] = _plain(attributes.get(name, attributes.get(f"_{name}")))
    return settings


def arguments_from(settings: Section) -> dict[str, Any]:
    """The inverse of `settings_of`."""
    return {
        name: NoiseModel(**arguments_from(value["NoiseModel"]))
        if isinstance(value, dict) and set(value) == {"NoiseModel"}
        else value
        for name, value in settings.items()
    }


def _plain(value: Any) -> Any:
    if isinstance(value, NoiseModel):
        return {"NoiseModel": {name: _plain(item) for name, item in value.arguments.items()}}
    return value


def log_section(data: Trajectory) -> Section:
    """The samples of a log. Its names and sample time are saved once, with the predictor."""
    return {"u": data.u, "y": data.y, "breaks": np.array(data.breaks, dtype=int)}


def log_from(section: Section, predictor: Section) -> Trajectory:
    """The inverse of `log_section`, given the section of the `predictor`."""
    return Trajectory(
        section["u"],
        section["y"],
        predictor["sample_time"],
        input_names=predictor["input_names"],
        output_names=predictor["output_names"],
        breaks=section["breaks"],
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
    section, size = predictor["updates"], window.n_inputs * window.length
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
        calibration = {"scores": radius.scores, "counts": radius.counts, "samples": radius.samples}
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
            {scope: array_in(calibration["scores"], scope, None) for scope in SCOPES},
            {scope: float(calibration["counts"][scope]) for scope in SCOPES},
            as_count(calibration["samples"], "samples"),
        )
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
