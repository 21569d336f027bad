"""Print on any console, whatever its encoding."""

from __future__ import annotations

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

_SPELL = "ddmpc-spell"
_SIGNS = {"≤": "<=", "≥": ">=", "≈": "~", "∞": "inf", "±": "+/-", "−": "-", "→": "->", "×": "x"}


@contextmanager
def any_encoding() -> Iterator[None]:
    """Spell out what the standard streams cannot encode, as "sigma" for σ, instead of failing."""
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_SPELL)
        yield


def print_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1
) -> None:
    """Print `labels` columns on the left and then figures."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    console = Console(highlight=False, markup=False, emoji=False)

    def spelt(text: str) -> str:  # before the widths are measured
        return text.encode(console.encoding, _SPELL).decode(console.encoding)

    widths = [
        max(len(spelt(cell)) for cell in column) for column in zip(header, *rows, strict=True)
    ]
    gap = int(sum(widths) + 2 * len(widths) <= console.width)  # two spaces where they fit
    table = Table(box=box.SIMPLE_HEAD, padding=(0, gap, 0, 0), show_edge=False, pad_edge=False)
    for place, text in enumerate(header):
        if place < labels:
            table.add_column(spelt(text), no_wrap=True)
        else:
            table.add_column(spelt(text), justify="right", overflow="fold")
    for row in rows:
        table.add_row(*map(spelt, row))
    console.print(title, style="bold", soft_wrap=True)
    console.print(table)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_ascii, error.object[error.start : error.end])), error.end


def _ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith(("GREEK SMALL LETTER", "GREEK CAPITAL LETTER")):
        word = name.partition("LETTER ")[2].partition(" WITH")[0].replace("LAMDA", "LAMBDA")
        return word.lower() if character.islower() else word.title()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SIGNS.get(character) or plain or character.encode("ascii", "backslashreplace").decode()


codecs.register_error(_SPELL, _spell)
