"""A float32 export works in deviations from the log's means, so that it keeps its digits.

The step is the same in any origin. Only its constants change, where they act on the 1 that leads z.
"""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ddmpc.arguments import Array, shallow
from ddmpc.controllers.design import Design
from ddmpc.controllers.export.precision import Precision
from ddmpc.controllers.step.advance import Constants, Solution
from ddmpc.controllers.step.target import Target

T = TypeVar("T")


class Origin:
    """What is subtracted from each of the step's vectors; all zero in float64.

    Attributes:
        inputs, outputs: The log's means, rounded so that C subtracts them exactly.
        chosen, measured: Those of the two kinds of input.
        shared, levels: For the b of the shared limits, and of the output limits that have rows.
    """

    def __init__(self, design: Design, precision: Precision) -> None:
        scales, times, rows = (
            design.dynamics.scales,
            len(design.signals.times),
            design.problem.tightening,
        )
        self.inputs = u = precision.cast(scales.input_mean).astype(float) * precision.single
        self.outputs = y = precision.cast(scales.output_mean).astype(float) * precision.single
        self._cast = precision.cast
        self.chosen, self.measured = u[design.chosen], u[design.measured]
        self.shared, self.levels = design.inputs.polytope[0] @ self.chosen, rows.directions @ y
        self._estimate = np.r_[0, design.estimator.at_rest[1:] @ np.r_[precision.single, u, y]]
        known = np.r_[self._estimate, np.tile(self.measured, times), np.tile(y, times), self.chosen]
        self._given = np.pad(known, (0, design.problem.from_given.shape[1] - len(known)))
        self._unforced = np.tile(self.levels / rows.scale, len(rows.steps))

    def moved(self, constants: Constants) -> Constants:
        """The constants of a step that works about this origin."""
        z, rest, y = self._estimate, np.r_[0, self.inputs, self.outputs], self.outputs
        estimator, problem, target = constants.estimator, constants.problem, constants.target
        limits, thresholds = problem.inputs, constants.thresholds
        assert thresholds is not None
        mean, zero = limits.mean - self.chosen, limits.zero - self.chosen
        values, steady = np.zeros(len(problem.from_given)), np.r_[self.chosen, y]
        values[problem.unforced_at] = self._unforced
        targeted = np.r_[
            steady, y, target.directions @ steady * target.per_unit, np.zeros(3 * len(self.levels))
        ]
        if (feedback := constants.feedback) is not None:
            each = zip(feedback.limits, self.levels.tolist(), strict=True)
            feedback = _with(feedback, limits=[x._replace(logged=x.logged - b) for x, b in each])
        return replace(
            constants,
            feedback=feedback,
            estimator=_with(
                estimator,
                predict=_shifted(estimator.predict, z, np.r_[z, y]),
                at_rest=_shifted(estimator.at_rest, rest, z),
                rest_drift=_shifted(estimator.rest_drift, rest),
                unusual=_shifted(estimator.unusual, z),
                output_mean=estimator.output_mean - y,
                input_mean=estimator.input_mean - self.inputs,
                logged=estimator.logged - self.inputs,
            ),
            problem=_with(
                problem,
                from_given=_shifted(problem.from_given, self._given, values),
                inputs=_with(limits, mean=mean, zero=zero, at_mean=limits.at_mean - self.shared),
            ),
            target=_with(target, from_given=_shifted(target.from_given, self._given, targeted)),
            thresholds=replace(thresholds, loads=_shifted(thresholds.loads, z), input_zero=zero),
            possible=replace(
                constants.possible, codes=self._cast(constants.possible.codes) - self.measured
            ),
            input_mean=constants.input_mean - self.inputs,
        )

    def restored(self, solution: Solution) -> Solution:
        """What a `Plan` reads of a solution, in the user's units."""
        instance, (u, y, reference) = solution.instance, solution.target
        return solution._replace(
            previous=solution.previous + self.chosen,
            target=Target(u + self.chosen, y + self.outputs, reference + self.outputs),
            instance=instance._replace(
                given=instance.given + self._given, unforced=instance.unforced + self._unforced
            ),
        )


def _shifted(matrix: Array, argument: Array, result: Array | float = 0.0) -> Array:
    """The same map between deviations from these origins. Its first column acts on a constant 1."""
    return np.column_stack([matrix[:, 0] + matrix @ argument - result, matrix[:, 1:]])


def _with(original: T, **attributes: Any) -> T:
    vars(new := shallow(original)).update(attributes)
    return new
