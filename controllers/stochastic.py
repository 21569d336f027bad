"""Chance-constrained predictive control on a data-driven predictor."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike, DTypeLike

from ddmpc import storage
from ddmpc.arguments import Array, Bounds, as_count, per_channel
from ddmpc.controllers.base import HISTORY, PredictiveController, Setting
from ddmpc.controllers.design import Design
from ddmpc.controllers.export.compiled import CompiledController
from ddmpc.controllers.export.sources import export
from ddmpc.controllers.health.monitor import Monitor
from ddmpc.controllers.health.offset import target_fault
from ddmpc.controllers.health.review import Review, review
from ddmpc.controllers.health.soundness import design_fault, misread_bounds
from ddmpc.controllers.labels import by_name
from ddmpc.controllers.model.window import dynamics_of
from ddmpc.controllers.options import Options, Term
from ddmpc.controllers.plan.filtering import filter_settings
from ddmpc.controllers.runtime.adaptation import Adaptation, learn
from ddmpc.controllers.runtime.cache import restored
from ddmpc.controllers.runtime.loop import read_in_full, scheduled, stepped
from ddmpc.controllers.runtime.saving import run_from, run_section
from ddmpc.controllers.runtime.schedule import bound_rows
from ddmpc.controllers.runtime.state import (
    LoopState,
    after_pause,
    inherited,
    restarted,
    with_design,
    with_options,
    with_rules,
)
from ddmpc.controllers.step.actuators import Dwell
from ddmpc.controllers.step.monitor import Evidence
from ddmpc.data import Trajectory
from ddmpc.errors import ControlError, DataError, SettingError, UnsupportedError, warn
from ddmpc.linalg import single_thread
from ddmpc.predictors import Predictor

_AT_REST = 50  # rows of history, with which a controller takes over without a bump
_TARGET_CHECKS = 200  # steps between looks at the target, which cost as much as two steps each


class StochasticMPC(PredictiveController):
    """Receding-horizon control that keeps output limits with a chosen probability.

    At each step it minimises E Σ ‖y − r‖²_Q + ‖u − u_reference‖²_R + ‖Δu‖²_R_move + priceᵀu, and
    replaces each limit hᵀy ≤ b by the soft constraint hᵀ(y − Γδ) + κ·√(hᵀΣh) ≤ b, where Σ grows as
    the plan leaves what the log has seen. Only the predictor and the limits need be given.

    A weight is a scalar, a diagonal or a matrix. A bound is (low, high), each None, a scalar, one
    value per channel, or shaped (horizon, channels) to vary along the horizon.

    Args:
        predictor: Any predictor. The controller follows its updates.
        Q: Weight on the tracking error. By default one over each output's variance in the log.
        R: Weight on u − u_reference. If it is left out the controller is `offset_free`, and chooses
            R_move too.
        u_bounds: Bounds on the inputs. They always hold.
        y_bounds: Bounds on the outputs.
        confidence: The probability with which limits hold. None turns margins off.
        scope: What holds with that probability: all limits over the whole "horizon", all limits at
            each "step", or each "constraint" by itself.
        solver: "auto", "daqp" for the fast path alone, or "cvxpy" for the reference.
        du_bounds: Rate limits, on the change of the inputs per step.
        y_polytope: (A, b) or (A, b, priority), for the limits A y ≤ b at every step.
        u_reference: The input that R pulls toward: by default zero if R is given, and otherwise
            the log's mean.
        R_move: Move suppression: the weight on the change of the inputs per step. By default zero
            if R is given, and otherwise as much as the noise and a gain margin call for.
        Q_terminal: Replaces Q at the last step, and ends the plan there.
        disturbances: Names or indices of inputs that are measured, not chosen, for feedforward.
            Weights, bounds and the result of `act` are for the other inputs.
        offset_free: Track with no steady-state error. R then weighs the inputs from their steady
            value, and pulls toward `u_reference` only those that the outputs leave spare.
        extra_cost: A function of cvxpy variables (u, y), each shaped (horizon, channels), that
            returns a convex cost.
        extra_constraints: Likewise, returning convex constraints. They are not tightened and never
            relaxed.
        time_limit: Seconds that the solver may take before the step counts as failed.
        max_dropped: How many readings of one output in a row may be missing or outliers before
            `act` raises. An output with neither weight nor limit may be missing for good.
        adapt: Update the predictor, in place, where the samples of the run give a better one.
        terminal: "auto" plans for the long run: a tail, along which the limits hold, leads to a
            steady-state target. None ends the plan with the horizon.
        y_priority: One rank per output, for `y_bounds`. Where limits conflict, the lower rank
            gives way first. The default rank is 0.
        disturbance_observer: Estimate the state and the unmeasured loads. If False, the plan starts
            from the readings as they are.
        margin_feedback: Fit each margin to the loop's own errors, and widen it while its limit is
            crossed more often than `confidence` allows.
        reject_outliers: Set outliers aside, like missing ones.
        price: The cost of one unit of each input for one step. With Q=0 the controller minimises
            that bill within the limits. A Q that is given is in the same currency; with the
            default Q, tracking comes first.
        u_polytope: (A, b), for limits A u ≤ b that inputs share. They always hold.
        on_off: Names or indices of inputs that take only their low or their high bound.
        min_run: The fewest samples between two switches of those; a scalar, or one each.
    """

    confidence: Setting[float | None] = Setting("The probability with which limits hold, or None.")
    scope: Setting[str] = Setting("What holds with that probability.", False)

    def __init__(
        self,
        predictor: Predictor,
        Q: ArrayLike | None = None,
        R: ArrayLike | None = None,
        *,
        u_bounds: Bounds | None = None,
        y_bounds: Bounds | None = None,
        confidence: float | None = 0.95,
        scope: str = "step",
        solver: str = "auto",
        du_bounds: Bounds | None = None,
        y_polytope: tuple[ArrayLike, ...] | None = None,
        u_reference: ArrayLike | None = None,
        R_move: ArrayLike | None = None,
        Q_terminal: ArrayLike | None = None,
        disturbances: Sequence[int | str] = (),
        offset_free: bool = False,
        extra_cost: Term | None = None,
        extra_constraints: Term | None = None,
        time_limit: float | None = None,
        max_dropped: int = 10,
        adapt: Adaptation | None = None,
        terminal: str | None = "auto",
        y_priority: ArrayLike | None = None,
        disturbance_observer: bool = True,
        margin_feedback: bool = True,
        reject_outliers: bool = True,
        price: ArrayLike | None = None,
        u_polytope: tuple[ArrayLike, ArrayLike] | None = None,
        on_off: Sequence[int | str] = (),
        min_run: int | Sequence[int] = 1,
    ) -> None:
        options = {k: value for k, value in locals().items() if k in Options.__dataclass_fields__}
        if not isinstance(predictor, Predictor):
            raise UnsupportedError(
                "StochasticMPC takes a predictor, such as MinMSEPredictor(data), not "
                f"{type(predictor).__name__}."
            )
        if adapt is not None:
            if not isinstance(adapt, Adaptation):
                raise UnsupportedError(f"adapt must be None or an Adaptation(), not {adapt!r}.")
            predictor.retention(adapt.window, adapt.forgetting)  # refuse now, not in mid-run
        if type(predictor).predict is not Predictor.predict:
            warn(
                f"{type(predictor).__name__} overrides predict, which the controller never calls: "
                "it plans with the linear gain from estimate. For a nonlinear plant, use "
                "ddmpc.NonlinearPredictor."
            )
        self._predictor, self._adapt = predictor, adapt
        super().__init__(dynamics_of(predictor), options)
        _refuse_misread(self._run.design, options)
        self._check(self._run)

    def act(
        self,
        y: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        disturbance: ArrayLike | None = None,
        price: ArrayLike | None = None,
        y_bounds: Bounds | None = None,
    ) -> Array:
        measured, predictor = self._measurement(y), self._predictor
        run = scheduled(self._run, reference, disturbance, price, y_bounds)
        if self._adapt is None:
            return self._finish(self._advanced(run, measured))
        before, saved = self._run, vars(predictor).copy()
        try:
            applied, loads = (
                run.state.estimate.mean[-predictor.n_inputs :],
                run.design.estimator.has_loads,
            )
            learning = learn(predictor, self._adapt, run.learning, applied, loads)
            new = self._advanced(run, measured)
            whole = new.step is not run.step and new.step is not None and not new.step.dropped
            learning = learning._replace(reading=measured.copy() if whole else None)
            return self._finish(new._replace(learning=learning))
        except ControlError:
            raise
        except BaseException:
            vars(predictor).update(saved)
            self._commit(before)
            raise

    act.__doc__ = PredictiveController.act.__doc__

    def resume(self, history: Trajectory, *, paused: int | None = None) -> None:
        """Go on after a pause. Unlike `reset`, this keeps the margins, the monitor and schedules.

        Args:
            history: As in `reset`. The state is estimated afresh from it, and its switches count
                toward minimum runs.
            paused: How many samples have gone by without `act`; schedules move on by as many. By
                default, the rows of the history.
        """
        rows = self._matched(history)[-HISTORY:]
        paused = len(history) if paused is None else as_count(paused, "paused", 0)
        self._commit(after_pause(read_in_full(self._run), rows, paused))

    def take_over(self, u: ArrayLike, y: ArrayLike, *, paused: int = 0) -> None:
        """`resume` with no history, from a plant that is taken to be at rest.

        Nothing tells how long an on/off input has stood as it does, so a minimum run starts now.

        Args:
            u: The inputs that act now, measured disturbances included.
            y: The outputs now. Pass them to `act` next.
            paused: As in `resume`.
        """
        names = self._run.design.dynamics.input_names
        u = per_channel(by_name(u, names, "u"), len(names), "u")
        rest = Trajectory([u] * _AT_REST, [self._measurement(y)] * _AT_REST)
        run = after_pause(read_in_full(self._run), rest, as_count(paused, "paused", 0))
        each = zip(run.state.actuation.dwells, run.design.on_off.min_run, strict=True)
        # The next step counts one sample off, which has not been seen.
        dwells = [Dwell(last.state, least + 1 if least > 1 else 0) for last, least in each]
        actuation = run.state.actuation._replace(dwells=dwells)
        self._commit(run._replace(state=run.state._replace(actuation=actuation)))

    def inherit(self, other: "StochasticMPC") -> None:
        """Take what `other` has learnt on the same plant, and keep all of this one's settings.

        That is the back-offs, the monitor's findings, and how far the same schedules have got. If
        this one adapts, it is also the updated predictor. Call `resume` or `take_over` next.

        Raises:
            DataError: The two were not fitted alike on the same log.
        """
        if _origin(self._predictor) != _origin(other._predictor):
            raise DataError("The other controller rests on another log or another kind of fit.")
        run = inherited(read_in_full(self._run), read_in_full(other._run))
        if self._adapt is not None:
            self._predictor, run = other._predictor, run._replace(learning=other._run.learning)
        self._commit(self._refreshed(run))

    def tighten(self, y_bounds: Bounds | None) -> None:
        """Keep these limits on top of `y_bounds` and of any schedule, as an operator's.

        They widen nothing, and stop at the opposite limit. They hold until the next call, and are
        not saved. None lifts them.
        """
        names = self._run.design.dynamics.output_names
        rows = None if y_bounds is None else bound_rows(y_bounds, names)
        self._commit(with_rules(self._run, self._run.rules._replace(tightened=rows)))

    def check(self) -> None:
        """Raise `SettingError` if the model predicts nothing, or the loop is unstable on it."""
        with single_thread():
            if fault := design_fault(self._refreshed(self._run).design):
                raise SettingError(fault)

    @property
    def predictor(self) -> Predictor:
        """The predictor that the controller plans with."""
        return self._predictor

    @property
    def monitor(self) -> Monitor:
        """The faults of the running loop, and how often measurements leave their region."""
        return Monitor(self._evidence)

    def review(self) -> Review:
        """A report on the design, to print or plot before it runs."""
        run, stand_in = self._refreshed(self._run), copy.copy(self)
        vars(stand_in).update(_run=run, _adapt=None)
        if run.design.options.time_limit is not None:
            stand_in._change(time_limit=None)
        with single_thread():
            return review(run.design, self._predictor, stand_in)

    def as_filter(self) -> Self:
        """A copy, at the start of a run, whose only aim is to keep this controller's limits.

        Assign the input that you propose to its `u_reference`. Then `act(y)` returns the nearest
        input after which some plan keeps the limits at the level of `confidence`.
        `ddmpc.SafetyFilter` does that for a gymnasium environment.
        """
        new, run = copy.copy(self), restarted(self._refreshed(self._run), None)
        new._commit(with_options(run, filter_settings(run.design.inputs.scale)))
        return new

    def save(self, path: storage.FilePath) -> None:
        """Write the controller, its predictor and its running state to one file.

        Later releases can load it. It includes the log, and is written whole or not at all.

        Raises:
            UnsupportedError: The controller has cvxpy terms, which a file cannot hold.
        """
        run, adapt = self._refreshed(read_in_full(self._run)), self._adapt
        if run.design.options.R_first is not None:
            raise UnsupportedError("Save the controller itself; call as_filter() after loading it.")
        section = run_section(run)
        section["adapt"] = adapt and {
            "every": adapt.every,
            "window": adapt.window,
            "forgetting": adapt.forgetting,
        }
        sections = {"predictor": self._predictor.to_section(), "controller": section}
        as_loaded = restored(run, section["cache"])  # first, so that no good file is lost to it
        storage.write(path, sections)
        self._commit(as_loaded)  # so that both go on to the last digit

    @classmethod
    def load(cls, path: storage.FilePath) -> Self:
        """The controller that `save` wrote, without a refit. It goes on where that one stood.

        `plan` is None until the next `act`. After a pause, `resume` with the samples since.

        Raises:
            DataError: The file is damaged, oversized, or from a newer release.
        """
        self = object.__new__(cls)
        with storage.reading(path) as sections:
            if "controller" not in sections:
                raise UnsupportedError(
                    f"{path} holds a predictor alone. Open it with ddmpc.Predictor.load."
                )
            self._predictor = Predictor.from_section(sections["predictor"])
            self._adapt = None
            if adapt := sections["controller"]["adapt"]:
                self._adapt = Adaptation(adapt["every"], adapt["window"], adapt["forgetting"])
                self._predictor.retention(adapt["window"], adapt["forgetting"])
            dynamics = dynamics_of(self._predictor)
            self._commit(run_from(sections["controller"], dynamics, sections.version))
        return self

    def export_c(
        self,
        folder: storage.FilePath,
        *,
        dtype: DTypeLike = "float64",
        daqp: storage.FilePath | None = None,
        name: str | None = None,
    ) -> Path:
        """Write the controller as C99, with DAQP, a Makefile, an example and a replay test.

        The C controller has this one's settings, and starts a new run.

        Args:
            folder: It is made if need be, and returned. An earlier export there is replaced.
            dtype: "float64" or "float32".
            daqp: DAQP's source distribution or a checkout. By default pip downloads it, once.
            name: For a program with several exports. With "tank", `ddmpc_step` becomes
                `ddmpc_tank_step`, and so for every other name.

        Raises:
            UnsupportedError: The controller has cvxpy terms, `adapt` or a nonlinear model.
            SettingError: It fails its `check`.
        """
        design = self._fixed_design()
        self.check()
        return export(design, folder, dtype, daqp, name)

    def compile(
        self, *, dtype: DTypeLike = "float64", daqp: storage.FilePath | None = None
    ) -> CompiledController:
        """Build what `export_c` writes, and load it as a controller that starts a new run.

        Raises:
            MissingExtraError: There is no C compiler, or DAQP's sources cannot be had.
        """
        return CompiledController(self._fixed_design(), dtype, daqp)

    def __repr__(self) -> str:
        return (
            f"StochasticMPC({self._predictor}, confidence={self.confidence}, scope={self.scope!r})"
        )

    def _evidence(self) -> tuple[Design, Evidence]:
        assert self._run.state.evidence is not None
        return self._run.design, self._run.state.evidence

    def _refreshed(self, run: LoopState) -> LoopState:
        """The run on the predictor as it is now."""
        design = run.design
        if design.source.fitted is self._predictor.model:
            return run
        return with_design(run, design.rebuilt(dynamics_of(self._predictor), design.options))

    def _fixed_design(self) -> Design:
        if self._adapt is not None:
            raise UnsupportedError(
                "Cannot export a controller with adapt=: the C step does not refit. Export "
                "StochasticMPC(controller.predictor, ...) without it, which keeps what was learnt."
            )
        if self._run.design.linearisation:
            raise UnsupportedError(
                "Cannot export a controller on a NonlinearPredictor to C, whose step is linear. "
                "Run it in Python, or export one on a MinMSEPredictor."
            )
        return self._refreshed(self._run).design

    def _advanced(self, run: LoopState, y: Array) -> LoopState:
        new = stepped(self._refreshed(run), y)
        if new.design.may_offset and not new.advised and new.step and new.step is not run.step:
            changed = new.reference.key not in (None, self._run.reference.key)
            if (changed or new.state.estimate.samples % _TARGET_CHECKS == 1) and (
                fault := target_fault(new.step, new.reference.preview[-len(y) :])
            ):
                warn(fault)
                return new._replace(advised=True)
        return new

    def _change(self, **values: Any) -> None:
        run = with_options(self._run, values)
        _refuse_misread(run.design, values)
        if values.keys() & {"Q", "R", "R_move"}:
            self._check(run)
        self._commit(run)

    def _check(self, run: LoopState) -> None:
        with single_thread():
            if fault := design_fault(run.design):
                warn(fault)


def _refuse_misread(design: Design, given: dict[str, Any]) -> None:
    """Refuse bounds that look like a pair for each channel. Labelled sides leave no doubt."""
    unlabelled = tuple(
        name
        for name in ("u_bounds", "y_bounds")
        if given.get(name) is not None and not any(hasattr(side, "keys") for side in given[name])
    )
    for doubt in misread_bounds(design) if unlabelled else ():
        if doubt.topic in unlabelled:
            raise SettingError(f"{doubt} If not, give each side as a dict by name.")


def _origin(predictor: Predictor) -> str:
    """What a predictor was first fitted on, and how. Updates do not change it."""
    section = predictor.to_section()
    keys = "kind", "past", "horizon", "input_names", "output_names", "sample_time", "first_log"
    return repr([section[key] for key in (*keys, "settings")])
