"""A network whose state is the outputs, for a plant that cannot be simulated for long.

Near a pendulum's top, two paths that start close together soon part. The error over a long segment
then says little of the model, and has many false minima. Short segments mend that, but cannot
choose an order: each has a free first state, so a linear model with enough states seems exact. Nor
can the mean slopes tell whether such a fit is sound, as they may be unstable for a good one too.
"""

import numpy as np

from ddmpc.data import Trajectory
from ddmpc.identification.nonlinear.fit import Fit, Problem
from ddmpc.identification.nonlinear.regression import Regression
from ddmpc.identification.nonlinear.search import Scored, dead_times, linear_rival
from ddmpc.identification.nonlinear.segments import Segments

# Samples in a segment. Each fit starts the next. The last averages the sensors' noise well enough,
# and twice as many made the fit of a noisy pendulum worse.
_LENGTHS = 4, 8, 16
_ITERATIONS = 8  # for each length
_CLEARLY = 0.8  # of the linear regression's error


class MeasuredState:
    """What one-step regressions tell of a standardised log, and the network that they lead to.

    Attributes:
        is_nonlinear: Whether tanh units of the last one or two samples clearly help an output.
    """

    def __init__(self, data: Trajectory, longest_delay: int) -> None:
        tried = dead_times(data, longest_delay)[1]
        self._data, self._lead = data, max(tried[-1]) + 1
        log = Segments(data, self._lead)
        starts = (Regression(data, log, np.array(delays), 1) for delays in tried)
        self._start = start = min(starts, key=lambda each: np.log(each.errors).sum())
        both = start, Regression(data, log, start.delays, 2)
        self.is_nonlinear = any((r.errors < _CLEARLY * r.linear_errors).any() for r in both)

    def network(self) -> tuple[Scored, Scored] | None:
        """The network with the least simulation error and its linear rival, unless it runs away.

        Its parameters have a prior of unit spread about the regression's.
        """
        start, states = self._start, self._data.y.copy()
        prior, theta, errors = start.network(), None, start.errors
        try:
            for length in _LENGTHS:
                log = Segments(self._data, self._lead, length)
                problem = Problem(log, start.delays, prior, start.steps, errors)
                ridge, used = problem.level**2, log.mask[..., 0] > 0
                fit = Fit(problem, theta, states[log.rows[0]]).refined(ridge, _ITERATIONS)
                theta, errors = fit.theta, fit.error_std
                if not (errors < 1).all():
                    return None
                states[log.rows[used]] = fit.states[:-1][used]
            return Scored(fit.held_out_error(ridge), ridge, fit), linear_rival(fit)
        except np.linalg.LinAlgError:  # the derivatives of a model that runs away
            return None
