"""The members that model several outputs together: a regression, and state-space models.

They serve plants that are unstable, of high order, or wide, where the outputs share their states.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.data import SignalMatrix, Trajectory
from ddmpc.identification.arx import ARX
from ddmpc.identification.frame import Frame
from ddmpc.identification.one_step import Filter, Tried
from ddmpc.identification.pbsid import PBSID
from ddmpc.identification.prediction_error import PredictionErrorFit
from ddmpc.identification.record import Record
from ddmpc.identification.reduction import Balanced, Innovations
from ddmpc.identification.samples import Samples

PENALTY = 3.0  # deviance per parameter, between Akaike's 2 and Schwarz's log N
_REACH = 15.0  # a model this far behind the best is not worth refining
_MOST_LAGS, _MOST_REGRESSORS = 30, 240
_FEW_STATES = 40  # a regression with more is reduced, or the controller's step would be slow
# State-space models pass over the log many times. On a long log the regression alone will do.
_MAX_SAMPLES, _SAMPLES_PER_EXPERIMENT = 10_000, 100
# Noise on the sensors or in the process gives one-step errors of at most this many times the most
# sensor noise that they allow. Beyond that, sensors get a share of the errors some steps ahead.
_UNEXPLAINED, _AHEAD, _SHARE = 5.0, 5, 1 / 4
_NUDGE = 1e-6  # the size of a finite difference, on parameters of order one


def regression_lags(log: Trajectory) -> int:
    """As many as the log supports, with three rows for each coefficient.

    Short experiments must keep most of their rows, as they may be the ones that go furthest.
    """
    width, lengths = log.n_inputs + log.n_outputs, np.array([len(span) for span in log.spans])
    short = np.quantile(lengths, 0.25, weights=lengths, method="inverted_cdf")
    most = min(1.3 * np.sqrt(len(log)), len(log) / (3 * width), short / 3)
    return int(np.clip(min(most, max(_MOST_REGRESSORS // width, 3)), 1, _MOST_LAGS))


class Group:
    """Some outputs and the inputs that may act on them, with each input's dead time taken out.

    A long dead time would use up all the lags and states. Rows with a missing reading are left out.

    Attributes:
        rows: Where the rows of `frame` lie in the log.
    """

    def __init__(
        self, samples: Samples, outputs: list[int], inputs: list[int], delays: NDArray[np.intp]
    ) -> None:
        log = samples.log
        self.samples, self.outputs, self.inputs, self.delays = samples, outputs, inputs, delays
        shifted = [np.maximum(np.array(s)[:, None] - delays, s.start) for s in log.spans]
        self.rows = rows = np.flatnonzero(~log.missing[:, outputs].any(axis=1))
        breaks = np.flatnonzero((np.diff(rows) > 1) | np.isin(rows[1:], log.breaks)) + 1
        own = Trajectory(
            log.u[np.concatenate(shifted)[rows], inputs],
            log.y[rows][:, outputs],
            input_names=[log.input_names[k] for k in inputs],
            output_names=[log.output_names[k] for k in outputs],
            breaks=breaks.tolist(),
        )
        self.matrix = SignalMatrix(own, regression_lags(own), 1, weights=samples.weights[rows])

    @cached_property
    def frame(self) -> Frame:
        """The windows."""
        return Frame(self.matrix, self.samples.floor[self.outputs])

    @cached_property
    def record(self) -> Record:
        """The time series."""
        return Record(self.frame)

    def embedded(self, coefficients: Array, lags: int) -> Array:
        """Coefficients of the group's own (1, u, y), lag first, as those of the log's."""
        log = self.samples.log
        columns = [0, *(1 + k for k in self.inputs), *(1 + log.n_inputs + k for k in self.outputs)]
        delays = np.r_[0, self.delays, np.zeros(len(self.outputs), int)]
        result = np.zeros((lags, coefficients.shape[1], 1 + log.n_inputs + log.n_outputs))
        for own, (column, delay) in enumerate(zip(columns, delays, strict=True)):
            part = coefficients[: max(lags - delay, 0), :, own]
            result[delay : delay + len(part), :, column] = part
        return result


@dataclass(frozen=True)
class JointMember:
    """A `model` of a group, or its reduction `simpler`, which is no surer than the model."""

    group: Group
    model: ARX | PredictionErrorFit
    simpler: PredictionErrorFit | None = None

    @property
    def outputs(self) -> list[int]:
        return self.group.outputs

    @property
    def freedom(self) -> float:
        return min(self.model.freedom, (self.simpler or self.model).freedom) / len(self.outputs)

    @cached_property
    def errors(self) -> Array:
        own = self._in_log(self.model, self.model.residuals)
        if self.simpler is None:
            return own
        return np.where(np.isnan(own), np.nan, self._in_log(self.simpler, self.simpler.residuals))

    def filter(self) -> Filter:
        source = self.simpler or self.model
        own = source.filter(source.parameters)
        lags = len(own.on_lags) + self.group.delays.max(initial=0)
        return Filter(own.on_state, self.group.embedded(own.on_lags, lags))

    def deviations(self, limit: int, lags: int) -> Array:
        model, changes = self.model, []
        here = model.filter(model.parameters).pulses(lags)
        for change in model.deviations(limit):
            size = np.linalg.norm(change) / _NUDGE + 1e-300
            there = model.filter(model.parameters + change / size).pulses(lags)
            changes.append(self.group.embedded((there - here) * size, lags))
        return np.array(changes)

    @cached_property
    def tried(self) -> Tried:
        held, leverage, misfit = self.model.tried()
        held, leverage = self._in_log(self.model, held), self._in_log(self.model, leverage, False)
        if self.simpler:
            held += self.errors - self._in_log(self.model, self.model.residuals)
        return Tried(held, leverage, misfit)

    def _in_log(
        self, source: ARX | PredictionErrorFit, values: Array, weighted: bool = True
    ) -> Array:
        group, matrix = self.group, self.group.matrix
        rows, root = matrix.starts + matrix.window.past, np.sqrt(matrix.weights)[:, None]
        if isinstance(source, PredictionErrorFit):
            rows, root = group.record.rows, group.record.root_weights
        table = np.full((len(group.samples.log), len(self.outputs)), np.nan)
        table[group.rows[rows]] = values / root if weighted else values
        return table


def regression_member(group: Group, feedthrough: bool) -> JointMember:
    """The ARX model. If it has many states, it is cut to the order whose filter is likeliest.

    Its `group` has the noise added that `lacking_noise` asks for.
    """
    model, outputs = ARX(group.frame, feedthrough), list(range(len(group.outputs)))
    if (lacking := lacking_noise(model, group.matrix.data)).any():
        samples = group.samples.with_noise(group.outputs, lacking)
        group = Group(samples, group.outputs, group.inputs, group.delays)
        model = ARX(group.frame, feedthrough)
    if model.lags * len(outputs) <= _FEW_STATES and not model.exact:
        return JointMember(group, model)
    plant = Innovations.of(model.filter(model.parameters), len(group.inputs), outputs)
    balanced, fits = Balanced(plant, 1.0, model.noise_root), dict[int, PredictionErrorFit | None]()

    def score(order: int) -> float:
        if order not in fits:
            fits[order] = _as_fit(balanced.truncated(order), group.record)
        fit = fits[order]
        return np.inf if fit is None else _criterion(fit)

    # States that stand out from the regression's own error are a first guess.
    count, most = group.matrix.effective_columns, len(balanced.values)
    order = int(np.clip(np.sum(balanced.values**2 * count > 2 * model.freedom), 1, most))
    stride = max(order // 3, 1)
    while stride and most:
        best = min((order, max(order - stride, 1), min(order + stride, most)), key=score)
        order, stride = best, stride if best != order else stride // 2
    worse = model.exact and score(order) > _criterion(model)
    return JointMember(group, model, None if worse else fits.get(order))


def lacking_noise(model: ARX, data: Trajectory) -> Array:
    """What each sensor's noise falls short of the least that the model's errors imply.

    With exact sensors, a regression explains traces of nonlinearity by high differences of the
    readings. Those become false states, often unstable, that any other input excites. A noise far
    below the errors of a few steps ahead prevents that, and costs next to no accuracy. An output
    that is linear and exact has no such errors, and stays exact.
    """
    p = len(model.noise_root)
    lags = model.filter(model.parameters).on_lags[..., -p:]
    responses = [model.noise_root]
    for _ in range(_AHEAD - 1):
        responses.append(
            np.sum([a @ x for a, x in zip(lags[1:], responses[::-1], strict=False)], 0)
        )
    variances = np.cumsum(np.sum(np.square(responses), axis=2), axis=0)
    # White noise of this variance on one sensor would make all of the errors by itself.
    lags[0] = -np.eye(p)
    most = 1 / np.sum(np.linalg.solve(model.noise_root, lags) ** 2, axis=(0, 1))
    if (variances[0] <= _UNEXPLAINED**2 * most).all():
        return np.zeros(p)
    # Those false states may blow the model's errors up, so a short direct regression caps them.
    ahead, direct = variances[-1], SignalMatrix(data, min(model.lags, 2), _AHEAD)
    if (spare := len(direct) - direct.window.query_size) > 0:
        errors = direct.factor[-p:, direct.window.query_size :]
        ahead = np.minimum(ahead, np.sum(errors**2, axis=1) / spare)
    return np.sqrt(np.maximum(_SHARE**2 * ahead - most, 0))


def state_space_members(regression: JointMember, feedthrough: bool) -> list[JointMember]:
    """The prediction-error fits that explain the log about as well as the best, for their size.

    The neighbours of the best are fitted until there are no new ones. Neighbours differ by one
    state, or by having a noise model.
    """
    group, arx = regression.group, regression.model
    assert isinstance(arx, ARX)
    data = group.matrix.data
    if arx.exact or len(data) + _SAMPLES_PER_EXPERIMENT * len(data.breaks) > _MAX_SAMPLES:
        return []
    reduction, to_beat = PBSID(group.record, arx, feedthrough), _criterion(arx)
    systems: dict[tuple[int, bool], Array] = {}
    scores: dict[tuple[int, bool], float] = {}
    models: list[PredictionErrorFit] = []
    order, coloured = reduction.likely_order, False
    while True:
        around = [(order, coloured), (order, not coloured)]
        around += [(order + 1, coloured), (order - 1, coloured)]
        new = [key for key in around if key not in scores and 1 <= key[0] <= reduction.max_order]
        if not new:
            return [JointMember(group, model) for model in models]
        key = new[0]
        model = reduction.model(*key)
        if (key[0], not key[1]) in systems:
            model = min(model, model.moved_to(systems[key[0], not key[1]]), key=_criterion)
        size = PENALTY * model.freedom
        model = model.refined(to_beat + _REACH - size)
        if key[0] > order and _criterion(model) > scores[order, coloured]:
            slower = reduction.with_slow_state(systems[order, coloured], coloured)
            model = min(model, slower.refined(scores[order, coloured] - size), key=_criterion)
        systems[key], scores[key] = model.system, _criterion(model)
        to_beat = min(to_beat, scores[key])
        models = [kept for kept in (*models, model) if _criterion(kept) < to_beat + _REACH]
        order, coloured = min(scores, key=scores.__getitem__)


def _criterion(model: ARX | PredictionErrorFit) -> float:
    return model.deviance + PENALTY * model.freedom


def _as_fit(model: Innovations, record: Record) -> PredictionErrorFit | None:
    """The model with its errors on the log; None if its filter is unstable."""
    if not record.can_run(model.transition):
        return None
    p = len(model.C)
    gains = np.block([[model.B, model.K], [model.D, np.zeros((p, p))]])
    system = np.column_stack([np.vstack([model.A, model.C]), model.offset, gains])
    free = np.ones(system.shape, dtype=bool)
    free[-p:] = system[-p:] != 0
    return PredictionErrorFit(record, system, free)
