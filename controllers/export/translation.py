"""One design's step as C: its functions, its arrays, and the layout of its records."""

from dataclasses import replace
from typing import Any

import numpy as np

from ddmpc.controllers.base import HISTORY
from ddmpc.controllers.design import Design
from ddmpc.controllers.export import interface, syntax
from ddmpc.controllers.export.bindings import PRIMITIVES
from ddmpc.controllers.export.interface import Export, PersistentSolver, Stored
from ddmpc.controllers.export.origin import Origin
from ddmpc.controllers.export.precision import Precision
from ddmpc.controllers.plan.output_limits import limits_near
from ddmpc.controllers.qp import BRANCHING_TOLERANCE, iteration_limit
from ddmpc.controllers.step.settings import input_bounds, output_levels, settings_of
from ddmpc.controllers.translator import Translation
from ddmpc.controllers.translator.function import Function
from ddmpc.controllers.translator.values import Struct, Type

_QPS = 10  # a step may take the iterations of this many QPs that each reach their own limit


class TranslatedStep:
    """The step and its `interface`, translated for one design.

    Attributes:
        declarations, code: The structs, and the functions with a macro CALL_NAME for each entry.
        data: The constants that those read, and those that the hand-written C does.
        solution, report: The types of those two records.
    """

    def __init__(self, design: Design, precision: Precision) -> None:
        export = _export(design, precision)
        self.origin, self._c, self._macros = (
            export.origin,
            Translation(precision.single, PRIMITIVES),
            list[str](),
        )
        self._entries: list[Function] = []
        m, p, times = len(design.chosen), design.dynamics.n_outputs, len(design.signals.times)
        u, y, length = np.zeros(m), np.zeros(p), design.signals.length
        stored = self._entry(interface.prepare, export).results[0]
        state = self._entry(interface.restart, export, stored).results[0]
        run, table = (export, stored, state), np.zeros((2, times, m))
        previews = np.zeros((times, p)), np.zeros((length, len(design.measured))), 1
        step = self._entry(interface.take_step, *run, y, *previews)
        self.solution = step.results[1]
        self.report = self._entry(interface.outcome, *run, self.solution).results[1]
        self._entry(interface.held_input, *run)
        told = [
            self._entry(interface.take_row, *run, np.zeros(design.dynamics.n_inputs), y),
            self._entry(interface.take_report, *run, u, u),
        ]
        assert all(each.results[0] == state for each in (step, *told))
        setters = [
            self._entry(interface.set_box, export, stored, table),
            self._entry(interface.set_rates, export, stored, table),
            self._entry(interface.set_shared, export, stored, export.origin.shared),
            self._entry(
                interface.set_levels, export, stored, np.zeros((length, len(export.far))), True
            ),
            self._entry(interface.set_prices, export, stored, np.zeros((length, m))),
            self._entry(interface.set_u_reference, export, stored, u),
        ]
        assert all(each.results[0] == stored for each in setters)
        scratch = {
            "STEP_SCRATCH": max(each.scratch for each in self._entries if each not in setters),
            "SETTING_SCRATCH": max(each.scratch for each in setters),
        }
        own = syntax.definitions(_numbers(design, precision) | scratch, precision)
        self.declarations, self.data = self._c.declarations(), "\n".join([*own, "", self._c.data()])
        self.code = "\n".join([self._c.code(), *self._macros, ""])

    def _entry(self, function: Any, *examples: Any) -> Function:
        """Translate a function. Its macro takes all arguments, even those that are empty."""
        made = self._c.add(function, *examples)
        names = [f"a{k}" for k in range(len(examples) - 1 + (made.arity or 1))]
        types = [x if isinstance(x, Type) else self._c.type_of(x) for x in examples[1:]]
        types += [made.results[k] for k in range(made.arity or 1)]
        passed = ["&(c)->workspace"] * made.frame.uses_workspace + ["(char *)(frames)"] * bool(
            made.scratch
        )
        passed += [name for name, of in zip(names, types, strict=True) if of.has_data]
        head = f"CALL_{function.__name__.upper()}(c, frames, {', '.join(names)})"
        self._macros.append(f"#define {head} {made.name}({', '.join(passed)})")
        self._entries.append(made)
        return made


def sizes(design: Design) -> dict[str, tuple[int, str]]:
    """The sizes that a caller sees, each with its meaning."""
    p = design.dynamics.n_outputs
    return {
        "INPUTS": (len(design.chosen), "that the controller chooses"),
        "DISTURBANCES": (len(design.measured), "inputs that are measured"),
        "OUTPUTS": (p, "measurements"),
        "POLYTOPE_ROWS": (len(design.outputs.directions) - 2 * p, "of A in A y <= b"),
        "SHARED_ROWS": (len(design.inputs.norms), "of A in A u <= b"),
        "HORIZON": (design.dynamics.horizon, "steps along which a limit on an input may vary"),
        "SCHEDULE": (design.signals.length, "steps of prices and output limits that count"),
        "PREVIEW": (
            design.signals.length if design.measured else int(design.signals.times[-1]) + 1,
            "steps that the plan looks ahead",
        ),
        "MAX_ITERATIONS": (_QPS * _qp_iterations(design), "of DAQP in one step"),
    }


def dtype_of(of: Type, precision: Precision) -> np.dtype:
    """How C lays out a value of this type."""
    if isinstance(of.kind, Struct):
        each = zip(of.kind.record._fields, of.kind.fields, strict=True)
        item = np.dtype(
            [(name, dtype_of(f, precision)) for name, f in each if f.has_data], align=True
        )
    else:
        kinds: dict[str, Any] = {"bool": bool, "int": np.intc, "real": precision.dtype}
        item = np.dtype(kinds.get(of.kind, float))
    return np.dtype((item, of.shape))


def decoded(of: Type, stored: Any) -> Any:
    """A record of arrays and numbers, from its `dtype_of`."""
    if isinstance(of.kind, Struct):
        each = zip(of.kind.record._fields, of.kind.fields, strict=True)
        return of.kind.record(
            *(decoded(f, stored[name] if f.has_data else None) for name, f in each)
        )
    if not of.has_data:
        return of.kind and np.zeros(of.shape)
    return (
        stored.astype(float if of.kind == "real" else stored.dtype) if of.shape else stored.item()
    )


def _export(design: Design, precision: Precision) -> Export:
    origin, outputs, options = Origin(design, precision), design.outputs, design.options
    constants, used = origin.moved(design.constants), design.problem.tightening.used
    problem, solver = constants.problem, PersistentSolver(constants.problem)
    box, rates = (
        precision.inward(*side).astype(float) for side in (design.inputs.box, design.inputs.rates)
    )
    bounds = input_bounds(
        problem.inputs, box - origin.chosen, rates, design.inputs.polytope[1] - origin.shared
    )
    table = outputs.levels.take(np.arange(design.signals.length), axis=0, mode="clip")
    levels = output_levels(problem, table[:, used] - origin.levels)
    settings = settings_of(
        bounds, levels, design.settings.prices, design.u_reference - origin.chosen
    )

    in_polytope, most_near = np.arange(len(used)) >= 2 * len(design.bands), len(used)
    near = [
        limits_near(np.where(in_polytope == kind, table, np.inf), design.bands) for kind in (0, 1)
    ]
    if options.confidence is not None:
        assert design.dynamics.model is not None
        widest = design.dynamics.model.error_model.radius(
            options.confidence, options.scope, quiet=True
        )
        most_near = design.near if design.radius < widest else most_near
    return Export(
        constants=replace(constants, solver=solver),
        solver=solver,
        origin=origin,
        first=Stored(settings, box[:, 0], np.array(near)),
        has_rows=used,
        with_rows=np.flatnonzero(used),
        to_limits=np.eye(len(used))[used],
        in_polytope=in_polytope,
        far=outputs.far,
        bands=design.bands,
        most_near=most_near,
    )


def _numbers(design: Design, precision: Precision) -> syntax.Definitions:
    """What the hand-written C needs to know."""
    problem, binary = design.problem, design.on_off.decisions
    return {
        "HISTORY": HISTORY,
        "N_TIMES": len(design.signals.times),
        "N_X": len(problem.hessian),
        "N_INPUT_ROWS": len(problem.inputs.rows),
        "N_OUTPUT_ROWS": len(problem.rows),
        "N_BINARY": binary.size,
        "QP_ITERATIONS": _qp_iterations(design),
        "PRIMAL_TOLERANCE": max(
            precision.primal_tolerance, BRANCHING_TOLERANCE * bool(binary.size)
        ),
        "EPSILON": float(np.finfo(precision.dtype).eps),
        "PLAN_TIMES": design.signals.times,
        "BINARY_MOVES": binary,
        "SLACK_WEIGHTS": problem.tightening.weights.astype(float),
    }


def _qp_iterations(design: Design) -> int:
    problem = design.problem
    return iteration_limit(len(problem.hessian) + len(problem.inputs.rows) + len(problem.rows))
