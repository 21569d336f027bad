"""Other packages' controllers behind `reset` and `act`, set up for the four-tank."""

from time import process_time
from typing import Any

import daqp
import numpy as np
from numpy.typing import NDArray

from ddmpc import Trajectory
from ddmpc.envs import LTIEnv

Array = NDArray[np.float64]

PAST, HORIZON, NOISE = 4, 30, 0.002
Q, R, U_MAX, Y_MAX = 3.0, 1e-4, 2.0, 0.7
REFERENCE = np.array([0.65, 0.77])
# The regularisation that Berberich et al. (2021) give for this plant and this noise.
LAMBDA_G, LAMBDA_Y = 0.1, 1000.0
QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": 0}


class _Windowed:
    """Keeps the last rows, starting from a plant at rest."""

    def reset(self, history: Trajectory | None = None) -> None:
        self._rows = np.zeros((2, PAST, 2))

    def act(self, y: Array, reference: Any = None) -> Array:
        u = self._solve(*self._rows.reshape(2, -1, 1)).ravel()[:2]
        self._rows = np.concatenate([self._rows[:, 1:], np.array([[u], [y]])], axis=1)
        return u

    def _solve(self, u_past: Array, y_past: Array) -> Array:
        raise NotImplementedError


class Deepctools(_Windowed):
    """Regularised DeePC, reduced by an SVD."""

    def __init__(self, data: Trajectory) -> None:
        import deepctools

        self._tool = deepctools.deepctools(
            2, 2, len(data), PAST, HORIZON, data.u, data.y,
            Q * np.eye(2 * HORIZON), R * np.eye(2 * HORIZON),
            lambda_g=LAMBDA_G * np.eye(len(data)), lambda_y=LAMBDA_Y * np.eye(2 * PAST),
            us=np.zeros((1, 2)), ys=REFERENCE[None], svd=True,
            ineqconidx={"u": [0, 1], "y": [0, 1]},
            ineqconbd={
                "lbu": [-U_MAX] * 2, "ubu": [U_MAX] * 2, "lby": [-np.inf] * 2, "uby": [Y_MAX] * 2
            },
        )  # fmt: skip
        self._tool.init_RDeePCsolver(uloss="u", opts=QUIET)

    def _solve(self, u_past: Array, y_past: Array) -> Array:
        return np.asarray(self._tool.solver_step(u_past, y_past)[0])


class DirectDataDrivenMPC(_Windowed):
    """The robust scheme in its lightest form. The package has no output limits."""

    def __init__(self, data: Trajectory) -> None:
        from direct_data_driven_mpc import lti_data_driven_mpc_controller as lti

        self._tool = lti.LTIDataDrivenMPCController(
            PAST, 2, 2, data.u, data.y, HORIZON,
            Q * np.eye(2 * HORIZON), R * np.eye(2 * HORIZON), np.zeros((2, 1)), REFERENCE[:, None],
            eps_max=NOISE, lamb_alpha=LAMBDA_G / NOISE, lamb_sigma=LAMBDA_Y, c=1.0,
            U=np.array([[-U_MAX, U_MAX]] * 2),
            slack_var_constraint_type=lti.SlackVarConstraintType.NONE,
            controller_type=lti.LTIDataDrivenMPCType.ROBUST,
            use_terminal_constraints=False,
        )  # fmt: skip

    def _solve(self, u_past: Array, y_past: Array) -> Array:
        self._tool.set_past_input_output_data(u_past, y_past)
        self._tool.update_and_solve_data_driven_mpc()
        return self._tool.get_optimal_control_input_at_step()


class NominalQP:
    """The floor: one warm DAQP solve, on the true model and state, with no margins and no tail.

    The plant has as many inputs as outputs. Only the update and the solve count, and are
    added to `times`.
    """

    def __init__(self, env: LTIEnv, y_max: Any = Y_MAX) -> None:
        size, self._y_max = HORIZON * len(env.C), np.tile(y_max + np.zeros(len(env.C)), HORIZON)
        powers = [np.linalg.matrix_power(env.A, k) for k in range(HORIZON + 1)]
        self._free = np.vstack([env.C @ power for power in powers[1:]])
        self._forced = sum(
            np.kron(np.eye(HORIZON, k=-k), env.C @ powers[k] @ env.B) for k in range(HORIZON)
        )
        hessian = Q * self._forced.T @ self._forced + R * np.eye(size)
        self._lower = np.repeat([-U_MAX, -np.inf], size)
        self._env, self._tool, self.times = env, daqp.Model(), []
        self._tool.setup(hessian, np.zeros(size), self._forced, -self._lower, self._lower)

    def reset(self, history: Trajectory | None = None) -> None:
        pass

    def act(self, y: Array, reference: Any = None) -> Array:
        free = self._free @ self._env.state
        gradient = Q * self._forced.T @ (free - np.tile(reference, HORIZON))
        upper = np.concatenate([np.full(len(free), U_MAX), self._y_max - free])
        started = process_time()
        self._tool.update(f=gradient, bupper=upper)
        inputs = self._tool.solve()[0]
        self.times.append(process_time() - started)
        return inputs[: len(y)]


class Timed:
    """Keeps the processor time of each `act`, which leaves out the turns of other programs."""

    def __init__(self, controller: Any) -> None:
        self._act, self.reset, self.times = controller.act, controller.reset, []

    def act(self, y: Array, reference: Any = None) -> Array:
        started = process_time()
        u = self._act(y, reference)
        self.times.append(process_time() - started)
        return u


class DoMPC:
    """MPC that is given the true model and the true state."""

    def __init__(self, env: LTIEnv) -> None:
        import do_mpc

        model = do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "u", (2, 1))
        model.set_rhs("x", env.A @ x + env.B @ u)
        model.setup()
        self._env, self._tool = env, do_mpc.controller.MPC(model)
        self._tool.set_param(n_horizon=HORIZON, t_step=1, nlpsol_opts=QUIET)
        error = env.C @ model.x["x"] - REFERENCE
        tracking = Q * error.T @ error
        self._tool.set_objective(mterm=tracking, lterm=tracking + R * model.u["u"].T @ model.u["u"])
        self._tool.set_rterm(u=0)
        self._tool.bounds["lower", "_u", "u"] = [-U_MAX] * 2
        self._tool.bounds["upper", "_u", "u"] = [U_MAX] * 2
        self._tool.bounds["upper", "_x", "x"] = [Y_MAX, Y_MAX, np.inf, np.inf]
        self._tool.terminal_bounds["upper", "x"] = [Y_MAX, Y_MAX, np.inf, np.inf]
        self._tool.setup()

    def reset(self, history: Trajectory | None = None) -> None:
        self._tool.reset_history()
        self._tool.x0 = np.zeros(4)
        self._tool.set_initial_guess()

    def act(self, y: Array, reference: Any = None) -> Array:
        return self._tool.make_step(self._env.state[:, None]).ravel()
