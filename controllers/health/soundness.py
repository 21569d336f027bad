"""The warnings about a design: of its bounds and its loop, when it is built."""

from collections.abc import Iterator

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.linear_loop import UNSTABLE, LinearLoop
from ddmpc.errors import Finding
from ddmpc.identification.state_space import StateSpace

_CLEARLY = 3.5  # standard deviations, which chance seldom reaches anywhere along a response
_PLAUSIBLE = 20.0  # of the log's deviations: few bounds lie further from its mean


def linear_loops(design: Design, plants: list[StateSpace], joint: Array) -> list[LinearLoop]:
    """The loop of this design on each plant, with the estimator settled at `joint`."""
    estimator, gain = design.estimator, design.estimator.gain(joint)
    return [LinearLoop(design.law, estimator, gain, design.chosen, plant) for plant in plants]


def design_fault(design: Design) -> Finding | None:
    """What is wrong with the design and what to do about it, or None."""
    if not design.linearisation and not _inputs_matter(design):
        return Finding(
            "response.none",
            "problem",
            f"The model predicts nothing: the log shows no effect of {list(design.inputs.names)} "
            "on any output.",
            "Check that these are the right columns; else record a log with larger or longer "
            "steps.",
            needs_experiment=True,
        )
    options = design.options
    if options.own_terms or not design.dynamics.long_run:
        return None  # the loop is not the linear one
    estimator = design.estimator
    growth = linear_loops(design, [estimator.fit.model], estimator.alert)[0].spectral_radius
    if growth < UNSTABLE:
        return None
    remedy = (
        "Raise R_move, or record a longer log; review() shows the effect."
        if options.long_run
        else f"The horizon of {design.dynamics.horizon} steps ends too soon: use "
        'terminal="auto" with no Q_terminal, or a longer horizon.'
    )
    seen = (
        f"The closed loop is unstable on the fitted model: an error grows by {growth - 1:.1%} a "
        "step until an input saturates."
    )
    return Finding("stability.unstable", "problem", seen, remedy, {"spectral_radius": growth})


def misread_bounds(design: Design) -> Iterator[Finding]:
    """With two channels, a pair for each passes for (low, high). The log tells which was meant."""
    scales, chosen = design.dynamics.scales, design.chosen
    for name, names, mean, std in (
        ("u_bounds", design.inputs.names, scales.input_mean[chosen], scales.input_std[chosen]),
        ("y_bounds", design.dynamics.output_names, scales.output_mean, scales.output_std),
    ):
        if (given := np.array(getattr(design.options, name))).shape != (2, 2):
            continue
        room = (np.array([given, given.T]) - mean) * [[-1], [1]]
        as_given, as_pairs = ((room > 0) & (room < _PLAUSIBLE * std)).all(axis=(1, 2))
        if as_pairs and not as_given:
            (low, high), meant = given, tuple(given.T.tolist())
            yield Finding(
                f"{name}.pairs",
                "warning",
                f"{name} is (low, high), so it gives {names[0]!r} {low[0]:g} to {high[0]:g}, and "
                f"{names[1]!r} {low[1]:g} to {high[1]:g}. The log suggests that one pair for each "
                "channel was meant.",
                f"If so, give {name}={meant}.",
            )


def _inputs_matter(design: Design) -> bool:
    """Whether a step of any chosen input moves any output by clearly more than is in doubt."""
    dynamics = design.dynamics
    assert dynamics.fit is not None
    response, std = dynamics.fit.plant.step_response(dynamics.past + dynamics.horizon + 1)
    return bool((np.abs(response) > _CLEARLY * std)[..., design.chosen].any())
