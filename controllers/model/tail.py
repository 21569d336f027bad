"""The tail of a plan: the model beyond the horizon, until the plant has settled.

The state after one horizon follows from the state before it, the inputs and the predicted outputs.
So a horizon is one step of a lifted linear system, for a state-space model and a window alike.
"""

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ddmpc.arguments import Array
from ddmpc.controllers.model.dynamics import Dynamics

_SHORTEST, _LONGEST = 100, 600  # steps; beyond that a slow plant acts as an integrator anyway
_KNOTS = 7  # moves per input along the tail
_HELD = 0.4  # the last share of the tail, with no move: time to show where the inputs lead
_RUNAWAY = 20.0  # a mode that grows more than this along the tail is not simulated forward


class Tail:
    """The lifted system, and how far and with which moves a plan follows it.

    Attributes:
        length: Steps that the plan covers, the horizon included.
        times: The steps whose inputs are decisions: each of the horizon, then knots with growing
            gaps. Between knots the inputs change linearly (move blocking), and then are held.
    """

    def __init__(self, dynamics: Dynamics, chosen: list[int]) -> None:
        n, horizon = dynamics.n_state, dynamics.horizon
        self._dynamics, self._chosen = dynamics, chosen
        self._gain = dynamics.tracked[:, : n + horizon * dynamics.n_inputs]
        w = np.eye(self._gain.shape[1])
        self._lifted = self.after_horizon(w[:n], w[n:], self._gain)
        chunks = -(-self._settling_length() // horizon)
        self.length = chunks * horizon
        reach = (1 - _HELD) * self.length - horizon
        knots = np.unique(np.geomspace(2, reach + 2, _KNOTS + 1)[1:].round().astype(int) - 2)
        self.times: NDArray[np.intp] = np.r_[np.arange(horizon), horizon + knots]
        self._modes, self._coordinates = _unstable_modes(self._lifted[:, :n], chunks)

    def after_horizon(self, state: Array, inputs: Array, outputs: Array) -> Array:
        """The state after a horizon with these inputs and outputs, all maps of one vector."""
        horizon, transition = self._dynamics.horizon, self._dynamics.transition
        for u, y in zip(np.split(inputs, horizon), np.split(outputs, horizon), strict=True):
            state = transition @ np.vstack([state, u, y])
        return state

    def outputs(self, state: Array, inputs: Array) -> tuple[Array, Array]:
        """The outputs along the tail, from the state at its start and its inputs.

        Unstable modes take the one course that stays bounded under these inputs, found backward
        from the end. If `state` is off that course, the outputs include the least change of the
        inputs that recovers it. Otherwise a plan could keep a limit by letting the plant fall.

        The second result is what the outputs of the first horizon would add without that change.
        A plan must bring it to zero, since the change is not held to the inputs' limits.
        """
        n, modes, coordinates = len(state), self._modes, self._coordinates
        off_course = coordinates @ state - self._course(inputs)[0]
        divergence = self._gain[:, :n] @ modes @ off_course
        if len(off_course):
            inputs = inputs + self._recovery(len(inputs)) @ off_course
        chunks = np.split(inputs, self.length // self._dynamics.horizon - 1)
        outputs = []
        for u, bounded in zip(chunks, self._course(inputs), strict=False):
            w = np.vstack([state + modes @ (bounded - coordinates @ state), u])
            outputs.append(self._gain @ w)
            state = self._lifted @ w
        return np.vstack(outputs), divergence

    def _course(self, inputs: Array) -> Array:
        """The bounded course of the unstable modes, at the start of each horizon of the tail."""
        n, coordinates = self._dynamics.n_state, self._coordinates
        chunks = np.split(inputs, self.length // self._dynamics.horizon - 1)
        growth = coordinates @ self._lifted[:, :n] @ self._modes
        driven = [coordinates @ self._lifted[:, n:] @ u for u in chunks]
        course = [np.linalg.solve(np.eye(len(growth)) - growth, driven[-1])]
        for push in driven[::-1]:
            course.append(np.linalg.solve(growth, course[-1] - push))
        return np.array(course[::-1])

    def _recovery(self, size: int) -> Array:
        """The change of the tail's inputs, of least energy, that moves the course by a unit."""
        usual = np.zeros(self._dynamics.n_inputs)
        usual[self._chosen] = self._dynamics.input_scale[self._chosen]
        usual = np.resize(usual, size)
        return usual[:, None] * np.linalg.pinv(self._course(np.diag(usual))[0])

    def _settling_length(self) -> int:
        """Long enough that the held part spans the 90% rise time of the slowest output."""
        dynamics, horizon, chosen = self._dynamics, self._dynamics.horizon, self._chosen
        shortest = max(_SHORTEST, 5 * (dynamics.past + horizon))
        steps = np.tile(np.diag(dynamics.input_scale)[:, chosen], (horizon, 1))
        state, responses = np.zeros((dynamics.n_state, len(chosen))), []
        for _ in range(-(-_LONGEST // horizon)):
            w = np.vstack([state, steps])
            responses.append(self._gain @ w)
            state = self._lifted @ w
            if np.abs(state).max() > 1e100:
                return shortest
        response = np.vstack(responses).reshape(-1, dynamics.n_outputs, len(chosen))
        size = np.linalg.norm(response, axis=2)
        if (size[-1] > _RUNAWAY * size[: len(size) // 4].max(axis=0)).any():
            return shortest  # unstable: it settles as fast as the feedback makes it
        moving = np.linalg.norm(response - response[-1], axis=2) > 0.1 * size.max(axis=0)
        rise = np.flatnonzero(moving.any(axis=1)).max(initial=0)
        return max(shortest, min(int(rise / _HELD), _LONGEST))


def _unstable_modes(transition: Array, steps: int) -> tuple[Array, Array]:
    """(V, L): a basis of the modes that run away within `steps`, and the coordinates in it."""
    with np.errstate(invalid="ignore"):  # scipy casts the scales to integers that it does not use
        balanced, (scale, _) = scipy.linalg.matrix_balance(transition, permute=False, separate=True)
    limit = _RUNAWAY ** (2 / steps)
    bases = []
    for matrix in (balanced, balanced.T):
        _, basis, count = scipy.linalg.schur(matrix, sort=lambda re, im: re**2 + im**2 > limit)
        bases.append(basis[:, :count])
    right, left = bases
    return scale[:, None] * right, np.linalg.solve(left.T @ right, left.T) / scale
