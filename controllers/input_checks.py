"""Limits on the inputs that no input can meet are refused when they are set."""

import numpy as np

from ddmpc.controllers.plan.input_limits import InputLimits
from ddmpc.controllers.step.inputs import clip, nearest, rounded
from ddmpc.controllers.step.settings import InputBounds
from ddmpc.errors import SettingError


def check_inputs(limits: InputLimits, bounds: InputBounds) -> None:
    on_off, names, shared = limits.on_off.channels, limits.names, bounds.shared
    if bounds.varies and (len(shared) or on_off):
        raise SettingError("With u_polytope or on_off, u_bounds cannot vary along the horizon.")
    low, high = box = bounds.box[:, 0]
    for i in on_off:
        if not np.isfinite(box[:, i]).all():
            raise SettingError(
                f"{names[i]!r} is in on_off, so u_bounds must give it an off and an on value, but "
                f"they are {low[i]:g} and {high[i]:g}."
            )
        if np.abs(bounds.rates[:, :, i]).min() < high[i] - low[i]:
            raise SettingError(f"du_bounds do not let {names[i]!r} switch on and off.")
    start = rounded(limits, box, clip(limits.mean, box))
    if nearest(limits, shared, box, start)[1]:
        return
    clashing = []
    for row in range(len(shared)):  # each row is left out if the rest still clash
        without = np.where(np.arange(len(shared)) == row, np.inf, shared)
        if nearest(limits, without, box, start)[1]:
            clashing.append(row)
        else:
            shared = without
    involved = [n for n, a in zip(names, limits.normals[clashing].T, strict=True) if a.any()]
    raise SettingError(
        f"u_polytope cannot be met: no value of {involved} within u_bounds"
        f"{' and on_off' * bool(on_off)} satisfies its row(s) {clashing}."
    )
