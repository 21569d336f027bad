"""The estimator on a nonlinear model: an extended Kalman filter."""

import numpy as np

from ddmpc.arguments import Array
from ddmpc.controllers.estimator.matrices import Estimator
from ddmpc.controllers.estimator.models import FilterModel
from ddmpc.controllers.model.dynamics import Dynamics

_GUESS = 1e-3  # the weight of a guessed input at rest: it settles only what the outputs leave open


class ExtendedEstimator(Estimator):
    """Its noises and loads are those of the mean linear model, and its steps are the true one's."""

    def __init__(
        self, dynamics: Dynamics, fit: FilterModel, chosen: list[int], loads: bool, screens: bool
    ) -> None:
        super().__init__(dynamics, fit, chosen, loads, screens)
        assert dynamics.curved is not None
        self._curved, self._chosen, self._mean = dynamics.curved, chosen, fit.model.system
        self._to_z = self._curved.to_z @ self._to_model

    def linearised(self, z: Array) -> tuple[Array, Array]:
        """`predict` and `system` at this estimate."""
        change = self._curved.system(self._to_z.dot(z)) - self._mean
        predict = self.predict + self._from_model.dot(change).dot(self._to_model)
        return predict, predict[self._kept, self._filtered]

    def novelty(self, z: Array) -> float:
        """How far outside its log the model stands, in standard deviations."""
        return float(self._curved.model.novelty(self._to_z.dot(z)))

    def steady(self, start: Array, u: Array, y: Array, guessed: bool) -> Array:
        """The steady state at `y` with no loads, by the chosen inputs that are nearest to `u`.

        The search begins at the linear model's, `start`. Only a `guessed` u is replaced. A model
        with no long run has its outputs as its state, so its plant need not be at rest.
        """
        from scipy.optimize import least_squares  # slow to load

        model, scales, n = self._curved.model, self._curved.scales, self._curved.model.order
        guess, goal = scales.standardised(u, y)
        z = np.r_[(self._to_z @ start)[:n], guess]
        free = np.r_[:n, n + np.array(self._chosen)]
        moves = np.linalg.norm(model.z_slopes - np.eye(n, len(z)), axis=1)

        def unrest(values: Array) -> Array:
            z[free] = values
            drift = (model.advance(z)[0] - z[:n]) / moves * model.long_run
            return np.r_[drift, model.output(z[:n])[0] - goal, _GUESS * (z[n:] - guess)]

        unrest(least_squares(unrest, z[free]).x)
        mean = np.zeros(self.size)
        state = np.r_[1, z[:n], (z[n:] if guessed else guess).repeat(model.delays)]
        mean[: len(state)], mean[-len(u) :] = state, u
        if guessed:
            mean[-len(u) :] += scales.input_std * (z[n:] - guess)
        return mean
