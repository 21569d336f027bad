"""From an environment and no log to a controller."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, Seed, as_bounds
from ddmpc.controllers import StochasticMPC
from ddmpc.data import Trajectory
from ddmpc.errors import DataError, SettingError, UnsupportedError, collect_warnings, warn
from ddmpc.learning.exploration import HISTORY, Explorer, by_name, check_known
from ddmpc.learning.random_inputs import RandomInputs
from ddmpc.learning.refits import Refits
from ddmpc.learning.reward import weights_from
from ddmpc.predictors import MinMSEPredictor, NonlinearPredictor, SubspacePredictor
from ddmpc.predictors.nonlinear.predictor import MOST_CHANNELS
from ddmpc.simulation.driver import Reference, ReferenceSource
from ddmpc.simulation.excitation import overrides
from ddmpc.simulation.experiment import Feedback, log_length
from ddmpc.simulation.interface import Interface, Reading, as_seed
from ddmpc.simulation.outputs import Outputs
from ddmpc.simulation.recorder import InputSource, Recorder
from ddmpc.simulation.safety import Guard, guard_for

_LEAST_STEPS = 100
_REFITS = (0.6, 0.8)  # the shares of all samples at which the controller is built anew
_DITHER = 0.2  # of each input's deviation in the experiment
# Of the inputs' range so far. With limits to keep, control goes no further beyond it, as the gain
# there is unknown.
_BEYOND = 0.1
_LINEAR_ONLY = ("on_off", "adapt", "extra_cost", "extra_constraints")
_LEARNT = 0.5  # of the experiment's squared error, or of its rate of early ends


def learn(
    env: gym.Env,
    steps: int,
    *,
    seed: Seed,
    reference: Reference = None,
    y_bounds: Bounds | None = None,
    outputs: Outputs = None,
    known: Mapping[Any, Any] | None = None,
    center: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
    options: dict[str, Any] | None = None,
    progress: bool = True,
    **settings: Any,
) -> StochasticMPC:
    """A controller for an environment of which there is no log, from `steps` samples.

    Three fifths of them are an experiment, which stays within `y_bounds`. The rest are taken under
    control, with dither and refits. The result is fitted on all, which are its `predictor.data`. It
    has a `NonlinearPredictor` if that is clearly better. Unless you give weights, they are the
    reward's if that is near a quadratic in the errors and the inputs.

    It warns if the loop did no better than the experiment. An error or an interrupt carries the
    samples so far as its attribute `log`.

    Args:
        env: As in `collect`. Its action space gives the bounds on the inputs.
        steps: The number of samples to take; at least 100.
        seed: Seeds the excitation and the environment.
        reference: What the outputs are steered to, as in `simulate`. By default their mean in the
            experiment.
        y_bounds, outputs, known, center, amplitude, options: As in `collect`.
        progress: Whether to show a progress bar, on a terminal or in a notebook.
        settings: For `StochasticMPC`. The first three fifths keep `u_bounds`, and none of the other
            limits among these.

    Raises:
        DataError: No model could be fitted, it shows no effect of the inputs, or the loop is
            unstable on it.
    """
    from rich.console import Console
    from rich.progress import Progress

    plant = Interface(env, outputs)
    if (steps := log_length(steps, plant)) < _LEAST_STEPS:
        raise SettingError(f"steps is {steps}, but learning needs at least {_LEAST_STEPS}.")
    if (given := settings.pop("u_bounds", None)) is not None:
        sides = as_bounds(given, len(plant.low), "u_bounds")
        plant.low, plant.high = (plant.clip(side) for side in sides)
    rng, env_rng = np.random.default_rng(as_seed(seed)).spawn(2)
    console = Console(stderr=True)
    shown = progress and (console.is_terminal or console.is_jupyter)
    apart = plant.live is not None
    with (
        Refits(apart and y_bounds is not None) as for_limits,
        Refits(apart) as for_control,
        Progress(console=console, transient=True, disable=not shown) as bar,
    ):
        recorder = Recorder(plant, env_rng, options)
        experiment: InputSource = RandomInputs(recorder, rng, center, amplitude)
        if y_bounds is not None:
            experiment = Explorer(recorder, for_limits, rng, y_bounds, known, center, amplitude)
        settings |= {"y_bounds": y_bounds}
        learner = Learner(recorder, experiment, for_control, rng, reference, known, settings)
        due, task = [round(share * steps) for share in _REFITS], bar.add_task("", total=steps)
        with recorder:
            for k in range(steps):
                bar.update(task, completed=k, description="Exploring" if k < due[0] else "Tuning")
                learner.wants_refit |= k in due
                recorder.sample(learner)
        bar.update(task, description="Fitting")
        with recorder:  # A live plant is safe by now; this is for the log, should the fit fail.
            return learner.finish()


class Learner:
    """An `InputSource`: the experiment's inputs, and from the first fit on a controller's.

    Attributes:
        wants_refit: Set it to have the controller built anew, from all samples so far.
    """

    def __init__(
        self,
        recorder: Recorder,
        experiment: InputSource,
        refits: Refits,
        rng: np.random.Generator,
        reference: Reference,
        known: Mapping[Any, Any] | None,
        settings: dict[str, Any],
    ) -> None:
        self._recorder, self._source, self._refits, self._rng = recorder, experiment, refits, rng
        plant, names = recorder.plant, recorder.labels["input_names"]
        self._reference, self._known = reference, known
        self._settings: dict[str, Any] = {
            "u_bounds": by_name((plant.low, plant.high), names),
            "disturbances": range(len(plant.low), len(names)),
            "on_off": range(len(plant.low) * plant.binary),
        } | settings
        check_known(known, recorder)
        _check(self._settings, recorder.labels)
        self._targets, self._lookup = list[Array](), ReferenceSource(reference, 1)
        self._lookup.now(recorder.reading, 0)  # a mistake in it is raised before the plant moves
        self._explored: int | None = None  # the samples before the first controller
        self._last_start = 0  # the sample at which the last one took over
        self.wants_refit = False

    def reset(self) -> None:
        """Start a new episode."""
        self._source.reset()

    def report(self, u: Array) -> None:
        """The plant got `u` instead."""
        self._source.report(u)

    def act(self, reading: Reading) -> Array:
        """The admissible input for this sample."""
        recorder, plant = self._recorder, self._recorder.plant
        if self.wants_refit and not self._refits.busy:
            with collect_warnings():  # the last fit will speak of the log
                log, known, settings = self._design()
            bounds = plant.low, plant.high
            if settings["y_bounds"] is not None:
                tried = log.u[:, : len(plant.low)]
                room = _BEYOND * np.ptp(tried, axis=0)
                bounds = plant.clip(tried.min(axis=0) - room), plant.clip(tried.max(axis=0) + room)
                settings["u_bounds"] = by_name(bounds, log.input_names)
            self._refits.start(_guarded, log, known, settings, bounds)
            self.wants_refit = False
        if (built := self._refits.take()) is not None:
            self._take_over(*built)
        self._targets.append(self._lookup.now(reading, recorder.age))
        if isinstance(self._source, Feedback):
            self._source.excitation = self._dither()
        with collect_warnings():  # Only the last controller counts, and `finish` judges that.
            return self._source.act(reading)

    def finish(self) -> StochasticMPC:
        """The controller for all samples, with a warning if the plant has not been learnt."""
        try:
            with collect_warnings() as doubts:
                controller = _controller(*self._design())
                controller.check()
        except (DataError, SettingError) as cause:
            raise DataError(f"The plant was not learnt. {cause}") from None
        for doubt in doubts:
            warn(doubt)
        if shortfall := self._shortfall(controller):
            warn(
                f"The plant was not learnt: {shortfall}. Do not rely on this controller. Try more "
                "steps, other outputs=, or a reference that can be held; "
                "ddmpc.diagnose(controller.predictor.data) may tell why."
            )
        return controller

    def _take_over(self, controller: StochasticMPC, guard: Guard | None) -> None:
        recorder, count = self._recorder, len(self._recorder.plant.low)
        if self._explored is None:
            self._explored = len(recorder)
            self._spread = np.std(recorder.u, axis=0)[:count]
        reference = self._mean() if self._reference is None else self._reference
        self._source = feedback = Feedback(controller, recorder.plant, reference, guard)
        feedback.reset(recorder.recent(min(recorder.age, HISTORY)), recorder.age)
        self._last_start = len(recorder)

    def _dither(self) -> Array:
        if self._recorder.plant.binary:
            return overrides(self._rng, (1, len(self._spread)), 1, None)[0]
        return _DITHER * self._spread * self._rng.standard_normal(len(self._spread))

    def _mean(self) -> Array:
        return np.nanmean(self._recorder.y[: self._explored], axis=0)

    def _errors(self, y_bounds: Any = None) -> Array:
        """y − reference at each sample, with the reference moved to within any `y_bounds`."""
        y = np.array(self._recorder.y)
        targets = self._mean() if self._reference is None else np.array(self._targets[: len(y)])
        return y - (targets if y_bounds is None else np.clip(targets, *y_bounds))

    def _design(self) -> tuple[Trajectory, Any, dict[str, Any]]:
        """The arguments of `_controller`."""
        recorder, plant = self._recorder, self._recorder.plant
        settings, count = dict(self._settings), len(plant.low)
        if self._reference is not None and not self._settings.keys() & {"Q", "R", "price"}:
            followed = np.diff(recorder.episodes, append=-1) == 0
            u, rewards = np.array(recorder.u)[:, :count], np.array(recorder.rewards)
            settings |= weights_from(self._errors(), u, rewards, followed)
        return recorder.log(), self._known, settings

    def _shortfall(self, controller: StochasticMPC) -> str:
        """How the loop failed to do better than the experiment, or "" if it did."""
        recorder, explored = self._recorder, self._explored
        if explored is None:
            why = self._refits.trouble.rstrip(".") or "no fit ended in time"
            return f"no controller was tried on it ({why})"
        tried = len(recorder) - self._last_start
        ends = np.array(recorder.terminations)
        lengths = np.bincount(recorder.episodes)[:-1]
        if len(ends) > 1 and np.ptp(lengths):  # Episodes of one length were ended by a clock.
            before, after = np.sum(ends < explored) / explored, np.sum(ends >= self._last_start)
            if before and after / tried <= _LEARNT * before:
                return ""
            if after > 1:
                return f"under control, {after} episodes ended within {tried} samples"
        bounds = [side.reshape(-1, side.shape[-1])[0] for side in controller.y_bounds]
        errors = np.nan_to_num(self._errors(bounds))
        costs = np.vecdot(errors @ controller.Q, errors)
        # The median, since a loop needs time to settle in each episode.
        before, after = costs[:explored].mean(), np.median(costs[self._last_start :])
        if after <= _LEARNT * before:
            return ""
        return (
            f"under control, its error is {np.sqrt(after / before):.0%} of that under random inputs"
        )


def _check(settings: dict[str, Any], labels: dict[str, Any]) -> None:
    """Try the settings on a made-up plant, so that a mistake costs no samples."""
    if unknown := settings.keys() - [*inspect.signature(StochasticMPC).parameters][1:]:
        raise UnsupportedError(f"Neither learn nor StochasticMPC takes {sorted(unknown)}.")
    m, p, rng = len(labels["input_names"]), len(labels["output_names"]), np.random.default_rng(0)
    u = rng.normal(size=(20 * (m + p), m))
    y = np.roll(u, 1, axis=0) @ rng.normal(size=(m, p)) + rng.normal(size=(len(u), p))
    with collect_warnings():
        predictor = SubspacePredictor(Trajectory(u, y, **labels), 1, 2, noise_std=1)
        StochasticMPC(predictor, **{k: v for k, v in settings.items() if k != "y_bounds"})


def _controller(
    log: Trajectory, known: Mapping[Any, Any] | None, settings: dict[str, Any]
) -> StochasticMPC:
    linear_only = known is not None or log.n_inputs + log.n_outputs > MOST_CHANNELS
    linear_only |= any(settings.get(name) for name in _LINEAR_ONLY)
    with collect_warnings() as doubts:
        predictor = None if linear_only else NonlinearPredictor(log)
    if predictor is not None and predictor.is_nonlinear:
        for doubt in doubts:
            warn(doubt)
        return StochasticMPC(predictor, **settings)
    return StochasticMPC(MinMSEPredictor(log, known=known), **settings)


def _guarded(
    log: Trajectory,
    known: Mapping[Any, Any] | None,
    settings: dict[str, Any],
    bounds: tuple[Array, Array],
) -> tuple[StochasticMPC, Guard | None]:
    """A controller for the rest of the samples, and the filter for its dither."""
    # A young model's surprises are the plant's, and no outliers.
    controller = _controller(log, known, settings | {"reject_outliers": False, "adapt": None})
    controller.check()
    return controller, guard_for(controller, bounds)
