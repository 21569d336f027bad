"""The warning that R holds the target far from a reference that could be reached."""

from dataclasses import replace

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.last_step import Step
from ddmpc.controllers.step.target import target
from ddmpc.controllers.target.steady_state import SteadyStates, TargetProblem
from ddmpc.errors import Finding
from ddmpc.linalg import psd_root

_FAR = 0.25  # of the outputs' deviation in the log: an offset that nobody takes for fine tuning


def target_fault(step: Step, reference: Array) -> Finding | None:
    """What is wrong with this step's target for this reference, or None."""
    design, options = step.design, step.design.options
    assert options.Q is not None
    free = SteadyStates(
        replace(options, offset_free=True), design.dynamics, design.estimator, design.signals
    )
    given, y = step.solution.instance.given.copy(), step.solution.target.outputs
    given[design.signals.reference_at][-len(y) :] = reference
    without_R = TargetProblem(free, design.problem)
    within_reach = target(without_R, given, step.settings.last_levels).outputs
    root = psd_root(options.Q)
    gap, least = (np.linalg.norm(root @ (reference - each)) for each in (y, within_reach))
    # Beside a reference that is far out of reach, what R costs is not the user's problem.
    if gap - least <= _FAR * max(np.linalg.norm(root * design.dynamics.output_scale), gap):
        return None
    worst = int(np.argmax(np.abs(within_reach - y) * np.sqrt(np.diag(options.Q))))
    return Finding(
        "inputs.pulled",
        "warning",
        f"R holds {design.dynamics.output_names[worst]!r} at {y[worst]:.4g}, though its reference "
        f"is {reference[worst]:.4g} and {within_reach[worst]:.4g} is within reach: it pulls "
        f"the inputs toward u_reference={options.u_reference}.",
        "Leave R out, or set offset_free=True, or give the steady input as u_reference.",
        {"target": y[worst], "within_reach": within_reach[worst]},
    )
