"""Channel names as labels."""

import re

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties, findfont, get_font

_WIDTH, _LINES = 22, 3  # characters and lines
# Lines end at a blank or after a separator where they can.
_LINE = re.compile(rf".{{1,{_WIDTH}}}(?:$|(?= )|(?<=[_./:-]))|.{{{_WIDTH}}}")


def name_panel(ax: Axes, text: str) -> None:
    """Write `text` beside `ax`, and level, so that it cannot reach into the next panel."""
    ax.set_ylabel(text, parse_math=False, fontsize=9, rotation=0, ha="right", va="center")


def label(name: str, fallback: str) -> str:
    """`name` in a few short lines, or `fallback` if the fonts in use lack one of its characters."""
    families = mpl.rcParams["font.family"]
    fonts = [get_font(findfont(FontProperties(family=[family]))) for family in families]
    if not all(any(font.get_char_index(ord(c)) for font in fonts) for c in "".join(name.split())):
        return fallback
    lines = [line.strip() for line in _LINE.findall(name)]
    if len(lines) > _LINES:  # Tags differ at their ends more often than in the middle.
        lines = [f"{lines[0]}…", *lines[1 - _LINES :]]
    return "\n".join(lines)
