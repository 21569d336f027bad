"""Chance-constrained predictive control on a data-driven predictor."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ddmpc.arguments import Array, Bounds, as_confidence, check_choice
from ddmpc.controllers.adaptation import Adaptation, Recorder
from ddmpc.controllers.base import PredictiveController
from ddmpc.controllers.causality import causal
from ddmpc.controllers.dynamics import Dynamics, Uncertainty, WindowMemory
from ddmpc.controllers.monitor import Judge, Monitor
from ddmpc.controllers.solvers import Term
from ddmpc.data import Trajectory, Window
from ddmpc.errors import UnsupportedError
from ddmpc.linalg import single_thread
from ddmpc.predictors import Predictor
from ddmpc.uncertainty.radius import SCOPES


class StochasticMPC(PredictiveController):
    """Minimises the expected cost, and keeps output limits with a chosen probability.

    At each step it minimises E Σ ‖y − r‖²_Q + ‖u − u_reference‖²_R, and replaces each limit
    hᵀy ≤ b by hᵀ(y − Γδ) + κ·√(hᵀΣh) ≤ b, where Σ grows as the plan leaves what the log has seen.

    A weight is a scalar, a diagonal or a matrix. A bound is (low, high), each None, a scalar, one
    value per channel, or shaped (horizon, channels) to vary along the horizon.

    Args:
        predictor: Any predictor. The controller follows its updates.
        Q: Weight on the tracking error.
        R: Weight on u − u_reference.
        u_bounds: Bounds on the inputs. They always hold.
        y_bounds: Bounds on the outputs.
        confidence: The probability with which limits hold, per plan. None turns tightening off.
        scope: What holds with that probability: all limits over the whole "horizon", all limits at
            each "step", or each "constraint" by itself.
        solver: "auto", "daqp" for the fast path alone, or "cvxpy" for the reference.
        du_bounds: Rate limits, on the change of the inputs per step.
        y_polytope: (A, b), for the limits A y ≤ b at every step.
        u_reference: The input that R pulls toward.
        R_move: Weight on the change of the inputs per step.
        Q_terminal: Replaces Q at the last step.
        disturbances: Names or indices of inputs that are measured, not chosen. Weights, bounds
            and the result of `act` are for the other inputs.
        offset_free: Track without error under a constant unmeasured disturbance. R then pulls
            toward the recent average input, which starts at `u_reference`.
        extra_cost: A function of cvxpy variables (u, y), each shaped (horizon, channels), that
            returns a convex cost.
        extra_constraints: Likewise, returning convex constraints. They are not tightened and never
            relaxed.
        time_limit: Seconds that the solver may take before the step counts as failed.
        max_dropped: How many measurements in a row may be NaN before `act` raises.
        adapt: Update the predictor, in place, with the samples of the run.

    Attributes:
        monitor: How often measurements leave their one-step region.
    """

    def __init__(
        self,
        predictor: Predictor,
        Q: ArrayLike,
        R: ArrayLike,
        *,
        u_bounds: Bounds | None = None,
        y_bounds: Bounds | None = None,
        confidence: float | None = 0.95,
        scope: str = "step",
        solver: str = "auto",
        du_bounds: Bounds | None = None,
        y_polytope: tuple[ArrayLike, ArrayLike] | None = None,
        u_reference: ArrayLike = 0.0,
        R_move: ArrayLike = 0.0,
        Q_terminal: ArrayLike | None = None,
        disturbances: Sequence[int | str] = (),
        offset_free: bool = False,
        extra_cost: Term | None = None,
        extra_constraints: Term | None = None,
        time_limit: float | None = None,
        max_dropped: int = 10,
        adapt: Adaptation | None = None,
    ) -> None:
        if not isinstance(predictor, Predictor):
            raise UnsupportedError(
                f"StochasticMPC takes a predictor, such as MinMSEPredictor(data, past, horizon), "
                f"not {type(predictor).__name__}."
            )
        if adapt is not None:
            if not isinstance(adapt, Adaptation):
                raise UnsupportedError(f"adapt must be None or an Adaptation(), not {adapt!r}.")
            predictor.retention(adapt.window, adapt.forgetting)  # refuse now, not in mid-run
        check_choice(scope, SCOPES, "scope")
        self._predictor, self._adapt, self._scope = predictor, adapt, scope
        self._confidence = None if confidence is None else as_confidence(confidence)
        dynamics, radius = self._read_predictor()
        super().__init__(
            dynamics,
            Q,
            R,
            radius,
            u_bounds=u_bounds,
            y_bounds=y_bounds,
            du_bounds=du_bounds,
            y_polytope=y_polytope,
            u_reference=u_reference,
            R_move=R_move,
            Q_terminal=Q_terminal,
            disturbances=disturbances,
            offset_free=offset_free,
            extra_cost=extra_cost,
            extra_constraints=extra_constraints,
            solver=solver,
            time_limit=time_limit,
            max_dropped=max_dropped,
        )

    @property
    def predictor(self) -> Predictor:
        """The predictor that the controller plans with."""
        return self._predictor

    @property
    def confidence(self) -> float | None:
        """The probability with which limits hold, or None without tightening."""
        return self._confidence

    @property
    def scope(self) -> str:
        """What holds with that probability."""
        return self._scope

    def reset(self, history: Trajectory | None = None) -> None:
        super().reset(history)
        self.monitor = Monitor(self._model.window.length)
        self._recorder = None if self._adapt is None else Recorder(self._predictor, self._adapt)

    def __repr__(self) -> str:
        settings = f"confidence={self._confidence}, scope={self._scope!r}"
        return f"StochasticMPC({self._predictor}, {settings})"

    def _before_observing(self, y: Array, dropped: bool) -> None:
        observer = self._observer
        if observer.samples >= self._predictor.past:  # the window is all real
            self.monitor._record(self._judge, observer, None if dropped else y)
        if self._recorder is not None:
            self._recorder.record(observer.applied, None if dropped else y)
        if self._predictor.model is not self._model:
            dynamics, radius = self._read_predictor()
            self._planner.set_dynamics(dynamics, radius)
            observer.dynamics = dynamics

    def _read_predictor(self) -> tuple[Dynamics, float]:
        """The dynamics and κ for the predictor as it is now."""
        predictor, model = self._predictor, self._predictor.model
        window = model.window
        with single_thread():
            uncertainty = Uncertainty(causal(model), _query_matrix(window))
            dynamics = Dynamics(
                horizon=window.horizon,
                input_names=predictor.input_names,
                output_names=predictor.output_names,
                memory=WindowMemory(window.past, window.n_inputs, window.n_outputs),
                tracked=uncertainty.model.gain @ uncertainty.query,
                limited=uncertainty.model.center @ uncertainty.query,
                input_center=predictor.scales.input_mean,
                input_scale=predictor.scales.input_std,
                output_center=predictor.scales.output_mean,
                noise_std=model.noise_std,
                uncertainty=uncertainty,
            )
            self._judge = Judge(dynamics, uncertainty)
        confidence = self._confidence
        radius = 0.0 if confidence is None else model.error_model.radius(confidence, self._scope)
        self._model = model
        return dynamics, radius


def _query_matrix(window: Window) -> Array:
    """The map from w = (1, u_k−P ... u_k−1, y_k−P+1 ... y_k, u_k ... u_k+H−1) to the query z.

    The predictor's past window ends at row k, so it uses the newest measurement, and its last input
    is the first decision. Its last future input, which hardly matters, repeats the one before.
    """
    inputs, outputs, past = window.n_inputs, window.n_outputs, window.past
    w = np.arange(window.query_size)
    one, u_past, y_past, u = np.split(w, np.cumsum([1, past * inputs, past * outputs]))
    return np.eye(len(w))[np.concatenate([one, u_past[inputs:], u, u[-inputs:], y_past])]
