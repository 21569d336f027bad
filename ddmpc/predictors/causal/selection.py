"""Which one-step models to fit, and how much to believe each."""

import numpy as np

from ddmpc._arguments import Array
from ddmpc.predictors.causal.chain import OneStep
from ddmpc.predictors.causal.frame import Frame
from ddmpc.predictors.causal.record import Record
from ddmpc.predictors.causal.regression import Regression
from ddmpc.predictors.causal.statespace import StateSpace

_PENALTY = 3.0  # deviance per parameter, between Akaike's 2 and Schwarz's log N
_TEMPERATURE = 4.0  # a model's weight falls by e for this much of the criterion
_REACH = 12.0  # a model this far behind the best gets no weight
_MAX_ORDER = 16
_MAX_VALUES = 4_000_000  # in a Jacobian
_MAX_SAMPLES, _SAMPLES_PER_EXPERIMENT = 10_000, 100


def candidates(frame: Frame, feedthrough: bool) -> tuple[list[OneStep], Array]:
    """The models that explain the log about equally well for their size, and their weights."""
    regression = Regression(frame, feedthrough)
    models: list[OneStep] = [regression]
    data = frame.matrix.data
    work = len(data) + _SAMPLES_PER_EXPERIMENT * len(data.breaks)
    if not regression.exact and work <= _MAX_SAMPLES:
        models += _Search(frame, regression, feedthrough).run()
    behind = np.array([_criterion(model) for model in models])
    behind -= behind.min()
    # Weights fade to zero, so that the prediction does not jump when a model drops out.
    weights = np.exp(-behind / _TEMPERATURE) - np.exp(-_REACH / _TEMPERATURE)
    kept = np.flatnonzero(weights > 0)
    return [models[index] for index in kept], weights[kept] / weights[kept].sum()


def _criterion(model: OneStep) -> float:
    return model.deviance + _PENALTY * model.freedom


class _Search:
    """Reduces the regression to state-space models, and refines those of promising order."""

    def __init__(self, frame: Frame, regression: Regression, feedthrough: bool) -> None:
        self._frame, self._record, self._feedthrough = frame, Record(frame), feedthrough
        self._best = _criterion(regression)
        self._fitted: dict[tuple[int, bool], StateSpace | None] = {}
        # The state is what the past adds to the coming steps; its leading directions come first.
        (memory,) = regression.memory(regression.parameters[None])
        memory = np.linalg.solve(regression.noise_root, memory).reshape(-1, memory.shape[-1])
        size, width = memory.shape[1], frame.width
        self._rows = frame.rows / np.sqrt(frame.matrix.effective_columns)
        before, after = self._rows[:, -size - width : -width], self._rows[:, -size:]
        _, values, directions = np.linalg.svd(before @ memory.T, full_matrices=False)
        outputs, samples = frame.window.n_outputs, len(self._record.samples)
        orders = np.arange(1, min(_MAX_ORDER, np.sum(values > 1e-8 * values[0])) + 1)
        parameters = orders * (orders + width + outputs + 1)
        affordable = samples * outputs * parameters <= _MAX_VALUES
        supported = 3 * orders * (width + outputs) <= frame.matrix.effective_columns * outputs
        self._highest = int(np.sum(affordable & supported))
        to_state = memory.T @ directions[: self._highest].T / values[: self._highest]
        self._states, self._next = before @ to_state, after @ to_state
        self._guess = int(np.sum(values**2 * samples > GUESS * (width + outputs)))

    def run(self) -> list[StateSpace]:
        """Walk over the orders, without and with a noise model, while the criterion falls."""
        first = min(max(self._guess, 1), self._highest)
        for innovations in (False, True):
            centre = self._score(first, innovations)
            for direction in (-1, 1):
                order, lowest, misses = first, centre, 0
                while misses < PATIENCE and 1 <= order + direction <= self._highest:
                    order += direction
                    score = self._score(order, innovations)
                    misses = 0 if score < lowest else misses + 1
                    lowest = min(score, lowest)
                    if score > lowest + _REACH and np.isfinite(score):
                        break
            scores = {n: self._score(n, kind) for n, kind in self._fitted}
            first = min(scores, key=scores.__getitem__)
        return [model for model in self._fitted.values() if model is not None]

    def _score(self, order: int, innovations: bool) -> float:
        if (order, innovations) not in self._fitted:
            model = self._start(order, innovations) if order else None
            if model is not None:
                model = model.refined(self._best + _REACH - _PENALTY * model.freedom)
                self._best = min(self._best, _criterion(model))
            self._fitted[order, innovations] = model
        model = self._fitted[order, innovations]
        return np.inf if model is None else _criterion(model)

    def _start(self, order: int, innovations: bool) -> StateSpace | None:
        """Least squares on the estimated states, or None if that filter is unstable."""
        outputs, width = self._frame.window.n_outputs, self._frame.width
        signals = np.hstack([self._states[:, :order], self._rows[:, :1], self._rows[:, -width:]])
        free = np.ones((order + outputs, signals.shape[1]), dtype=bool)
        free[order:, -outputs if self._feedthrough else -width :] = False
        system = np.zeros(free.shape)
        targets = self._next[:, :order], signals[:, -outputs:]
        for part, target in zip((slice(order), slice(order, None)), targets, strict=True):
            used = free[part][0]
            system[part, used] = np.linalg.lstsq(signals[:, used], target, rcond=1e-10)[0].T
        if not innovations:
            system[:order] += system[:order, -outputs:] @ system[order:]
            system[:, -outputs:], free[:, -outputs:] = 0, False
        if not self._record.can_run(system[:order, :order]):
            return None
        return StateSpace(self._record, system, free)


GUESS, PATIENCE = 4.0, 2
