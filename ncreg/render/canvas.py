"""What all plots share: axes, legends, names, and colours that colour-blind readers can tell apart."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Literal

from .document import shorten, shorten_apart

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# These are Okabe and Ito's.
BLUE = "#0072B2"
GREEN = "#009E73"
AMBER = "#E69F00"
COLOURS = (BLUE, "#D55E00", GREEN, "#CC79A7", AMBER, "#56B4E9", "#000000")
DARK_RED = "#A02000"  # This is not theirs. It is darker than their red, so that it stands apart from amber.
GREY = "#BBBBBB"
MID_GREY = "#777777"
DARK_GREY = "#444444"
MOST_NAMED = 2 * len(COLOURS)  # Each colour serves a solid line and then a broken one.

NAME_WIDTH = 44  # A longer name is wrapped.
LONGEST_NAME = 3 * NAME_WIDTH
# These are in inches.
PLOT_WIDTH = 6.4
PLOT_HEIGHT = 4.2
CHARACTER_WIDTH = 0.07
LINE_HEIGHT = 0.19


def axes(ax: Axes | None, xlabel: str, ylabel: str, names: Sequence[str] = (), height: float = PLOT_HEIGHT) -> Axes:
    """The user's axes, or a new figure with room beside the plot for these names, which `label` has wrapped."""
    if ax is None:
        import matplotlib.pyplot as plt

        lines = [line for name in names for line in name.splitlines()]
        width = PLOT_WIDTH + CHARACTER_WIDTH * max(map(len, lines), default=0)
        _, ax = plt.subplots(figsize=(width, max(height, 1 + LINE_HEIGHT * len(lines))), layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(name: object, width: int = NAME_WIDTH) -> str:
    """A name on as many lines as it needs, which matplotlib will not read as mathematics."""
    return _wrapped(shorten(str(name), LONGEST_NAME), width)


def labels(names: Iterable[object]) -> list[str]:
    return [_wrapped(name, NAME_WIDTH) for name in shorten_apart(map(str, names), LONGEST_NAME)]


def _wrapped(name: str, width: int) -> str:
    return textwrap.fill(name, width).replace("$", r"\$")


def cool_to_hot(count: int) -> list[str]:
    """Colours for groups that have an order, such as that of their risk."""
    from matplotlib.colors import LinearSegmentedColormap, to_hex

    scale = LinearSegmentedColormap.from_list("risk", [BLUE, AMBER, DARK_RED])
    return [to_hex(scale(k / max(count - 1, 1))) for k in range(count)]


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def line_style(k: int) -> Literal["-", "-."]:
    return "-" if k < len(COLOURS) else "-."


def side_legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], title: str | None = None) -> None:
    """A legend to the right of the plot, where it hides nothing."""
    legend = ax.legend(
        handles,
        ["x"] * len(handles),
        title=title,
        title_fontsize=9,
        alignment="left",
        frameon=False,
        fontsize=8,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)  # Given to legend(), a name that begins with _ would be hidden.


def as_ratios(ax: Axes, along: str) -> None:
    """Make the "x" or the "y" axis logarithmic, so that a ratio and its inverse are equally far from one."""
    from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

    ax.set(**{f"{along}scale": "log"})
    axis = ax.xaxis if along == "x" else ax.yaxis
    low, high = ax.get_xlim() if along == "x" else ax.get_ylim()
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 3000 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.8g}"))
    axis.set_minor_formatter(NullFormatter())
