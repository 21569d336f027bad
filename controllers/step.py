"""One step's result as the solver left it, and the `Plan` that is made of it on demand."""

from typing import NamedTuple

import numpy as np

from ddmpc.arguments import Array, frozen
from ddmpc.controllers.design import Design
from ddmpc.controllers.plan.feedback import Margin
from ddmpc.controllers.plan.input_limits import Leeway
from ddmpc.controllers.plan.problem import Instance
from ddmpc.controllers.plan.result import Plan, Relaxation, Status, Target, relaxations
from ddmpc.controllers.solvers.fast import TOLERANCE
from ddmpc.uncertainty import Prediction

ROUNDING = 1e-5  # of a scaled limit: an excess below this is the solver's tolerance
_TOUCHING = 0.01  # likewise: with half a margin, more than a target keeps clear of its margin


class Step(NamedTuple):
    """What one call of `act` came to. It never changes, so it can be kept and read later.

    Attributes:
        x: The scaled decisions.
        u: The input that `act` returned.
        leeway: The limits on the inputs, from those before it.
        set_aside: The outputs whose reading was missing or an outlier.
        held: Likewise, the measured disturbances.
        margins: For each limit, what feedback makes of its margin.
        reference: The last row that the plan looks at.
        target: The steady state's chosen inputs and outputs, then the reference that leads there.
    """

    design: Design
    instance: Instance
    x: Array
    u: Array
    leeway: Leeway
    failed: bool
    set_aside: list[int]
    margins: list[Margin]
    reference: Array
    target: Array
    solver: str
    solve_time: float
    held: list[int]

    @property
    def dropped(self) -> bool:
        """As in `Plan`."""
        return bool(self.set_aside or self.held)

    @property
    def status(self) -> Status:
        """As in `Plan`."""
        if self.failed:
            return Status.FAILED
        relaxed = self.leeway.relaxations or np.count_nonzero(self._beyond()[0])
        return Status.RELAXED if relaxed else Status.OPTIMAL

    def plan(self) -> Plan:
        """The plan in the user's units."""
        design, dynamics = self.design, self.design.dynamics
        signals, tightening = design.signals, design.problem.tightening
        horizon, v = signals.horizon, np.concatenate([self.x, design.problem.known(self.instance)])
        inputs, outputs = (
            np.clip(signals.inputs @ v, *design.inputs.box),
            signals.tracked[:horizon] @ v,
        )
        inputs[0] = self.u
        if design.inputs.has_rates:
            inputs[1:] = design.inputs.clip(inputs, self.leeway.previous)[1:]
        target = self.target * (np.nan if design.options.own_terms else 1)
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
        relaxed, intruded, excess = self._beyond()
        over, margins = design.problem.excess(self.instance, self.x)
        added = tightening.added @ self.instance.given[design.problem.added].clip(min=0)
        touched = over + 1.5 * margins + added > -_TOUCHING
        return Plan(
            status=self.status,
            inputs=frozen(inputs[:horizon]),
            outputs=outputs,
            prediction=prediction,
            radius=design.radius,
            relaxations=self.leeway.relaxations + self._records(excess, relaxed),
            dropped=self.dropped,
            solver=self.solver,
            solve_time=self.solve_time,
            target=Target(*np.split(target[:-p], [len(self.u)])) if signals.has_tail else None,
            set_aside=(
                *(dynamics.output_names[channel] for channel in self.set_aside),
                *(design.measured_names[channel] for channel in self.held),
            ),
            intrusions=self._records(excess, intruded & ~relaxed),
            back_off=np.array([lower[:, 0], upper[:, 0]]),
            active=tuple((r.limit, r.name) for r in self._records(excess, touched)),
            _first=first[: 2 * p].reshape(2, -1).min(axis=0),
            _growing=tightening.open_loop,
            _widening=np.where(tightening.used[:p], upper[:, 1], lower[:, 1]),
        )

    def _beyond(self) -> tuple[np.ndarray, np.ndarray, Array]:
        """The rows at which a limit gives way, those beyond their margin, and by how much."""
        problem = self.design.problem
        excess, margins = problem.excess(self.instance, self.x)
        intruded = excess + (1 - 2 * TOLERANCE) * margins > ROUNDING
        return (
            np.where(problem.tightening.early, excess > ROUNDING, intruded),
            intruded,
            excess + margins,
        )

    def _records(self, excess: Array, rows: np.ndarray) -> tuple[Relaxation, ...]:
        if not rows.any():
            return ()
        tightening = self.design.problem.tightening
        table = excess.reshape(len(tightening.steps), -1) * tightening.scale
        steps = tightening.steps.clip(max=self.design.dynamics.horizon - 1)
        return relaxations(table, rows.reshape(table.shape), tightening.labels, steps)
