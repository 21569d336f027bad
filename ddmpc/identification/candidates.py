"""Which models to fit to each output, and how much to believe each."""

from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array
from ddmpc.data.excitation import busiest_rows
from ddmpc.errors import DataError
from ddmpc.identification.joint import (
    Group,
    JointMember,
    regression_member,
    state_space_members,
)
from ddmpc.identification.known import Knowledge
from ddmpc.identification.one_step import Member
from ddmpc.identification.process_member import ProcessMember
from ddmpc.identification.process_model import Series, Structure
from ddmpc.identification.process_search import REACH, Search
from ddmpc.identification.reduction import Innovations
from ddmpc.identification.samples import Samples

_TEMPERATURE = 4.0  # a weight falls by e for this much deviance; Bayes' 2 trusts the prior too much
# Members of different kinds have no common prior. They are compared by their deviance on held-out
# rows, and for the rest, since that is noisy, by their own with a penalty near Schwarz's.
_HELD_OUT, _PER_PARAMETER = 2 / 3, 4.5
_BY_CHANCE = 1.5  # the most deviance that a needless parameter gains, on average
_HEDGE = 0.2  # added to the regression's weight, as a real plant has none of the low-order forms
_LATE = 3  # samples by which an apparent dead time may exceed the true one
_LASTING = 0.998  # a pole that a log seldom tells from an integrator
_SEARCHED_ROWS = 1200
_LONGEST_SCAN = 40  # samples of dead time that are always tried
# The low-order search grows with the square of the inputs, and with each experiment's transients.
_MOST_INPUTS, _MOST_PATHS, _FEW_EXPERIMENTS, _MOST_EXPERIMENTS = 4, 12, 6, 20
# A fact is refused if it costs this much deviance (odds of 270,000 to 1), and this share of the
# error's variance, since no real plant has exactly the form of a model.
_CONTRADICTION, _MATERIAL = 25.0, 0.03


class Traits(NamedTuple):
    """What is settled before a model is fitted.

    Attributes:
        dead_times: As they appear in the log, shaped (outputs, inputs); NaN where none shows.
    """

    feedthrough: bool
    dead_times: Array
    known: Knowledge


class Candidates(NamedTuple):
    """The members for a group of outputs, and their weights, shaped (members, outputs)."""

    outputs: list[int]
    members: list[Member]
    weights: Array

    @property
    def shares(self) -> list[Array]:
        """For each member, the weight of each of its outputs in each of the group's."""
        each = zip(self.members, self.weights, strict=True)
        return [w[:, None] * np.equal.outer(self.outputs, member.outputs) for member, w in each]


def candidates(
    samples: Samples, traits: Traits, last: tuple[tuple[Structure, ...], ...] | None
) -> list[Candidates]:
    """The members of each group of outputs that are modelled together.

    Outputs share a group if the same inputs may act on them. One that integrates, or that misses so
    many readings that few windows are whole, is alone and has only low-order members.

    Args:
        last: The structures of an earlier fit, from which the search starts.
    """
    log, known, groups = samples.log, traits.known, dict[object, list[int]]()
    gaps = np.count_nonzero(np.diff(log.missing, axis=0), axis=0)
    sparse = (gaps > len(log) / 25) | (log.missing.mean(axis=0) > 0.5)
    alone = known.integrates | sparse | known.idle.all(axis=1)
    for output in np.flatnonzero(samples.moves).tolist():
        key = output if alone[output] else tuple(known.idle[output])
        groups.setdefault(key, []).append(output)
    return [
        _candidates(samples, traits, outputs, not alone[outputs[0]], last)
        for outputs in groups.values()
    ]


def _candidates(
    samples: Samples,
    traits: Traits,
    outputs: list[int],
    jointly: bool,
    last: tuple[tuple[Structure, ...], ...] | None,
) -> Candidates:
    log, known, joint = samples.log, traits.known, list[JointMember]()
    inputs = np.flatnonzero(~known.idle[outputs[0]]).tolist()
    if jointly:
        first = np.fmin.reduce(traits.dead_times[outputs], axis=0)[inputs]
        delays = np.maximum(np.nan_to_num(first).astype(int) - _LATE, 0)
        group = Group(samples, outputs, inputs, delays * (not traits.feedthrough))
        if len(group.matrix) > len(inputs) + len(outputs) + 2:
            joint = [regression_member(group, traits.feedthrough)]
            samples = joint[0].group.samples
    spans = sorted(log.spans, key=len, reverse=True)
    whole = sum(map(len, spans[:_FEW_EXPERIMENTS])) > 0.8 * len(log)
    small = len(inputs) <= _MOST_INPUTS and len(inputs) * log.n_outputs <= _MOST_PATHS
    # A model for each output would repeat a lasting mode that they share, beyond any input's reach.
    small = small and not (joint and len(outputs) > 1 and _radius(joint[0]) > _LASTING)

    own: dict[int, list[tuple[float, ProcessMember]]] = {}
    for output in outputs:
        needed = not joint or known.says_anything_of(output)
        exact = joint and _spread(joint[0], output) < 10 * samples.floor[output]
        if needed or (whole and small and not exact and (last is None or last[output])):
            used = sorted(spans[: _FEW_EXPERIMENTS if whole else _MOST_EXPERIMENTS], key=min)
            own[output] = _low_order(samples, traits, output, used, last[output] if last else None)
    if joint and not all(_is_ahead(own.get(k), joint[0], k) for k in outputs):
        joint += state_space_members(joint[0], traits.feedthrough)
    kept = [member for member in joint if _keeps_signs(member, known)]

    members: list[Member] = [*kept, *(m for found in own.values() for _, m in found)]
    scores = np.full((len(members), log.n_outputs), np.inf)
    for output in outputs:
        found = own.get(output, [])
        rivals: list[Member] = [*kept, *(member for _, member in found[:1])]
        criteria = _criteria(rivals, output, samples)
        scores[: len(kept), output] = criteria[: len(kept)]
        for behind, member in found:
            scores[members.index(member), output] = criteria[-1] + behind
    # Weights fade to zero, so that the prediction does not jump when a model drops out.
    behind = scores[:, outputs] - scores[:, outputs].min(axis=0)
    weights = np.maximum(np.exp(-behind / _TEMPERATURE) - np.exp(-REACH / _TEMPERATURE), 0)
    weights /= weights.sum(axis=0)
    if kept and kept[0] is joint[0]:
        weights[0] += _HEDGE
    used_members = np.flatnonzero(weights.any(axis=1))
    return Candidates(
        outputs, [members[k] for k in used_members], weights[used_members] / weights.sum(axis=0)
    )


def _low_order(
    samples: Samples,
    traits: Traits,
    output: int,
    spans: list[range],
    last: tuple[Structure, ...] | None,
) -> list[tuple[float, ProcessMember]]:
    """The low-order members that keep to what is known, and how far each is behind the best."""
    log, known = samples.log, traits.known
    seen = int(np.nanmax(traits.dead_times[output], initial=0))
    most = min(max(_LONGEST_SCAN, seen + 10), max(map(len, spans)) // 3)
    delays = int(not traits.feedthrough), max(most, 1)
    series = Series(samples, output, spans, delays)
    search = Search(series, known.signs[output], known.idle[output], bool(known.integrates[output]))
    if last:
        search.resume(list(last))
        return search.members()
    _search(search, series, spans)
    if known.says_anything_of(output):
        nothing = np.zeros(log.n_inputs)
        free = Search(series, nothing, nothing > 0, False)
        _search(free, series, spans)
        if (lost := search.best[0] - free.best[0]) > max(_CONTRADICTION, _MATERIAL * series.count):
            name = log.output_names[output]
            facts = " and that ".join(known.facts_about(output, log.input_names, name))
            raise DataError(
                f"The log contradicts known, which says that {facts}: the best such model is far "
                f"less likely than one that is free, by a deviance of {lost:.0f}. Check the "
                "columns and their signs, or leave that out of known."
            )
    return search.members()


def _search(search: Search, series: Series, spans: list[range]) -> None:
    """On a long log, most of the way is found on the stretch where the inputs move most."""
    if series.length > 2 * _SEARCHED_ROWS:
        log, span = series.samples.log, max(spans, key=len)
        rows = busiest_rows(log.u[span.start : span.stop], _SEARCHED_ROWS)
        span = span[rows.start : rows.stop]
        if len(span) > 3 * series.delays[1] and (~log.missing[span, series.output]).sum() > 100:
            first = search.on(Series(series.samples, series.output, [span], series.delays))
            first.start()
            first.explore()
            search.resume([first.best[1].structure._replace(at_rest=False)])
            search.explore(thorough=False)
            return
    search.start()
    search.explore()


def _criteria(members: list[Member], output: int, samples: Samples) -> Array:
    """−2 log of each one's probability for this output, up to a constant."""
    fitted = _deviances([each.errors for each in members], members, output, samples)
    fitted += _PER_PARAMETER * np.array([each.freedom for each in members])
    trials = [each.tried for each in members]
    errors, leverages = ([getattr(x, name) for x in trials] for name in ("errors", "leverage"))
    held_out = _deviances(errors, members, output, samples, leverages)
    return (1 - _HELD_OUT) * fitted + _HELD_OUT * held_out


def _deviances(
    errors: list[Array],
    members: list[Member],
    output: int,
    samples: Samples,
    leverages: list[Array] | None = None,
) -> Array:
    """Those of the members' errors in this output, on the rows that all predict.

    A leverage h says that an error is expected to have 1 + h times the variance of the noise.
    """

    def own(tables: list[Array]) -> Array:
        pairs = zip(tables, members, strict=True)
        return np.array([table[:, member.outputs.index(output)] for table, member in pairs])

    found = own(errors)
    weights = samples.weights * np.isfinite(found).all(axis=0)
    factors = 1 + np.nan_to_num(own(leverages) if leverages else 0 * found)
    squares = np.nan_to_num(found) ** 2 / factors @ weights / max(weights.sum(), 1e-300)
    return weights.sum() * np.log(squares + samples.floor[output] ** 2) + np.log(factors) @ weights


def _spread(member: Member, output: int) -> float:
    return float(np.sqrt(np.nanmean(member.errors[:, member.outputs.index(output)] ** 2)))


def _plant(member: JointMember) -> Innovations:
    return Innovations.of(member.filter(), member.group.samples.log.n_inputs, member.outputs)


def _radius(member: JointMember) -> float:
    return float(np.abs(np.linalg.eigvals(_plant(member).A)).max(initial=0))


def _is_ahead(
    found: list[tuple[float, ProcessMember]] | None, regression: JointMember, output: int
) -> bool:
    """Whether a low-order model leaves nothing for a state-space model of the group to find.

    That is so if the regression's further parameters only fit noise.
    """
    if not found:
        return False
    both: list[Member] = [regression, found[0][1]]
    theirs, ours = _deviances([x.errors for x in both], both, output, regression.group.samples)
    return bool(ours - theirs < _BY_CHANCE * (regression.freedom - both[1].freedom))


def _keeps_signs(member: JointMember, known: Knowledge) -> bool:
    """Whether the member is stable and its gains have the signs that are known, if any are."""
    if not (signs := known.signs[member.outputs]).any():
        return True
    if _radius(member) >= 1:
        return False
    model = _plant(member)
    gains = model.D + model.C @ np.linalg.solve(np.eye(len(model.A)) - model.A, model.B)
    return bool(np.all(signs * gains >= 0))
