"""From what is known at one step to a `Plan`, whatever the solver makes of it."""

import logging
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ddmpc.arguments import Array, frozen
from ddmpc.controllers.constraints import InputLimits, OutputLimits
from ddmpc.controllers.dynamics import Dynamics
from ddmpc.controllers.objective import Objective
from ddmpc.controllers.plan import Plan, Status
from ddmpc.controllers.problem import Problem
from ddmpc.controllers.signals import Signals
from ddmpc.controllers.solvers import Extras, SolverFailure, make_solver
from ddmpc.controllers.tightening import Tightening
from ddmpc.linalg import single_thread
from ddmpc.uncertainty import Prediction

logger = logging.getLogger(__name__)


@dataclass(kw_only=True, eq=False)
class Planner:
    """Builds the problem and its solver once, and again only when their structure changes."""

    dynamics: Dynamics
    radius: float
    chosen: list[int]
    corrected: bool
    objective: Objective
    inputs: InputLimits
    outputs: OutputLimits
    extras: Extras
    choice: str

    def __post_init__(self) -> None:
        self._build(self.dynamics, self.radius, self.inputs, self.outputs, None)

    def reset(self) -> None:
        """Make the next plan independent of earlier ones."""
        self._solver.reset()

    def set_limits(self, inputs: InputLimits, outputs: OutputLimits) -> None:
        """Plan within these limits from now on."""
        if self._problem.accepts(inputs, outputs):
            self._problem.set_limits(inputs, outputs)
            self.inputs, self.outputs = inputs, outputs
        else:
            self._build(self.dynamics, self.radius, inputs, outputs, self._problem.tightening.used)

    def set_dynamics(self, dynamics: Dynamics, radius: float) -> None:
        """Plan with this model from now on."""
        self._build(dynamics, radius, self.inputs, self.outputs, self._problem.tightening.used)

    def plan(
        self, known: Array, previous: Array, last: Plan | None, dropped: bool, deadline: float
    ) -> tuple[Plan, Array]:
        """The plan, and its vector w, for the `known` part of v and the `previous` input."""
        problem, horizon = self._problem, self.dynamics.horizon
        center, scale = problem.signals.input_center, problem.signals.input_scale
        rates, relaxations = self.inputs.feasible_rates(previous)
        started = perf_counter()
        try:
            x = self._solver.solve(problem.instance(known, rates, previous), deadline)
            if perf_counter() > deadline:
                raise SolverFailure("the time limit was reached")
            inputs = self.inputs.clip(
                (center + scale * x[: len(scale)]).reshape(horizon, -1), previous
            )
            failed = False
        except SolverFailure as failure:
            logger.warning("Carrying on with the last good plan: %s.", failure)
            rest = previous[None] if last is None else last.inputs
            inputs = self.inputs.clip(
                rest[np.minimum(np.arange(horizon) + 1, len(rest) - 1)], previous
            )
            x = np.concatenate(
                [(inputs.ravel() - center) / scale, np.zeros(self.dynamics.n_latent)]
            )
            failed = True
        elapsed = perf_counter() - started

        v = np.concatenate([x, known])
        relaxations += problem.relaxations(v)
        report, n = self._report @ v, len(self.dynamics.tracked)
        outputs, w = report[:n], report[2 * n : 2 * n + len(problem.signals.w)]
        prediction = None
        if (uncertainty := self.dynamics.uncertainty) is not None:
            error_model, query = uncertainty.model.error_model, report[2 * n + len(w) :]
            prediction = Prediction(
                outputs, report[n : 2 * n], error_model, query, self.outputs.names
            )
        plan = Plan(
            status=Status.FAILED if failed else Status.RELAXED if relaxations else Status.OPTIMAL,
            inputs=frozen(inputs),
            outputs=outputs.reshape(horizon, -1),
            prediction=prediction,
            radius=self.radius,
            relaxations=relaxations,
            dropped=dropped,
            solver=self._solver.name,
            solve_time=elapsed,
        )
        return plan, w

    def _build(
        self,
        dynamics: Dynamics,
        radius: float,
        inputs: InputLimits,
        outputs: OutputLimits,
        keep: np.ndarray | None,
    ) -> None:
        with single_thread():
            signals = Signals(dynamics, self.chosen, self.corrected)
            tightening = Tightening(outputs, signals, dynamics.uncertainty, radius, keep)
            problem = Problem(dynamics, signals, self.objective, tightening, inputs, outputs)
            solver = make_solver(self.choice, problem, self.extras)
            report = [signals.tracked, signals.tracked - signals.limited, signals.w]
            if dynamics.uncertainty is not None:
                report.append(dynamics.uncertainty.query @ signals.w)
        self.dynamics, self.radius, self.inputs, self.outputs = dynamics, radius, inputs, outputs
        self._problem, self._solver, self._report = problem, solver, np.vstack(report)
