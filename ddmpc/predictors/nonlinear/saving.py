"""A forecaster as the plain values of a saved file, and back. docs/saving.md fixes the keys."""

import numpy as np

from ddmpc.arguments import as_count
from ddmpc.data import Window
from ddmpc.errors import DataError
from ddmpc.identification.nonlinear.network import Network, NonlinearModel
from ddmpc.predictors.base import Scales
from ddmpc.predictors.nonlinear.forecaster import Forecaster
from ddmpc.predictors.saving import model_from, model_section
from ddmpc.storage import Section, array_in


def section_of(forecaster: Forecaster) -> Section:
    """All of it but its scales, which the predictor has."""
    model, network = forecaster.model, forecaster.model.network
    return {
        "linear": network.linear,
        "inner": network.inner,
        "outer": network.outer,
        "sensor": network.sensor,
        "curves": network.curves,
        "delays": model.delays.tolist(),
        "z_range": model.z_range,
        "v_range": model.v_range,
        "z_slopes": model.z_slopes,
        "v_slopes": model.v_slopes,
        "process": model.process,
        "noise": model.noise,
        "long_run": model.long_run,
        "to_state": forecaster.to_state,
        "first_covariance": forecaster.first_covariance,
        "region": model_section(forecaster.region),
    }


def forecaster_from(section: Section, window: Window, scales: Scales) -> Forecaster:
    """The inverse of `section_of`."""
    m, p = window.n_inputs, window.n_outputs
    n, units = array_in(section, "outer", None, None).shape
    delays = np.array([as_count(delay, "delays", 0) for delay in section["delays"]])
    if len(delays) != m or delays.max() >= window.past:
        raise DataError(f"its delays {delays.tolist()} do not fit its window")
    network = Network(
        array_in(section, "linear", n, n + m + 1),
        array_in(section, "inner", units, n + m + 1),
        array_in(section, "outer", n, units),
        array_in(section, "sensor", p, n + 1),
        array_in(section, "curves", 3, p, None),
    )
    model = NonlinearModel(
        network,
        delays,
        array_in(section, "z_range", 2, n + m),
        array_in(section, "v_range", 2, p),
        array_in(section, "z_slopes", n, n + m),
        array_in(section, "v_slopes", p),
        array_in(section, "process", n, n),
        array_in(section, "noise", p, p),
        bool(section.get("long_run", True)),
    )
    return Forecaster(
        model,
        scales,
        array_in(section, "to_state", n, 1 + window.past * (m + p)),
        array_in(section, "first_covariance", n, n),
        model_from(section["region"], window),
    )
