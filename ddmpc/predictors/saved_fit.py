"""A fit as the plain values of a saved file, and back. docs/saving.md fixes the names used here."""

from dataclasses import replace

import numpy as np

from ddmpc.identification.candidates import Traits
from ddmpc.identification.plant import Plant
from ddmpc.identification.process_model import Path, Structure
from ddmpc.identification.reduction import Innovations
from ddmpc.predictors.fit import Fit
from ddmpc.storage import Section, array_in
from ddmpc.uncertainty.sensor_noise import SensorNoise

_SENSORS = ("std", "white", "wander", "wander_time")


def fit_section(fit: Fit) -> Section | None:
    """None if nothing has needed the fit so far."""
    if "plant" not in vars(fit):
        return None
    plant, model, sensors = fit.plant, fit.plant.model, fit.sensors
    return {
        "feedthrough": fit.traits.feedthrough,
        "dead_times": np.nan_to_num(fit.traits.dead_times, nan=-1),
        "mean": plant.mean,
        "unit": plant.unit,
        **{name: getattr(model, name) for name in ("A", "B", "C", "D", "K", "offset")},
        "noise_root": plant.noise_root,
        "state_covariance": plant.state_covariance,
        "doubt": plant.doubt,
        "held_out": plant.held_out,
        "structures": [[_plain(each) for each in own] for own in plant.structures],
        "sensors": {name: getattr(sensors, name) for name in (*_SENSORS, "precision")},
    }


def fit_from(section: Section, blank: Fit) -> Fit:
    """`blank`, which has the log and the user's settings, with what `fit_section` wrote."""
    m, p, n = blank.data.n_inputs, blank.data.n_outputs, len(array_in(section, "A", None, None))
    shapes = {"A": (n, n), "B": (n, m), "C": (p, n), "D": (p, m), "K": (n, p), "offset": (n + p,)}
    structures = tuple(tuple(_structure(each, m) for each in own) for own in section["structures"])
    plant = Plant(
        mean=array_in(section, "mean", m + p),
        unit=array_in(section, "unit", m + p),
        model=Innovations(**{name: array_in(section, name, *shapes[name]) for name in shapes}),
        noise_root=array_in(section, "noise_root", p, p),
        state_covariance=array_in(section, "state_covariance", n, n),
        doubt=array_in(section, "doubt", None, None, p, m + p),
        held_out=array_in(section, "held_out", None, p),
        structures=structures,
    )
    if len(structures) != p or not (plant.unit.all() and plant.noise_root.diagonal().all()):
        raise ValueError("the fit lacks an output, a unit or a noise")
    sensors = SensorNoise(
        **{name: array_in(section["sensors"], name, p) for name in _SENSORS},
        precision=float(section["sensors"]["precision"]),
    )
    fit = replace(blank, feedthrough=bool(section["feedthrough"]))
    dead_times = array_in(section, "dead_times", p, m)
    assert fit.known is not None
    traits = Traits(bool(fit.feedthrough), np.where(dead_times < 0, np.nan, dead_times), fit.known)
    vars(fit).update(plant=plant, sensors=sensors, traits=traits)
    return fit


def _plain(structure: Structure) -> Section:
    paths = [p and {"shape": p.shape, "terms": p.terms, "delay": p.delay} for p in structure.paths]
    flags = {"at_rest": structure.at_rest, "integrates": structure.integrates}
    return {"paths": paths, "noise": structure.noise, **flags}


def _structure(section: Section, inputs: int) -> Structure:
    paths = tuple(
        p and Path(tuple(map(float, p["shape"])), int(p["terms"]), float(p["delay"]))
        for p in section["paths"]
    )
    noise = tuple(map(float, section["noise"]))
    if len(paths) != inputs or len(noise) not in (0, 2, 4):
        raise ValueError("a model of the fit has the wrong number of inputs or of noise terms")
    return Structure(paths, noise, bool(section["at_rest"]), bool(section["integrates"]))
