"""The inputs of an experiment that starts small, and stays within limits on the outputs.

Until the outputs have clearly moved there is no model, and the inputs are pulses that double in
size. From then on the plant is refitted as the log grows. Each stretch of inputs is the one, among
random candidates, whose outcome the model knows least and yet expects within the limits. The
model's safety filter has the last word.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, as_bounds
from ddmpc.controllers import StochasticMPC
from ddmpc.data import Trajectory
from ddmpc.errors import ControlError, SettingError, collect_warnings
from ddmpc.identification.known import Knowledge
from ddmpc.learning.refits import Refits
from ddmpc.predictors import MinMSEPredictor
from ddmpc.simulation.excitation import center_and_amplitude
from ddmpc.simulation.experiment import Feedback
from ddmpc.simulation.interface import Reading
from ddmpc.simulation.recorder import Recorder
from ddmpc.simulation.safety import Guard

_FIRST = 1 / 128  # of the largest amplitude
_PULSE = 20  # samples of each size. A dead time up to that lets one more doubling slip through.
_MOVED = 0.2  # of the room to a limit: twice doubled, such a swing is still within it
_NOISE = 4.0  # deviations: the peak-to-peak size of sensor noise over two pulses
_FIRST_FIT, _GROWTH = 60, 1.3  # samples, and the factor by which the log grows between fits
_USED = 0.8  # of the room. The rest is for errors of a young model that it does not know of.
_CANDIDATES = 12
_SHARES = 1, 1 / 2, 1 / 4, 1 / 8  # of the amplitude: each candidate takes the first that is safe
_AFTERMATH, _DEVIATIONS = 60, 2.0  # samples after a stretch that are looked at, and their band
HISTORY = 100  # samples from which a new model's estimator starts


class Explorer:
    """An `InputSource`; `collect` describes the arguments.

    Attributes:
        amplitude: That of each input, by now.
    """

    def __init__(
        self,
        recorder: Recorder,
        refits: Refits,
        rng: np.random.Generator,
        y_bounds: Bounds,
        known: Mapping[Any, Any] | None,
        center: ArrayLike | None,
        amplitude: ArrayLike | None,
        policy: Any = None,
    ) -> None:
        self._recorder, self._refits, self._rng, self._known = recorder, refits, rng, known
        plant, y = recorder.plant, recorder.reading.y
        check_known(known, recorder)
        if plant.binary:
            raise SettingError(
                "An experiment within y_bounds starts with small moves, which actions of 0 and 1 "
                "do not have. Log the plant under a policy= that keeps the limits."
            )
        self._bounds, self._dither = (plant.low, plant.high), policy is not None
        self._center, self._largest = center_and_amplitude(
            self._bounds, center, amplitude, self._dither
        )
        self._limits = np.array(as_bounds(y_bounds, len(y), "y_bounds"))
        if (outside := (y <= self._limits[0]) | (y >= self._limits[1])).any():
            raise SettingError(
                f"{recorder.labels['output_names'][outside.argmax()]!r} starts at "
                f"{y[outside][0]:.4g}, which is not within y_bounds. With no model yet, nothing "
                "tells how to bring it there: start the plant inside, or widen the limits."
            )
        self._feedback, self._inner = Feedback(policy, plant), self._limits  # the filter's limits
        self.amplitude, self._fitted = _FIRST * self._largest, 0
        self._guard: Guard | None = None
        self._ceiling = np.full(len(self._center), np.inf)  # on any deviation from the centre
        self._queue: deque[Array] = deque()
        self._feedback.reset()

    def reset(self) -> None:
        """Start a new episode."""
        self._feedback.reset()
        if self._guard is not None:
            self._guard.reset()

    def report(self, u: Array) -> None:
        """The plant got `u` instead."""
        self._feedback.report(u)
        if self._guard is not None:
            self._guard.report(u)

    def act(self, reading: Reading) -> Array:
        """The admissible input for this sample."""
        recorder = self._recorder
        outside = bool(((reading.y < self._limits[0]) | (reading.y > self._limits[1])).any())
        if outside and self._guard is not None:  # The model is wrong, and this shows it how.
            self._withdraw()
            if len(recorder) >= self._fitted + _PULSE // 2:
                self._refit()
        if not self._queue and len(recorder):
            self._review()
        if (guard := self._refits.take()) is not None:
            self._guard, growth = guard, 1 if outside else 2
            self.amplitude = np.minimum(growth * self.amplitude, self._largest)
            guard.reset(recorder.recent(min(recorder.age, HISTORY)))
            self._keep_to(self._ceiling)
        if not self._queue:
            self._queue.extend(self._informative() or self._pulses())
        self._feedback.excitation = self._center + self._queue.popleft()
        u = self._feedback.act(reading)
        if self._guard is not None:
            with collect_warnings():  # a young model is expected to be surprised
                safe = self._guard.admit(reading, u)
            recorder.plant.stop_on_faults(self._guard.controller)
            if safe is not u:
                self._feedback.report(u := recorder.plant.admissible(safe))
        return u

    def _withdraw(self) -> None:
        """A limit is crossed. If the inputs have left the model's log, they never do so again; and
        if the outputs swing across their limits, the inputs keep to half their size.

        On a plant whose gain grows with its input, the filter would swing ever more widely.
        """
        assert self._guard is not None
        if self._dither:
            return
        u, y = (np.array(rows[-_PULSE:]) for rows in (self._recorder.u, self._recorder.y))
        sides = (y > self._limits[1]).astype(int) - (y < self._limits[0])
        swings = ((np.diff(sides, axis=0) != 0) & (sides[1:] != 0)).sum(axis=0).max() > 1
        tried = self._largest_in(self._guard.controller.predictor.data.u)
        reach = np.minimum(tried, self._largest_in(u) / 2) if swings else tried
        if (self._largest_in(u[-_PULSE // 2 :]) > reach).any():
            self._ceiling = np.minimum(self._ceiling, np.maximum(reach, _FIRST * self._largest))
            self._keep_to(self._ceiling)

    def _keep_to(self, reach: Array) -> None:
        """Narrow the amplitude, and the filter's bounds, to this deviation from the centre."""
        assert self._guard is not None
        self.amplitude, controller = np.minimum(self.amplitude, reach), self._guard.controller
        low, high = np.clip(controller.u_bounds, self._center - reach, self._center + reach)
        with collect_warnings():  # of the young log's length
            controller.u_bounds = by_name((low, high), self._recorder.labels["input_names"])

    def _largest_in(self, u: ArrayLike) -> Array:
        return np.abs(np.asarray(u)[:, : len(self._center)] - self._center).max(axis=0)

    def _review(self) -> None:
        """Double the amplitude if the outputs hardly move, and otherwise refit when that is due."""
        recorder = self._recorder
        y = np.ma.masked_invalid(recorder.y)
        if not y[-_PULSE:].count(axis=0).all() and len(y) >= _PULSE:
            raise ControlError(f"An output has had no reading for {_PULSE} samples.")
        start, noise = np.ma.median(y[:_PULSE], axis=0), np.ma.diff(y[:_PULSE], axis=0).std(axis=0)
        room, recent = self._limits - start.filled(np.nan), y[-2 * _PULSE :]
        swing = recent.ptp(axis=0) - _NOISE * noise / np.sqrt(2)
        moved = (swing > _MOVED * np.abs(room).min(axis=0)).any()
        near = ((recent - start)[:, None] / room > _USED).any()
        if self._guard is None and near:
            self.amplitude = self.amplitude / 2
        if not moved and not near and (self.amplitude < self._largest).any():
            self.amplitude = np.minimum(2 * self.amplitude, self._largest)
            if self._guard is None:
                return
        self._inner = self._limits - (1 - _USED) * np.nan_to_num(room, posinf=0, neginf=0)
        if len(recorder) >= max(_FIRST_FIT, _GROWTH * self._fitted):
            self._refit()

    def _refit(self) -> None:
        """Start a fit of the log so far, unless one is under way."""
        recorder = self._recorder
        if not self._refits.busy and (log := recorder.recent(len(recorder))) is not None:
            # A young model's filter is no more to be trusted far beyond its log than its plans are.
            reach = 2 * self._largest_in(log.u)
            u_bounds = np.clip([self._center - reach, self._center + reach], *self._bounds)
            bounds = self._bounds if self._dither else tuple(u_bounds)
            self._refits.start(_guard, log, self._known, bounds, tuple(self._inner))
            self._fitted = len(recorder)

    def _pulses(self) -> list[Array]:
        """A square wave for each input, with a mean of zero so that an integrator comes back."""
        count = len(self.amplitude)
        widths = self._rng.choice(
            [_PULSE // 2, _PULSE // 4, _PULSE // 10], count, p=(0.6, 0.3, 0.1)
        )
        steps = np.arange(_PULSE)[:, None] + (count > 1) * self._rng.integers(0, _PULSE, count)
        return list(self._rng.choice([-1, 1], count) * (-1.0) ** (steps // widths) * self.amplitude)

    def _informative(self) -> list[Array]:
        """The candidate with the largest tr Σ whose band is within the limits, or else nearest.

        It is empty if nothing can be predicted: with no model, in a new episode, or under a policy.
        """
        if self._guard is None or self._dither:
            return []
        controller, recorder = self._guard.controller, self._recorder
        predictor, (low, high) = controller.predictor, controller.y_bounds
        past = recorder.recent(min(recorder.age, predictor.past))
        if past is None or len(past) < predictor.past or past.breaks:
            return []
        horizon, scale = predictor.horizon, predictor.data.y.std(axis=0) + 1e-300
        measured = np.tile(recorder.reading.disturbance, (horizon, 1))
        aftermath = Aftermath(predictor, past, np.r_[self._center, recorder.reading.disturbance])
        ranked: list[tuple[float, float, int, Array]] = []
        for _ in range(_CANDIDATES):
            signs = np.column_stack([self._switching(horizon) for _ in self.amplitude])
            for share in _SHARES:
                u = np.clip(self._center + share * self.amplitude * signs, *self._bounds)
                prediction = predictor.predict(past.u, past.y, np.hstack([u, measured]))
                below, above = np.reshape(prediction.band(), (2, horizon, -1))
                later = aftermath.band(u - self._center)
                below, above = np.vstack([below, later[0]]), np.vstack([above, later[1]])
                excess = float((np.maximum(low - below, above - high) / scale).clip(0).sum())
                doubt = np.diag(prediction.covariance).reshape(horizon, -1).sum(axis=0) @ scale**-2
                ranked.append((excess, -doubt, len(ranked), u - self._center))
                if not excess:
                    break
        return list(min(ranked)[-1])

    def _switching(self, steps: int) -> Array:
        """Random signs, each held for a time that is drawn evenly among octaves."""
        hold = int(2 ** self._rng.uniform(0, np.log2(2 * steps)))
        return self._rng.choice([-1.0, 1.0], steps)[np.arange(steps) // hold]


class Aftermath:
    """What a stretch of inputs leads to, if they then go back to `rest`.

    A horizon does not show where an integrator ends, nor what follows an inverse response.
    """

    def __init__(self, predictor: MinMSEPredictor, past: Trajectory, rest: Array) -> None:
        self._skipped, steps = predictor.horizon, predictor.horizon + _AFTERMATH
        with np.errstate(all="ignore"):  # a young model may be unstable
            self._free = predictor.plant_fit.simulate(past.u, past.y, np.tile(rest, (steps, 1)))
            self._responses = np.array(predictor.plant_fit.plant.step_response(steps))

    def band(self, stretch: Array) -> Array:
        """(low, high) of the outputs after these deviations of the chosen inputs from `rest`.

        The errors of the step response are taken to be all of one sign, as those of a gain are.
        """
        from scipy.signal import fftconvolve  # slow to load

        moves = np.diff(stretch, axis=0, prepend=0, append=0)
        with np.errstate(all="ignore"):
            effects = fftconvolve(
                self._responses[..., : len(moves.T)], moves[None, :, None], axes=1
            )
            mean, std = effects[:, : len(self._free)].sum(axis=-1)
            band = self._free + mean + _DEVIATIONS * np.abs(std) * [[[-1]], [[1]]]
        return np.nan_to_num(band[:, self._skipped :]).clip(-1e100, 1e100)


def check_known(known: Mapping[Any, Any] | None, recorder: Recorder) -> None:
    """Raise a mistake in `known` before the plant moves; a refit would only come to nothing."""
    Knowledge.of(known, recorder.labels["input_names"], recorder.labels["output_names"])


def by_name(bounds: tuple[Array, Array], names: tuple[str, ...]) -> Any:
    """(low, high) with labelled sides, which cannot be taken for a pair for each channel."""
    return tuple(dict(zip(names, side, strict=False)) for side in bounds)


def _guard(
    log: Trajectory,
    known: Mapping[Any, Any] | None,
    u_bounds: tuple[Array, Array],
    y_bounds: tuple[Array, Array],
) -> Guard:
    controller = StochasticMPC(
        MinMSEPredictor(log, known=known),
        u_bounds=by_name(u_bounds, log.input_names),
        y_bounds=by_name(y_bounds, log.output_names),
        disturbances=range(len(u_bounds[0]), log.n_inputs),
        reject_outliers=False,  # a young model's surprises are the plant's
    )
    controller.check()
    return Guard(controller, u_bounds)
