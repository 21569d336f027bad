"""A check that a predictor does all that the library expects of one."""

import copy
import pickle
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ddmpc import Predictor, Trajectory, simulate, validate
from ddmpc.arguments import Array
from ddmpc.controllers import StochasticMPC
from ddmpc.envs import LTIEnv, Plant
from ddmpc.errors import UnsupportedError

# Two coupled lags, with steady gains of about 1.
_A, _B = np.array([[0.8, 0.1], [0, 0.7]]), np.array([[0.2, 0], [0.1, 0.3]])
_NOISE, _SAMPLES, _PAST, _HORIZON = 0.03, 600, 3, 6
_CONFIDENCE, _LEAST_COVERAGE = 0.95, 0.85  # one log's coverage varies by a few points
_MOST_ERROR = 3 * _NOISE  # least squares reaches 1.1 times the noise; a constant, 11 times
_ROUNDING = 1e-3 * _NOISE


def check_predictor(make: Callable[[Trajectory, int, int], Predictor], seed: int = 0) -> list[str]:
    """Try a predictor on a simulated linear plant with two inputs and two outputs.

    It must predict well, cover what its regions promise, give the same answer twice and in any
    units, follow a change of gain when updated, let an update be undone, survive pickling and
    saving, and keep a limit in closed loop.

    Args:
        make: The class, or any function of (data, past, horizon) that returns a predictor.

    Returns:
        One line for each check, with what it measured.

    Raises:
        UnsupportedError: A check failed. The message lists each one that did.
    """
    rng = np.random.default_rng(seed)

    def record(gain: float = 1.0) -> Trajectory:
        u = rng.normal(size=(_SAMPLES, 2))
        y = Plant(_A, gain * _B, np.eye(2), np.zeros((2, 2))).simulate(u)
        return Trajectory(u, y + _NOISE * rng.normal(size=y.shape))

    log, fresh, changed, changed_fresh = record(), record(), record(1.5), record(1.5)
    predictor = make(log, _PAST, _HORIZON)

    def answer(candidate: Predictor, data: Trajectory = fresh) -> Array:
        """Predictions, and the edges of their bands."""
        result = candidate.predict(data.u[:_PAST], data.y[:_PAST], data.u[_PAST:][:_HORIZON])
        return np.array([result.y, *result.band(_CONFIDENCE)])

    def agrees(other: Array) -> tuple[bool, str]:
        gap = np.abs(other - expected).max()
        return gap < _ROUNDING, f"predictions and bands differ by {gap:.1g}"

    def accuracy(candidate: Predictor = predictor, data: Trajectory = fresh) -> tuple[bool, str]:
        error = float(np.max(validate(candidate, data[:200]).rmse))
        return error < _MOST_ERROR, f"the error on new data is {error / _NOISE:.2g} times the noise"

    def coverage() -> tuple[bool, str]:
        share = validate(predictor, fresh, _CONFIDENCE).coverage
        return share >= _LEAST_COVERAGE, f"a {_CONFIDENCE:.0%} region holds {share:.0%} of new data"

    def units() -> tuple[bool, str]:
        scale, offset = np.array([1e3, 1e-2]), np.array([300, -5])
        train, test = (Trajectory(d.u / scale - offset, d.y * scale + offset) for d in (log, fresh))
        return agrees((answer(make(train, _PAST, _HORIZON), test) - offset) / scale)

    def updated() -> Predictor:
        other = copy.copy(predictor)
        other.update(changed)
        return other

    def undo() -> tuple[bool, str]:
        before = pickle.dumps(vars(predictor))
        updated()
        if pickle.dumps(vars(predictor)) != before:
            return False, "an update changes an attribute in place; assign a new object instead"
        return agrees(answer(predictor))

    def pickling() -> tuple[bool, str]:
        other = copy.copy(predictor)  # the class may be a local one, which pickle cannot name
        vars(other).update(pickle.loads(pickle.dumps(vars(predictor))))
        return agrees(answer(other))

    def saving() -> tuple[bool, str]:
        with tempfile.TemporaryDirectory() as folder:
            predictor.save(Path(folder, "predictor.ddmpc"))
            return agrees(answer(type(predictor).load(Path(folder, "predictor.ddmpc"))))

    def control() -> tuple[bool, str]:
        controller = StochasticMPC(predictor, 1, 1e-3, u_bounds=(-3, 3), y_bounds=(None, 1))
        rollout = simulate(LTIEnv(_A, _B, np.eye(2), noise_std=_NOISE), controller, 1.2, 100, seed)
        end, rate = rollout.y[-30:].mean(), rollout.violation_rate
        report = (
            f"it settles at {end:.2f} under a limit of 1, and crosses it in {rate:.0%} of steps"
        )
        return bool(end > 1 - 3 * _MOST_ERROR) and rate <= 1 - _LEAST_COVERAGE, report

    expected = answer(predictor)
    checks: dict[str, Callable[[], tuple[bool, str]]] = {
        "accuracy": accuracy,
        "coverage": coverage,
        "refit on the same log": lambda: agrees(answer(predictor.refit(log))),
        "other units and offsets": units,
        "update after a change of gain": lambda: accuracy(updated(), changed_fresh),
        "undoing an update": undo,
        "pickling": pickling,
        "saving": saving,
        "control": control,
    }
    passed, failed = list[str](), list[str]()
    for name, check in checks.items():
        try:
            good, report = check()
        except Exception as error:  # the rest of the checks still say something
            good, report = False, f"{type(error).__name__}: {error}"
        (passed if good else failed).append(f"{name}: {report}")
    if failed:
        lines = "".join(f"\n- {line}" for line in failed)
        raise UnsupportedError(f"{type(predictor).__name__} fails these checks:{lines}")
    return passed
