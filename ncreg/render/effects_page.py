"""``plot("effects")``: the whole model on one page, with a panel for each term and one scale for all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..compiled import Array
from ..design.table import UserData
from ..errors import DataError, plural, whole
from ..results import terms
from ..results.panels import Axis, Panel, panels
from ..results.selection import Selection
from . import canvas
from .canvas import CHARACTER_WIDTH, DARK_GREY, GREY, MID_GREY, colour, label, line_style
from .document import shorten, shorten_apart
from .numbers import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh
    from matplotlib.figure import Figure

MOST_TERMS = 30
MOST_COLUMNS = 5
SLANT = 35  # in degrees
MOST_MARKS = 300  # of the rows, in one panel
MARGIN = 0.08  # the share of the scale that is left clear at each end
# These are in inches.
PANEL_WIDTH = 2.5
PANEL_HEIGHT = 2.4
BAR_HEIGHT = 3.0
# These are in characters.
NAME_WIDTH = 30
LONGEST_LEVEL = 18
ROOM_FOR_LEVELS = 28  # Names that take more, side by side, are slanted.


def effects(
    selection: Selection, ax: Sequence[Axes] | None, new: UserData = None, max_terms: int = MOST_TERMS
) -> Array:
    everything = terms.by_importance(selection)
    if not everything:
        raise DataError("No term is selected, so there is no effect to draw.")
    found = panels(selection, everything[: whole("max_terms", max_terms, 1)], new)
    low = min(0, *(panel.low for panel in found))
    high = max(0, *(panel.high for panel in found))
    predictors = selection.model.shape.slope_labels
    # A line has room for all the linear predictors, but a two-way picture shows only one.
    views = [(panel, k) for panel in found for k in range(len(predictors or [""]) if len(panel.axes) == 2 else 1)]
    axes = _page([panel for panel, _ in views]) if ax is None else _given(ax, len(views))
    mesh = None
    for (panel, k), each in zip(views, axes, strict=True):
        remark = f"importance {figure(panel.term.importance, 3)}"
        if len(panel.axes) == 2:
            mesh = _surface(each, panel, k, max(high, -low))
            remark += f", for {predictors[k]}" if predictors else ""
        else:
            _line(each, panel)
            each.set_ylim(low - MARGIN * (high - low), high + MARGIN * (high - low))
        each.set_title(label(panel.term.name, NAME_WIDTH), fontsize=9, fontweight="bold", loc="left", pad=14)
        each.text(0, 1.03, label(shorten(remark, NAME_WIDTH + 8)), transform=each.transAxes, size=7.5, color=MID_GREY)
        each.tick_params(labelsize=8)
        each.spines[["top", "right"]].set_visible(False)
    _explain(selection, axes, mesh, owns_figure=ax is None)
    if ax is None and len(found) < len(everything):
        axes[0].figure.suptitle(f"The {len(found)} most important of {len(everything):,} terms", fontsize=10)
    return axes


def _page(shown: list[Panel]) -> Array:
    """Each row and column grows by what the names of its levels take, so that the panels keep their size."""
    import matplotlib.pyplot as plt

    count = len(shown)
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), MOST_COLUMNS)
    rows = math.ceil(count / columns)
    below, beside = np.zeros((2, rows * columns))
    for k, panel in enumerate(shown):
        if _is_crowded(panel.axes[0]):
            below[k] = _longest_level(panel.axes[0]) * CHARACTER_WIDTH * math.sin(math.radians(SLANT))
        if len(panel.axes) == 2 and panel.axes[0].is_discrete:
            beside[k] = _longest_level(panel.axes[1]) * CHARACTER_WIDTH
    width = (PANEL_WIDTH + beside.reshape(rows, columns).max(axis=0)).sum()
    height = (PANEL_HEIGHT + below.reshape(rows, columns).max(axis=1)).sum()
    page = plt.figure(figsize=(width + 1, height + 0.5), layout="constrained")
    return np.array([page.add_subplot(rows, columns, k + 1) for k in range(count)])


def _given(ax: Sequence[Axes], count: int) -> Array:
    axes = np.ravel(np.array(ax, object))
    if len(axes) < count:
        raise ValueError(f"plot('effects') has {count} panels, so ax must hold as many axes, not {len(axes)}.")
    return axes[:count]


def _explain(selection: Selection, axes: Array, mesh: QuadMesh | None, owns_figure: bool) -> None:
    """Say what the scale is, and what the colours are."""
    from matplotlib.lines import Line2D

    page: Figure = axes[0].figure
    shape = selection.model.shape
    quantity = label(_quantity(selection), 30 if len(axes) <= 3 else 60)
    if owns_figure:
        page.supylabel(quantity, fontsize=10, multialignment="center")
    elif not axes[0].get_ylabel():
        axes[0].set_ylabel(quantity, fontsize=9)
    if mesh is not None:
        share = min(1, BAR_HEIGHT / page.get_figheight())
        bar = page.colorbar(mesh, ax=list(axes), shrink=share, aspect=25, pad=0.02, extend="both")
        bar.set_label("part of a pair", fontsize=9)
        bar.ax.tick_params(labelsize=8)
    if shape.slope_labels:
        names = canvas.labels(shape.slope_labels)
        lines = [Line2D([], [], color=colour(k), linestyle=line_style(k)) for k in range(len(names))]
        place: Any = "outside lower center" if page.get_constrained_layout() else "lower center"
        title = plural(shape.heading)
        legend = page.legend(lines, ["x"] * len(names), title=title, loc=place, ncols=5, frameon=False, fontsize=9)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)  # Given to legend(), a name that begins with _ would be hidden.


def _quantity(selection: Selection) -> str:
    ratio = selection.model.family.ratio
    if ratio:
        return f"log {ratio} against the average"
    return f"difference in {selection.layout.response} from the average"


def _line(ax: Axes, panel: Panel) -> None:
    """A curve above marks that show where the rows are, or a dot for each level."""
    (axis,) = panel.axes
    x = _lay_out(ax, "x", axis)
    if axis.name == panel.term.name:  # The title has it.
        ax.set_xlabel("")
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1)
    count = panel.values.shape[1]
    for k, values in enumerate(panel.values.T):
        if axis.is_discrete:
            places = x + 0.6 * ((k + 0.5) / count - 0.5)  # so that equal effects do not hide each other
            ax.vlines(places, 0, values, color=colour(k), linewidth=1)
            ax.plot(places, values, "o" if k < len(canvas.COLOURS) else "s", color=colour(k), markersize=4)
        else:
            ax.plot(x, values, color=colour(k), linestyle=line_style(k), linewidth=1.8)
    if not axis.is_discrete:
        marks = _drawable(axis.observed).sort_values().iloc[:: len(axis.observed) // MOST_MARKS + 1]
        style: dict[str, Any] = {"color": DARK_GREY, "alpha": 0.25, "markersize": 5, "scalex": False}
        ax.plot(marks, np.full(len(marks), 0.02), "|", transform=ax.get_xaxis_transform(), **style)


def _surface(ax: Axes, panel: Panel, k: int, limit: float) -> QuadMesh:
    """The part of the k-th linear predictor as colour, under dots that show where the rows are."""
    across, up = panel.axes
    x = _lay_out(ax, "x", across)
    y = _lay_out(ax, "y", up)
    values = panel.values[..., k].T
    mesh = ax.pcolormesh(x, y, values, shading="nearest", cmap="RdBu_r", vmin=-limit, vmax=limit, rasterized=True)
    if up.is_discrete:
        ax.hlines(y[1:] - 0.5, 0, 1, color="white", linewidth=1.5, transform=ax.get_yaxis_transform())
        ax.invert_yaxis()
    if across.is_discrete:
        ax.vlines(x[1:] - 0.5, 0, 1, color="white", linewidth=1.5, transform=ax.get_xaxis_transform())
        return mesh
    heights = up.observed
    if up.is_discrete:  # Beside the panel, the names would narrow its whole column of the page.
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for place, name in zip(y, _level_names(up), strict=True):
            ax.text(0.02, place - 0.15, name, transform=ax.get_yaxis_transform(), size=7, va="center", bbox=backing)
        ax.set_yticks([])
        heights = heights.astype(object).map(dict(zip(up.values, y + 0.35, strict=True)))  # at the foot of each band
    rows = pd.DataFrame({"x": _drawable(across.observed), "y": _drawable(heights)}).dropna()
    rows = rows.sample(min(MOST_MARKS, len(rows)), random_state=0)
    mark = "|" if up.is_discrete else "."
    ax.plot(rows["x"], rows["y"], mark, color=DARK_GREY, markersize=2.5, alpha=0.3, scalex=False, scaley=False)
    return mesh


def _lay_out(ax: Axes, side: str, axis: Axis) -> Array:
    """Label the "x" or the "y" side of a panel, and give the place of each of its values."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    ruler = ax.xaxis if side == "x" else ax.yaxis
    unit = " (days)" if axis.values.dtype.kind == "m" else ""
    ruler.set_label_text(label(axis.name + unit, NAME_WIDTH), fontsize=9)
    if axis.is_discrete:
        places = np.arange(len(axis.values))
        is_crowded = side == "x" and _is_crowded(axis)
        slant: dict[str, Any] = {"rotation": SLANT, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        ruler.set_ticks(places, _level_names(axis), **slant)
        ax.set(**{f"{side}lim": (-0.5, len(places) - 0.5)})
        return places
    values = _drawable(axis.values.to_series()).to_numpy()
    if values.dtype.kind == "M":
        ruler.update_units(values)
        locator = AutoDateLocator(minticks=2, maxticks=5)
        ruler.set_major_locator(locator)
        ruler.set_major_formatter(ConciseDateFormatter(locator))
    else:
        ruler.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
    if values[0] < values[-1]:
        ax.set(**{f"{side}lim": (values[0], values[-1])})
    return values


def _level_names(axis: Axis) -> list[str]:
    names = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in axis.values]
    return canvas.labels(shorten_apart(names, LONGEST_LEVEL))


def _longest_level(axis: Axis) -> int:
    return max(map(len, _level_names(axis)))


def _is_crowded(axis: Axis) -> bool:
    return axis.is_discrete and len(axis.values) * (_longest_level(axis) + 1) > ROOM_FOR_LEVELS


def _drawable(values: pd.Series) -> pd.Series:
    """Durations become days, and dates the time on the clock of their own zone."""
    if values.dtype.kind == "m":
        return values / pd.Timedelta(days=1)
    return values.dt.tz_localize(None) if values.dtype.kind == "M" else values.astype(float)
