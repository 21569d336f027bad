"""What keeps two exports apart in one program: names of their own, or else an error."""

import hashlib
import re
from typing import Any

from ddmpc.errors import SettingError

# Strings come first, so that they are passed over. Names of files stay, and so does "by ddmpc".
_OURS = re.compile(rb'"(?:\\.|[^"\\\n])*"|(?<!by )(ddmpc|DDMPC)(?!\w*\.\w)')
_DEFINED = re.compile(rb"(?m)^(?!static|typedef)\w[\w *]*[ *](\w+) *\(")


def fingerprint(*parts: bytes) -> str:
    """Hexadecimal digits that tell this controller from any other."""
    return hashlib.sha256(b"".join(parts)).hexdigest()[:15]


def guard(digits: str) -> list[str]:
    """The top of the configuration. Include guards alone would skip a second export in silence."""
    return [
        f"#if defined(DDMPC_FINGERPRINT) && DDMPC_FINGERPRINT != 0x{digits}",
        '#error "Two exports have the same names. Give each its own: export_c(..., name=...)."',
        "#endif",
        f"#define DDMPC_FINGERPRINT 0x{digits}",
    ]


def entry(digits: str) -> tuple[str, list[str]]:
    """A macro for the program and the function behind it, which only this export defines.

    A linker takes a name from the first library that has it, and leaves the others unread. With a
    name of its own every export is read, and the names that two of them share are then an error.
    Between shared libraries they are not, so there the export that lost its names gives NULL.
    """
    return f"#define ddmpc_init ddmpc_init_{digits}", [
        "\n/* What a program's call of ddmpc_init reaches, so that no other export can answer. */",
        "#undef ddmpc_init",
        "ddmpc *ddmpc_init(void);",
        "volatile long long ddmpc_fingerprint = DDMPC_FINGERPRINT;",
        f"ddmpc *ddmpc_init_{digits}(void)",
        "{\n    return ddmpc_fingerprint == DDMPC_FINGERPRINT ? ddmpc_init() : 0;\n}",
    ]


def named(content: dict[str, bytes], name: Any) -> dict[str, bytes]:
    """The files with `name` in every symbol, type and macro of ours, and in DAQP's functions."""
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name)):
        raise SettingError(
            "name becomes part of C names, so it must begin with a small letter and go on with "
            f"small letters, digits and _, such as 'tank_2'. It is {name!r}."
        )
    prefix = f"ddmpc_{name}".encode()
    words = {b"ddmpc": prefix, b"DDMPC": prefix.upper()}
    solver = b"\n".join(text for path, text in content.items() if path.startswith("daqp/src/"))
    functions = re.compile(rb"\b(?:%s)\b(?!\.h)" % b"|".join(set(_DEFINED.findall(solver))))

    def rename(path: str, text: bytes) -> bytes:
        if path.startswith("daqp/") or path == "ddmpc.c":
            text = functions.sub(rb"ddmpc_\g<0>", text)
        return _OURS.sub(lambda found: words.get(found[1], found[0]), text)

    return {path: x if "LICENSE" in path else rename(path, x) for path, x in content.items()}
