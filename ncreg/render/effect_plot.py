"""``plot("effect")``: how the linear predictor changes with one column, as a curve or as a dot for each level."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..design.table import UserData
from ..errors import flag, listing
from ..results import effects, tables
from ..results.effects import Effect
from ..results.resampling import LEVEL
from ..results.selection import Selection
from . import canvas
from .canvas import DARK_GREY, GREY, MOST_NAMED, colour, label, labels, line_style
from .prediction_plots import AXIS_LABEL_WIDTH

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_RUG_MARKS = 500


def effect(
    selection: Selection,
    ax: Axes | None,
    term: str | None = None,
    new: UserData = None,
    band: bool = False,
    exponentiate: bool = False,
    reference: object = None,
    level: float = LEVEL,
) -> Axes:
    if term is None:
        examples = tables.largest_terms(selection).index.tolist() or selection.names
        raise ValueError(f"plot('effect') needs term=, a term or a column such as {listing(examples[:1])}.")
    family = selection.model.family
    if flag("exponentiate", exponentiate):
        tables.require_ratios(family)
    if flag("band", band):
        if new is not None:
            raise ValueError("A band is estimated from the training rows, so band=True does not go with new=.")
        found = effects.with_band(selection, term, reference, level)
    elif reference is not None or level != LEVEL:
        raise ValueError("reference= and level= belong to the band. Ask for that with band=True.")
    else:
        found = effects.effect(selection, term, new)

    quantity = f"difference in predicted {selection.layout.response} from"
    if family.ratio:
        quantity = f"{family.ratio} against" if exponentiate else f"log {family.ratio} against"
    effect_label = f"{quantity} {found.reference}"
    if exponentiate:
        found = found.exponentiated()
    draw = _levels if found.is_discrete else _curves
    ax = draw(found, effect_label, int(exponentiate), ax)
    if exponentiate:
        canvas.as_ratios(ax, "x" if found.is_discrete else "y")
    if band:
        ax.set_title(f"Without a penalty, and with a {100 * level:g}% interval for each value", fontsize=9)
    return ax


def _curves(found: Effect, effect_label: str, no_effect: float, ax: Axes | None) -> Axes:
    """A curve for each column of the effect, above marks that show where the rows are."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    curves, *bounds = _distinct([found.curves, *found.bounds])
    names = _curve_names(curves)
    xlabel = str(curves.index.name)
    x = curves.index
    observed = found.observed
    if isinstance(x, pd.TimedeltaIndex):
        xlabel += " (days)"
        x = x / pd.Timedelta(days=1)
        observed = observed / pd.Timedelta(days=1)
    ax = canvas.axes(ax, label(xlabel, AXIS_LABEL_WIDTH), label(effect_label), names)
    ax.axhline(no_effect, color=GREY, linewidth=1)
    marks = observed.sort_values().iloc[:: len(observed) // MOST_RUG_MARKS + 1]
    ax.plot(marks, np.full(len(marks), 0.015), "|", color=DARK_GREY, alpha=0.3, transform=ax.get_xaxis_transform())
    lines = []
    for k, (_, values) in enumerate(curves.items()):
        shade = colour(k) if k < MOST_NAMED else GREY
        lines += ax.plot(x, values, color=shade, linestyle=line_style(k))
        if bounds:
            ax.fill_between(x, bounds[0].iloc[:, k], bounds[1].iloc[:, k], color=shade, alpha=0.15, linewidth=0)
    if isinstance(x, pd.DatetimeIndex):
        ax.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    if names:
        canvas.side_legend(ax, lines[:MOST_NAMED], names, label(curves.columns.name))
    return ax


def _levels(found: Effect, effect_label: str, no_effect: float, ax: Axes | None) -> Axes:
    """A dot for each level, top to bottom, in a colour for each column of the effect."""
    curves = found.curves
    names = _curve_names(curves)
    levels = labels(curves.index)
    height = max(2.6, 1.2 + 0.24 * len(levels))
    ylabel = label(curves.index.name, 28)
    ax = canvas.axes(ax, label(effect_label, AXIS_LABEL_WIDTH), ylabel, [*levels, *names], height)
    place = np.arange(len(levels))[::-1]
    ax.axvline(no_effect, color=DARK_GREY, linewidth=1)
    ax.grid(axis="y", color=GREY, linewidth=0.5)
    dots = []
    for k, (_, values) in enumerate(curves.items()):
        nudge = 0.4 * (0.5 - (k + 0.5) / curves.shape[1])  # so that equal effects do not hide each other
        dots += ax.plot(values, place + nudge, "o" if k < len(canvas.COLOURS) else "s", color=colour(k))
        if found.bounds:
            ax.hlines(place + nudge, *(bound.iloc[:, k] for bound in found.bounds), color=colour(k), linewidth=1.5)
    ax.set_yticks(place, levels)
    ax.set_ylim(-0.7, len(levels) - 0.3)
    if names:
        canvas.side_legend(ax, dots[:MOST_NAMED], names, label(curves.columns.name))
    return ax


def _curve_names(curves: pd.DataFrame) -> list[str]:
    if curves.columns.name is None:
        return []
    return labels(map(_value_name, curves.columns[:MOST_NAMED]))


def _value_name(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _distinct(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Levels that the penalty has merged have one curve in the first frame, which gets all their names."""
    curves = frames[0]
    places_by_curve: dict[tuple[float, ...], list[int]] = {}
    for k, (_, curve) in enumerate(curves.items()):
        places_by_curve.setdefault(tuple(curve), []).append(k)
    names = [", ".join(map(_value_name, curves.columns[places])) for places in places_by_curve.values()]
    first = [places[0] for places in places_by_curve.values()]
    return [frame.iloc[:, first].set_axis(pd.Index(names, name=curves.columns.name), axis=1) for frame in frames]
