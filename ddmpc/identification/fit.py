"""The fit: from a log to the mean of the models that explain it, and their spread."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ddmpc.arguments import Array
from ddmpc.data import Trajectory
from ddmpc.data.excitation import busiest_stretch
from ddmpc.identification.candidates import Candidates, Traits, candidates
from ddmpc.identification.plant import Plant, errors_along, stabilising_gain, step_test
from ddmpc.identification.process_member import ProcessMember
from ddmpc.identification.record import accumulate, observability
from ddmpc.identification.reduction import Balanced, Innovations, average
from ddmpc.identification.samples import Samples
from ddmpc.linalg import triangular

MOST_ROWS = 20_000  # fix a model of low order to a fiftieth of the noise; more only take longer
_LAGS, _DIRECTIONS = 400, 24  # of the doubt
_INPUT_STD = 3.0  # of a white input with the low-frequency power of one that is held for ten rows
_ANCHORING_EXPERIMENTS, _LOOSE = 20, 0.1  # a steady or first state is within ten deviations
_GROWING, _PLAUSIBLE = 1.001, 0.05  # a pole, and the weight of a member
_TRUNCATION = 0.03  # what dropping states may change, as a share of what is in doubt anyway


class Part(NamedTuple):
    """The mean of one group's members, laid out as in `Plant` but for that group's outputs."""

    outputs: list[int]
    model: Innovations
    doubt: Array
    errors: Array
    held_out: Array


def fit_plant(
    data: Trajectory, traits: Traits, weights: Array | None = None, last: Plant | None = None
) -> Plant:
    """Average the one-step predictors of the models that explain the log, each by its evidence.

    Args:
        weights: How much each row counts, if not all alike.
        last: An earlier fit of this plant, from which the search starts.
    """
    if weights is None:
        data = busiest_stretch(data, MOST_ROWS)
    else:
        data, weights = data[-MOST_ROWS:], weights[-MOST_ROWS:]
    samples = Samples.of(data, weights)
    groups = candidates(samples, traits, last.structures if last else None)
    parts = [_mean(_averageable(group, data.n_inputs), samples, traits) for group in groups]

    m, p = data.n_inputs, data.n_outputs
    order = [output for part in parts for output in part.outputs]
    to_outputs = np.eye(p)[:, order]  # an output that never moves is in no part
    errors, held_out = np.zeros((2, len(data), p))
    doubt = np.zeros((*np.max([(1, 1), *(x.doubt.shape[:2] for x in parts)], axis=0), p, m + p))
    for part in parts:
        errors[:, part.outputs], held_out[:, part.outputs] = part.errors, part.held_out
        doubt[: len(part.doubt), : part.doubt.shape[1], part.outputs] = part.doubt
    model = _side_by_side(parts, to_outputs, m)
    noise_root = _noise_root(errors, samples)
    # Where there is no reading, the model's own noise stands in for the held-out error.
    held_out = np.where(np.isnan(held_out), samples.white_noise @ noise_root.T, held_out)
    structures: list[list] = [[] for _ in range(p)]
    for member in (member for group in groups for member in group.members):
        if isinstance(member, ProcessMember):
            structures[member.outputs[0]].append(member.model.structure)
    return Plant(
        mean=samples.mean,
        unit=samples.unit,
        model=model,
        noise_root=noise_root,
        state_covariance=_state_covariance(model, samples),
        doubt=doubt,
        held_out=held_out[samples.weights > 0.2 * samples.weights.max()],
        structures=tuple(map(tuple, structures)),
    )


def _averageable(group: Candidates, n_inputs: int) -> Candidates:
    """The group; or one of its members alone, if the mean has unstable modes that this lacks.

    Filters whose noise models differ much can have such a mean. No input would reach those modes.
    """
    if not _unstable_modes(group, n_inputs):
        return group
    shares, options = group.weights.mean(axis=1), [group]
    for k in np.argsort(-shares)[: np.count_nonzero(shares > _PLAUSIBLE)].tolist():
        best = np.full(len(group.outputs), k)
        if group.members[k].outputs != group.outputs:  # then each output's own best
            best = group.weights.argmax(axis=0)
        kept = np.unique(best)
        weights = np.equal.outer(kept, best).astype(float)
        options.append(Candidates(group.outputs, [group.members[j] for j in kept], weights))
    return min(options, key=lambda option: _unstable_modes(option, n_inputs))


def _unstable_modes(group: Candidates, n_inputs: int) -> int:
    mean = average([member.filter() for member in group.members], group.shares)
    poles = np.linalg.eigvals(Innovations.of(mean, n_inputs, group.outputs).A)
    return int(np.sum(np.abs(poles) > _GROWING))


def _mean(group: Candidates, samples: Samples, traits: Traits) -> Part:
    outputs, members, m = group.outputs, group.members, samples.log.n_inputs
    filters, shares = [member.filter() for member in members], group.shares
    full = Innovations.of(average(filters, shares), m, outputs)
    trials = [member.tried for member in members]

    def blended(values: list[Array]) -> Array:
        """The mean of those members that have a value in each row."""
        total = sum(np.nan_to_num(v) @ s.T for v, s in zip(values, shares, strict=True))
        weight = sum(np.isfinite(v) @ s.T for v, s in zip(values, shares, strict=True))
        return total / np.where(weight > 0, weight, np.nan)

    errors = blended([member.errors for member in members])
    count = samples.weights @ np.isfinite(errors)
    freedom = np.array([member.freedom for member in members]) @ group.weights
    errors *= np.sqrt(count / np.maximum(count - freedom, 1))
    held_out = blended([trial.errors for trial in trials])
    held_out /= np.sqrt(1 + blended([trial.leverage for trial in trials]))

    lags = _LAGS if any(f.order for f in filters) else max(len(f.on_lags) for f in filters)
    pulses = [each.pulses(lags)[..., 1:] for each in filters]
    centre = np.sum([share @ own for share, own in zip(shares, pulses, strict=True)], axis=0)
    changes: list[list[Array]] = [[] for _ in outputs]
    for member, own, share, trial in zip(members, pulses, shares, trials, strict=True):
        within = np.sqrt(max(trial.misfit, 1)) * member.deviations(_DIRECTIONS, lags)[..., 1:]
        for row, column in np.argwhere(share):
            between = own[None, :, column] - centre[:, row]
            changes[row] += [
                np.sqrt(share[row, column]) * x for x in (within[:, :, column], between)
            ]
    signals = np.zeros((_LAGS // 2, len(samples.mean), m))
    columns = np.r_[:m, m + np.array(outputs)]
    signals[:, columns] = step_test(full, len(signals), stabilising_gain(full))[1]
    doubt, size = _compressed([np.concatenate(rows) for rows in changes], signals)

    noise_root = _noise_root(errors, replace(samples, floor=samples.floor[outputs]))
    balanced = Balanced(full, _INPUT_STD, noise_root)
    allowed = _TRUNCATION * min(_INPUT_STD * np.min(size / np.linalg.norm(noise_root, axis=1)), 3)
    model = balanced.within(allowed)
    if traits.known.integrates[outputs].any():
        model = _with_integrator(model)
    model = model.forgetful(noise_root)
    if any(isinstance(member, ProcessMember) for member in members):
        model = _anchored(model, samples, outputs, errors, noise_root)
    return Part(outputs, model, doubt, errors, held_out)


def _compressed(changes: list[Array], signals: Array) -> tuple[Array, Array]:
    """The leading directions of each output's doubt, by the errors that they make in a step test.

    Also returns, for each output, the Hankel norm of those errors over all directions.
    """
    lags, width = changes[0].shape[1:]
    doubt, sizes = np.zeros((_DIRECTIONS, lags, len(changes), width)), []
    for output, rows in enumerate(changes):
        errors = errors_along(rows[:, :, None], signals)[:, :, 0]
        ages = np.arange(1, len(signals) + 1)[:, None]
        sizes.append(
            np.sqrt(np.sum(np.diff(errors, axis=1, prepend=0) ** 2 * np.minimum(ages, 20)))
        )
        if len(rows) > _DIRECTIONS:
            # Later errors count less, as feedback will have seen them.
            effects = (errors / np.sqrt(ages)).reshape(len(rows), -1)
            rows = np.tensordot(
                np.linalg.eigh(effects @ effects.T)[1][:, ::-1].T[:_DIRECTIONS], rows, 1
            )
        doubt[: len(rows), :, output] = rows
    size = np.abs(doubt).max(axis=(2, 3))
    used = size > 1e-9 * size.max()
    count, length = (np.flatnonzero(used.any(axis=k)).max(initial=0) + 1 for k in (1, 0))
    return doubt[:count, :length], np.array(sizes)


def _with_integrator(model: Innovations) -> Innovations:
    """The model with its pole nearest to 1 put there, which dropping states has moved a little."""
    poles, modes = np.linalg.eig(model.A)
    if not len(poles):
        return model
    slowest = np.argmin(np.abs(poles - 1))
    projector = np.outer(modes[:, slowest], np.linalg.inv(modes)[slowest])
    return replace(model, A=model.A + ((1 - poles[slowest]) * projector).real)


def _anchored(
    model: Innovations, samples: Samples, outputs: list[int], errors: Array, noise_root: Array
) -> Innovations:
    """The model about the steady state (u, y) with which its filter leaves these `errors`.

    A mode that is far slower than the log is dropped, although it has set the members' steady
    state. So that is found again, by least squares with a first state for each experiment.
    """
    log, (p, m), n = samples.log, model.D.shape, len(model.A)
    if not n:
        return model
    transition = model.transition
    whiten, rows = np.linalg.inv(noise_root), [_LOOSE * np.eye(m + p, m + p + 1)]
    for span in sorted(log.spans, key=len)[-_ANCHORING_EXPERIMENTS:]:
        data = np.hstack([log.u[span], log.y[span][:, outputs]])
        signals = np.concatenate([np.tile(np.eye(m + p), (len(span), 1, 1)), data[:, None]], axis=1)
        found = signals @ np.hstack([-model.D, np.eye(p)]).T
        found[1:] -= accumulate(signals[:-1] @ model.drive[:, 1:].T, transition.T) @ model.C.T
        found[:, -1] -= errors[span]
        table = np.concatenate([observability(model.C, transition, len(span)), found.mT], axis=2)
        table = whiten @ table * np.sqrt(samples.weights[span])[:, None, None]
        table = table[np.isfinite(errors[span]).all(axis=1)].reshape(-1, n + m + p + 1)
        rows.append(triangular(np.vstack([table, _LOOSE * np.eye(n, len(table.T))]))[n:, n:])
    table = np.vstack(rows)
    u, y = np.split(np.linalg.lstsq(table[:, :-1], table[:, -1])[0], [m])
    return replace(model, offset=np.r_[-model.B @ u, y - model.D @ u])


def _side_by_side(parts: list[Part], to_outputs: Array, m: int) -> Innovations:
    """One model of all outputs. It has a spare state if the parts have none."""
    models = [part.model for part in parts]
    spare = int(not any(len(each.A) for each in models))
    A = block_diag(np.zeros((spare, spare)), *(each.A for each in models))
    B = np.vstack([np.zeros((spare, m)), *(each.B for each in models)])
    C = to_outputs @ block_diag(np.zeros((0, spare)), *(each.C for each in models))
    K = block_diag(np.zeros((spare, 0)), *(each.K for each in models)) @ to_outputs.T
    D = to_outputs @ np.vstack([np.zeros((0, m)), *(each.D for each in models)])
    offsets = [np.split(each.offset, [len(each.A)]) for each in models]
    a = np.concatenate([np.zeros(spare), *(offset[0] for offset in offsets)])
    c = to_outputs @ np.concatenate([np.zeros(0), *(offset[1] for offset in offsets)])
    return Innovations(A, B, C, D, K, np.r_[a, c])


def _noise_root(errors: Array, samples: Samples) -> Array:
    """The lower-triangular root of the covariance of these errors, of which some are NaN."""
    seen = np.isfinite(errors) * samples.weights[:, None]
    scaled = np.nan_to_num(errors) * np.sqrt(seen / np.maximum(seen.sum(axis=0), 1e-300))
    return triangular(np.vstack([scaled, np.diag(samples.floor)])).T


def _state_covariance(model: Innovations, samples: Samples) -> Array:
    """That of the filter's state along the log, and a little of what other inputs would give."""
    log, n, states = samples.log, len(model.A), []
    pushes = np.column_stack([np.ones(len(log)), log.u, log.y]) @ model.drive.T
    for span in log.spans:
        states.append(accumulate(pushes[span.start : span.stop], model.transition.T))
    centred = np.vstack(states) - np.vstack(states).mean(axis=0)
    return centred.T @ centred / len(centred) + 1e-3 * np.eye(n)
