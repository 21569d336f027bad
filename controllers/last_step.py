"""One step's result as the solver left it, and the `Plan` that is made of it on demand."""

from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array, frozen
from ddmpc.controllers.design import Design
from ddmpc.controllers.plan.problem import Problem
from ddmpc.controllers.plan.result import Plan, Relaxation, Status, Target, relaxations
from ddmpc.controllers.step.advance import Solution
from ddmpc.controllers.step.inputs import clip, rounded, within_limits
from ddmpc.controllers.step.margins import Margin
from ddmpc.controllers.step.plan import Violations, violations
from ddmpc.controllers.step.sensors import Sensor
from ddmpc.controllers.step.settings import Settings
from ddmpc.uncertainty import Prediction


class Step(NamedTuple):
    """What one call of `act` came to. It never changes, so it can be kept and read later.

    Attributes:
        settings: Those of the step, with any schedules.
        sensors: Those of the outputs, and then of the measured disturbances.
    """

    design: Design
    settings: Settings
    solution: Solution
    margins: list[Margin]
    sensors: list[Sensor]
    solver: str
    solve_time: float

    @property
    def problem(self) -> Problem:
        """The one that was solved."""
        return self.solution.linearised or self.design.problem

    @property
    def set_aside(self) -> list[int]:
        """The outputs whose reading was missing or an outlier."""
        return [i for i in range(self.design.dynamics.n_outputs) if self.sensors[i].missed]

    @property
    def dropped(self) -> bool:
        """As in `Plan`."""
        return any(sensor.missed for sensor in self.sensors)

    @property
    def status(self) -> Status:
        """As in `Plan`."""
        if not self.solution.solved:
            return Status.FAILED
        gave_way = self.violations().gives_way, *self.solution.allowed[-2:]
        return Status.RELAXED if any(map(np.count_nonzero, gave_way)) else Status.OPTIMAL

    def plan(self) -> Plan:
        """The plan in the user's units."""
        design, dynamics, solution = self.design, self.design.dynamics, self.solution
        signals, tightening, bounds = (
            self.problem.signals,
            self.problem.tightening,
            self.settings.inputs,
        )
        horizon = signals.horizon
        v = np.concatenate([solution.x, self.problem.known(solution.instance.given)])
        inputs, outputs = clip(signals.inputs @ v, bounds.box), signals.tracked[:horizon] @ v
        inputs[0] = solution.u
        if design.inputs.has_rates:
            previous = rounded(design.inputs, bounds.box[:, 0], solution.previous)
            inputs[1:] = within_limits(bounds, inputs, previous)[1:]
        known = np.nan if design.options.own_terms else 1
        target = Target(known * solution.target.inputs, known * solution.target.outputs)
        prediction = None
        if dynamics.model is not None:
            bias, query = (
                outputs - signals.limited[:horizon] @ v,
                dynamics.query @ (signals.deviation @ v),
            )
            prediction = Prediction(
                outputs.ravel(),
                bias.ravel(),
                dynamics.model.error_model,
                query,
                dynamics.output_names,
            )
        feedback, p = np.zeros((len(tightening.used), 2)), dynamics.n_outputs
        if self.margins:
            feedback[tightening.used] = [(each.back_off, each.widening) for each in self.margins]
        upper, lower = feedback[:p], feedback[p : 2 * p]
        first = np.full(len(tightening.used), horizon)
        first[tightening.used] = tightening.first
        excess, _, touched, intruded, relaxed = self.violations()
        names = dynamics.output_names + design.measured_names
        sensors = zip(names, self.sensors, strict=True)
        return Plan(
            status=self.status,
            inputs=frozen(inputs[:horizon]),
            outputs=outputs,
            prediction=prediction,
            radius=design.radius,
            relaxations=self._input_records() + self._records(excess, relaxed),
            dropped=self.dropped,
            solver=self.solver,
            solve_time=self.solve_time,
            target=target if signals.has_tail else None,
            set_aside=tuple(name for name, sensor in sensors if sensor.missed),
            intrusions=self._records(excess, intruded & ~relaxed),
            back_off=np.array([lower[:, 0], upper[:, 0]]),
            active=tuple((r.limit, r.name) for r in self._records(excess, touched)),
            _first=first[: 2 * p].reshape(2, -1).min(axis=0),
            _growing=tightening.open_loop,
            _widening=np.where(tightening.used[:p], upper[:, 1], lower[:, 1]),
        )

    def violations(self) -> Violations:
        """How the plan stands to each row of the output limits."""
        levels = self.settings.outputs.given
        return violations(self.problem, levels, self.solution.instance, self.solution.x)

    def _records(self, excess: Array, rows: np.ndarray) -> tuple[Relaxation, ...]:
        if not rows.any():
            return ()
        tightening = self.design.problem.tightening
        steps = tightening.steps.clip(max=self.design.dynamics.horizon - 1)
        return relaxations(excess, rows.reshape(excess.shape), tightening.labels, steps)

    def _input_records(self) -> tuple[Relaxation, ...]:
        """The rate limits and minimum runs that gave way."""
        limits, allowed = self.design.inputs, self.solution.allowed
        if not (allowed.rate_excess.any() or allowed.run_cut.any()):
            return ()
        excess = np.c_[allowed.rate_excess, np.outer(limits.times == 0, allowed.run_cut)]
        labels = [(kind, *each) for kind in ("rate", "min_run") for each in enumerate(limits.names)]
        steps = limits.times.clip(max=self.design.dynamics.horizon - 1)
        return relaxations(excess, excess > 0, labels, steps)
