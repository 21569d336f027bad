"""What the user knows of the plant before any log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddmpc.arguments import Array, as_columns
from ddmpc.errors import SettingError

_FORMS = 'such as {("pump", "level"): "+", ("fan", "level"): 0, "level": "integrates"}'


class Facts(dict[Any, Any]):
    """A predictor's `known`, checked, and with indices for names."""


@dataclass(frozen=True)
class Knowledge:
    """Facts about each output. The first two are shaped (outputs, inputs).

    Attributes:
        idle: The input has no effect.
        signs: ±1 for the sign of its steady gain, or of its slope on an integrator; else 0.
        integrates: The output is the integral of its inputs' effects.
    """

    idle: NDArray[np.bool_]
    signs: Array
    integrates: NDArray[np.bool_]

    @classmethod
    def of(cls, known: Any, inputs: Sequence[str], outputs: Sequence[str]) -> "Knowledge":
        """The facts in a predictor's `known`, which may be None."""
        shape = len(outputs), len(inputs)
        facts = cls(np.zeros(shape, dtype=bool), np.zeros(shape), np.zeros(shape[0], dtype=bool))
        if known is not None and not isinstance(known, Mapping):
            raise SettingError(f"known must be a dict, {_FORMS}, not {type(known).__name__}.")
        for key, fact in (known or {}).items():
            pair, sign = isinstance(key, tuple), isinstance(fact, str) and fact in ("+", "-")
            if not pair and isinstance(fact, str) and fact == "integrates":
                facts.integrates[as_columns([key], outputs, "The outputs in known")] = True
            elif pair and len(key) == 2 and (sign or (isinstance(fact, Real) and fact == 0)):
                (column,) = as_columns(key[:1], inputs, "The inputs in known")
                (row,) = as_columns(key[1:], outputs, "The outputs in known")
                if facts.idle[row, column] or facts.signs[row, column]:
                    raise SettingError(f"known names {(inputs[column], outputs[row])} twice.")
                facts.idle[row, column] = not sign
                facts.signs[row, column] = {"+": 1, "-": -1}.get(fact, 0)
            else:
                raise SettingError(
                    f"known has {key!r}: {fact!r}. It takes an (input, output) pair with 0, "
                    f'"+" or "-", or an output with "integrates", {_FORMS}.'
                )
        return facts

    def by_index(self) -> Facts:
        """The inverse of `of`."""
        words = {0: 0, 1: "+", -1: "-"}
        pairs = np.argwhere(self.idle | (self.signs != 0)).tolist()
        facts = Facts({(i, j): words[int(self.signs[j, i])] for j, i in pairs})
        facts.update(dict.fromkeys(np.flatnonzero(self.integrates).tolist(), "integrates"))
        return facts

    def says_anything_of(self, output: int) -> bool:
        """Whether there is a fact about this output."""
        return bool(self.idle[output].any() or self.signs[output].any() or self.integrates[output])

    def facts_about(self, output: int, inputs: Sequence[str], name: str) -> list[str]:
        """Each in words."""
        words = {0: "has no effect on", 1: "raises", -1: "lowers"}
        return [f"{name!r} integrates"] * int(self.integrates[output]) + [
            f"{inputs[k]!r} {words[int(self.signs[output, k])]} {name!r}"
            for k in np.flatnonzero(self.idle[output] | (self.signs[output] != 0)).tolist()
        ]
