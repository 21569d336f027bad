"""The warnings about a design: at most one when it is built, and one about its target."""

import numpy as np

from ddmpc.controllers.causality import is_significant
from ddmpc.controllers.design import Design
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.linear_loop import UNSTABLE, LinearLoop, control_law, one_step_map
from ddmpc.controllers.step import Step
from ddmpc.controllers.terms.costs import residuals
from ddmpc.linalg import psd_root

_FAR = 0.25  # of the outputs' deviation in the log: an offset that nobody takes for fine tuning
_LOST = 10.0  # of that deviation: far more divergence than a plan leaves by choice


def linear_loop(design: Design, plant: Dynamics | None = None) -> LinearLoop:
    """The loop of this design on its own model, or on another with the same window."""
    signals, observer, chosen = design.signals, design.observer, design.chosen
    rows = residuals(design.options, signals, design.dynamics)
    law = control_law(rows[:, : signals.n_decisions].T @ rows, signals)
    plant_map = one_step_map(plant or design.dynamics, observer, chosen, 1.0)
    return LinearLoop(law, plant_map, signals, observer, chosen)


def design_fault(design: Design) -> str | None:
    """What is wrong with the design and what to do about it, or None."""
    if not _inputs_matter(design):
        return (
            f"The model predicts nothing: the log shows no effect of {list(design.inputs.names)} "
            "on any output. Check that these are the right columns, and that `past` spans the dead "
            "time; else record a log with larger or longer steps."
        )
    options = design.options
    if options.extra_cost is not None or options.extra_constraints is not None:
        return None  # the loop is not the linear one
    growth = linear_loop(design).spectral_radius
    if growth < UNSTABLE:
        return None
    remedy = (
        "Raise R_move or lengthen `past`, or record a longer log; review() shows the effect."
        if options.long_run
        else f"The horizon of {design.dynamics.horizon} steps ends too soon: use "
        'terminal="auto" with no Q_terminal, or a longer horizon.'
    )
    return (
        f"The closed loop is unstable on the fitted model: an error grows by {growth - 1:.1%} a "
        f"step until an input saturates. {remedy}"
    )


def target_fault(step: Step) -> str | None:
    """A word on a given R that holds the target far from a reference that could be reached."""
    design, options = step.design, step.design.options
    signals, tightening = design.signals, design.problem.tightening
    assert options.Q is not None and options.R is not None
    v = np.concatenate([step.x, design.problem.known(step.instance)])
    u, y, reference = signals.inputs[-1] @ v, signals.tracked[-1] @ v, signals.reference[-1] @ v
    root, scale = psd_root(options.Q), design.dynamics.input_scale[design.chosen]
    gain = signals.step_response[-1] / scale
    move = scale * np.linalg.lstsq(root @ gain * scale, root @ (reference - y), rcond=1e-2)[0]
    change = gain @ (np.clip(u + move, *design.inputs.box[:, -1]) - u)
    if count := len(tightening.scale):  # go no further than the output limits let it
        excess, margins = design.problem.excess(step.instance, step.x)
        back_off = [limit[0] for limit in step.back_off]
        headroom = -(excess + margins)[-count:] * tightening.scale - back_off
        rise = tightening.directions @ change
        change *= np.clip(np.min(headroom[rise > 0] / rise[rise > 0], initial=1.0), 0, 1)
    gap = np.linalg.norm(root @ (reference - y))
    gained = gap - np.linalg.norm(root @ (reference - y - change))
    # What R alone makes of a steady state, since an active limit can also bend the tail.
    stiffness = gain.T @ options.Q @ gain + options.R
    pulled = gain @ np.linalg.lstsq(stiffness, options.R @ (u + move - options.u_reference))[0]
    # Beside a reference that is far out of reach, what R costs is not the user's problem.
    far = _FAR * max(np.linalg.norm(root * design.dynamics.output_scale), gap)
    if min(gained, np.linalg.norm(root @ pulled)) <= far:
        return None
    worst = int(np.argmax(np.abs(change) * np.sqrt(np.diag(options.Q))))
    return (
        f"R holds {design.dynamics.output_names[worst]!r} at {y[worst]:.4g}, though its reference "
        f"is {reference[worst]:.4g} and {y[worst] + change[worst]:.4g} is within reach: it pulls "
        f"the inputs toward u_reference={options.u_reference}. Leave R out, or set "
        "offset_free=True, or give the steady input as u_reference."
    )


def runaway_fault(step: Step) -> str | None:
    """A word on an unstable plant that no inputs within their bounds can bring back."""
    design = step.design
    v = np.concatenate([step.x, design.problem.known(step.instance)])
    left = np.abs(design.signals.divergence @ v).max(axis=0) / design.dynamics.output_scale
    if left.max() <= _LOST:
        return None
    return (
        f"{design.dynamics.output_names[left.argmax()]!r} is running away: the plant is unstable, "
        "and has gone further than inputs within u_bounds can bring it back from. Stop the plant. "
        "Then widen u_bounds, or choose a reference whose steady input lies well inside them."
    )


def _inputs_matter(design: Design) -> bool:
    """Whether the chosen inputs, past or planned, have a significant effect on any output.

    The errors k steps ahead of k windows in a row overlap, so a gain's variance may be k-fold.
    """
    model, m = design.dynamics.model, design.dynamics.n_inputs
    assert model is not None
    window = model.window
    columns = np.arange(window.query_size)[window.inputs].reshape(-1, m)[:, design.chosen].ravel()
    return any(
        is_significant(
            row @ model.gain[:, columns] / np.sqrt(step + 1),
            model.error_model.weighted_root(row[None])[:, columns],
        )
        for step in {0, window.horizon - 1}
        for row in np.eye(len(model.gain))[step * window.n_outputs :][: window.n_outputs]
    )
