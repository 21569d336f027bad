"""The files of an export."""

import os
from collections.abc import Iterable
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from ddmpc.controllers.design import Design
from ddmpc.controllers.export import daqp_source, symbols, syntax
from ddmpc.controllers.export.precision import Precision, precision_for
from ddmpc.controllers.export.replay import record
from ddmpc.controllers.export.translation import TranslatedStep, sizes
from ddmpc.controllers.translator import SUPPORT
from ddmpc.errors import SettingError, UnsupportedError, warn
from ddmpc.linalg import single_thread
from ddmpc.storage import FilePath

Files = dict[str, bytes]  # by their path within the folder

_CONFIG = "ddmpc_config.h"
_AROUND = "Makefile", "example.c", "replay.c", "cortex_m4.c", "cortex_m4.ld", "ddmpc-LICENSE"


def exportable(design: Design) -> Design:
    """The design as C runs it: on the fast path, and with no clock."""
    options = design.options
    if terms := options.own_terms:
        raise UnsupportedError(
            f"Cannot export {' or '.join(terms)}: cvxpy does not run in C. Linear terms can be "
            "given as price, u_polytope and y_polytope."
        )
    if options.time_limit is not None:
        warn(
            "The C controller has no clock, so time_limit is left out. It bounds its iterations "
            "instead; see ddmpc_set_max_iterations."
        )
    return design.rebuilt(design.source, replace(options, solver="auto", time_limit=None))


def export(
    design: Design, folder: FilePath, dtype: Any, daqp: FilePath | None, name: str | None = None
) -> Path:
    """Write the controller, DAQP, a Makefile, an example and the replay test to `folder`."""
    precision, design, path = precision_for(design, dtype), exportable(design), Path(folder)
    with single_thread():
        content = controller_files(
            design, precision, TranslatedStep(design, precision)
        ) | daqp_source.files(daqp)
        replay = syntax.definitions(record(design, precision), precision)
        content["replay_data.h"] = _header("A run of the Python controller.", replay)
    content |= {name: hand_written(name) for name in _AROUND}
    content["config.mk"] = b"PRECISION =" + b" -DDAQP_SINGLE_PRECISION" * precision.single + b"\n"
    content = content if name is None else symbols.named(content, name)
    earlier = (path / _CONFIG).is_file()
    if not earlier and (taken := [name for name in content if os.path.lexists(path / name)]):
        raise SettingError(
            f"{path} is not an earlier export, and its {taken[0]} would be overwritten. Give a "
            "new or empty folder."
        )
    try:
        write(content, path)
    except OSError as error:
        raise SettingError(f"Cannot export to {path}: {error}.") from error
    return path


def controller_files(design: Design, precision: Precision, step: TranslatedStep) -> Files:
    """The step in one file, its header, and the headers with its sizes and its arrays."""
    own = {
        part: hand_written(f"{part}.c").decode()
        for part in ("head", "algebra", "workspace", "interface")
    }
    parts = [own["head"], SUPPORT, "/* ---- The step's records ---- */\n", step.declarations]
    parts += ['#include "ddmpc_data.h"\n', own["algebra"], own["workspace"]]
    parts += ["/* ---- The step, translated from Python ---- */\n", step.code, own["interface"]]
    source, config, data = "\n".join(parts).encode(), list(_config(design, precision)), [step.data]
    digits = symbols.fingerprint(source, "".join(config + data).encode())
    macro, function = symbols.entry(digits)
    config = [*symbols.guard(digits), "#ifndef DDMPC_CONFIG_H\n#define DDMPC_CONFIG_H\n", *config]
    config, data = [*config, "", macro, "\n#endif"], data + function
    return {
        "ddmpc.h": hand_written("ddmpc.h"),
        "ddmpc.c": source,
        _CONFIG: _header("The sizes and channels of one controller.", config),
        "ddmpc_data.h": _header("The arrays of one controller, for ddmpc.c alone.", data),
    }


def hand_written(name: str) -> bytes:
    """A file of the folder c/."""
    return (files("ddmpc.controllers.export") / "c" / name).read_bytes()


def write(content: Files, folder: Path) -> None:
    """Write those files that differ from what is there, so that `make` rebuilds no others."""
    for name, data in content.items():
        path = folder / name
        if not (path.is_file() and path.read_bytes() == data):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)


def _config(design: Design, precision: Precision) -> Iterable[str]:
    dynamics = design.dynamics
    yield f"#define DDMPC_FLOAT32 {precision.single:d}"
    yield f"typedef {'float' if precision.single else 'double'} ddmpc_real;\n"
    for name, (value, meaning) in sizes(design).items():
        yield f"#define DDMPC_{name} {value} /* {meaning} */"
    if dynamics.data is not None and dynamics.data.sample_time:
        yield f"#define DDMPC_SAMPLE_TIME {float(dynamics.data.sample_time)!r} /* seconds */"
    yield "\n/* The channels in their order, as lists of UTF-8 strings. */"
    for kind, names in {
        "INPUT": design.inputs.names,
        "DISTURBANCE": design.measured_names,
        "OUTPUT": dynamics.output_names,
        "HISTORY_INPUT": dynamics.input_names,
    }.items():
        yield f"#define DDMPC_{kind}_NAMES {', '.join(map(syntax.string, names))}".rstrip()


def _header(title: str, lines: Iterable[str]) -> bytes:
    return "\n".join([f"/* {title} Generated by ddmpc; do not edit. */", *lines, ""]).encode(
        "ascii"
    )
