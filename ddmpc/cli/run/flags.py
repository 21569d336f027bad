"""The values of flags such as `--reference oven=55`."""

from collections.abc import Sequence

import numpy as np

from ddmpc.errors import SettingError

_NODE_IDS = ("ns=", "nsu=", "i=", "s=", "g=", "b=")  # how they may begin


def named(
    given: list[str],
    names: Sequence[str],
    flag: str,
    defaults: dict[str, str] | None = None,
    by_place: bool = True,
) -> dict[str, str]:
    """The text for each name, in their order.

    Args:
        by_place: Whether texts with no name at all, one for each, are taken in that order.
    """
    found: dict[str, str] = {}
    unnamed = 0
    for text in given:
        if fitting := [name for name in names if text.startswith(f"{name}=")]:
            if (name := max(fitting, key=len)) in found:
                raise SettingError(f"{flag} gives {name!r} twice.")
            if not (value := text[len(name) + 1 :]):
                raise SettingError(f"{flag} {text} gives no value.")
            found[name] = value
        elif not by_place or len(given) != len(names) or _has_name(text):
            raise SettingError(f"{flag} {text} names none of {list(names)}.")
        else:
            unnamed += 1
    if found and unnamed:
        raise SettingError(f"{flag} must name all of its values, or none.")
    found = (defaults or {}) | (found or dict(zip(names, given, strict=False)))
    if lacking := [name for name in names if name not in found]:
        raise SettingError(f"{flag} gives nothing for {lacking}.")
    return {name: found[name] for name in names}


def number(text: str) -> float:
    """NaN for what may be a node id."""
    try:
        if np.isfinite(value := float(text)):
            return value
    except ValueError:
        if text.startswith(_NODE_IDS):
            return np.nan
    raise SettingError(f"{text!r} is neither a number nor a node id.")


def _has_name(text: str) -> bool:
    return "=" in text and not text.startswith(_NODE_IDS)
