"""What may go wrong with a design that is sound on its own model. Each names its remedy."""

from collections.abc import Iterator

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.design import Design
from ddmpc.controllers.health.plausible import gains
from ddmpc.controllers.robustness import DiskMargin
from ddmpc.errors import Finding
from ddmpc.screening.fit_warnings import inputs_under_feedback
from ddmpc.screening.wording import quoted

_USEFUL = 0.9  # of the error of "it stays put": chance alone gets a few per cent below 1
_THIN = 0.2  # a disk margin that a gain which is a fifth off uses up
_SHAKING = 0.5  # of an input's deviation in the log: moves this large are as rough as the test was
_VAGUE = 2 / 3  # of a gain: the low end of such an interval is a fifth of the high end
_ROUNDING = 1e-6  # of the largest gain
_WASTED = 0.25  # of an input's deviation in the log; chance puts a mean of zero far closer


def fragility(
    design: Design, stable: list[bool], disk: DiskMargin, errors: Array, noise: Array
) -> Iterator[Finding]:
    """What the fit's doubt and the noise show.

    Args:
        stable, disk, errors: `stable_refits`, `disk_margin` and `relative_error` of `Review`.
        noise: Its `input_noise`, but with the estimator slightly alert, as after a load.
    """
    dynamics = design.dynamics
    if not all(stable):
        yield Finding(
            "stability.fragile",
            "warning",
            f"The loop is unstable on {stable.count(False)} of {len(stable)} other plants that the "
            "log allows, so it does not fix the model well enough for these weights.",
            "Raise R_move, or record a longer log.",
            {"unstable": stable.count(False), "plants": len(stable)},
        )
    elif disk < _THIN:
        yield Finding(
            "stability.margin",
            "warning",
            f"The loop has little room for an error of the model: {disk}.",
            "Leave R and R_move out, or raise them. An unstable plant may need quicker sampling.",
            {"disk_margin": float(disk)},
        )
    if poor := [n for n, e in zip(dynamics.output_names, errors, strict=True) if e > _USEFUL]:
        yield Finding(
            "fit.no_skill",
            "warning",
            f'On held-out data the predictor is hardly better than "it stays put" for {poor}.',
            "Record a log with larger or longer steps, or lengthen the horizon.",
            {"relative_error": np.nanmax(errors)},
        )
    drowned = dynamics.scales.output_std**2 < 2 * dynamics.noise_std**2
    if (drowned := drowned & _matter(design)).any():
        ratios = dynamics.scales.output_std[drowned] / dynamics.noise_std[drowned]
        yield Finding(
            "excitation.below_noise",
            "warning",
            f"There is too little excitation: in the log, "
            f"{quoted(np.array(dynamics.output_names)[drowned])} moves by less than the sensor's "
            "noise. After a large step the loop may wander far inside a limit.",
            "Record a log with larger or longer steps.",
            {"deviation_over_noise": ratios.min()},
            needs_experiment=True,
        )
    rough = noise > _SHAKING * dynamics.input_scale[design.chosen]
    rough[design.on_off.channels] = False
    if rough.any():
        names = [name for name, shaken in zip(design.inputs.names, rough, strict=True) if shaken]
        seen = f"Noise alone will move {names} hard after each change or load."
        yield Finding("noise.input", "warning", seen, "Raise R_move.", {"move": noise[rough].max()})


def unknown_gains(design: Design, response: Array, band: Array) -> Iterator[Finding]:
    """Whether the log leaves the lasting effect of the inputs in doubt.

    Args:
        response, band: `step_response` and `step_band` of `Review`.
    """
    assert design.dynamics.data is not None
    lasting, names = gains(response, band), np.array(design.inputs.names)
    # In proportion, a slope is as sure as the response that it leads to.
    relative = lasting.band / (np.abs(lasting.value) + 1e-300)
    usual = response[-1], np.where(lasting.rises, relative * np.abs(response[-1]), band[-1])
    gain, bar = (
        _controlled(design, x * design.dynamics.input_scale)[:, design.chosen] for x in usual
    )
    if not gain.size:
        return
    vague = (doubt := _doubt(gain, bar, np.eye(len(names)))) > _VAGUE
    led = vague & np.isin(names, inputs_under_feedback(design.dynamics.data) if vague.any() else [])
    if led.any():
        yield Finding(
            "gain.hidden_by_feedback",
            "warning",
            f"The log was taken under on/off or other feedback, which hides the slow response to "
            f"{quoted(names[led])}: it is in doubt by over two thirds. The loop may "
            "creep, or swing slowly across a limit.",
            "Log again with steps of the set point, each held until the plant has settled.",
            {"doubt": doubt[led].max()},
            needs_experiment=True,
        )
    if (unsigned := (doubt > 1) & ~led).any():
        yield Finding(
            "gain.sign",
            "warning",
            f"The log cannot tell the sign of the lasting effect of {quoted(names[unsigned])}, so "
            "the loop may push the wrong way until it meets a bound.",
            "Record a log with larger or longer steps of that, or leave it out.",
            {"doubt": doubt[unsigned].max()},
        )
    elif len(names) > 1 and not led.any():
        mixes = np.linalg.svd(gain, full_matrices=False)[2].T
        if ((doubt := _doubt(gain, bar, mixes)) > 1).any():
            mix = np.abs(mixes[:, doubt > 1]).max(axis=1)
            yield Finding(
                "gain.combination",
                "warning",
                f"The log cannot tell the sign of the lasting effect of one combination of "
                f"{quoted(names[mix > mix.max() / 3])}, so the outputs may not be steered apart.",
                "Record a log with larger or longer steps, or give an output no weight in Q.",
                {"doubt": doubt.max()},
            )


def fighting_inputs(design: Design, gain: Array, resting: Array) -> Iterator[Finding]:
    """Whether spare inputs could be turned down together, with no change of any output.

    Args:
        gain: The outputs' lasting response to a usual step of each chosen input.
        resting: The target's inputs.
    """
    from scipy.optimize import linprog  # slow to load

    dynamics, gain = design.dynamics, _controlled(design, gain)
    scale, mean = dynamics.input_scale[design.chosen], dynamics.scales.input_mean[design.chosen]
    told = design.options.price is not None or not np.array_equal(design.u_reference, mean)
    if told or len(gain) >= len(resting):
        return  # none is spare, or the user has said where they are to rest
    off = np.clip(0, *design.inputs.box[:, -1])
    sign, room = np.sign(off - resting), np.abs(off - resting) / scale
    # Each may also be turned up a little, to make up for an error in the gains of the others.
    bounds = [(-_WASTED, most) for most in room]
    down = linprog(-np.abs(sign), A_eq=gain * sign, b_eq=np.zeros(len(gain)), bounds=bounds).x
    idle = down > _WASTED
    effects = (gain * sign * down)[:, idle]
    if np.linalg.norm(effects.sum(axis=1)) < np.linalg.norm(effects, axis=0).sum() / 4:
        names, least = np.array(design.inputs.names), resting + sign * down * scale
        digits = 1 - int(np.floor(np.log10(scale.min())))
        now, enough = (
            " and ".join(f"{value + 0:g}" for value in u[idle].round(digits))
            for u in (resting, least)
        )
        yield Finding(
            "inputs.opposed",
            "warning",
            f"{quoted(names[idle])} will work against each other: they rest at {now}, where "
            f"{enough} would hold the same outputs. Spare inputs are pulled toward u_reference, "
            "which is the log's mean.",
            f"Give u_reference={off.tolist()}, or a price for each.",
            {"spare": (down * scale)[idle].max()},
        )


def _controlled(design: Design, gains: Array) -> Array:
    """The rows of the outputs that matter, in the log's standard deviations."""
    return (gains / design.dynamics.output_scale[:, None])[..., _matter(design), :]


def _matter(design: Design) -> np.ndarray:
    """Which outputs are weighed or limited, and moved in the log."""
    weighed = np.diag(np.asarray(design.options.Q)) > 0
    limited = design.problem.tightening.directions.any(axis=0)
    return (weighed | limited) & (design.dynamics.scales.output_std > 0)


def _doubt(gain: Array, bar: Array, mixes: Array) -> Array:
    """For each mix of the inputs, a column: its gain's 95% bar over that gain.

    The gain is taken along the way in which that mix moves the fitted model's outputs, and the
    errors of the pairs' gains to be independent.
    """
    moved = gain @ mixes
    size = np.linalg.norm(moved, axis=0)
    way = moved / (size + 1e-300)
    band = np.sqrt(np.sum(way**2 * (bar**2 @ mixes**2), axis=0)) + _ROUNDING * np.abs(gain).max()
    return band / (size + 1e-150)
