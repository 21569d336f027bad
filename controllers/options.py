"""The options of a controller, declared and checked once for all controllers."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self, TypeAlias

import numpy as np

from ddmpc.arguments import (
    Array,
    as_array,
    as_bounds,
    as_columns,
    as_confidence,
    as_count,
    as_disturbances,
    as_finite,
    as_min_runs,
    as_positive,
    as_psd,
    check_choice,
    frozen,
    per_channel,
)
from ddmpc.controllers.labels import by_name
from ddmpc.controllers.model.dynamics import Dynamics
from ddmpc.errors import SettingError, UnsupportedError
from ddmpc.uncertainty.radius import SCOPES

MOST_ON_OFF = 8

Term: TypeAlias = Callable[[Any, Any], Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The checked options. `StochasticMPC` documents them; the defaults here are the rivals'.

    A weight that is None is chosen from the data.

    Attributes:
        R_first: The weight on u_0 − u_reference, which only a safety filter has.
        bill_weight: None if prices are in the units of the weights. Otherwise they are scaled at
            each step, so that the dearest input's usual size costs this much on average.
    """

    disturbances: tuple[int, ...] = ()
    Q: Array | None = None
    R: Array | None = None
    R_move: Array | None = None
    R_first: Array | None = None
    Q_terminal: Array | None = None
    u_reference: Array | None = None
    price: Array | None = None
    bill_weight: float | None = None
    u_bounds: Any = None
    u_polytope: tuple[Array, ...] | None = None
    on_off: tuple[int, ...] = ()
    min_run: Any = 1
    du_bounds: Any = None
    y_bounds: Any = None
    y_polytope: tuple[Array, ...] | None = None
    y_priority: Array | None = None
    confidence: float | None = None
    scope: str = "step"
    terminal: str | None = None
    offset_free: bool = False
    disturbance_observer: bool = False
    margin_feedback: bool = False
    reject_outliers: bool = False
    extra_cost: Term | None = None
    extra_constraints: Term | None = None
    solver: str = "auto"
    time_limit: float | None = None
    max_dropped: int = 10

    @classmethod
    def parse(cls, dynamics: Dynamics, given: dict[str, Any]) -> Self:
        """Check the options that are `given`, and fill in the others."""
        defaults = {field.name: field.default for field in fields(cls)}
        if unknown := sorted(set(given) - set(defaults)):
            raise UnsupportedError(f"A controller takes no option {unknown[0]!r}.")
        options = cls(
            disturbances=as_disturbances(given.get("disturbances", ()), dynamics.input_names)
        )
        options = options.changed(dynamics, **defaults | given)
        return replace(
            options, disturbance_observer=options.disturbance_observer or options.offset_free
        )

    def changed(self, dynamics: Dynamics, **values: Any) -> Self:
        """These options with some new values, which are checked."""
        new = replace(self, **{k: self._checked(k, v, dynamics) for k, v in values.items()})
        if "min_run" not in values:
            return new
        runs = by_name(new.min_run, [dynamics.input_names[i] for i in new.on_off], "min_run")
        return replace(new, min_run=as_min_runs(runs, len(new.on_off)))

    def with_u_reference(self, dynamics: Dynamics) -> Self:
        """These options, with the default of `u_reference` if it was left out."""
        if self.u_reference is not None:
            return self
        mean = dynamics.scales.input_mean[self.chosen(dynamics)]
        return replace(self, u_reference=frozen(mean if self.R is None else np.zeros_like(mean)))

    def chosen(self, dynamics: Dynamics) -> list[int]:
        """The input columns that the controller chooses."""
        return [i for i in range(dynamics.n_inputs) if i not in self.disturbances]

    @property
    def own_terms(self) -> list[str]:
        """The names of the user's cvxpy terms."""
        return [name for name in ("extra_cost", "extra_constraints") if getattr(self, name)]

    @property
    def long_run(self) -> bool:
        """Whether the plan has a tail."""
        return self.terminal is not None and self.Q_terminal is None

    def _checked(self, name: str, value: Any, dynamics: Dynamics) -> Any:
        names, horizon = dynamics.output_names, dynamics.horizon
        if name.startswith(("R", "u_", "du_", "price")):
            names = tuple(dynamics.input_names[i] for i in self.chosen(dynamics))
        match name:
            case "disturbances":
                return as_disturbances(value, dynamics.input_names)
            case "u_bounds" | "du_bounds" | "y_bounds":
                return _bounds(value, names, name, horizon)
            case "on_off":
                return _on_off(value, dynamics.input_names, self.disturbances)
            case "scope":
                check_choice(value, SCOPES, name)
            case "solver":
                check_choice(value, ("auto", "daqp", "cvxpy"), name)
            case "max_dropped":
                return as_count(value, name, 0)
            case "offset_free" | "disturbance_observer" | "margin_feedback" | "reject_outliers":
                return bool(value)
            case _ if value is None:
                pass
            case "Q" | "R" | "R_move" | "R_first" | "Q_terminal":
                return frozen(as_psd(_weight(value, names, name), len(names), name))
            case "price" if np.ndim(by_name(value, names, name)) > 1 or (
                len(names) == 1 < np.size(value)
            ):
                raise SettingError(
                    f"price must be a scalar or {len(names)} value(s), one per chosen input. A "
                    "schedule goes to act(y, price=...)."
                )
            case "u_reference" | "y_priority" | "price":
                return frozen(per_channel(by_name(value, names, name), len(names), name))
            case "y_polytope" | "u_polytope":
                return _polytope(value, names, name, horizon)
            case "confidence":
                return as_confidence(value)
            case "terminal":
                check_choice(value, ("auto",), "terminal, unless None,")
            case "time_limit" | "bill_weight":
                return as_positive(value, name)
            case "extra_cost" | "extra_constraints" if not callable(value):
                raise SettingError(f"{name} must be a function of (u, y), not {value!r}.")
        return value


def rival_options(Q: Any, R: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a controller with no model of its own errors, which needs its weights."""
    if refused := sorted(options.keys() & {"confidence", "scope", "margin_feedback"}):
        raise UnsupportedError(f"Only StochasticMPC has margins, and takes {refused[0]!r}.")
    return options | {"Q": Q, "R": R}


def _weight(value: Any, names: tuple[str, ...], name: str) -> Any:
    if hasattr(value, "columns"):  # a matrix that is labelled along both axes
        value = value.T if np.array_equal(value.index, value.columns) else value
        value = value.loc[list(names)] if set(names) <= set(value.index) else value
    return by_name(value, names, name)


def _bounds(bounds: Any, names: tuple[str, ...], name: str, horizon: int) -> tuple[Array, Array]:
    if isinstance(bounds, tuple | list):
        bounds = tuple(by_name(side, names, name) for side in bounds)
    elif hasattr(bounds, "keys"):
        raise SettingError(f"{name} must be a pair (low, high); each side may be labelled.")
    low, high = as_bounds(bounds, len(names), name, horizon)
    if name == "du_bounds" and ((low > 0).any() or (high < 0).any()):
        raise SettingError(
            "du_bounds must allow the input to stay where it is: low <= 0 <= high, as in "
            "(-0.1, 0.1)."
        )
    return low, high


def _polytope(polytope: Any, names: tuple[str, ...], name: str, horizon: int) -> tuple[Array, ...]:
    """Only that of the outputs may have priorities, and vary along the horizon."""
    soft = name == "y_polytope"
    if not isinstance(polytope, tuple | list) or len(polytope) not in (2, 2 + soft):
        ranked = ", or (A, b, priority)" * soft
        raise SettingError(f"{name} must be a pair (A, b), meaning A {name[0]} <= b{ranked}.")
    what = f"A of {name}"
    matrix = np.atleast_2d(as_finite(by_name(polytope[0], names, what), what))
    levels, rows = np.atleast_1d(as_array(polytope[1], f"b of {name}")), len(matrix)
    if matrix.shape != (rows, len(names)) or levels.shape not in [(rows,), (horizon, rows) * soft]:
        raise SettingError(
            f"{name} needs A shaped (rows, {len(names)}) and b shaped (rows,)"
            f"{f' or ({horizon}, rows)' * soft}, but they have shapes {matrix.shape} and "
            f"{levels.shape}."
        )
    if not (levels > -np.inf).all() or not matrix.any(axis=1).all():
        raise SettingError(f"{name} has a row of zeros in A, or NaN or -inf in b.")
    ranks = [per_channel(rank, rows, "The priority of y_polytope") for rank in polytope[2:]]
    return tuple(map(frozen, (matrix, levels, *ranks)))


def _on_off(given: Any, names: tuple[str, ...], measured: tuple[int, ...]) -> tuple[int, ...]:
    columns = as_columns(() if given is None else given, names, "on_off")
    if len(set(columns)) < len(columns) or set(columns) & set(measured):
        raise SettingError("on_off must list each input once, and no measured disturbance.")
    if len(columns) > MOST_ON_OFF:
        raise SettingError(
            f"on_off lists {len(columns)} inputs, but a step's work doubles with each, and at most "
            f"{MOST_ON_OFF} are allowed. Split the plant between controllers."
        )
    return tuple(columns)
