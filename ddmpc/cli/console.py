"""What the commands share on the screen: tables, and the stage of long work."""

from __future__ import annotations

import io
import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

_ESCAPE = "backslashreplace"


@contextmanager
def any_encoding() -> Iterator[None]:
    """Escape what the standard streams cannot encode, instead of failing."""
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_ESCAPE)
        yield


def printable(text: str) -> str:
    """`text` less what a terminal would obey, and escaped as it will be, so that columns align."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    return text.encode(encoding, _ESCAPE).decode(encoding)


def print_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1
) -> None:
    """Print `labels` columns on the left and then figures."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    console = Console(highlight=False, markup=False, emoji=False)
    header, *rows = ([*map(printable, row)] for row in (header, *rows))
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    gap = int(sum(widths) + 2 * len(widths) <= console.width)  # two spaces where they fit
    table = Table(box=box.SIMPLE_HEAD, padding=(0, gap, 0, 0), show_edge=False, pad_edge=False)
    for text in header[:labels]:
        table.add_column(text, no_wrap=True)
    for text in header[labels:]:
        table.add_column(text, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    console.print(title, style="bold", soft_wrap=True)
    console.print(table)


@contextmanager
def showing_stages() -> Iterator[None]:
    """On a terminal, show beside a spinner what the library last logged."""
    from rich.console import Console
    from rich.text import Text

    class Stage(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            status.update(Text(printable(record.getMessage())))

    logger, handler = logging.getLogger("ddmpc"), Stage()
    with Console(stderr=True).status("", spinner="line") as status, ExitStack() as undo:
        undo.callback(logger.setLevel, logger.level)
        undo.callback(logger.removeHandler, handler)
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        yield
