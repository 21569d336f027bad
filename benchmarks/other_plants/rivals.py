"""PI and LQG control, tuned by a search on the true plant.

Both keep the limit by a set point that is backed off from it. Each class runs many tunings at once,
one a column, so that a search is a single simulation.
"""

from itertools import product

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from benchmarks.other_plants.scores import ALLOWED, scores

_BACK_OFFS = np.r_[0, np.geomspace(1e-3, 0.5, 19)]  # as shares of the step
_TUNING_RUNS = 4


class PI:
    """One loop from each stepped output to its input, with conditional integration."""

    tunings = tuple(product(np.geomspace(0.003, 30, 13), np.geomspace(1, 1000, 10)))

    def __init__(self, case, tunings, back_offs):
        x, u, _ = case.rest
        a, b, _, c = case.linearised(x, u)
        late = c[: len(u)] @ sum(np.linalg.matrix_power(a, k) for k in range(200)) @ b
        gains, self._reset_times = np.transpose(tunings)
        self._gain = np.outer(np.sign(np.diag(late)) * case.amplitude / np.abs(case.step), gains)
        self._set_point, self._bounds = _set_points(case, back_offs), _bounds(case)
        self._integral = u[:, None]

    def act(self, y):
        proportional = self._gain * (self._set_point - y[: len(self._gain)])
        integral = self._integral + proportional / self._reset_times
        u = np.clip(integral + proportional, *self._bounds)
        self._integral = np.where(u == integral + proportional, integral, self._integral)
        return u


class LQG:
    """A Kalman filter with a load at each input, a steady-state target, and an LQR about it.

    The model is the plant's own, linearised at the target. A tuning is the weight on the inputs,
    how fast the loads are taken to drift, and the white noise assumed at the inputs and
    on exact sensors.
    """

    tunings = tuple(
        product(np.geomspace(1e-4, 100, 10), (1e-5, 1e-3, 1e-2, 0.1), (1e-3, 0.1), (1e-8, 1e-4))
    )

    def __init__(self, case, tunings, back_offs):
        x, u, y = case.steady(case.target)
        a, b, g, c = case.linearised(x, u)
        n, m = b.shape
        usual, stepped = np.full(m, case.amplitude), c[:m] / case.step[:, None]
        self._a = np.block([[a, b], [np.zeros((m, n)), np.eye(m)]])
        self._b, self._c = np.vstack([b, np.zeros((m, m))]), np.pad(c, ((0, 0), (0, m)))
        variance = np.square(case.noise_std) + case.resolution**2 / 12
        steady = np.linalg.inv(np.block([[a - np.eye(n), b], [c[:m], np.zeros((m, m))]]))[:, n:]
        designs = {}
        for tuning in set(tunings):
            effort, drift, white, exact = tuning
            sensor = np.diag(np.full(len(y), np.where(variance > 0, variance, exact)))
            r = np.diag(effort / usual**2)
            cost = solve_discrete_are(a, b, stepped.T @ stepped, r)
            k = np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
            pushes = block_diag(np.hstack([g, white * b * usual]), np.diag(drift * usual))
            error = solve_discrete_are(self._a.T, self._c.T, pushes @ pushes.T, sensor)
            gain = np.linalg.solve(self._c @ error @ self._c.T + sensor, self._c @ error).T
            designs[tuning] = gain, np.hstack([k, np.eye(m)]), k @ steady[:n]
        each = zip(*map(designs.get, tunings), strict=True)
        self._filter, self._law, forward = map(np.array, each)
        offsets = _set_points(case, back_offs) - case.target[:, None]
        self._forward = u[:, None] + _each(forward + steady[n:], offsets)
        self._u, self._y, self._bounds = u[:, None], y[:, None], _bounds(case)
        self._estimate = np.r_[case.rest[0] - x, np.zeros(m)][:, None]

    def act(self, y):
        estimate = self._estimate + _each(self._filter, y - self._y - self._c @ self._estimate)
        u = np.clip(self._forward - _each(self._law, estimate), *self._bounds)
        self._estimate = self._a @ estimate + self._b @ (u - self._u)
        return u


def tuned(case):
    """For the settled error and for that of the whole run, the rival that does best.

    Each is (its class, its tuning, its back-off). It crosses the limit in at most 5% of the steps
    of runs on the true plant, whose noise is not that of the scored runs.
    """
    candidates, results = [], []
    for kind in (PI, LQG):
        pairs = list(product(kind.tunings, _BACK_OFFS))
        candidates += [(kind, *pair) for pair in pairs]
        with np.errstate(all="ignore"):  # many tunings are unstable
            runs = [_simulated(case, kind, pairs, seed) for seed in range(_TUNING_RUNS)]
        results.append(np.mean(runs, axis=0))
    *errors, violations = np.nan_to_num(np.hstack(results), nan=np.inf)
    return [candidates[np.argmin(np.where(violations <= ALLOWED, e, np.inf))] for e in errors]


def _simulated(case, kind, pairs, seed):
    rng, controller = np.random.default_rng(seed), kind(case, *zip(*pairs, strict=True))
    x = rng.normal(case.rest[0], case.start_std)
    x, outputs = x[:, None].repeat(len(pairs), axis=1), []
    for noise in case.sensor_noise(rng, case.steps):
        outputs.append(case.output(x))
        u = controller.act(case.quantised(outputs[-1] + noise[:, None]))
        x = case.advance(x, u, rng.normal(size=(case.n_disturbances, 1)))
    return scores(case, np.swapaxes(outputs, 1, 2))


def _set_points(case, back_offs):
    first = np.eye(len(case.target))[0] * case.step
    return case.target[:, None] - np.outer(first, back_offs)


def _bounds(case):
    return [np.reshape(side, (-1, 1)) for side in case.u_bounds]


def _each(matrices, columns):
    return np.einsum("kij,jk->ik", matrices, columns)
