"""The search for the low-order structures that explain one output.

It starts from a scan over time constants and dead times, once under white noise and once under a
drift. Then it fits the neighbours of the best structure until there are no new ones.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddmpc.arguments import Array
from ddmpc.identification.polynomials import ONE, filtered, polynomial
from ddmpc.identification.process_member import ProcessMember
from ddmpc.identification.process_model import Path, ProcessModel, Series, Structure

REACH = 14.0  # a model whose evidence is this far behind the best gets no weight
_MOST_MEMBERS, _MOST_POLES = 6, 4
# −2 log of a structure's prior odds. Each pole or zero halves them, and only one output in eight
# integrates, or has nothing but white noise.
_PER_PARAMETER, _UNUSUAL = 1.5, 4.0
_SLOW = 25  # samples: a lag that may as well be an integrator
_DRIFT = (3.6, 1.0)  # the shape of a noise to start from
_SCANNED = [(x,) for x in (0.0, 1.2, 2.3, 3.4, 5.0)] + [(x, 0.0) for x in (0.7, 1.7, 2.7)]
_SCANNED += [(x, -1.7) for x in (0.0, 0.5, 1.0, 1.5, 2.0, 2.5)]


class Search:
    """The best model found so far of each order.

    Args:
        signs: For each input, ±1 if the sign of its gain is known, and otherwise 0.
        idle: Whether each input is known to have no effect.
        integrates: Whether the output is known to integrate.
    """

    def __init__(self, series: Series, signs: Array, idle: np.ndarray, integrates: bool) -> None:
        self._series, self._signs, self._integrates = series, signs, integrates
        self._idle = idle
        self._inputs = np.flatnonzero(~idle).tolist()
        self._models: dict[tuple[object, ...], tuple[float, ProcessModel]] = {}

    @property
    def best(self) -> tuple[float, ProcessModel]:
        """The least score, and its model."""
        return self._best(False)

    def on(self, series: Series) -> "Search":
        """A new search with the same knowledge."""
        return Search(series, self._signs, self._idle, self._integrates)

    def members(self) -> list[tuple[float, ProcessMember]]:
        """The models within reach of the best, and how far each is behind."""
        ranked = sorted(self._models.values(), key=lambda entry: entry[0])[:_MOST_MEMBERS]
        return [
            (score - ranked[0][0], ProcessMember(model, self._signs))
            for score, model in ranked
            if score < ranked[0][0] + REACH
        ]

    def start(self) -> None:
        """Add each input's path in turn, as the scan finds it."""
        for noise in ((), _DRIFT):
            empty = Structure((None,) * len(self._signs), noise, False, self._integrates)
            model = ProcessModel(self._series, empty, 0.3)
            # While another input's path is missing, a rough fit will do.
            turns = self._inputs * (1 + (len(self._inputs) > 1))
            for channel in turns:
                trials = (
                    ProcessModel(self._series, each, model.noise_std).refined(iterations=2)
                    for each in self._scanned(model, channel)
                )
                model = min(trials, key=self._score)
            self._keep(model.refined())

    def resume(self, structures: list[Structure]) -> None:
        """Refine the structures of another fit."""
        for structure in structures:
            self._keep(ProcessModel(self._series, structure, 0.1).refined())

    def explore(self, thorough: bool = True) -> None:
        """Fit the neighbours of the best model until that stays the best.

        A model of the noise hides what the paths lack, so a `thorough` search tries white noise
        first.
        """
        tried: set[tuple[object, ...]] = set()
        for white in (True, False)[not thorough :]:
            model = None
            while (best := self._best(white))[1] is not model:
                score, model = best
                for move, structure in self._neighbours(model):
                    key = structure.orders, move
                    if key not in tried and not (white and structure.noise):
                        tried.add(key)
                        trial = ProcessModel(self._series, structure, model.noise_std)
                        self._keep(trial.refined(model.cost + REACH))
                        if self._best(white)[0] < score - 3 * REACH:
                            break  # the other neighbours are of a model that is left far behind
            if white and model:
                self._keep(
                    ProcessModel(
                        self._series, model.structure._replace(noise=_DRIFT), model.noise_std
                    ).refined()
                )

    def _best(self, white: bool) -> tuple[float, ProcessModel]:
        entries = (x for x in self._models.values() if not (white and x[1].structure.noise))
        return min(entries, key=lambda entry: entry[0])

    def _keep(self, model: ProcessModel) -> None:
        key, score = model.structure.orders, self._score(model)
        if key not in self._models or score < self._models[key][0]:
            self._models[key] = score, model

    def _score(self, model: ProcessModel) -> float:
        """−2 log of the posterior probability, up to a constant."""
        signed = self._signs.any() and model.cost < math.inf
        score = ProcessMember(model, self._signs).evidence if signed else model.evidence
        size = sum(len(path.shape) + path.terms for path in model.structure.paths if path)
        unusual = model.structure.integrates + (not model.structure.noise)
        return score + _PER_PARAMETER * size + _UNUSUAL * unusual

    def _neighbours(self, model: ProcessModel) -> Iterator[tuple[object, Structure]]:
        """Structures that differ in one respect, each with a name for that move."""
        structure = model.structure
        for noise in _other_noises(structure.noise):
            yield "noise", structure._replace(noise=noise)
        yield "start", structure._replace(at_rest=not structure.at_rest)
        paths = [path for path in structure.paths if path]
        if structure.integrates and not self._integrates:
            leaky = (p and p._replace(shape=_with_lag(p.shape, 300)) for p in structure.paths)
            yield "leak", structure._replace(paths=tuple(leaky), integrates=False)
        elif (
            not structure.integrates and paths and all(_slowest(p.shape)[0] > _SLOW for p in paths)
        ):
            rest = (p and p._replace(shape=_slowest(p.shape)[1]) for p in structure.paths)
            yield "integrator", structure._replace(paths=tuple(rest), integrates=True)
        for channel in self._inputs:
            if path := structure.paths[channel]:
                for move, other in self._other_paths(path, structure.integrates):
                    yield (move, channel), structure.with_path(channel, other)
                if not self._signs[channel]:
                    yield "idle", structure.with_path(channel, None)
            for rank, other_structure in enumerate(self._scanned(model, channel)):
                yield ("scan", channel, rank), other_structure

    def _other_paths(self, path: Path, integrates: bool) -> Iterator[tuple[str, Path]]:
        shape, terms, delay = path
        order, (least, most) = len(shape), self._series.delays
        early = max(least, delay / 2)
        if order + integrates < _MOST_POLES:
            # A further lag takes over some of the dead time, or is a slow tail with its own gain.
            lag = max((delay - least) / 2, 1.0)
            yield "pole", Path(_with_lag(shape, lag), terms, max(least, delay - lag))
            if order:
                slow = _with_lag(shape, 8 * math.exp(shape[0]))
                yield "tail", Path(slow, min(terms + 1, order + 1), delay)
            if delay > least + 2 and terms == 1 and order:
                yield "inverse", Path(_with_lag(shape, early), 2, least)
        if 0 < order <= _MOST_POLES - 2 and order % 2 == 0:
            yield "ringing", Path((*shape, 1.2, -1.5), terms, max(least, delay - 2))
        if terms < min(order + integrates + 1, _MOST_POLES):
            yield "zero", Path(shape, terms + 1, delay)
            if delay > least + 2:
                yield "early zero", Path(shape, terms + 1, early)
        if terms > 1:
            yield "no zero", Path(shape, terms - 1, delay)
        if order > 1 - integrates:
            fewer = shape[:-1] if order % 2 else (*shape[:-2], shape[-2] + math.log(2) + shape[-1])
            yield "no pole", Path(fewer, min(terms, order), min(delay + 1, most))

    def _scanned(self, model: ProcessModel, channel: int) -> list[Structure]:
        """The model with the path from this input that explains most, of a grid of shapes and of
        every whole dead time; and with the best path of the other order."""
        series, structure, (least, most) = self._series, model.structure, self._series.delays
        kept, first = np.ones(len(model.regressors), dtype=bool), 0
        for other, part in model.blocks.items():
            kept[first : first + len(part.slopes)] = other != channel
            first += len(part.signals)
        others = model.regressors[kept]
        if channel not in model.blocks:  # stand-ins for its transients
            decays = np.exp(-np.arange(series.length) / [[3.0], [20.0]])[:, series.read]
            others = np.vstack([others, series.weighted(series.whitened(structure.noise, decays))])
        basis = np.linalg.qr(others.T)[0]
        target = model.residuals + model.coefficients @ model.regressors
        target -= basis @ (target @ basis)
        both = np.column_stack([target, basis])

        found: dict[int, tuple[float, Path]] = {}
        for shape in [()] * structure.integrates + _SCANNED:
            denominator = polynomial(structure.factors(Path(shape, 1, 0)))
            response = filtered(ONE, denominator, series.sources[+structure.at_rest, channel, 0])
            if regular := isinstance(series.read, slice):  # then D/C commutes with a delay
                response = series.whitened(structure.noise, response)
            lagged = sliding_window_view(response, series.length)[::-1][least : most + 1]
            if not regular:
                lagged = series.whitened(structure.noise, lagged[:, series.read])
            lagged = np.ascontiguousarray(series.weighted(lagged))
            products, squares = lagged @ both, np.vecdot(lagged, lagged)
            squares -= np.vecdot(products[:, 1:], products[:, 1:]) - 1e-10 * squares - 1e-300
            explained = products[:, 0] ** 2 / squares * (self._signs[channel] * products[:, 0] >= 0)
            # The least dead time that is as good as any, since a log may not tell them apart.
            explained -= 2 * model.noise_std**2 * np.log1p(np.arange(len(explained)))
            delay = int(np.argmax(explained))
            if len(shape) not in found or explained[delay] > found[len(shape)][0]:
                found[len(shape)] = explained[delay], Path(shape, 1, least + delay)
        return [structure.with_path(channel, path) for _, path in sorted(found.values())[:-3:-1]]


def _with_lag(shape: tuple[float, ...], time: float) -> tuple[float, ...]:
    """The shape with one more lag; two lags make a section."""
    if len(shape) % 2 == 0:
        return (*shape, math.log(time))
    other = math.exp(shape[-1])
    mean = math.sqrt(time * other)
    return (*shape[:-1], math.log(mean), math.log((time + other) / (2 * mean)))


def _slowest(shape: tuple[float, ...]) -> tuple[float, tuple[float, ...]]:
    """The time constant of the slowest real pole, and the shape without it."""
    options = [(0.0, shape)]
    if len(shape) % 2:
        options.append((math.exp(shape[-1]), shape[:-1]))
    for k in range(0, len(shape) - 1, 2):
        if (damping := math.exp(shape[k + 1])) >= 1:
            spread, time = damping + math.sqrt(damping**2 - 1), math.exp(shape[k])
            options.append((time * spread, _with_lag(shape[:k] + shape[k + 2 :], time / spread)))
    return max(options)


def _other_noises(noise: tuple[float, ...]) -> list[tuple[float, ...]]:
    if len(noise) == 2:
        slow, fast = (math.exp(x) for x in noise)
        return [(), (*_with_lag(noise[:1], min(slow, 4.0)), *_with_lag(noise[1:], min(fast, 2.0)))]
    return [_DRIFT] if noise else [_DRIFT, (2.0, 0.5, 1.3, 0.0)]
